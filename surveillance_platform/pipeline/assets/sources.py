"""Where the graph starts: `study_folder` and `period_input`, and with records, `patient_records` and
`record_summary`. `run_history.observe` reports the versions of those that no op makes."""

import warnings
from collections.abc import Iterator
from typing import Any

import dagster as dg

from surveillance_platform.analysis.fits.fingerprints import frame_hash
from surveillance_platform.pipeline.metadata import preview
from surveillance_platform.pipeline.names import PATIENT_RECORDS, RECORD_SUMMARY, Names
from surveillance_platform.pipeline.resources import study_op
from surveillance_platform.pipeline.run_history import folder_version, set_partitions
from surveillance_platform.pipeline.table_asset import PERIOD_INPUT, STUDY_FOLDER
from surveillance_platform.store.study_store import Store
from surveillance_platform.study.records_settings import RecordsSettings


def source_assets(names: Names, records: RecordsSettings) -> list[dg.AssetsDefinition | dg.AssetSpec]:
    study_folder = dg.AssetSpec(
        names.asset(STUDY_FOLDER),
        description="What the user provides: `study.toml`, the inbox, reviews, and any truth.",
        group_name=names("sources"),
        kinds={"file"},
        metadata={"path": dg.MetadataValue.path(names.folder)},
    )
    observed = [study_folder, *([_patient_records(names, records)] if records.design else [])]
    period_input = dg.AssetSpec(
        names.asset(PERIOD_INPUT),
        description="The rows and settings that one period is fitted on. A change to others leaves it alone.",
        deps=[study_folder, *([names.asset(RECORD_SUMMARY)] if records.design else [])],
        group_name=names("sources"),
        partitions_def=names.partitions,
    )

    @study_op(names)
    def observe(context: dg.AssetExecutionContext, store: Store) -> Iterator[dg.ObserveResult]:
        for spec in observed:
            yield dg.ObserveResult(asset_key=spec.key, data_version=dg.DataVersion(folder_version(store)))
        set_partitions(context.instance, names, store.input.steps)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi_observable_source_asset", dg.BetaWarning)
        observable = dg.multi_observable_source_asset(
            specs=observed, name=names("observe"), required_resource_keys={names.resource}
        )
        return [observable(observe), period_input]


def _patient_records(names: Names, settings: RecordsSettings) -> dg.AssetSpec:
    return dg.AssetSpec(
        names.asset(PATIENT_RECORDS),
        description="People, exposures and events, as line lists or in the OMOP CDM. None of them is stored.",
        group_name=names("sources"),
        kinds={"postgres" if settings.variable else "file"},
        metadata={"source": settings.source},
    )


def record_summary(names: Names) -> dg.AssetsDefinition:
    spec = dg.AssetSpec(
        names.asset(RECORD_SUMMARY),
        description="Every period's likelihoods and counts, as the design makes them from the records.",
        deps=[names.asset(PATIENT_RECORDS), names.asset(STUDY_FOLDER)],
        group_name=names("sources"),
        kinds={"duckdb"},
        skippable=True,
    )

    @dg.multi_asset(
        name=names(RECORD_SUMMARY),
        specs=[spec],
        required_resource_keys={names.resource},
        pool=names.pool,
        can_subset=True,
    )
    @study_op(names)
    def read(context: dg.AssetExecutionContext, store: Store) -> Iterator[dg.MaterializeResult]:
        data = store.input.data
        set_partitions(context.instance, names, store.input.steps)
        metadata: dict[str, Any] = {
            "periods": data.periods.height,
            "likelihoods": data.likelihoods.height,
            "changed_periods": store.revised_periods(),
            "attrition": preview(data.attrition, data.attrition.height),
        }
        version = dg.DataVersion(frame_hash(data.likelihoods))
        yield dg.MaterializeResult(asset_key=spec.key, metadata=metadata, data_version=version)

    return read
