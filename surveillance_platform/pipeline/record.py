"""Dagster's record of a study, and keeping it true: its partitions, what was observed, and its runs."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import dagster as dg

from surveillance_platform.errors import SurveillanceError
from surveillance_platform.pipeline.declaring import PERIOD_INPUT, STUDY_FOLDER
from surveillance_platform.pipeline.naming import PATIENT_RECORDS, STUDY_TAG, Names
from surveillance_platform.refresh.steps import digest
from surveillance_platform.refresh.store import Store
from surveillance_platform.refresh.watching import folder_version, study_or_defaults
from surveillance_platform.store.locks import START_SECONDS, forget, forget_abandoned, was_killed

_DATA_VERSION = "dagster/data_version"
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


def range_tags(periods: Collection[int]) -> dict[str, str]:
    """The tags of one run for these periods, and any between them."""
    ends = {"start": str(min(periods)), "end": str(max(periods))}
    ranged = {f"dagster/asset_partition_range_{end}": key for end, key in ends.items()}
    return ranged if len(periods) > 1 else {"dagster/partition": ends["start"]}


def observe(instance: dg.DagsterInstance, names: Names, store: Store) -> None:
    """Report whichever sources have changed, so that Dagster shows what was made from them as out of date."""
    versions: dict[str, dict[str | None, str]] = {STUDY_FOLDER: {None: folder_version(names.folder, store)}}
    if study_or_defaults(names.folder).settings.records.design:
        versions[PATIENT_RECORDS] = versions[STUDY_FOLDER]
    try:
        wanted = {period: store.wanted_in(period) for period in store.plan.periods}
    except SurveillanceError:
        wanted = {}
    versions[PERIOD_INPUT] = {str(period): digest(*tables.values()) for period, tables in wanted.items()}
    for name, now in versions.items():
        seen = latest_events(instance.fetch_observations, names.asset(name), now)
        for partition, version in now.items():
            last = seen[partition].asset_observation if partition in seen else None
            if last is None or last.tags.get(_DATA_VERSION) != version:
                event = dg.AssetObservation(
                    names.asset(name), partition=partition, tags={_DATA_VERSION: version}
                )
                instance.report_runless_asset_event(event)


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


def lagging(
    instance: dg.DagsterInstance, assets: Sequence[dg.AssetsDefinition], partitions: Sequence[str | None]
) -> set[str | None]:
    """The partitions in which Dagster shows one of these assets as missing, failed or older than a parent."""
    specs = [spec for definition in assets for spec in definition.specs]
    times: dict[dg.AssetKey, Mapping[str | None, int]] = {}
    for key in {spec.key for spec in specs} | {dep.asset_key for spec in specs for dep in spec.deps}:
        times[key] = _latest_ids(instance, key, partitions)
    behind = set()
    for spec in specs:
        for partition in partitions:
            parents = [times[dep.asset_key].get(partition, 0) for dep in spec.deps]
            if times[spec.key].get(partition, 0) <= max(parents):
                behind.add(partition)
        if spec.partitions_def is not None:
            statuses = instance.get_status_by_partition(
                spec.key, [*map(str, partitions)], spec.partitions_def
            )
            behind |= {
                p for p, status in (statuses or {}).items() if status == dg.AssetPartitionStatus.FAILED
            }
    return behind


def _latest_ids(
    instance: dg.DagsterInstance, key: dg.AssetKey, partitions: Sequence[str | None]
) -> Mapping[Any, int]:
    """By partition. Where they can, the ids come without their events, which are many and long."""
    is_source = key.path[-1] in (STUDY_FOLDER, PERIOD_INPUT)
    if None in partitions:
        fetch = instance.fetch_observations if is_source else instance.fetch_materializations
        return {p: event.storage_id for p, event in latest_events(fetch, key, partitions).items()}
    kind = dg.DagsterEventType.ASSET_OBSERVATION if is_source else dg.DagsterEventType.ASSET_MATERIALIZATION
    return instance.get_latest_storage_id_by_partition(key, kind)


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
            instance.report_run_failed(run, "The run's process was killed. The next run finishes its work.")
            forget(names.folder, run.run_id)
            dead += 1
    forget_abandoned(names.folder)
    return dead


def _is_ours(run: dg.DagsterRun, names: Names) -> bool:
    """A run launched from an asset's page has no tag until it starts, but it is in the study's pool."""
    if STUDY_TAG in run.tags:
        return names.tags.items() <= run.tags.items()
    return any(key.path[0] == names.key for key in run.asset_selection or ())


def _silence(instance: dg.DagsterInstance, record: dg.RunRecord) -> float:
    last = instance.get_records_for_run(record.dagster_run.run_id, limit=1, ascending=False).records
    return time.time() - max([record.update_timestamp.timestamp(), *(event.timestamp for event in last)])
