"""OHDSI's formats: exports of CohortMethod and SelfControlledCaseSeries, and EvidenceSynthesis's lists.

An export's companion tables give its ids, roles and blinding. The lists carry no ids, so are given some.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from posixpath import commonpath

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs.columns import CONTRAST, FILE, ROW, VARIANTS, letters
from surveillance_platform.inputs.ids import NONE
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.periods import named_periods
from surveillance_platform.inputs.rows.flags import UNMARKED, injected_size, role_of
from surveillance_platform.study.input_settings import InputSettings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

_CONTEXT = ["analysis_id", "database_id", "period_id"]
_CM_KEY = ["target_comparator_id", "target_id", "comparator_id", "outcome_id"]
_SET = "exposures_outcome_set_id"
METHODS = {"cm": "CohortMethod", "sccs": "SelfControlledCaseSeries"}


@dataclass(frozen=True)
class Export:
    """A table of likelihoods, and the tables that may describe it."""

    data: Part
    parts: Sequence[Part]
    issues: Issues

    def companion(self, kind: str) -> pl.DataFrame | None:
        """The nearest tables of this kind: by period, then by folder. Diagnostics hold for one period."""
        periods = named_periods(self.data.label)

        def nearness(part: Part) -> tuple[bool, int, bool, bool]:
            own = named_periods(part.label)
            shared = commonpath([f"/{part.folder}", f"/{self.data.folder}"])
            return own in ([], periods), len(shared), part.folder == self.data.folder, own == periods

        found = [part for part in self.parts if part.kind == kind]
        if kind.endswith("diagnostics_summary"):
            found = [part for part in found if nearness(part)[0]]
        if not found:
            return None
        best = max(map(nearness, found))
        return pl.concat([part.rows for part in found if nearness(part) == best], how="diagonal")

    def look_up(self, rows: pl.DataFrame, kind: str, key: list[str], *, required: bool) -> pl.DataFrame:
        """Add a companion's columns to the rows. `is_listed` says which rows it has an entry for."""
        table = self.companion(kind)
        on = [n for n in (*key, *_CONTEXT) if table is not None and n in table.columns and n in rows.columns]
        if table is None or not set(on) & set(key):
            if required:
                raise InputError(f"{self.data.label} cannot be read without the export's {kind}.csv")
            return rows.with_columns(is_listed=False)
        if set(on) & set(key) == {"outcome_id"}:
            raise InputError(f"{table[FILE][0]} and {self.data.label} are of different CohortMethod versions")
        added = [name for name in table.columns if name not in rows.columns]
        table = table.drop_nulls(on).unique([*on, *added], keep="first", maintain_order=True)
        table = table.join(rows.select(on).unique(), on=on, how="semi", maintain_order="left")
        refuse(table, table.select(on).is_duplicated(), f"{kind} has different rows for one {', '.join(on)}")
        table = table.select(*on, *added, is_listed=True)
        rows = rows.drop("is_listed", strict=False).join(table, on=on, how="left", maintain_order="left")
        rows = rows.with_columns(pl.col("is_listed").fill_null(False))
        if required:
            entry = ", ".join(f"{name} {{{name}}}" for name in on)
            refuse(rows, ~rows["is_listed"], f"{kind} has no row for {entry}")
        return rows


def without_summaries(parts: list[Part], issues: Issues) -> list[Part]:
    """Drop an export's table of estimates if it also has profiles, and warn where they disagree."""
    profiled, kept = [part for part in parts if "profile" in part.holds], []
    for part in parts:
        own = [p.rows for p in profiled if part.is_summary and (p.kind, p.folder) == (part.kind, part.folder)]
        if not own:
            kept.append(part)
            continue
        issues.add("info", part.label, None, "ignored: the export's likelihood profiles are used instead")
        lacking = part.rows.filter(pl.col("log_rr").is_finite(), pl.col("se_log_rr") > 0)
        for rows in own:
            on = sorted({*PAIR, *VARIANTS, "target_id"}.intersection(rows.columns, lacking.columns))
            message = "this estimate is far from the peak of its profile, which is used; check the export"
            issues.per_file("warning", _far_from_peak(lacking, rows, on), message)
            lacking = lacking.join(rows.select(on), on=on, how="anti", nulls_equal=True)
        issues.per_file("warning", lacking, "not monitored, as the export has an estimate but no profile")
    return kept


def _far_from_peak(estimates: pl.DataFrame, profiles: pl.DataFrame, on: list[str]) -> pl.DataFrame:
    """The estimates further from their profile's best point than its grid and their error explain."""
    if profiles.schema["point"] != pl.List:
        profiles = profiles.group_by(on).agg("point", "value")
    points, estimate = pl.col("point").list, pl.col("log_rr").clip("first", "last")
    grids = profiles.select(
        *on,
        peak=points.get(pl.col("value").list.arg_max(), null_on_oob=True),
        first=points.min(),
        last=points.max(),
        step=(points.max() - points.min()) / (points.len() - 1),
    )
    both = estimates.join(grids, on=on, nulls_equal=True)
    return both.filter((estimate - pl.col("peak")).abs() > pl.col("step") + pl.col("se_log_rr"))


def export_rows(export: Export) -> pl.DataFrame:
    """The rows with their exposure, comparison, role, and the `verdict` of the export's diagnostics."""
    kind = export.data.kind
    rows = _cohort_method_rows(export) if kind == "cm" else _case_series_rows(export)
    key = _CM_KEY if kind == "cm" else [_SET, "covariate_id"]
    rows = export.look_up(rows, f"{kind}_diagnostics_summary", key, required=False)
    return rows.with_columns(
        *(pl.col(name).fill_null(NONE) for name in CONTRAST if name in rows.columns),
        method="method" if "method" in rows.columns else pl.lit(METHODS[kind]),
        verdict=pl.coalesce(*_verdicts(rows), pl.lit(None, pl.Boolean)),
    )


def _verdicts(rows: pl.DataFrame) -> list[str]:
    """The columns that say whether diagnostics passed, best first. Older exports have only `unblind`."""
    return [name for name in ("unblind_for_evidence_synthesis", "unblind") if name in rows.columns]


def unblinded(part: Part, issues: Issues) -> pl.DataFrame:
    """The rows, less the pairs of an export that failed its own diagnostics."""
    rows, kind = part.rows, f"{part.kind}_diagnostics_summary"
    if "verdict" not in rows.columns:
        return rows
    key = [name for name in (*_CM_KEY, _SET, "covariate_id", *_CONTEXT) if name in rows.columns]
    pairs = rows.unique(key, keep="first")
    unchecked = pairs.filter(pl.col("verdict").is_null())
    issues.per_file("warning", unchecked, f"used, though no {kind} says that it passed diagnostics")
    message = f"left out, as it failed diagnostics ({next(iter(_verdicts(rows)), '')} is 0 in {kind})"
    issues.per_pair("left_out", pairs.filter(~pl.col("verdict")), message)
    return rows.filter(pl.col("verdict").fill_null(True))


def _cohort_method_rows(export: Export) -> pl.DataFrame:
    """The exposure is the target cohort. Version 6 names it through `cm_target_comparator`."""
    rows = export.data.rows
    if "target_id" not in rows.columns:
        rows = export.look_up(rows, "cm_target_comparator", ["target_comparator_id"], required=True)
        refuse(rows, rows["target_id"].is_null(), "cm_target_comparator gives it no target_id")
    rows = rows.with_columns(exposure_id="target_id")
    return _with_roles(export.look_up(rows, "cm_target_comparator_outcome", _CM_KEY, required=False))


def _case_series_rows(export: Export) -> pl.DataFrame:
    """The exposure is the era of each covariate of interest, and its covariate analysis the risk window."""
    rows = export.look_up(export.data.rows, "sccs_exposures_outcome_set", [_SET], required=True)
    rows = export.look_up(rows, "sccs_covariate", [_SET, "covariate_id"], required=True)
    # Age and season belong to no covariate analysis.
    analysed = rows.drop_nulls("covariate_analysis_id")
    analysed = export.look_up(analysed, "sccs_covariate_analysis", ["covariate_analysis_id"], required=True)
    wanted = analysed.filter("variable_of_interest")
    others = rows.join(wanted, on=ROW, how="anti")
    export.issues.per_file("info", others, "skipped a covariate that is not a variable of interest")
    for name in ("era_id", "outcome_id"):
        refuse(wanted, wanted[name].is_null(), f"its companion tables give it no {name}")
    rows = wanted.with_columns(exposure_id="era_id", risk_window="covariate_analysis_id")
    return _with_roles(export.look_up(rows, "sccs_exposure", [_SET, "era_id"], required=False))


def _with_roles(rows: pl.DataFrame) -> pl.DataFrame:
    if "true_effect_size" not in rows.columns:
        return rows
    own = pl.col("role").fill_null(UNMARKED) if "role" in rows.columns else pl.lit(UNMARKED)
    return rows.with_columns(injected_size(), role=pl.when("is_listed").then(role_of(rows)).otherwise(own))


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
