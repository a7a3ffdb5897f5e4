"""The `[evaluate]` section: how `surveil evaluate` tests the methods on the negative controls."""

from typing import Annotated

from pydantic import Field, field_validator

from surveillance_platform.study.section import Count, Integer, Positive, Probability, Section


class EvaluateSettings(Section):
    """How to measure false alarms and power."""

    folds: Annotated[Integer, Field(ge=2)] = Field(
        default=5, description="Groups of negative control outcomes, each held out in turn."
    )
    rate_ratios: tuple[Annotated[Positive, Field(gt=1, le=100)], ...] = Field(
        default=(1.5, 2.0, 4.0), description="The sizes of the true signals."
    )
    signal_share: Annotated[Probability, Field(ge=0.01, le=0.5)] = Field(
        default=0.25, description="The share of held-out pairs that are true signals in one replicate."
    )
    replicates: Count | None = Field(
        default=None,
        description="Placements of the signals. Default: enough to give each pair each rate ratio once.",
    )
    false_alarm_rate: Probability = Field(
        default=0.05, description="The false-alarm rate, over all periods, to find a threshold for."
    )
    alpha: Annotated[Probability, Field(ge=1e-6, le=0.5)] = Field(
        default=0.05, description="The type 1 error that MaxSPRT and the calibrated p-value are set to."
    )

    @field_validator("rate_ratios")
    @classmethod
    def _in_order(cls, rate_ratios: tuple[float, ...]) -> tuple[float, ...]:
        if not rate_ratios:
            raise ValueError("give at least one rate ratio")
        return tuple(sorted(set(rate_ratios)))
