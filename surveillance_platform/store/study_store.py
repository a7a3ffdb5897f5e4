"""A study's warehouse beside its folder. Commands, assets and the sensor all ask it what is stale."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import polars as pl

from surveillance_platform.analysis.fits.fingerprints import frame_hash
from surveillance_platform.errors import InputError, SurveillanceError
from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.store.reviews_file import read_decisions, restore_decisions
from surveillance_platform.store.steps import LIKELIHOODS_STEP, Output, Step, periods_step, study_steps
from surveillance_platform.store.study_files import content_hash, file_hash
from surveillance_platform.store.warehouse import Warehouse
from surveillance_platform.study import Settings, Study, load_study
from surveillance_platform.tables import fits
from surveillance_platform.tables.findings import SIGNAL_REVIEWS
from surveillance_platform.version import VERSION

if TYPE_CHECKING:
    from surveillance_platform.records.reading import When
    from surveillance_platform.store.study_input import StudyInput

COMMIT_SECONDS = 2.0
"""Steps that end within this time share a transaction, since each one costs about as much as a small fit."""
COMMIT_BYTES = 2**24
"""Unless their rows reach this size. Storing rows takes many times their own memory."""


class Store:
    """The caller holds the study's run lock, and closes the store. `say` is given each line of progress.

    The settings are read once. The input is read only if the stored fingerprints cannot answer without it.
    `validate` may refuse settings on grounds that only Dagster can judge.
    """

    def __init__(
        self,
        folder: Path,
        say: Callable[[str], None] = lambda line: None,
        reads_records: "When" = "now",
        validate: Callable[[Study], Study] = lambda study: study,
    ) -> None:
        self.folder, self.say, self._reads_records = folder, say, reads_records
        self._validate = validate
        self._input_error: SurveillanceError | None = None

    @cached_property
    def study(self) -> Study:
        return self._validate(load_study(self.folder))

    @cached_property
    def settings(self) -> Settings:
        """The study's, with a plan of one look if its input gives no periods."""
        written = self.study.settings
        is_undated = self.periods()["label"].has_nulls()
        return written.model_copy(update={"signal": written.signal.for_one_look()}) if is_undated else written

    @cached_property
    def warehouse(self) -> Warehouse:
        return Warehouse(self.study)

    @cached_property
    def input(self) -> "StudyInput":
        """Reading may take minutes, so one that fails is not tried again."""
        from surveillance_platform.store.study_input import StudyInput  # which loads every reader

        if self._input_error:
            raise self._input_error
        try:
            files, found = self._files, StudyInput(self.study, self._reads_records, self.say)
            if files != self._hash_files():
                raise InputError(f"the input of {self.study.folder} changed while it was read; run it again")
        except SurveillanceError as error:
            self._input_error = error
            raise
        return found

    @cached_property
    def fingerprint(self) -> str:
        """Of the code, the settings and the input. Records can lie anywhere, so they count by their sums."""
        frames = vars(self.input.data).values() if self.study.settings.records.design else ()
        sums = [frame_hash(each) for each in frames if isinstance(each, pl.DataFrame)]
        return digest(code_hash(), self.study.name, self.study.settings, self._files, sums)

    @cached_property
    def decisions(self) -> pl.DataFrame:
        """The table `signal_reviews`, as the study's folder has it."""
        stored = self.warehouse.read(SIGNAL_REVIEWS)
        restore_decisions(self.study, stored)
        return read_decisions(self.study, stored)

    def close(self) -> None:
        """Close the database, and free its memory, until it is next needed."""
        if "warehouse" in vars(self):
            self.warehouse.close()

    def drop_input(self) -> None:
        """Free the input's memory. If it is needed again, it comes from the caches."""
        vars(self).pop("input", None)
        self._reads_records = "if_changed"

    def steps(self, period: int | None) -> list[Step]:
        """The steps of one period, or those over all periods."""
        if period is not None:
            return self.input.steps[period]
        return study_steps(self.fingerprint, self.warehouse.catalog(), self.settings, self.decisions)

    def is_current(self, *steps: Step) -> bool:
        catalog = self.warehouse.catalog()
        return all(catalog.get(step.period, {}).get(step.name) == step.fingerprint for step in steps)

    def periods(self) -> pl.DataFrame:
        """The table `periods` as it should now be. If the stored one is current, no input is read."""
        warehouse = self.warehouse
        if warehouse.path.exists() and self.is_current(periods_step(self.fingerprint, warehouse.catalog())):
            return warehouse.read(fits.PERIODS)
        statuses = [(period, self._status(period)) for period in self.input.steps]
        rows = pl.DataFrame(statuses, ["period_id", "status"], orient="row")
        return fits.PERIODS.conform(rows.join(self.input.data.periods, on="period_id", how="left"))

    def stale_periods(self) -> list[int]:
        """The periods with a step that is missing or out of date."""
        return self.periods().filter(pl.col("status") != fits.CURRENT)["period_id"].to_list()

    def unfinished_periods(self) -> list[int]:
        """The periods that a run began and did not finish. Nothing is published while there is one."""
        catalog = self.warehouse.catalog()
        return [period for period in self.stale_periods() if None in catalog.get(period, {}).values()]

    def revised_periods(self) -> list[int]:
        """The periods that were fitted before, on other likelihoods."""
        catalog = self.warehouse.catalog()
        return [
            step.period
            for steps in self.input.steps.values()
            for step in steps
            if step.name == LIKELIHOODS_STEP and step.period is not None
            if catalog.get(step.period, {}).get(step.name) and not self.is_current(step)
        ]

    def is_summarised(self) -> bool:
        """Whether the tables over all periods match the folder, and the periods that are stored."""
        return self.is_current(*self.steps(None))

    def write(self, outputs: Iterable[Output]) -> None:
        """Commit outputs as they come. If computing one fails, those before it are still committed."""
        ready: list[Output] = []
        committed = time.monotonic()
        try:
            for output in outputs:
                ready.append(output)
                size = sum(rows.estimated_size() for each in ready for rows in each.frames.values())
                if size >= COMMIT_BYTES or time.monotonic() - committed >= COMMIT_SECONDS:
                    batch, ready = ready, []
                    self._commit(batch)
                    del batch, output
                    committed = time.monotonic()
        finally:
            if ready:
                self._commit(ready)

    def _commit(self, outputs: Sequence[Output]) -> None:
        run = {
            "settings": self.settings.model_dump_json(),
            "seed": self.settings.sampler.seed,
            "version": VERSION,
        }
        periods = {output.step.period for output in outputs} - {None}
        wanted = [step for period in periods for step in self.steps(period)]
        self.warehouse.write([replace(each, record={**each.record, **run}) for each in outputs], wanted)

    def _status(self, period: int) -> str:
        if self.is_current(*self.steps(period)):
            return fits.CURRENT
        return fits.STALE if period in self.warehouse.catalog() else fits.MISSING

    @cached_property
    def _files(self) -> str:
        return self._hash_files()

    def _hash_files(self) -> str:
        inbox = None if self.study.settings.records.design else content_hash(self.study.inbox)
        tree = self.study.tree
        return digest(inbox, content_hash(self.study.folder / "truth"), tree and file_hash(tree))
