"""The assets, in a file for each group. They import the samplers on first use, so the sensor loads none."""

from surveillance_platform.pipeline.assets import (
    bias,
    effects,
    input,
    published,
    scan,
    sequential,
    signals,
    summaries,
)
from surveillance_platform.pipeline.table_asset import table_asset
from surveillance_platform.study import Settings
from surveillance_platform.tables.scan import SCAN_ALERTS

OF_A_PERIOD = (
    input.likelihoods,
    input.pair_estimates,
    bias.bias_posterior,
    effects.factor_posterior,
    effects.pairwise_posterior,
    effects.effect_details,
    summaries.probability_heatmap,
    summaries.rank_sensitivity,
    sequential.calibrated_scores,
)
OVER_ALL_PERIODS = (
    input.study_input,
    summaries.periods,
    summaries.endpoint_precision,
    bias.control_influence,
    sequential.sequential_tests,
    signals.signals,
    signals.pair_findings,
    published.fits,
    published.latest_effects,
    published.overview,
)
"""Both are in an order in which they can run. The evaluation is apart, as a study is current without it."""


def assets_of(settings: Settings) -> tuple[tuple[table_asset, ...], tuple[table_asset, ...]]:
    """A study's assets of a period, and those over all periods."""
    if settings.scan is None:
        return OF_A_PERIOD, OVER_ALL_PERIODS
    whole = (each.after(SCAN_ALERTS) if each is summaries.periods else each for each in OVER_ALL_PERIODS)
    return (*OF_A_PERIOD, scan.scan_alerts), tuple(whole)
