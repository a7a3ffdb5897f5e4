"""A study's input, read and validated, with the steps that each of its periods calls for."""

from collections.abc import Callable

import polars as pl

from surveillance_platform.analysis.monitored import (
    nothing_asked_for,
    period_tables,
    periods_in_range,
    require_data,
)
from surveillance_platform.inputs.truth import read_truth
from surveillance_platform.records.reading import When, read_study
from surveillance_platform.store.connection import batches
from surveillance_platform.store.steps import Step, period_steps, scan_step
from surveillance_platform.study import Study

SMALL_PERIOD = 10_000
"""Up to this many likelihoods, much of a fit is Python, and two periods at once keep the cores busy."""


class StudyInput:
    """`steps` is by period, in rising order, and is never empty.

    The tables of the periods are worked out a batch at a time, and only the last batch stays in memory.
    """

    def __init__(self, study: Study, reads_records: When, say: Callable[[str], None]) -> None:
        self.data, self._settings = read_study(study, reads_records, say), study.settings
        require_data(self.data, study)
        self.truth = read_truth(study)
        sizes = dict(self.data.likelihoods.group_by("period_id").len().rows())
        self._batches = batches({p: sizes[p] for p in sorted(periods_in_range(sizes, study.settings))})
        self.is_small = max(sizes.values()) <= SMALL_PERIOD
        self._periods: list[int] = []
        self.steps: dict[int, list[Step]] = {}
        for periods in self._batches:
            self.steps |= period_steps(self._tables_of(periods), study.settings)
        if not self.steps:
            raise nothing_asked_for(study)
        if study.settings.scan:
            from surveillance_platform.scanning.scan_input import ScanInput  # which loads SciPy

            self.scan = ScanInput(self.data, study, list(self.steps))
            self.data = self.scan.data
            for period, steps in self.steps.items():
                steps.append(scan_step(period, self.scan.fingerprint(period)))

    def tables(self, period: int) -> dict[str, pl.DataFrame]:
        """One period's rows of `likelihoods`, `monitored_set` and `pair_counts`."""
        tables = self._tables_of(next(periods for periods in self._batches if period in periods))
        return {name: rows.filter(period_id=period) for name, rows in tables.items()}

    def _tables_of(self, periods: list[int]) -> dict[str, pl.DataFrame]:
        if periods != self._periods:
            self._tables, self._periods = period_tables(self.data, self._settings, periods), periods
        return self._tables
