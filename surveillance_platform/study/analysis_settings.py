"""`[[analyses]]`: several designs on one reading of the records."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.study.section import Id, Integer

OF_THE_WHOLE_STUDY = ("source", "end", "every", "exposure_table", "outcome_table", "cdm_schema")
"""The keys of `[records]` that no analysis can have its own value of."""


def _to_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int) else value


class Analysis(RecordsSettings):
    """One design. A key of `[records]` that it does not write is inherited."""

    name: Id = Field(description="Required. It is `analysis_id` in the table `comparisons`.")
    outcomes: Annotated[tuple[Id, ...], BeforeValidator(_to_list)] | None = Field(
        default=None,
        description="The outcomes of interest that it tests. With `[]` it only measures the bias. "
        "Default: all.",
    )
    from_period: Integer | None = Field(
        default=None, description="For an analysis that is added later: the `period_id` of its first look."
    )

    @field_validator("name")
    @classmethod
    def _is_one_line(cls, name: str) -> str:
        if not name.isprintable() or len(name) > 100:
            raise ValueError("a name is one line, of at most 100 characters")
        return name


def review_files(designs: Iterable[RecordsSettings]) -> list[str]:
    return sorted({each.confirmed for each in designs if each.confirmed})


def wider_analysis(narrow: Analysis, analyses: Sequence[Analysis]) -> Analysis | None:
    """The analysis whose bias a subgroup draws on: one of the same design, with more people or doses.

    Of several, the one whose windows are the same is taken, and then the one that is least restricted.
    """

    def holds(wide: Analysis, part: Analysis) -> bool:
        has_doses = wide.doses is None or (part.doses is not None and {*part.doses} <= {*wide.doses})
        (youngest, oldest), (low, high) = wide.ages, part.ages
        has_people = all(
            column in part.chosen and {*part.chosen[column]} <= {*values}
            for column, values in wide.chosen.items()
        )
        return has_doses and has_people and youngest <= low and high <= oldest

    def distance(wide: Analysis) -> tuple[bool, int, str]:
        return wide.windows != narrow.windows, sum(holds(each, wide) for each in analyses), wide.name

    wider = [a for a in analyses if a.design == narrow.design and holds(a, narrow) and not holds(narrow, a)]
    return min(wider, key=distance, default=None)
