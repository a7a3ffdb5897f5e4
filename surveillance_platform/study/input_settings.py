"""The `[input]` section: how to read the inbox."""

import re
from typing import Literal

from pydantic import Field, StrictBool, StrictStr, field_validator

from surveillance_platform.study.section import Id, Section

Where = dict[str, Id | tuple[Id, ...]]


class InputSettings(Section):
    """How to read the inbox."""

    where: Where = Field(
        default_factory=dict,
        description='Keep only rows with these values; a list allows several, and `"none"` a blank.',
    )
    columns: dict[str, StrictStr] = Field(
        default_factory=dict,
        description="Headings that are not the usual ones: our name on the left, and yours on the right.",
    )
    strata: tuple[StrictStr, ...] = Field(
        default=(), description="Columns over which counts are added up, such as age group and sex."
    )
    ignore: tuple[StrictStr, ...] = Field(default=(), description="Columns to read as if they were absent.")
    period_format: StrictStr | None = Field(
        default=None,
        description="How periods are written, in the codes of `strptime`, where that is in doubt.",
    )
    cumulative: StrictBool = Field(
        default=True, description="`false` says that counts are per period, to be summed."
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description="The decimal mark, for a file whose own numbers leave it open (`1,234`)."
    )
    controls_file: StrictStr | None = Field(
        default=None,
        description="Which file of EvidenceSynthesis lists holds the negative controls. "
        "Default: the one named `ncLikelihoods`.",
    )
    exposure_id: Id = Field(
        default="exposure", description="The id to give the exposure of a table or list that names none."
    )

    @field_validator("where")
    @classmethod
    def _keeps_something(cls, where: Where) -> Where:
        if () in where.values():
            raise ValueError("an empty list would keep no row")
        return where

    @field_validator("period_format")
    @classmethod
    def _gives_a_period(cls, form: str | None) -> str | None:
        if form is not None and not (re.search("%[YyG]", form) and re.search("%[mbBjV]", form)):
            raise ValueError('it needs a year, and a month (%m, %b) or an ISO week (%V), like "%d/%m/%Y"')
        return form
