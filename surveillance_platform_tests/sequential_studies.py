"""Studies that grow over their periods, with signals as added events, and the calibrated test run on them."""

import numpy as np
import polars as pl

from surveillance_platform.analysis.monitored import monitored_sets, period_counts, period_likelihoods
from surveillance_platform.analysis.sequential.alpha_shares import share_alpha
from surveillance_platform.analysis.sequential.calibration import calibrate
from surveillance_platform.analysis.sequential.scores import score_pairs, score_period
from surveillance_platform.analysis.sequential.verdicts import (
    sequential_tests,
    with_own_alphas,
    with_p_values,
)
from surveillance_platform.inputs import StudyData, read_source
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.inputs import LIKELIHOODS, PAIR_COUNTS
from surveillance_platform_tests.prior_studies import counts_frame

SPARSE, DENSE = 3.0, 300.0  # a pair's mean expected events over the whole study


def growing_counts(
    seed, ratios, looks=1, expected=30.0, n_controls=40, n_databases=1, shared=0.0, spread=1.0
):
    """Cumulative counts, zeros kept. `ratios` is exposure by outcome of interest.

    The bias is N(0.2, 0.25^2), and the part `shared` of its variance is the outcome's own.
    """
    random = np.random.default_rng(seed)
    ratios = np.hstack([ratios, np.ones((len(ratios), n_controls))])
    shape = n_databases, *ratios.shape
    scores = shared**0.5 * random.normal(size=shape[2]) + (1 - shared) ** 0.5 * random.normal(size=shape)
    step = expected / looks * random.lognormal(-(spread**2) / 2, spread, shape)
    observed = random.poisson(step * ratios * np.exp(0.2 + 0.25 * scores), (looks, *shape)).cumsum(axis=0)
    frames = (
        counts_frame(counts, look * step, shape[2] - n_controls)[0].with_columns(period_id=look)
        for look, counts in enumerate(observed, start=1)
    )
    return LIKELIHOODS.complete(pl.concat(frames).with_columns(shape=pl.lit("counts")))


def _periods(likelihoods, signal):
    values = {
        "monitor": {
            "outcomes": [each for each in likelihoods["outcome_id"].unique() if each.startswith("o")],
            "negative_controls": "rest",
        },
        "model": {"databases": "pool" if likelihoods["database_id"].count() else "single"},
        "signal": {"looks": likelihoods["period_id"].n_unique()} | signal,
    }
    settings = parse_settings(values)
    monitored = monitored_sets(StudyData(likelihoods), settings).partition_by("period_id", as_dict=True)
    return settings, [
        (period_likelihoods(likelihoods, period, settings), rows) for (period,), rows in monitored.items()
    ]


def run_tests(likelihoods, **signal):
    """`sequential_tests`, where the outcomes of interest are those whose ids start with o."""
    settings, periods = _periods(likelihoods, signal)
    scored = [score_period(*each, PAIR_COUNTS.empty(), settings) for each in periods]
    return sequential_tests(_weighed(scored), settings.signal)


def _weighed(scored):
    scores, _, controls = map(pl.concat, zip(*scored, strict=True))
    return share_alpha(scores, controls).scores


def sequential_rows(source, **sections):
    """`sequential_tests` of a frame or a folder, under these sections of the settings. Nothing is sampled."""
    settings = parse_settings(sections)
    return rows_of_data(read_source(source, settings), settings)


def rows_of_data(data, settings):
    return sequential_tests(scores_of_data(data, settings), settings.signal)


def scores_of_data(data, settings):
    """`calibrated_scores`, with their weights."""
    return _weighed(
        score_period(
            period_likelihoods(data.likelihoods, period, settings),
            rows,
            period_counts(data.counts, period, settings),
            settings,
        )
        for (period,), rows in monitored_sets(data, settings).group_by("period_id", maintain_order=True)
    )


def systematic_error(likelihoods):
    settings, periods = _periods(likelihoods, {})
    return score_period(*periods[-1], PAIR_COUNTS.empty(), settings)[1]


def quick_tests(periods, settings):
    """The scores with `own_alpha`, `weight` and `p_value`, from each period's likelihoods and set."""
    learned = [(calibrate(*each, settings), *each) for each in periods]
    scored = ((score_pairs(*each, settings), pl.DataFrame(), each[0].control_scores) for each in learned)
    return with_p_values(with_own_alphas(_weighed(scored), settings.signal), settings.signal)


def final_p_values(likelihoods, **signal):
    """As `run_tests`, but quicker: the p-values alone, at the last period, as exposure by outcome."""
    settings, periods = _periods(likelihoods, signal)
    last = quick_tests(periods, settings)
    last = last.unique(PAIR, keep="last").sort(PAIR)
    return last["p_value"].to_numpy().reshape(last["exposure_id"].n_unique(), -1)


def signal_rates(n_studies, n_outcomes, **design):
    """The share of pairs that signal at each rate ratio, in studies of four exposures.

    A tenth of the outcomes have a signal under every exposure, and a tenth of the other pairs have one alone.
    """
    truths, verdicts = [], []
    for seed in range(n_studies):
        random = np.random.default_rng([1, seed])
        alone, by_outcome = (
            random.choice([1, 2, 4], size, p=[0.9, 0.05, 0.05]) for size in ((4, n_outcomes), n_outcomes)
        )
        truths.append(np.where(by_outcome > 1, by_outcome, alone))
        verdicts.append(final_p_values(growing_counts(seed, truths[-1], **design)) <= 0.05)
    return {ratio: np.array(verdicts)[np.array(truths) == ratio].mean() for ratio in (1, 2, 4)}


def beside_real_siblings(n_studies, n_outcomes, share, **design):
    """False alarms when `share` of the outcomes have a fourfold risk under three exposures of four.

    They are over all null pairs, and over the fourth pairs of those outcomes.
    """
    ratios, affected = np.ones((4, n_outcomes)), round(share * n_outcomes)
    ratios[1:, :affected] = 4.0
    verdicts = np.array(
        [final_p_values(growing_counts(seed, ratios, **design)) <= 0.05 for seed in range(n_studies)]
    )
    return verdicts[:, ratios == 1].mean(), verdicts[:, 0, :affected].mean()
