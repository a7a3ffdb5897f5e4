"""Everything that Dagster knows of a study."""

from collections.abc import Iterable
from pathlib import Path

import dagster as dg

from surveillance_platform.errors import UsageError
from surveillance_platform.pipeline.assets import assets_of
from surveillance_platform.pipeline.assets.evaluation import evaluation_assets, evaluation_job
from surveillance_platform.pipeline.assets.input import study_input
from surveillance_platform.pipeline.assets.published import file_assets
from surveillance_platform.pipeline.assets.sources import record_summary, source_assets
from surveillance_platform.pipeline.automation import Automation
from surveillance_platform.pipeline.forms import review_job, test_message_job
from surveillance_platform.pipeline.names import READ_RECORDS, Names
from surveillance_platform.pipeline.ops import asset_definition
from surveillance_platform.pipeline.resources import study_resources
from surveillance_platform.store.study_files import study_or_defaults
from surveillance_platform.study import Study


def study_definitions(study: Study) -> dg.Definitions:
    """Only the name, `[schedule]` and the use of records or a scan are fixed here. A run reads the rest."""
    names, (partitioned, whole) = Names.of(study), assets_of(study.settings)
    of_period = [asset_definition(names, asset) for asset in partitioned]
    of_study = [*(asset_definition(names, asset) for asset in whole), *file_assets(names)]
    fit, publish, refresh = (
        dg.define_asset_job(names(name), assets, description=description, tags=names.tags)
        for name, assets, description in (
            ("fit", of_period, "Fit a range of periods, and publish nothing."),
            ("publish", of_study, "Make the tables over all periods, and publish."),
            ("refresh", [*of_period, *of_study], "Fit a range of periods, then publish."),
        )
    )
    records, reading = study.settings.records, []
    of_records = [record_summary(names)] if records.design else []
    if of_records:
        # With `study_input`, whose check shows what is wrong with them.
        description = "Read the patient records again, and fit nothing."
        selection = [*of_records, of_study[whole.index(study_input)]]
        reading = [
            dg.define_asset_job(names(READ_RECORDS), selection, description=description, tags=names.tags)
        ]
    automation = Automation(study, names, of_period)
    return dg.Definitions(
        assets=[
            *source_assets(names, records),
            *of_records,
            *of_period,
            *of_study,
            *evaluation_assets(names),
        ],
        jobs=[
            fit,
            publish,
            refresh,
            *reading,
            evaluation_job(names),
            review_job(names),
            test_message_job(names),
        ],
        sensors=[automation.sensor([refresh, publish, *reading])],
        schedules=[automation.schedule(reading[0] if reading else refresh)],
        resources=study_resources(names),
        # Chains run in parallel inside a step, and a process for each step would cost more than its fit.
        executor=dg.in_process_executor,
    )


def distinct_studies(folders: Iterable[Path]) -> tuple[list[Study], list[UsageError]]:
    """The studies that can share one Dagster deployment, broken or not, and why any other cannot."""
    studies: dict[str, Study] = {}
    refusals = []
    for folder in folders:
        study = study_or_defaults(folder)
        first = studies.setdefault(key := Names.of(study).key, study) if folder.is_dir() else None
        if first is None:
            refusals.append(UsageError(f"{folder} is not a folder"))
        elif first.folder != study.folder:
            refusals.append(
                UsageError(
                    f'{first.folder} and {study.folder} would both be "{key}" in Dagster; '
                    "give one of them another `name` in its study.toml"
                )
            )
    return list(studies.values()), refusals
