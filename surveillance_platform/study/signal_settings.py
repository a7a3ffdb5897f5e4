"""The `[signal]` section, and the `[[amendments]]` that change it from a period on."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictStr, model_validator

from surveillance_platform.study.section import Count, Integer, Positive, Probability, Section


class SignalSettings(Section):
    """When to raise a signal."""

    test: Literal["calibrated", "maxsprt", "probability"] = Field(
        default="calibrated",
        description='What raises a signal: the `"calibrated"` test; `"maxsprt"`, which ignores bias; or a '
        '`"probability"` over `threshold`.',
    )
    alpha: Annotated[Probability, Field(ge=1e-6, le=0.5)] = Field(
        default=0.05, description="The sequential tests' chance that a pair with no effect ever signals."
    )
    looks: Annotated[Count, Field(le=10_000)] | None = Field(
        default=None,
        description="How many periods are planned for each exposure. They share `alpha`. "
        "Default: open-ended.",
    )
    min_events: Count = Field(
        default=1, description="Neither test signals on fewer events among the exposed."
    )
    threshold: Probability = Field(
        default=0.95, description='Under `test = "probability"`, a pair signals when it passes this.'
    )
    min_rate_ratio: Annotated[Positive, Field(ge=1)] = Field(
        default=1.0, description="Every test and probability is of a rate ratio over this."
    )

    @model_validator(mode="after")
    def _min_events_needs_a_test(self) -> Self:
        if self.min_events > 1 and self.test == "probability":
            raise ValueError('min_events needs test = "calibrated" or "maxsprt"')
        return self

    def for_one_look(self) -> Self:
        """These settings with `looks = 1`, unless `looks` is set. For input that can have only one period."""
        return self if self.looks else self.model_copy(update={"looks": 1})


class Amendment(SignalSettings):
    """The whole rule from a period on. A key that it does not write is as it was before."""

    from_period: Integer = Field(description="The `period_id` of the first period under the new rule.")
    note: StrictStr | None = Field(default=None, description="Why. The report shows it.")

    @property
    def rule(self) -> SignalSettings:
        return SignalSettings(**self.model_dump(include={*SignalSettings.model_fields}))
