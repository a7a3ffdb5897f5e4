"""Checks the headings that the settings name, and records how each column was used."""

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs.assembly.rates import joined_on
from surveillance_platform.inputs.columns import OTHER, is_usual_stratum, letters, other
from surveillance_platform.inputs.issues import AmbiguousInput, listed
from surveillance_platform.inputs.layouts import WHOLE_KINDS
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.rows.selection import toml_text
from surveillance_platform.inputs.shapes.repeats import UnnamedStrata
from surveillance_platform.inputs.study_data import COLUMNS
from surveillance_platform.study.input_settings import InputSettings
from surveillance_platform.study.validation import near_miss


class UsualStrata(AmbiguousInput):
    """A pair's rows differ only in common strata such as age and sex, so can be added up."""

    strata: list[str]


def check_named_columns(data: list[Part], others: list[Part], settings: InputSettings) -> None:
    """Refuse a heading in `columns` or `strata` that no table has."""
    headings = sorted({heading for part in (*data, *others) for heading in part.headings.values()})
    if data:
        check_headings(headings, settings)


def check_headings(headings: list[str], settings: InputSettings) -> None:
    present = {*map(letters, headings)}
    for key, named in (("columns", settings.columns.values()), ("strata", settings.strata)):
        for heading in named:
            if letters(heading) not in present:
                raise SettingsError(
                    f'[input] {key} names "{heading}", but no table has that column'
                    + near_miss(heading, headings)
                )


def explain_strata(error: UnnamedStrata, data: list[Part], settings: InputSettings) -> InputError:
    """Reword the error with the files' own headings, and add the settings that would fix it."""
    written = {name: heading for part in data for name, heading in part.headings.items()}
    found = [written[name] for name in error.columns]
    strata, ignore = ([*given, *found] for given in (settings.strata, settings.ignore))
    lines = {
        "If they are strata, to be added up": f"strata = {toml_text(strata)}",
        "If they mean nothing": f"ignore = {toml_text(ignore)}",
    }
    if not error.can_be_summed:
        del lines["If they are strata, to be added up"]
    are_usual = all(map(is_usual_stratum, found))
    renaming = f"columns = {{ period_id = {toml_text(found[0])} }}"
    message = "\n".join(
        [
            f"{error}, which differ in {listed(found)}. Say what these columns are, under [input] in "
            "study.toml.",
            *(f"  {case}: {line}" for case, line in lines.items()),
            *([] if are_usual else [f"  If one is the period, exposure, database or window: {renaming}"]),
            "  To keep one of their values, use `where`.",
        ]
    )
    if error.can_be_summed and are_usual:
        usual = UsualStrata(message, *lines.values())
        usual.strata = strata
        return usual
    return AmbiguousInput(message, *lines.values())


def column_usage(data: list[Part], others: list[Part], settings: InputSettings) -> pl.DataFrame:
    """The rows of `StudyData.columns`."""
    strata = {*map(other, settings.strata)}
    rows: list[tuple[str, str, str | None]] = []
    for part in (*data, *(part for part in others if part.kind in WHOLE_KINDS)):
        looked_up = joined_on(data, part) if part.kind == "rates" else set()
        unused = [heading for heading in part.unused if other(heading) not in looked_up]
        rows += [(part.label, heading, None) for heading in unused]
        for name, heading in part.headings.items():
            if not name.startswith(OTHER):
                rows.append((part.label, heading, name))
            elif name in strata or not part.has(name):
                rows.append((part.label, heading, "a stratum" if name in strata else "the role"))
    return pl.DataFrame(rows, COLUMNS, orient="row")
