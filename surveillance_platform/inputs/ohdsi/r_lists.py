"""EvidenceSynthesis lists carry no ids. This gives them some, and their roles."""

import re

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs.columns import letters
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.study.input_settings import InputSettings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

UNSTABLE_IDS = "periods differ in length, so one number may not be the same outcome in each"


class UnknownControls(InputError):
    """Nothing says which of the lists holds the controls. `sizes` has each one's number of profiles."""

    sizes: dict[str, int]


def control_lists(parts: list[Part], settings: InputSettings) -> set[str]:
    """The labels of the lists that hold negative controls."""
    labels = [part.label for part in parts if part.kind == "list"]
    if not labels:
        return set()
    if (name := settings.controls_file) is not None:
        pattern = rf"(^|[/\[]){re.escape(name)}(\]|\.\w+)?$"
        if found := {label for label in labels if re.search(pattern, label, re.IGNORECASE)}:
            return found
        raise SettingsError(f'[input] controls_file is "{name}", but the lists are in {listed(labels)}')
    own_names = {label: letters(_own_name(label)) for label in labels}
    if found := {label for label, name in own_names.items() if name.startswith("nclikelihoods")}:
        return found
    if all("database_id" in part.rows.columns for part in parts if part.kind == "list"):
        return set()
    error = UnknownControls(
        f"the lists of profiles in {listed(labels)} carry no ids; say which holds the negative controls, "
        f'with a line like controls_file = "{labels[0]}" under [input]'
    )
    error.sizes = {part.label: part.rows.height for part in parts if part.kind == "list"}
    raise error


def list_rows(part: Part, controls: set[str], settings: InputSettings, issues: Issues) -> pl.DataFrame:
    """Elements named 1, 2, 3 or not at all are numbered after their file, as in `ooiLikelihoods_1`.

    Other names are taken as ids. With no list of `controls`, [monitor] gives the roles.
    """
    holds_controls, is_by_database = part.label in controls, "database_id" in part.rows.columns
    if is_by_database:
        issues.add("info", part.label, None, "read as lists by outcome and then database")
    if not controls:
        return part.rows.with_columns(exposure_id=pl.lit(settings.exposure_id))
    role = CONTROL if holds_controls else OF_INTEREST
    prefix = _own_name(part.label) + "_"
    rows = part.rows.with_columns(exposure_id=pl.lit(settings.exposure_id), role=pl.lit(role))
    message = f"read as {'negative controls' if holds_controls else 'outcomes of interest'}"
    position = pl.int_range(1, pl.len() + 1).over("period_id").cast(pl.String)
    if is_by_database:
        position = pl.col("outcome_id").rle_id().add(1).cast(pl.String)
    if not rows.select((pl.col("outcome_id") == position).all()).item():
        issues.add("info", part.label, None, message)
        return rows
    message += f", numbered by position from {prefix}1"
    is_ragged = rows.group_by("period_id").len()["len"].n_unique() > 1
    if is_ragged:
        message += f"; {UNSTABLE_IDS}"
    issues.add("warning" if is_ragged and not holds_controls else "info", part.label, None, message)
    return rows.with_columns(outcome_id=prefix + pl.col("outcome_id"))


def _own_name(label: str) -> str:
    """The name of a list's file without its extension, or of the list itself in a file of several."""
    return re.sub(r"(\]|\.\w+)$", "", re.split(r"[/\[]", label)[-1])
