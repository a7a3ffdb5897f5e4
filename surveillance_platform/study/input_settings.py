"""The `[input]` section: how to read the inbox."""

import re
from typing import Annotated, Literal, TypeVar
from zoneinfo import available_timezones

from pydantic import AfterValidator, Field, StrictBool, StrictStr, field_validator

from surveillance_platform.study.section import Id, Section

Where = dict[str, Id | tuple[Id, ...]]


def _keeps_something(where: Where) -> Where:
    if () in where.values():
        raise ValueError("an empty list would keep no row")
    return where


def _gives_a_period(form: str) -> str:
    if not (re.search("%[YyG]", form) and re.search("%[mbBjV]", form)):
        raise ValueError('it needs a year, and a month (%m, %b) or an ISO week (%V), like "%d/%m/%Y"')
    return form


_Where = Annotated[Where, AfterValidator(_keeps_something)]
_PeriodFormat = Annotated[StrictStr, AfterValidator(_gives_a_period)]


class TableSettings(Section):
    """How to read one table of patient records."""

    where: _Where = Field(default_factory=dict)
    columns: dict[str, StrictStr] = Field(default_factory=dict)
    ignore: tuple[StrictStr, ...] = ()
    period_format: _PeriodFormat | None = None
    exposure_id: Id | None = None
    outcome_id: Id | None = None


class InputSettings(Section):
    """How to read the inbox."""

    where: _Where = Field(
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
    period_format: _PeriodFormat | None = Field(
        default=None,
        description="How periods are written, in the codes of `strptime`, where that is in doubt.",
    )
    time_zone: StrictStr | None = Field(
        default=None,
        description="The zone in which a timestamp has its day, where its file gives UTC or no zone, like "
        '`"Europe/Paris"`. Default: the zone in which a column holds midnights.',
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
    codes: Literal["icd", "plain"] | None = Field(
        default=None,
        description='Whether the ids of outcomes are `"icd"` codes, which have subcodes and may lack their '
        'dot, or `"plain"` ids. Default: as they look.',
    )
    person_ids: Literal["exact", "loose"] | None = Field(
        default=None,
        description='Line lists: match people\'s ids as written (`"exact"`), or without their case and '
        'leading zeros (`"loose"`). Default: as written, but stop if they look damaged.',
    )
    tables: dict[str, TableSettings] = Field(
        default_factory=dict,
        description="Patient records: `where`, `columns`, `ignore`, `period_format`, `exposure_id` or "
        "`outcome_id` for one file or sheet, by its name, in which `*` stands for any text.",
    )

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, zone: str | None) -> str | None:
        if zone is not None and zone not in available_timezones():
            raise ValueError('it must be the name of a time zone, like "Europe/Paris" or "UTC"')
        return zone

    def own(self, label: str) -> TableSettings:
        """The entries of `tables` that match this label, merged. A later entry adds to an earlier one."""
        own = TableSettings()
        for name, entry in self.tables.items():
            own = _overlaid(own, entry) if is_named(label, name) else own
        return own

    def of_table(self, label: str) -> "InputSettings":
        """These settings, with one table's own entries applied on top."""
        return _overlaid(self, self.own(label))


def is_named(label: str, name: str) -> bool:
    """Whether a key of `tables` names this table, or the file or folder that holds it."""
    pattern = ".*".join(map(re.escape, name.split("*")))
    return re.fullmatch(rf"(.*/)?{pattern}([/\[].*)?", label, re.IGNORECASE) is not None


_Settings = TypeVar("_Settings", InputSettings, TableSettings)


def _overlaid(below: _Settings, above: TableSettings) -> _Settings:
    kept = {key: heading for key, heading in below.columns.items() if heading not in above.columns.values()}
    stated = {key: value for key, value in above if value and key in type(below).model_fields}
    joined = {
        "where": below.where | above.where,
        "columns": kept | above.columns,
        "ignore": (*below.ignore, *above.ignore),
    }
    return below.model_copy(update=stated | joined)
