"""Where the graph starts: `study_folder` and `period_input`. `record.observe` keeps their versions true."""

import warnings
from collections.abc import Iterator

import dagster as dg

from surveillance_platform.pipeline.naming import PERIOD_INPUT, STUDY_FOLDER, Names
from surveillance_platform.refresh.watching import folder_version


def source_assets(names: Names) -> list[dg.AssetsDefinition | dg.AssetSpec]:
    study_folder = dg.AssetSpec(
        names.asset(STUDY_FOLDER),
        description="What the user provides: `study.toml`, the inbox, and a simulated study's truth.",
        group_name=names("sources"),
        kinds={"file"},
        metadata={"path": dg.MetadataValue.path(names.folder)},
    )
    period_input = dg.AssetSpec(
        names.asset(PERIOD_INPUT),
        description="The rows and settings that one period is fitted on. A change to others leaves it alone.",
        deps=[study_folder],
        group_name=names("sources"),
        partitions_def=names.partitions,
    )

    def observe(context: dg.AssetExecutionContext) -> Iterator[dg.ObserveResult]:
        version = folder_version(names.folder, getattr(context.resources, names("store")))
        yield dg.ObserveResult(asset_key=study_folder.key, data_version=dg.DataVersion(version))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi_observable_source_asset", dg.BetaWarning)
        observable = dg.multi_observable_source_asset(
            specs=[study_folder], name=names("observe"), required_resource_keys={names("store")}
        )
        return [observable(observe), period_input]
