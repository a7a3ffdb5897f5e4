"""`[outcomes.NAME]` and `[exposures.NAME]`: what a name stands for in the records."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_serializer

from surveillance_platform.study.input_settings import Where
from surveillance_platform.study.records_settings import Days, Names
from surveillance_platform.study.section import Id, Section

_END = r"([A-Z]\d\d\.?\d*|\d{3}(\.\d*)?)\*?"
_RANGE = re.compile(rf"{_END} *([-\u2013]|to) *{_END}", re.IGNORECASE)
_OTHER_WILDCARD = re.compile(r"\*.|[%?]|\d\.\d?x+$")


def fault_of(code: str) -> str | None:
    """Why this is no code, if it is written in a notation that would match less than was meant."""
    if _RANGE.fullmatch(code):
        return 'a range is not read; list its codes, like "I40", "I41", or their start, like "I4*"'
    if _OTHER_WILDCARD.search(code):
        return 'the only wildcard is a * at the end of a code, like "I40*"'
    return None


def _to_codes(written: Any) -> tuple[str, ...] | str:
    if isinstance(written, str) and written.strip():
        return written.strip()
    if not isinstance(written, list | tuple):
        raise ValueError('it takes a list, like ["I40*", "I51.4"], or the name of a file of codes')
    for each in written:
        if isinstance(each, float):
            raise ValueError(
                'write a code with a dot in quotes, like "357.0", since a number loses its zeros'
            )
        if type(each) not in (int, str) or not str(each).strip():
            raise ValueError("a code is text in quotes, or a whole number")
        if fault := fault_of(str(each).strip()):
            raise ValueError(fault)
    return tuple(dict.fromkeys(str(each).strip() for each in written))


Codes = Annotated[tuple[str, ...] | str, BeforeValidator(_to_codes)]


class Definition(Section):
    """The rows of the records that count as one outcome or exposure."""

    codes: Codes | None = Field(
        default=None,
        description="A list of codes, in which a last `*` stands for any text; or the name of a file of "
        "codes. In a CDM, a whole number is a concept or a cohort. Default: the name itself.",
    )
    exclude: Codes = Field(default=(), description="Codes to leave out, given in the same way.")
    where: Where = Field(
        default_factory=dict,
        description='Keep only rows with these values, like `{ setting = ["inpatient", "emergency"] }`.',
    )
    vocabulary: Names | None = Field(
        default=None,
        description='CDM: all the codes are source codes of this vocabulary, like `"CVX"`, or of these.',
    )
    washout_days: Days | None = Field(
        default=None, description="Outcomes only: it replaces `washout_days` of `[records]`."
    )
    allow_empty: StrictBool = Field(
        default=False, description="Outcomes only: monitor it even while no row matches, as for a rare one."
    )

    exposure_class: Id | None = Field(
        default=None,
        description='Exposures only: its class, in place of any that the input or a CDM gives; or `"none"`.',
    )

    @field_validator("codes")
    @classmethod
    def _has_a_code(cls, codes: tuple[str, ...] | str | None) -> tuple[str, ...] | str | None:
        if codes == ():
            raise ValueError("it needs at least one code")
        return codes

    @field_validator("where", mode="before")
    @classmethod
    def _keeps_something(cls, where: Any) -> Any:
        for value in where.values() if isinstance(where, dict) else ():
            if value in ([], ()):
                raise ValueError("an empty list would keep no row")
        return where

    @model_serializer
    def _as_written(self) -> dict[str, Any]:
        """Without the defaults, since the report shows a definition on one line."""
        written = {key: value for key, value in self if value or type(value) is int}
        return written or {"codes": None}

    @property
    def files(self) -> list[str]:
        """Its files of codes, by their paths from the study's folder."""
        return [each for each in (self.codes, self.exclude) if isinstance(each, str)]


class OutcomeDefinition(Definition):
    @field_validator("exposure_class")
    @classmethod
    def _has_no_class(cls, name: str | None) -> None:
        raise ValueError("only an exposure has a class")


class ExposureDefinition(Definition):
    @field_validator("washout_days")
    @classmethod
    def _has_no_washout(cls, days: int | None) -> None:
        raise ValueError(
            "only an outcome has a washout, since every dose starts its own windows. To monitor first doses "
            "alone, set doses under [records]"
        )

    @field_validator("allow_empty")
    @classmethod
    def _has_doses(cls, allowed: bool) -> None:
        raise ValueError("only an outcome may be empty, since an exposure with no dose has no pair")
