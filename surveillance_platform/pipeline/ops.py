"""The op behind each `@table_asset`. It computes the stale steps, commits them, and then reports them."""

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import dagster as dg
import polars as pl

from surveillance_platform.analysis.compute import map_tasks
from surveillance_platform.errors import NotReadyError, UsageError
from surveillance_platform.hashes import digest
from surveillance_platform.inference.threads import thread_count
from surveillance_platform.pipeline import dagster_internals
from surveillance_platform.pipeline.assets.input import VALID_INPUT, study_input
from surveillance_platform.pipeline.metadata import check_report, figure_metadata, table_metadata, table_spec
from surveillance_platform.pipeline.names import Names
from surveillance_platform.pipeline.resources import is_left_to_a_later_run, study_op
from surveillance_platform.pipeline.run_history import latest_events
from surveillance_platform.pipeline.table_asset import PERIOD_INPUT, Check, table_asset
from surveillance_platform.report.period_text import name_periods, period_labels
from surveillance_platform.store.steps import Output, Step, run_step
from surveillance_platform.store.study_store import Store
from surveillance_platform.study.settings import ComputeSettings
from surveillance_platform.tables import TABLES, Table
from surveillance_platform.tables.fits import PERIODS
from surveillance_platform.tables.scan import SCAN_ALERTS

Partitions = Mapping[int | None, str | None]
"""The periods of a run, in order, each with its partition key."""
_WHOLE_STUDY: Partitions = {None: None}

QUIET_SECONDS = 60.0
"""How often a long op reports its progress."""


def asset_definition(names: Names, asset: table_asset) -> dg.AssetsDefinition:
    """Selecting any of an op's tables computes all of them. What is current is reused."""
    checks = {dg.AssetCheckKey(names.asset(check.table.name), check.name): check for check in asset.checks}
    partitions_def = names.partitions if asset.is_partitioned else None

    @study_op(names)
    def op(context: dg.AssetExecutionContext, store: Store) -> Iterator[Any]:
        dagster_internals.silence_missing_outputs(context)
        selected = {key: check for key, check in checks.items() if key in context.selected_asset_check_keys}
        yield from _failed_input_check(store, selected)
        if asset.is_partitioned or asset is study_input or not is_left_to_a_later_run(context, store):
            partitions = _partitions(context.partition_keys, store) if asset.is_partitioned else _WHOLE_STUDY
            records = materialize(store, asset, list(partitions))
            yield from _results(context, store, asset, partitions, records)
            for key, check in selected.items():
                yield from _evaluations(context.instance, store, key, check, partitions)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Specifying a partitions_def on an AssetCheck", dg.PreviewWarning)
        return dg.multi_asset(
            name=names(asset.name),
            description=asset.compute.__doc__,
            specs=[
                table_spec(
                    names,
                    asset.group,
                    table,
                    parents,
                    asset.column_lineage if table in asset.outs[:1] else None,
                )
                for table, parents in asset.parents.items()
            ],
            check_specs=[
                dg.AssetCheckSpec(
                    key.name,
                    asset=key.asset_key,
                    description=check.description,
                    partitions_def=partitions_def,
                )
                for key, check in checks.items()
            ],
            backfill_policy=dg.BackfillPolicy.single_run() if asset.is_partitioned else None,
            required_resource_keys={names.resource},
            can_subset=True,
            pool=names.pool,
            # It goes first, so that bad input fails the op that reads it, and no other.
            op_tags={"dagster/priority": "1"} if asset is study_input else None,
        )(op)


def materialize(
    store: Store, asset: table_asset, periods: Sequence[int | None]
) -> dict[int | None, list[Mapping[str, Any]]]:
    """Compute and commit the asset's stale steps in these periods. Returns their records, by period."""
    if PERIODS in asset.outs:
        _settle_periods(store, asset)
    own = [step for period in periods for step in store.steps(period) if step.tables[0] in asset.outs]
    due = [step for step in own if not store.is_current(step)]
    # An op with no step of its own reports tables of its parents, which must be current.
    for period in dict.fromkeys(step.period for step in due) if own else periods:
        _require_upstream(store, asset, period)
    records: dict[int | None, list[Mapping[str, Any]]] = {}

    def with_progress(outputs: Iterable[Output]) -> Iterator[Output]:
        began = said = time.perf_counter()
        for output in outputs:
            records.setdefault(output.step.period, []).append(output.record)
            is_last, now = output.step == due[-1], time.perf_counter()
            if output.frames:  # else it has stored its own rows
                yield output
            del output  # or a large period's rows would stay in memory through the next fit
            if asset.is_partitioned and (is_last or now - said > QUIET_SECONDS):
                store.say(f"  {asset.name}: {period_names(store, records)} ({now - began:.1f} s)")
                said = now

    calls = ((step, asset.compute, _arguments(store, asset, step)) for step in due)
    compute, threads = ComputeSettings(), 1
    if due and asset.is_partitioned and not {PERIOD_INPUT, "store"} & {*asset.arguments}:
        compute, threads = store.settings.compute, min(thread_count(), 2 if store.input.is_small else 1)
    with closing(map_tasks(run_step, calls, compute, threads)) as outputs:
        store.write(with_progress(outputs))
    return records


def period_names(store: Store, periods: Iterable[int | None]) -> str:
    """These periods in words, as the input writes them."""
    return name_periods([period for period in periods if period is not None], period_labels(store.periods()))


def _arguments(store: Store, asset: table_asset, step: Step) -> dict[str, Any]:
    settings = store.settings if step.period is None else store.settings.at(step.period)
    given: dict[str, Any] = {"store": store, "settings": settings, "step": step}
    if step.period is not None and PERIOD_INPUT in asset.arguments:
        given[PERIOD_INPUT] = store.input.tables(step.period)
    return {
        name: store.warehouse.read(TABLES[name], step.period) if name in TABLES else given[name]
        for name in asset.arguments
    }


def _settle_periods(store: Store, asset: table_asset) -> None:
    """Before the periods are summarised, each must be whole, and those that have gone are deleted."""
    if store.settings.scan and SCAN_ALERTS not in asset.upstream:
        raise NotReadyError(
            "[scan] was added since Dagster loaded the study; Reload it on the Deployment page"
        )
    if unfinished := store.unfinished_periods():
        raise NotReadyError(
            f"a run stopped partway through {period_names(store, unfinished)}; finish it with `surveil run`, "
            "or the study's `refresh` job"
        )
    stored = {period for period in store.warehouse.catalog() if period is not None}
    if gone := stored - set(store.periods()["period_id"]):
        store.warehouse.withdraw(gone)


def _require_upstream(store: Store, asset: table_asset, period: int | None) -> None:
    for step in store.steps(period):
        if (needed := asset.upstream & set(step.tables)) and not store.is_current(step):
            where = "" if period is None else f" of {period_names(store, [period])}"
            raise NotReadyError(
                f"{asset.name} needs {min(table.name for table in needed)}{where}, which is missing or "
                "stale; select the upstream assets too, or launch the study's `refresh` job"
            )


def _partitions(keys: Sequence[str], store: Store) -> Partitions:
    """A key is a period's id. One that was added by hand may be the period as the input writes it."""
    known = store.periods()
    ids = {label: period for period, label in known["period_id", "label"].rows()}
    ids |= {str(period): period for period in known["period_id"]}
    if unknown := [key for key in keys if key not in ids]:
        periods = period_names(store, known["period_id"])
        raise UsageError(
            f"the study has no period {unknown[0]}: its inbox has {periods} in "
            "[monitor]'s range. Observe `study_folder` to list them as partitions"
        )
    return dict(sorted({ids[key]: key for key in keys}.items()))


def _failed_input_check(
    store: Store, checks: Mapping[dg.AssetCheckKey, Check]
) -> Iterator[dg.AssetCheckResult]:
    try:
        store.periods()
    except UsageError as error:
        for key in (key for key, check in checks.items() if check is VALID_INPUT):
            metadata = {"error": str(error)}
            yield dg.AssetCheckResult(
                passed=False, asset_key=key.asset_key, check_name=key.name, metadata=metadata
            )
        raise


def _results(
    context: dg.AssetExecutionContext,
    store: Store,
    asset: table_asset,
    partitions: Partitions,
    records: Mapping[int | None, list[Mapping[str, Any]]],
) -> Iterator[dg.MaterializeResult]:
    """Each selected table, with metadata for each period. A range has one data version."""
    keys = {key.path[-1]: key for key in context.selected_asset_keys}
    last = list(partitions)[-1]
    for table in (table for table in asset.parents if table.name in keys):
        for period, metadata in table_metadata(store.warehouse, table, list(partitions)).items():
            metadata |= _timing(records.get(period, [])) if asset.arguments else {}
            if asset.figure and table is asset.outs[0] and period is not None and period == last:
                metadata |= figure_metadata(partial(asset.figure, store, period), context)
            context.add_asset_metadata(metadata, keys[table.name], partitions[period])
        version = dg.DataVersion(_version(store, table, partitions))
        yield dg.MaterializeResult(asset_key=keys[table.name], data_version=version)


def _timing(records: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    seconds = {"seconds": round(sum(record["seconds"] for record in records), 3)} if records else {}
    notes = "\n".join(record["notes"] for record in records if record["notes"])
    return {"reused": not records, **seconds, **({"notes": notes} if notes else {})}


def _version(store: Store, table: Table, periods: Iterable[int | None]) -> str:
    """From the fingerprints of the table's steps. A view, which has none, changes with the warehouse."""
    fingerprints = [s.fingerprint for period in periods for s in store.steps(period) if table in s.tables]
    return digest(fingerprints or store.warehouse.revision())


def _evaluations(
    instance: dg.DagsterInstance, store: Store, key: dg.AssetCheckKey, check: Check, partitions: Partitions
) -> Iterator[dg.AssetCheckEvaluation]:
    """Evaluations and not results, since only an evaluation can name one partition of a range."""
    if isinstance(check.failing, str):
        within = "true" if None in partitions else f"period_id IN ({', '.join(map(str, partitions))})"
        query = f"FROM {check.table.name} WHERE {within} AND ({check.failing})"
        failing = check.table.conform(store.warehouse.query(query))
    else:
        failing = check.failing(store)
    events = latest_events(instance.fetch_materializations, key.asset_key, partitions.values())
    for period, partition in partitions.items():
        rows = failing if period is None else failing.filter(pl.col("period_id") == period)
        description, metadata = check_report(rows, store)
        yield dg.AssetCheckEvaluation(
            asset_key=key.asset_key,
            check_name=key.name,
            partition=partition,
            target_materialization_data=dagster_internals.check_target(events[partition])
            if partition in events
            else None,
            passed=rows.is_empty(),
            severity=dg.AssetCheckSeverity.WARN,
            description=description,
            metadata=metadata,
        )
