"""From a study's projection and settings to the design of each pair and analysis."""

from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.monitored import period_counts, periods_in_range
from surveillance_platform.analysis.roles import with_roles
from surveillance_platform.errors import InputError, NoDataError
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.projections import read_projection, with_input
from surveillance_platform.inputs.reading import folder_files
from surveillance_platform.planning import record_designs
from surveillance_platform.planning.design import BIAS_SD, CONTROLS, Design
from surveillance_platform.study import Study
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST


class Assumptions(NamedTuple):
    """The command's options. None leaves one to the study, or to its default."""

    bias_sd: float | None = None
    controls: int | None = None
    comparator_ratio: float | None = None
    per_period: bool = False


class Pair(NamedTuple):
    """One of a pair's `analyses`. `looks` has each look's `label` and cumulative `doses`."""

    exposure: str
    outcome: str
    design: Design
    looks: pl.DataFrame
    analyses: int


class Projection:
    """A study's `pairs`, with `notes` on what was assumed, `warnings` and `advice`. They may repeat."""

    def __init__(self, study: Study, assumed: Assumptions) -> None:
        self._assumed = assumed
        self._settings = (
            with_input(study.settings, cumulative=False) if assumed.per_period else study.settings
        )
        self.pairs: list[Pair] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        folder = study.folder / "plan"
        apart = folder_files(folder, PurePath(folder.name), Issues())
        files = apart or folder_files(study.inbox, PurePath(study.inbox.name), Issues())
        for name, records in study.settings.designs.items():
            window, among_records = record_designs.window_days(records), bool(records.design) and not apart
            try:
                data = read_projection(files, self._settings, window, among_records)
            except InputError as error:  # the fault may be in a file of patients
                raise InputError(error.unquoted if among_records else str(error)) from None
            if data.counts.is_empty():
                raise NoDataError(
                    f"{folder if apart else study.inbox} holds no projection that expects any event. Put a "
                    f"table of period, exposure, outcome and expected in {folder}, or one of doses and rates"
                )
            self._describe(data)
            self.pairs += self._pairs(data, name)
        if not self.pairs:
            raise InputError(
                "\n  ".join(["the projection has no pair that the study monitors", *self.warnings])
            )
        self.advice = []
        if not apart and not study.settings.records.design:
            self.advice.append(f"Before data arrive, move the projection from the inbox to {folder}.")
        if self.pairs[0].design.signal.looks is None:
            self.advice.append("If the study's length is known, [signal] looks gives it more power.")

    def _describe(self, data: StudyData) -> None:
        files = listed(data.columns["file"].unique().sort().to_list(), 4)
        amounts = "cumulative" if self._settings.input.cumulative else "those of each period alone"
        self.notes.append(f"The projection is {files}. Its amounts are read as {amounts}.")
        self.warnings += [
            f"{file}: {text}."
            for file, text in data.issues.filter(severity="warning")["file", "message"].rows()
        ]
        if unused := data.columns.filter(pl.col("read_as").is_null())["heading"].unique().sort().to_list():
            self.notes.append(f"These columns are not used: {listed(unused)}.")
        if data.counts["database_id"].n_unique() > 1 and self._settings.pooled:
            self.notes.append("The databases are added up, and planned as one with a single bias.")

    def _pairs(self, data: StudyData, name: str | None) -> Iterator[Pair]:
        settings, records = self._settings, self._settings.designs[name]
        ratio, notes = record_designs.comparison(records, self._assumed.comparator_ratio)
        self.notes += notes
        counts = self._counts(data, name)
        outcomes, controls = self._roles(data, counts)
        shared = counts.select(
            *PAIR,
            pl.col("exposure_id").n_unique().over("pair_exposure_id", "outcome_id").alias("comparisons"),
        )
        names, outcome_names = dict(data.exposure_names.rows()), dict(data.outcome_names.rows())
        for exposure in sorted(counts["exposure_id"].unique(), key=id_order):
            own, title = counts.filter(exposure_id=exposure), names.get(exposure, exposure)
            title += f", {name}" if name and not title.endswith(f" analysis {name}") else ""
            periods = data.periods.join(own, on="period_id", how="semi").sort("period_id")
            record_designs.check_periods(periods, records)
            totals = own.group_by(PAIR).agg(pl.col("expected").max())
            sizes = dict(totals.join(controls, on=PAIR)["outcome_id", "expected"].rows())
            for outcome in outcomes:
                analyses = [a.name for a in settings.analyses if a.outcomes is None or outcome in a.outcomes]
                if (name and name not in analyses) or outcome in sizes:
                    continue
                label, rows = outcome_names.get(outcome, outcome), own.filter(outcome_id=outcome)
                is_of_target = pl.col("target_id") == own["target_id"][0]
                if rows.is_empty() and len(counts.filter(is_of_target, outcome_id=outcome)):
                    continue  # it is under another of the target's windows
                looks = record_designs.as_seen(self._looks(rows, periods, f"{title}: {label}"), records)
                if not looks["expected"][-1]:
                    self.warnings.append(f"{title}: {label} is not planned, as no event of it is expected.")
                    continue
                m = max(len(analyses), 1) * shared.filter(exposure_id=exposure, outcome_id=outcome).row(0)[-1]
                signal = settings.signal.for_one_look() if data.is_undated else settings.signal
                default_bias = BIAS_SD if settings.corrected else 0.0
                design = Design(
                    tuple(looks["expected"]),
                    signal.model_copy(update={"alpha": signal.alpha / m}),
                    default_bias if self._assumed.bias_sd is None else self._assumed.bias_sd,
                    self._controls(sorted(size / max(rows["expected"]) for size in sizes.values())),
                    ratio,
                )
                yield Pair(title, label, design, looks, m)

    def _counts(self, data: StudyData, name: str | None) -> pl.DataFrame:
        """The rows that this analysis monitors, added up over databases, each with its comparison."""
        settings, exposures = self._settings, self._settings.monitor.exposures
        periods = periods_in_range(data.periods["period_id"], settings)
        if not periods:
            raise InputError("the projection has no period from [monitor] first_period to last_period")
        counts = pl.concat(period_counts(data.counts, period, settings) for period in periods)
        counts = counts.join(data.comparisons, on="exposure_id")
        present = {*counts["exposure_id"], *counts["target_id"]}
        if absent := sorted({*(exposures or data.exposure_ids)} - present):
            self.warnings.append(f"Exposure {listed(absent)} is not planned, as no event is expected.")
        if exposures:
            counts = counts.filter(pl.col("exposure_id").is_in(data.exposures_of(exposures)))
        return counts if name is None else record_designs.of_analysis(counts, name, settings, self.warnings)

    def _roles(self, data: StudyData, counts: pl.DataFrame) -> tuple[list[str], pl.DataFrame]:
        """The outcomes of interest, which by default are all but the controls; and the controls' pairs."""
        monitor = self._settings.monitor
        if (
            monitor.outcomes is None
            and monitor.negative_controls == "rest"
            and OF_INTEREST not in data.flags["role"]
        ):
            monitor = monitor.model_copy(update={"negative_controls": None})
        roles = with_roles(counts.select(PAIR).unique(), data.flags, monitor)
        outcomes = monitor.outcomes or {*roles.filter(role=OF_INTEREST)["outcome_id"]}
        rest = data.outcome_ids - {*roles["outcome_id"]}
        return sorted(outcomes or rest, key=id_order), roles.filter(role=CONTROL)

    def _looks(self, rows: pl.DataFrame, periods: pl.DataFrame, pair: str) -> pl.DataFrame:
        """One pair's amounts at each of its exposure's periods. They are 0 before its first row."""
        looks = periods.join(rows, on="period_id", how="left", maintain_order="left")
        has_begun = pl.col("expected").is_not_null().cum_max()
        looks = looks.select(
            "period_id", "label", pl.when(has_begun).then(pl.col("expected", "doses")).otherwise(0)
        )
        advice = "If its amounts are those of each period alone, use --per-period"
        if len(gaps := looks.filter(pl.col("expected").is_null())):
            raise InputError(
                f"{pair}: the projection has no cumulative amount for {gaps['label'][0]}. {advice}"
            )
        steps = np.diff(looks["expected"])
        if (steps < 0).any() or (len(rows) > 1 and not steps.any() and self._settings.input.cumulative):
            raise InputError(f"{pair}: the cumulative expected count falls, or never grows. {advice}")
        planned = self._settings.signal.looks or 1
        if looks["label"].has_nulls():
            if planned > 1:
                self.notes.append(
                    f"The projection has no period, so is spread evenly over the {planned} looks."
                )
            shares = np.arange(1, planned + 1) / planned
            spread = looks[[0] * planned].with_columns(pl.col("expected", "doses") * shares)
            return spread.with_columns(period_id=pl.lit(None, pl.Int64))
        if self._settings.records.every == "once":
            return looks.tail(1)
        if self._settings.signal.looks and planned != len(looks):
            past = (
                "Past them, false alarms exceed alpha" if len(looks) > planned else "The rest are not planned"
            )
            self.warnings.append(
                f"The projection gives {len(looks)} looks, and [signal] looks is {planned}. {past}."
            )
        return looks

    def _controls(self, projected: list[float]) -> tuple[float, ...]:
        """Each control's size over the pair's. Any that are not projected are like those that are."""
        if not self._settings.corrected:
            return ()
        named, count = self._settings.monitor.negative_controls, self._assumed.controls
        if count is None:
            count = len(named) if isinstance(named, tuple) else len(projected) or CONTROLS
        if count and not projected:
            self.notes.append(
                "The projection has no controls, so each is taken to be as common as the outcome."
            )
        places = (np.arange(count) + 0.5) * max(len(projected), 1) / max(count, 1)
        return tuple(np.array(projected or [1.0])[places.astype(int)].tolist())
