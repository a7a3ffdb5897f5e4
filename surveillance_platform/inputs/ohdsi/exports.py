"""CohortMethod and SelfControlledCaseSeries exports: their companion tables give ids, roles and blinding."""

from collections.abc import Sequence
from dataclasses import dataclass
from posixpath import commonpath

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.discovery import named_periods
from surveillance_platform.inputs.issues import Issues, refuse
from surveillance_platform.inputs.parts import Part
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

_CONTEXT = ["analysis_id", "database_id", "period_id"]
_CM_KEY = ["target_comparator_id", "target_id", "comparator_id", "outcome_id"]
_SET = "exposures_outcome_set_id"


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

    def unblinded(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Leave out the pairs that failed the export's own diagnostics."""
        kind = f"{self.data.kind}_diagnostics_summary"
        key = _CM_KEY if self.data.kind == "cm" else [_SET, "covariate_id"]
        rows = self.look_up(rows, kind, key, required=False)
        # Before `unblind_for_evidence_synthesis` existed, `unblind` served its purpose.
        flags = [name for name in ("unblind_for_evidence_synthesis", "unblind") if name in rows.columns]
        verdict = pl.coalesce(*flags, pl.lit(None, pl.Boolean))
        rows = rows.with_columns(verdict=verdict)
        pairs = rows.unique([n for n in (*key, *_CONTEXT) if n in rows.columns], keep="first")
        unchecked = pairs.filter(pl.col("verdict").is_null())
        self.issues.per_file("warning", unchecked, f"used, though no {kind} says that it passed diagnostics")
        message = f"left out, as it failed diagnostics ({next(iter(flags), '')} is 0 in {kind})"
        self.issues.per_pair("left_out", pairs.filter(~pl.col("verdict")), message)
        return rows.filter(pl.col("verdict").fill_null(True))


def cohort_method_rows(export: Export) -> pl.DataFrame:
    """The exposure is the target cohort. Version 6 names it through `cm_target_comparator`."""
    rows = export.data.rows
    if "target_id" not in rows.columns:
        rows = export.look_up(rows, "cm_target_comparator", ["target_comparator_id"], required=True)
        refuse(rows, rows["target_id"].is_null(), "cm_target_comparator gives it no target_id")
    rows = rows.with_columns(exposure_id="target_id")
    return _with_roles(export.look_up(rows, "cm_target_comparator_outcome", _CM_KEY, required=False))


def case_series_rows(export: Export) -> pl.DataFrame:
    """The exposure is the era of each covariate of interest."""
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
    rows = wanted.with_columns(exposure_id="era_id")
    return _with_roles(export.look_up(rows, "sccs_exposure", [_SET, "era_id"], required=False))


def _with_roles(rows: pl.DataFrame) -> pl.DataFrame:
    """A true effect of 1 marks a control. A blank one is of interest, unless the export says it is not."""
    if "true_effect_size" not in rows.columns:
        return rows
    effect = pl.col("true_effect_size")
    is_of_interest = pl.col("is_listed") & effect.is_null()
    if "outcome_of_interest" in rows.columns:
        is_of_interest = pl.col("outcome_of_interest").fill_null(is_of_interest)
    role = pl.when(effect == 1).then(pl.lit(CONTROL)).when(is_of_interest).then(pl.lit(OF_INTEREST))
    return rows.with_columns(role=role)
