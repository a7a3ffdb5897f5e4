"""The assets, in a file for each group. They import the samplers on first use, so the sensor loads none."""

from surveillance_platform.pipeline.assets import (
    bias,
    effects,
    input,
    published,
    sequential,
    signals,
    summaries,
)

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
