"""Tables of the effects on the outcomes of interest."""

from dataclasses import replace
from statistics import NormalDist

from surveillance_platform.tables.declaration import (
    CHAIN,
    DATABASE,
    DECIMALS,
    DIAGNOSTICS,
    DRAW,
    EXPOSURE,
    INTEGER,
    MODEL,
    NUMBER,
    NUMBERS,
    OUTCOME,
    PERIOD,
    TEXT,
    Column,
    Table,
    summary_columns,
)

MAX_DRAWS_PER_PAIR = 1_000
MAX_DRAWS_PER_FIT = 200_000

# Even steps of the normal score resolve the tails, where signals are decided, as well as the middle.
QUANTILE_SCORES = tuple(step / 8 for step in range(-28, 29))
QUANTILE_LEVELS = tuple(NormalDist().cdf(score) for score in QUANTILE_SCORES)

_STATUS = Column("status", TEXT, "`no_data`, `not_converged`, `few_controls` or `ok`: the first that holds.")
_PROBABILITIES = (
    Column("prob_theta_positive", NUMBER, "Pr(theta > 0): evidence of risk, corrected for bias."),
    Column("prob_beta_positive", NUMBER, "Pr(beta > 0): evidence of risk, with the bias still in it."),
)
_BETA = summary_columns("beta", "the log rate ratio with the bias still in it")
_POSTERIOR = (
    _STATUS,
    *summary_columns("theta", "the log rate ratio corrected for bias"),
    *_BETA,
    *_PROBABILITIES,
    *DIAGNOSTICS,
)
_FITTED_RANK = Column(
    "fitted_rank", INTEGER, "The rank fitted: lower than asked if the matrix cannot hold it; null if learned."
)

FACTOR_POSTERIOR = Table(
    "factor_posterior",
    "Each pair's effect under the latent factor model, which shares strength across pairs.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(*_POSTERIOR, _FITTED_RANK),
)

PAIRWISE_POSTERIOR = Table(
    "pairwise_posterior",
    "Each pair's effect under the pairwise model, which takes every pair on its own.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=_POSTERIOR,
)

EFFECT_DRAWS = Table(
    "effect_draws",
    f"Posterior draws, evenly thinned to at most {MAX_DRAWS_PER_PAIR:,} a pair and {MAX_DRAWS_PER_FIT:,} for "
    f"a model and period, but never under one a chain, and to {DECIMALS} decimals. "
    "The summaries use every draw.",
    key=(PERIOD, MODEL, EXPOSURE, OUTCOME, CHAIN, DRAW),
    values=(
        Column("theta", NUMBER, "The log rate ratio, corrected for bias."),
        Column("beta", NUMBER, "The log rate ratio with the bias still in it."),
    ),
)

EFFECT_QUANTILES = Table(
    "effect_quantiles",
    "Each posterior as 57 quantiles of all its draws, at normal scores from -3.5 to 3.5 in steps of 1/8, "
    f"to {DECIMALS} decimals.",
    key=(PERIOD, MODEL, EXPOSURE, OUTCOME),
    values=(Column("theta", NUMBERS, "Quantiles of theta."), Column("beta", NUMBERS, "Quantiles of beta.")),
)

PROBABILITY_HEATMAP = Table(
    "probability_heatmap",
    "The probability of raised risk for each pair and model, with and without correction for bias.",
    key=(PERIOD, MODEL, EXPOSURE, OUTCOME),
    values=(*_PROBABILITIES, _STATUS),
)

RANK_SENSITIVITY = Table(
    "rank_sensitivity",
    "The factor model at the study's rank and at each of `sensitivity_ranks`.",
    key=(PERIOD, Column("rank", INTEGER, "The rank asked for; null for a learned rank."), EXPOSURE, OUTCOME),
    values=FACTOR_POSTERIOR.values,
)

RANK_POSTERIOR = Table(
    "rank_posterior",
    'Under `rank = "auto"`: the posterior over the number of factors that matter.',
    key=(PERIOD, Column("rank", INTEGER, "A number of factors, from 0.")),
    values=(Column("probability", NUMBER, "Its posterior probability."),),
)

DATABASE_EFFECTS = Table(
    "database_effects",
    "When databases are pooled: each one's beta, and its own estimate of theta with no pooling.",
    key=(PERIOD, MODEL, DATABASE, EXPOSURE, OUTCOME),
    values=(
        replace(_STATUS, description="`ok`, `few_controls` or `not_converged`, for this database alone."),
        *_BETA,
        *summary_columns("own_theta", "the corrected log rate ratio from this database alone (pairwise)"),
    ),
)

DATABASE_SPREAD = Table(
    "database_spread",
    "When several databases are pooled: how far the corrected effect differs between them.",
    key=(PERIOD, MODEL),
    values=(*summary_columns("spread", "the SD of a database's effect around theta"), *DIAGNOSTICS),
)

ENDPOINT_PRECISION = Table(
    "endpoint_precision",
    "Widths of the 95% intervals at each exposure's last period, over its outcomes of interest with data.",
    key=(EXPOSURE, Column("quantity", TEXT, "`theta` or `beta`.")),
    values=(
        replace(PERIOD, description="The exposure's last period."),
        Column("factor_width_mean", NUMBER, "Mean width under the factor model."),
        Column("factor_width_sd", NUMBER, "SD of those widths."),
        Column("pairwise_width_mean", NUMBER, "Mean width under the pairwise model."),
        Column("pairwise_width_sd", NUMBER, "SD of those widths."),
        Column("reduction", NUMBER, "The fraction by which the factor model's mean width is smaller."),
        replace(_STATUS, description="`ok`, or the `few_controls` or `not_converged` of a pair behind it."),
    ),
    partitioned=False,
)
