"""Where the graph starts: `study_folder` and `period_input`. `record.observe` keeps their versions true."""

import warnings

import dagster as dg

from surveillance_platform.pipeline.naming import PERIOD_INPUT, STUDY_FOLDER, Names
from surveillance_platform.refresh.watching import folder_version


def source_assets(names: Names) -> list[dg.SourceAsset | dg.AssetSpec]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Function `observable_source_asset`", dg.BetaWarning)

        @dg.observable_source_asset(
            key=names.asset(STUDY_FOLDER),
            description="What the user provides: `study.toml`, the inbox, and a simulated study's truth.",
            group_name=names("sources"),
            metadata={"path": dg.MetadataValue.path(names.folder)},
            required_resource_keys={names("store")},
        )
        def study_folder(context: dg.OpExecutionContext) -> dg.DataVersion:
            return dg.DataVersion(folder_version(names.folder, getattr(context.resources, names("store"))))

    period_input = dg.AssetSpec(
        names.asset(PERIOD_INPUT),
        description="The rows and settings that one period is fitted on. A change to others leaves it alone.",
        deps=[study_folder.key],
        group_name=names("sources"),
        partitions_def=names.partitions,
    )
    return [study_folder, period_input]
