"""What follows a signal up, for the outcomes of interest at one look: days since the dose, and subgroups.

The subgroups run the design's own SQL and fit again, with each level standing as an exposure.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from surveillance_platform.errors import SurveillanceError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records import windows
from surveillance_platform.records.cohorts import Cohort
from surveillance_platform.records.designs.margins import Margins, margins_by_look
from surveillance_platform.records.designs.pair_rows import Comparison
from surveillance_platform.records.levels import Levels
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.study.folder import SETTINGS_FILE
from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.tables.follow_up import UNKNOWN

# The totals that are summed afresh by cell, and those that are then limited to the outcomes followed.
_BY_CELL = ("window_counts", "lost_days", "in_washout", "daily_events", "dose_events")
_OWN = (*_BY_CELL, "daily_doses", "window_changes", "in_window", "last_events", "doses_by_strata")
_BY_OUTCOME = (*_BY_CELL, "delays", "baseline_counts", "washout_changes", "last_days", "case_counts")
_KEY = ("look", "exposure", "outcome", "variable", "level", "position")
_COUNTS = ("observed", "expected", "comparator_observed", "doses", "compared_doses")
_PROFILE = ("point", "value", "gradient")
_ONSET = dict.fromkeys(("exposure", "outcome", "cell", "day", "observed"), pl.Int32) | {"days": pl.Float64}


class FollowUp:
    def __init__(
        self,
        outer: Workspace,
        settings: RecordsSettings,
        cohort: Cohort,
        levels: Levels,
        outcomes: Sequence[int],
        look: int,
    ) -> None:
        self._outer, self._settings, self._cohort, self._levels = outer, settings, cohort, levels
        self._outcomes, self._look, self._days = outcomes, look, windows.onset_range(settings)
        self._workspace = workspace = outer.within()
        workspace.parameters.update(
            look=look,
            cutoff=cohort.looks[look].cutoff,
            onset_from=self._days[0],
            onset_to=self._days[-1],
            is_self_controlled=settings.design in windows.SELF_CONTROLLED,
        )
        workspace.create("levels", levels.cells)
        workspace.create("followed", pl.DataFrame({"outcome": outcomes}).with_row_index("own").cast(pl.Int32))
        workspace.run("ledger")
        workspace.sql("".join(f"CREATE TABLE {name} AS FROM {name} LIMIT 0;" for name in _OWN))
        self._comparison = Comparison(workspace, settings, np.array(cohort.counts_first_only)[outcomes])

    def add_batch(self) -> None:
        """Call it while the analysis still holds the batch."""
        workspace, design = self._workspace, self._settings.design
        with workspace.batch():
            workspace.run("onset")
            if design == "sccs":
                workspace.run("sccs_levels")
            workspace.run("cells")
            of_doses = ("entered_doses", "events_of_doses") if design == "scri" else ("judged_doses",)
            for name in ("dose_windows", *of_doses):
                hidden = self._outer.name_of(name, is_in_batch=True)
                workspace.sql(f"CREATE VIEW {name} AS SELECT * REPLACE (cell AS exposure) FROM {hidden}")
            self._comparison.add_sums()
        for table in (self._outer.name_of("onset_runs"), workspace.name_of("window_changes")):
            merged = f"SELECT * EXCLUDE n, sum(n)::BIGINT AS n FROM {table} GROUP BY ALL"
            workspace.sql(f"CREATE OR REPLACE TABLE {table} AS {merged}")  # or they grow with every batch

    def onset(self, margins: Margins) -> pl.DataFrame:
        """The events and person-days by day, in each cell with events. Late claims thin the recent days."""
        late, days, found = margins.completeness, np.array(self._days), [pl.DataFrame(schema=_ONSET)]
        runs = self._workspace.sql("FROM onset_runs").partition_by("cell", as_dict=True)
        events = self._workspace.sql("FROM onset_events ORDER BY ALL")
        for (cell, outcome), cases in events.group_by("cell", "outcome", maintain_order=True):
            own = runs[cell,].filter(pl.col("outcome").is_in((-1, outcome)))
            dates, at = np.unique(own["dose_date"], return_inverse=True)
            changes = np.zeros((len(dates), days[-1] + 2))
            for day, n in ((own["first_day"], own["n"]), (own["last_day"] + 1, -own["n"])):
                np.add.at(changes, (at, day.to_numpy()), n.to_numpy())
            shares = np.append(1.0, late.shares[outcome])
            shares = shares[(dates[:, None] + days - late.oldest + 1).clip(0, late.n_days)]
            observed = np.bincount(cases["day"], cases["n"], days[-1] + 1)[days]
            person_days = (changes.cumsum(axis=1)[:, days] * shares).sum(axis=0)
            columns = cell // self._levels.sizes["n_cells"], outcome, cell, days, observed, person_days
            found.append(pl.DataFrame(dict(zip(_ONSET, columns, strict=True))).cast(pl.Schema(_ONSET)))
        return pl.concat(found).with_columns(look=self._look)

    def subgroups(self, n_exposures: int, issues: Issues) -> pl.DataFrame | None:
        """Each level's profile and counts. A variable that is known for no dose has no rows."""
        workspace, n_levels = self._workspace, self._levels.names.height
        for name in _BY_OUTCOME:
            rows = f"SELECT t.* REPLACE (own AS outcome) FROM {name} t JOIN followed USING (outcome)"
            workspace.sql(f"CREATE OR REPLACE TABLE {name} AS {rows}")
        workspace.run("levels")
        workspace.sql(  # for the error of the allowance for late claims
            "INSERT INTO window_changes SELECT * REPLACE (-1 AS exposure) "
            f"FROM {self._outer.name_of('window_changes')} WHERE exposure < 0 OR kind = $own_baseline"
        )
        self._comparison.add_up()
        margins = margins_by_look(
            workspace, self._cohort.looks, (n_exposures * n_levels, len(self._outcomes))
        )
        try:
            found, _ = self._comparison.rows([margins[self._look]])
        except SurveillanceError as error:
            issues.add("info", SETTINGS_FILE, None, f"there are no subgroups, as in one of them {error}")
            return None
        found = found.hstack(self._levels.names[found["exposure"] % n_levels]).with_columns(
            pl.col("exposure") // n_levels, outcome=pl.Series(self._outcomes).gather(found["outcome"])
        )
        is_known = (pl.col("level") != UNKNOWN).any().over("exposure", "variable")
        return found.filter(is_known).sort("variable", "position").select(*_KEY, *_COUNTS, *_PROFILE)
