"""The sensor and the schedule, which keep a study current with nobody there."""

import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import Any

import dagster as dg

from surveillance_platform.alerts.health import note_failure, note_success, noting_failure, read_health
from surveillance_platform.alerts.notifier import notifying
from surveillance_platform.errors import NoDataError, SurveillanceError, UnreadRecords
from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.pipeline import run_history
from surveillance_platform.pipeline.dagster_internals import range_tags
from surveillance_platform.pipeline.names import READ_RECORDS, UNATTENDED_TAG, Names
from surveillance_platform.pipeline.resources import check_schedule
from surveillance_platform.records.reading import summary_path
from surveillance_platform.report.publication import is_published
from surveillance_platform.store import settle_snapshot
from surveillance_platform.store.files import file_state, stamped
from surveillance_platform.store.locks import BusyError, run_lock
from surveillance_platform.store.study_files import being_written, files_state, study_or_defaults
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Study
from surveillance_platform.study.settings import ScheduleSettings

_BUSY = "A run is working on the study."
_CURRENT = "Everything is current."


@dataclass(frozen=True)
class _Cursor:
    """What the sensor remembers, so that it asks the store only when something has changed."""

    content: str = ""
    """The state of the study's files at the last tick."""
    handled: str = ""
    """The state of results and runs that was last examined, and the `reason` to give until it changes."""
    reason: str = ""
    tried: str = ""
    """The code and published files for which a run was asked, so that a failure is not retried in a loop."""


@dataclass(frozen=True)
class Automation:
    """What the two share. `of_period` has the partitioned assets."""

    study: Study
    names: Names
    of_period: Sequence[dg.AssetsDefinition]

    def sensor(self, jobs: Sequence[Any]) -> dg.SensorDefinition:
        @dg.sensor(
            name=self.names("inbox_sensor"),
            description="Fits and publishes whatever changes in the study's folder, once it holds still.",
            jobs=jobs,
            minimum_interval_seconds=self.study.settings.schedule.settle_seconds,
            default_status=dg.DefaultSensorStatus.RUNNING,
        )
        def sensor(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
            cursor = _Cursor(**json.loads(context.cursor or "{}"))
            folder, undelivered = self.names.folder, list[str]()
            try:
                with (
                    run_lock(folder, patience=0),
                    notifying(folder, undelivered.append, is_run=False, pauses=True),
                ):
                    answer, cursor = self._tick(context.instance, cursor)
            except BusyError:
                answer = _BUSY
            context.update_cursor(json.dumps(asdict(cursor)))
            return dg.SkipReason(" ".join([answer, *undelivered])) if isinstance(answer, str) else answer

        return sensor

    def schedule(self, job: Any) -> dg.ScheduleDefinition:
        """Its job is `refresh`; or `read_records`, where only the records can say what periods there are."""
        try:
            cron = check_schedule(self.study).settings.schedule.cron
        except SurveillanceError:
            cron = ScheduleSettings().cron

        @dg.schedule(
            name=self.names("backfill_schedule"),
            description="Reads the records, for the sensor to fit whatever is missing, failed or stale."
            if self._has_records
            else "Runs every period that is missing, failed or stale, and publishes.",
            cron_schedule=cron,
            execution_timezone="UTC",
            job=job,
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )
        def schedule(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
            instance, names = context.instance, self.names
            try:
                with (
                    run_lock(names.folder, patience=20),  # long enough to outlast a tick of the sensor
                    notifying(names.folder, context.log.warning, is_run=False, pauses=True),
                ):
                    run_history.fail_dead_runs(instance, names)
                    if run_history.has_runs_under_way(instance, names):
                        raise BusyError
                    if self._has_records:
                        return self._reading()
                    periods = self._due(instance)
                    if periods == []:
                        periods = [int(instance.get_dynamic_partitions(names("periods"))[-1])]
                    return dg.SkipReason(_CURRENT) if periods is None else self._request(periods)
            except BusyError:
                return dg.SkipReason(_BUSY)
            except SurveillanceError as error:
                return dg.SkipReason(str(error))

        return schedule

    def _tick(self, instance: dg.DagsterInstance, cursor: _Cursor) -> tuple[dg.RunRequest | str, _Cursor]:
        study = study_or_defaults(self.names.folder)
        if run_history.fail_dead_runs(instance, self.names):
            cursor = _Cursor(cursor.content)
        if run_history.has_runs_under_way(instance, self.names):
            return _BUSY, cursor
        if (content := files_state(study)) != cursor.content:
            return "Waiting for the files to hold still.", _Cursor(content)
        waiting, last = settle_snapshot(study), run_history.last_run(instance, self.names)
        # The report by its stamp, which a notice at its top leaves as it was.
        report = stamped(study.report, study.private) or file_state(study.report)
        attempt = digest(code_hash(), report, *map(file_state, (study.results, summary_path(study))))
        stored = file_state(study.private / "warehouse.duckdb")
        state = digest(attempt, stored, last and last.run_id, read_health(study).cause)
        if state == cursor.handled:
            return cursor.reason, cursor
        if unsettled := being_written(study):
            return f"Waiting for {unsettled[0]}, which is being written.", cursor
        periods, fault, is_unread, before = None, "", False, read_health(study)
        try:
            periods = self._due(instance)
        except UnreadRecords:  # which may take longer than a tick has
            periods, is_unread = [], True
        except SurveillanceError as error:
            # With data to read, a run is started only to fail, and its `valid_input` check with it.
            periods, fault = None if isinstance(error, NoDataError) else [], str(error)
        if periods is None:
            reason = fault or waiting or _CURRENT
            return reason, _Cursor(content, state, reason)
        was_read = last and last.is_success and last.job_name == self.names(READ_RECORDS) and not is_unread
        is_tried = attempt == cursor.tried and not was_read
        if is_tried and last and (UNATTENDED_TAG in last.tags or not last.is_success):
            ending = "left work undone" if last.is_success else "did not succeed"
            reason = fault or f"The last run {ending}; the schedule tries again."
            # Unless a cause is known, or the study has just been found current all the same.
            if not last.is_success and before.cause is None and read_health(study) == before:
                note_failure(study, "The last run did not succeed; Dagster's page for it says why.")
            return reason, replace(cursor, handled=state, reason=reason)
        request = self._reading() if is_unread and self._has_records else self._request(periods)
        return request, _Cursor(content, state, fault or "A run was asked for.", attempt)

    def _due(self, instance: dg.DagsterInstance) -> list[int] | None:
        """The periods to run: none if there is only publishing to do, and None if there is nothing.

        The store decides what is stale. What is current is also due if this instance has no record of it, as
        after a run under another one. That run fits nothing, and only records it.
        """
        names, store = self.names, Store(self.names.folder, reads_records="never", validate=check_schedule)
        with noting_failure(names.folder), closing(store):
            run_history.observe(instance, names, store)
            run_history.set_partitions(instance, names, store.input.steps)
            unrecorded = run_history.unrecorded_periods(instance, self.of_period, store.input.steps)
            if periods := {*store.stale_periods(), *unrecorded}:
                return sorted(periods)
            if not is_published(store):
                return []
            note_success(store.study)
            last = run_history.last_run(instance, names)
            is_recorded = run_history.has_recorded_publishing(instance, names, store)
            return None if is_recorded and (not last or last.is_success) else []

    @property
    def _has_records(self) -> bool:
        return self.study.settings.records.design is not None

    def _reading(self) -> dg.RunRequest:
        return dg.RunRequest(job_name=self.names(READ_RECORDS), tags={UNATTENDED_TAG: "true"})

    def _request(self, periods: list[int]) -> dg.RunRequest:
        tags = {UNATTENDED_TAG: "true", **(range_tags(periods) if periods else {})}
        return dg.RunRequest(job_name=self.names("refresh" if periods else "publish"), tags=tags)
