"""For the scan: the events of every code in each dose's windows, whatever the study's own design."""

import polars as pl

from surveillance_platform.inputs.codes import read_codes
from surveillance_platform.inputs.issues import counted
from surveillance_platform.inputs.study_data import DIAGNOSES
from surveillance_platform.records import windows
from surveillance_platform.records.cohorts import Cohort
from surveillance_platform.records.looks import first_day
from surveillance_platform.records.sources.catalogue import Catalogue
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.loader import Loaded
from surveillance_platform.study import Settings
from surveillance_platform.study.records_settings import RecordsSettings

WASHOUT_DAYS = 365
_NEVER = 2**62


def scanned_design(settings: Settings) -> tuple[str | None, RecordsSettings]:
    """The name of the analysis that the scan follows, and its settings as a self-controlled risk interval.

    It is the first that takes everyone, if any does. A design with no control window gets the days that
    follow its risk window.
    """
    name, own = min(settings.designs.items(), key=lambda each: bool(each[1].people or each[1].doses))
    control: tuple[int | str, int | str] = own.control_window
    if own.design not in ("scri", "concurrent"):
        _, first, last = own.windows[0]
        control = last.days + 1, 2 * last.days + 1 - first.days
        control = (f"end+{last.days + 1}", f"end+{last.days + 28}") if last.from_end else control
    changes = {"design": "scri", "control_window": control, "start": first_day(own), "confirmed": None}
    return name, own.model_copy(update=changes)


class Diagnoses:
    """Its `workspace` must be given the design's windows before the first batch."""

    def __init__(self, cohort: Cohort, settings: RecordsSettings, intake: Intake, loaded: Loaded) -> None:
        self.cohort, self.workspace, self._settings = cohort, cohort.workspace.within(), settings
        self._exposures, self._issues, outcomes = loaded.exposures.ids, intake.issues, loaded.outcomes
        self._ids = outcomes.diagnoses["outcome_id"].unique().sort()
        numbers = self._ids.to_frame().with_row_index("outcome")
        staged = pl.col("code").replace_strict(intake.codes("events"), return_dtype=pl.Int32)
        families = _families(outcomes, self._ids, intake).join(numbers, on="outcome_id")
        self.workspace.create(
            "scanned", outcomes.diagnoses.join(numbers, on="outcome_id").select(staged, "outcome")
        )
        self.workspace.create("families", families.select("outcome", pl.col("family").rank("dense")))
        self.workspace.sql(
            "CREATE TABLE diagnoses (exposure INTEGER, outcome INTEGER, since INTEGER, until INTEGER, "
            "day INTEGER, is_at_risk BOOLEAN, risk_share DOUBLE, n BIGINT); "
            "CREATE TABLE fates (n_read BIGINT, n_new BIGINT, n_used BIGINT)"
        )
        days = (intake.settings.scan and intake.settings.scan.days) or (None, None)
        washout = max(WASHOUT_DAYS, sum(windows.reach(settings)))
        self.workspace.parameters.update(scan_from=days[0], scan_to=days[1], scan_washout=washout)

    def add_batch(self) -> None:
        """Call it while the cohort holds the batch."""
        people = "subgroup" if self._settings.people else "everyone"
        with self.workspace.batch():
            for name in (people, "members", "past_death", "windows", "other_doses", "diagnoses"):
                self.workspace.run(name)

    def finish(self, source: str) -> pl.DataFrame:
        read, new, used = self.workspace.sql("FROM fates").sum().row(0)
        self._issues.add(
            "info",
            source,
            None,
            f"the scan uses {used:,} of {counted(read, 'event')}. Of the rest, {read - new:,} follow one of "
            f"the same kind within {self.workspace.parameters['scan_washout']} days, and {new - used:,} are "
            f"in no window that is compared ({windows.describe_design(self._settings).partition(': ')[2]})",
        )
        rows = self.workspace.sql(
            "SELECT exposure, outcome, since, until, day, sum(n * is_at_risk::INTEGER)::DOUBLE AS observed, "
            "sum(n * risk_share::DECIMAL(18, 12))::DOUBLE AS expected, sum(n)::DOUBLE AS trials "
            "FROM diagnoses GROUP BY ALL ORDER BY ALL"
        )
        periods = pl.Series([*(look.period_id for look in self.cohort.looks), _NEVER])
        return rows.with_columns(
            *(periods.gather(rows[name]).alias(name) for name in ("since", "until")),
            exposure_id=pl.Series(self._exposures).gather(rows["exposure"]),
            outcome_id=self._ids.gather(rows["outcome"]),
        ).select(pl.col(name).cast(dtype) for name, dtype in DIAGNOSES.items())


def _families(outcomes: Catalogue, ids: pl.Series, intake: Intake) -> pl.DataFrame:
    """The kinds that each code is of: its ICD category; or a concept itself and its nearest ancestors."""
    if not intake.is_cdm:
        codes = read_codes(ids.to_list(), intake.settings.input.codes)
        return ids.to_frame().with_columns(
            family=ids.replace({k: v.partition(".")[0] for k, v in codes.items()})
        )
    links = outcomes.links.drop_nulls("parent_id").select("outcome_id", family="parent_id")
    depths = links.group_by(family="outcome_id").len()  # a root has none, and is too wide to be a kind
    nearest = links.join(depths, on="family").filter(pl.col("len") == pl.col("len").max().over("outcome_id"))
    return pl.concat([ids.to_frame().with_columns(family=ids), nearest.drop("len")])
