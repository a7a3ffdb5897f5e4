"""What came in: each period's likelihoods, and the files and names of the whole study."""

import polars as pl

from surveillance_platform.analysis.fitting.fingerprints import frame_hash
from surveillance_platform.pipeline.declaring import PERIOD_INPUT, STUDY_FOLDER, Check, table_assets
from surveillance_platform.refresh.plan import PeriodPlan
from surveillance_platform.refresh.steps import Computed, Frames, Overview, Task, digest, fingerprint, given
from surveillance_platform.tables import inputs, truth

VALID_INPUT = Check(
    inputs.INPUT_ISSUES,
    "valid_input",
    "The settings and every file can be read (else an error), and nothing was left out or found suspect.",
    lambda rows, store: rows.filter(pl.col("severity") != "info"),
)


@table_assets(outs=[inputs.LIKELIHOODS, inputs.MONITORED_SET, inputs.PAIR_COUNTS], deps=[PERIOD_INPUT])
def likelihoods(period: PeriodPlan) -> list[Task]:
    """The plan has read them."""
    return [
        Task("input", digest(period.likelihoods_hash), Computed, writes=(inputs.LIKELIHOODS,)),
        Task("input", digest(period.monitored_hash), Computed, writes=(inputs.MONITORED_SET,)),
        Task("input", digest(period.counts_hash), Computed, writes=(inputs.PAIR_COUNTS,)),
    ]


@table_assets(outs=[inputs.LIKELIHOOD_GRID, inputs.PAIR_ESTIMATES], deps=[inputs.LIKELIHOODS])
def pair_estimates(period: PeriodPlan) -> list[Task]:
    return [Task("likelihoods", fingerprint(period.likelihoods_hash), _describe)]


def _describe(frames: Frames) -> Computed:
    from surveillance_platform.analysis.fitting.estimates import estimate_pairs
    from surveillance_platform.analysis.fitting.grids import likelihood_grid

    rows = frames["likelihoods"]
    return Computed({"likelihood_grid": likelihood_grid(rows), "pair_estimates": estimate_pairs(rows)})


@table_assets(
    outs=[
        *(inputs.INPUT_FILES, inputs.INPUT_ISSUES, inputs.INPUT_ROLES, inputs.RECORD_ATTRITION),
        *(inputs.EXPOSURE_NAMES, inputs.OUTCOME_NAMES, inputs.COMPARISONS, inputs.PAIR_DIAGNOSTICS),
        *(truth.TRUE_EFFECTS, truth.TRUE_BIAS),
    ],
    deps=[STUDY_FOLDER],
    checks=[VALID_INPUT],
    recorded=False,
)
def study_input(overview: Overview) -> list[Task]:
    data = overview.plan.outline
    frames = {
        "input_files": data.files,
        "input_issues": data.issues,
        "input_roles": data.roles,
        "record_attrition": data.attrition,
        "pair_diagnostics": inputs.PAIR_DIAGNOSTICS.conform(
            data.diagnostics.filter(period_id=max(overview.plan.periods))
        ),
        "exposure_names": data.exposure_names,
        "outcome_names": data.outcome_names,
        "comparisons": data.comparisons,
        "true_effects": overview.plan.truth["true_effects"],
        "true_bias": overview.plan.truth["true_bias"],
    }
    return [Task("input", digest(*map(frame_hash, frames.values())), given, (frames,))]
