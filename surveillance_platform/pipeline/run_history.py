"""What Dagster's own history holds of a study: its partitions, the versions of its sources, and its runs."""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

import dagster as dg

from surveillance_platform.analysis.fits.fingerprints import frame_hash
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.hashes import digest
from surveillance_platform.pipeline.dagster_internals import (
    DATA_VERSION_TAG,
    fail_run,
    last_event_time,
    latest_materialization_ids,
)
from surveillance_platform.pipeline.names import PATIENT_RECORDS, STUDY_TAG, Names
from surveillance_platform.pipeline.table_asset import PERIOD_INPUT, STUDY_FOLDER
from surveillance_platform.store.locks import (
    START_SECONDS,
    delete_abandoned_markers,
    delete_marker,
    was_killed,
)
from surveillance_platform.store.study_files import files_state, study_or_defaults
from surveillance_platform.store.study_store import Store

_BEGUN = [dg.DagsterRunStatus[name] for name in ("NOT_STARTED", "STARTING", "STARTED", "CANCELING")]


def set_partitions(instance: dg.DagsterInstance, names: Names, periods: Collection[int]) -> None:
    """A range follows the order in which keys were added, so those after a late period are added again."""
    known, keys = instance.get_dynamic_partitions(names("periods")), [str(p) for p in sorted(periods)]
    kept = 0
    for key in known:
        if keys[kept : kept + 1] == [key]:
            kept += 1
        else:
            instance.delete_dynamic_partition(names("periods"), key)
    instance.add_dynamic_partitions(names("periods"), keys[kept:])


def folder_version(store: Store) -> str:
    """The data version of `study_folder`. If it cannot be read, that changes whenever a file is written."""
    try:
        return digest(store.fingerprint, store.study.reviews.exists() and frame_hash(store.decisions))
    except SurveillanceError:
        return files_state(study_or_defaults(store.folder))


def observe(instance: dg.DagsterInstance, names: Names, store: Store) -> None:
    """Report whichever sources have changed, so that Dagster shows what was made from them as out of date.

    `period_input` is both observed and reported as materialized. Dagster judges its children by the first,
    and shows a partition as missing until the second.
    """
    has_records, version = study_or_defaults(names.folder).settings.records.design, folder_version(store)
    for key in map(names.asset, [STUDY_FOLDER, *([PATIENT_RECORDS] if has_records else [])]):
        seen = [event.asset_observation for event in instance.fetch_observations(key, limit=1).records]
        if not any(last and last.tags.get(DATA_VERSION_TAG) == version for last in seen):
            instance.report_runless_asset_event(dg.AssetObservation(key, tags={DATA_VERSION_TAG: version}))
    versions, key = {}, names.asset(PERIOD_INPUT)
    with suppress(SurveillanceError):  # the first op reports it
        versions = {
            str(p): digest([step.fingerprint for step in own]) for p, own in store.input.steps.items()
        }
    latest = latest_events(instance.fetch_materializations, key, versions)
    for partition, version in versions.items():
        if partition not in latest or _version_of(latest[partition]) != version:
            for event in (dg.AssetObservation, dg.AssetMaterialization):
                tags = {DATA_VERSION_TAG: version}
                instance.report_runless_asset_event(event(key, partition=partition, tags=tags))


def latest_events(
    fetch: Callable[..., dg.EventRecordsResult], key: dg.AssetKey, partitions: Collection[str | None]
) -> dict[str | None, dg.EventLogRecord]:
    """The latest event of each of these partitions that has one. `None` asks for the asset's latest."""
    found: dict[str | None, dg.EventLogRecord] = {}
    if None in partitions:
        return dict(zip([None], fetch(key, limit=1).records, strict=False))
    while absent := [partition for partition in partitions if partition and partition not in found]:
        if not (events := fetch(dg.AssetRecordsFilter(key, absent), limit=len(absent)).records):
            break
        found |= {event.partition_key: event for event in reversed(events)}
    return found


def unrecorded_periods(
    instance: dg.DagsterInstance, assets: Sequence[dg.AssetsDefinition], periods: Collection[int]
) -> set[int]:
    """Those in which this instance shows an asset as missing, or as older than one of its parents."""
    edges = [(spec.key, dep.asset_key) for asset in assets for spec in asset.specs for dep in spec.deps]
    ids = {key: latest_materialization_ids(instance, key) for key in {key for edge in edges for key in edge}}
    return {
        period
        for period in periods
        if any(ids[child].get(str(period), 0) <= ids[parent].get(str(period), 0) for child, parent in edges)
    }


def has_recorded_publishing(instance: dg.DagsterInstance, names: Names, store: Store) -> bool:
    """Whether this instance shows the report as made from the warehouse as it now is."""
    events = instance.fetch_materializations(names.asset("report_html"), limit=1).records
    return any(_version_of(event) == store.warehouse.revision() for event in events)


def _version_of(event: dg.EventLogRecord) -> str | None:
    return event.asset_materialization and (event.asset_materialization.tags or {}).get(DATA_VERSION_TAG)


def last_run(instance: dg.DagsterInstance, names: Names) -> dg.DagsterRun | None:
    records = instance.get_run_records(dg.RunsFilter(tags=names.tags), limit=1)
    return records[0].dagster_run if records else None


def has_runs_under_way(instance: dg.DagsterInstance, names: Names) -> bool:
    records = instance.get_run_records(dg.RunsFilter(statuses=[dg.DagsterRunStatus.QUEUED, *_BEGUN]))
    return any(_is_ours(record.dagster_run, names) for record in records)


def fail_dead_runs(instance: dg.DagsterInstance, names: Names) -> int:
    """Mark as failed the runs whose processes have died, which Dagster would wait on for ever."""
    dead = 0
    for record in instance.get_run_records(dg.RunsFilter(statuses=_BEGUN)):
        run = record.dagster_run
        if (is_dead := was_killed(names.folder, run.run_id)) is None:
            is_dead = _is_ours(run, names) and _silence(instance, record) > START_SECONDS
        if is_dead:
            fail_run(instance, run, "The run's process was killed. The next run finishes its work.")
            delete_marker(names.folder, run.run_id)
            dead += 1
    delete_abandoned_markers(names.folder)
    return dead


def _is_ours(run: dg.DagsterRun, names: Names) -> bool:
    """A run launched from an asset's page has no tag until it starts, but it is in the study's pool."""
    if STUDY_TAG in run.tags:
        return names.tags.items() <= run.tags.items()
    return any(key.path[0] == names.key for key in run.asset_selection or ())


def _silence(instance: dg.DagsterInstance, record: dg.RunRecord) -> float:
    last = last_event_time(instance, record.dagster_run.run_id)
    return time.time() - max(record.update_timestamp.timestamp(), last)
