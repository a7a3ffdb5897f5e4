"""The op behind `@table_assets`: it has the refresh commit the tables, and only then reports them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, get_args, get_type_hints

import dagster as dg
import polars as pl

from surveillance_platform.alerts.health import noting_failure
from surveillance_platform.errors import UsageError
from surveillance_platform.pipeline.assets.input import VALID_INPUT
from surveillance_platform.pipeline.declaring import Check, table_assets
from surveillance_platform.pipeline.metadata import entry_metadata, figure_metadata, preview, table_spec
from surveillance_platform.pipeline.naming import Names
from surveillance_platform.pipeline.record import latest_events
from surveillance_platform.pipeline.resources import is_left_to_a_later_run, store_of
from surveillance_platform.refresh.computing import refresh_periods, refresh_study
from surveillance_platform.refresh.steps import digest
from surveillance_platform.refresh.store import Store
from surveillance_platform.report.pair_text import listed
from surveillance_platform.report.results import Results

Checks = dict[dg.AssetCheckKey, Check]
# Dagster exports this type only as a parameter. Without it, a partition's check shows as never run.
_Target = get_args(get_type_hints(dg.AssetCheckEvaluation.__new__)["target_materialization_data"])[0]


def as_one_op(
    names: Names, name: str, declared: Sequence[table_assets], is_vital: bool = True
) -> dg.AssetsDefinition:
    """Selecting any of its tables brings all of them up to date. What is current is reused, not refitted.

    A study is failing when an op that `is_vital` fails.
    """
    checks = {dg.AssetCheckKey(names.asset(c.table.name), c.name): c for d in declared for c in d.checks}
    partitions = names.partitions if declared[0].step.partitioned else None

    def materialize(context: dg.AssetExecutionContext) -> Iterator[Any]:
        store = store_of(context, names)
        # Dagster does not count the evaluations of `_verdicts`, and would log that the checks were left out.
        context.log.addFilter(lambda line: "did not yield or return expected" not in line.getMessage())
        selected = {key: check for key, check in checks.items() if key in context.selected_asset_check_keys}
        with noting_failure(names.folder) if is_vital else nullcontext():
            yield from _load_plan(store, selected)
            yield from _materialize(context, store, declared, selected)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Specifying a partitions_def on an AssetCheck", dg.PreviewWarning)
        return dg.multi_asset(
            name=names(name),
            specs=[
                table_spec(names, each.group, table, parents, each.column_lineage.get(table))
                for each in declared
                for table, parents in each.parents.items()
            ],
            check_specs=[
                dg.AssetCheckSpec(
                    k.name, asset=k.asset_key, description=c.description, partitions_def=partitions
                )
                for k, c in checks.items()
            ],
            backfill_policy=dg.BackfillPolicy.single_run() if partitions else None,
            required_resource_keys={names("store")},
            can_subset=True,
            pool=names.pool,
            # An op that reads only the folder must still see which periods this run has fitted.
            op_tags={"dagster/priority": "1" if partitions else "0"},
        )(materialize)


def _materialize(
    context: dg.AssetExecutionContext, store: Store, declared: Sequence[table_assets], checks: Checks
) -> Iterator[Any]:
    step, before = declared[0].step, dict(store.catalog)
    if step.partitioned:
        committed = refresh_periods(store, _periods(context, store))
    else:
        committed = iter([] if is_left_to_a_later_run(context, store) else [refresh_study(store, step)])
    selected = {key.path[-1]: key for key in context.selected_asset_keys}
    figures = {each.outs[0]: each.figure for each in declared if each.figure}
    versions: dict[dg.AssetKey, str] = {}
    failing = {}
    for entries in committed:
        frames, period = {entry.table.name: entry.rows for entry in entries}, entries[0].period
        partition = None if period is None else str(period)
        for entry in (entry for entry in entries if entry.table.name in selected):
            key = selected[entry.table.name]
            metadata = entry_metadata(entry, before.get((entry.table.name, period)) == entry.fingerprints)
            if entry.table in figures and period is not None and partition == context.partition_key_range.end:
                metadata |= figure_metadata(partial(figures[entry.table], store, period, frames), context)
            context.add_asset_metadata(metadata, key, partition)
            versions[key] = digest(versions.get(key), entry.fingerprints)
        for check_key, check in checks.items():
            failing[check_key, partition] = _named(check.find(frames[check.table.name], store), store)
    for key, version in versions.items():
        yield dg.MaterializeResult(asset_key=key, data_version=dg.DataVersion(version))
    yield from _verdicts(context.instance, failing)


def _named(rows: pl.DataFrame, store: Store) -> pl.DataFrame:
    """With the `pair`, or the exposure, in words."""
    if rows.is_empty() or "exposure_id" not in rows:
        return rows
    named = Results({**store.plan.names, "rows": rows}, store.plan.settings).named(rows)
    words = [kind for kind in ("outcome", "exposure") if f"{kind}_id" in rows]
    heading = "pair" if len(words) > 1 else "exposure"
    return named.select(pl.concat_str(words, separator=" with ").alias(heading), *rows.columns)


def _subjects(rows: pl.DataFrame) -> str | None:
    """The UI reads a description as Markdown."""
    if rows.columns[0] not in ("pair", "exposure"):
        return None
    return listed(rows[:, 0].unique(maintain_order=True).str.replace_all(r"[\\`*_\[\]<>&~#|]", r"\$0"), 10)


def _periods(context: dg.AssetExecutionContext, store: Store) -> list[int]:
    if gone := set(context.partition_keys) - set(map(str, store.plan.periods)):
        raise UsageError(f"period {min(gone)} is not in the inbox, or is outside [monitor]'s range")
    return sorted(map(int, context.partition_keys))


def _load_plan(store: Store, checks: Checks) -> Iterator[dg.AssetCheckResult]:
    try:
        _ = store.plan
    except UsageError as error:
        for key, check in checks.items():
            if check is VALID_INPUT:
                yield dg.AssetCheckResult(
                    passed=False, asset_key=key.asset_key, check_name=key.name, metadata={"error": str(error)}
                )
        raise


def _verdicts(
    instance: dg.DagsterInstance, failing: dict[tuple[dg.AssetCheckKey, str | None], pl.DataFrame]
) -> Iterator[dg.AssetCheckEvaluation]:
    """Evaluations and not results, since only an evaluation can name one partition of a range."""
    partitions = {partition for _, partition in failing}
    assets = {key.asset_key for key, _ in failing}
    latest = {asset: latest_events(instance.fetch_materializations, asset, partitions) for asset in assets}
    for (key, partition), rows in failing.items():
        event = latest[key.asset_key].get(partition)
        target = event and _Target(
            storage_id=event.storage_id, run_id=event.run_id, timestamp=event.timestamp
        )
        yield dg.AssetCheckEvaluation(
            asset_key=key.asset_key,
            check_name=key.name,
            partition=partition,
            target_materialization_data=target,
            passed=rows.is_empty(),
            severity=dg.AssetCheckSeverity.WARN,
            description=_subjects(rows),
            metadata={"count": rows.height, **({"rows": preview(rows, 50)} if rows.height else {})},
        )
