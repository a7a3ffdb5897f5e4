"""What came in: each period's likelihoods, and the files and names of the whole study."""

import polars as pl

from surveillance_platform.analysis.follow_up import onset_tables, subgroup_estimates
from surveillance_platform.pipeline.table_asset import STUDY_FOLDER, Check, table_asset
from surveillance_platform.store.steps import OF_STUDY_INPUT, Rows
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables import TABLES, follow_up, inputs, truth

VALID_INPUT = Check(
    inputs.INPUT_ISSUES,
    "valid_input",
    "The settings and every file can be read (else an error), and nothing was left out or found suspect.",
    "severity <> 'info'",
)


@table_asset(outs=OF_STUDY_INPUT, deps=[STUDY_FOLDER], checks=[VALID_INPUT])
def study_input(store: Store) -> Rows:
    data, true_values = store.input.data, store.input.truth
    onset_days, onset_clusters = onset_tables(data.onset)
    return Rows(
        {
            inputs.INPUT_FILES: data.files,
            inputs.INPUT_ISSUES: data.issues,
            inputs.INPUT_ROLES: data.roles,
            inputs.RECORD_ATTRITION: data.attrition,
            inputs.PAIR_DIAGNOSTICS: data.diagnostics.filter(period_id=max(store.input.steps)),
            inputs.EXPOSURE_NAMES: data.exposure_names,
            inputs.OUTCOME_NAMES: data.outcome_names,
            inputs.COMPARISONS: data.comparisons,
            follow_up.ONSET_DAYS: onset_days,
            follow_up.ONSET_CLUSTERS: onset_clusters,
            follow_up.SUBGROUP_ESTIMATES: subgroup_estimates(data.subgroups),
            truth.TRUE_EFFECTS: true_values["true_effects"],
            truth.TRUE_BIAS: true_values["true_bias"],
        }
    )


@table_asset(outs=[inputs.LIKELIHOODS, inputs.MONITORED_SET, inputs.PAIR_COUNTS])
def likelihoods(period_input: dict[str, pl.DataFrame]) -> Rows:
    return Rows({TABLES[name]: rows for name, rows in period_input.items()})


@table_asset(outs=[inputs.LIKELIHOOD_GRID, inputs.PAIR_ESTIMATES])
def pair_estimates(likelihoods: pl.DataFrame) -> Rows:
    from surveillance_platform.analysis.fits.estimates import estimate_pairs, likelihood_grid

    return Rows(
        {
            inputs.LIKELIHOOD_GRID: likelihood_grid(likelihoods),
            inputs.PAIR_ESTIMATES: estimate_pairs(likelihoods),
        }
    )
