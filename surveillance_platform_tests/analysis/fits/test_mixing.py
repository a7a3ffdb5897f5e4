"""Under the default settings, chains do not stick where the posterior has a long or flat tail."""

import numpy as np
import polars as pl

import surveillance_platform as sp
from surveillance_platform.inference.likelihood.builder import LikelihoodBuilder
from surveillance_platform.inference.likelihood.peaks import fit_parabolas
from surveillance_platform.inference.summary import summarise
from surveillance_platform_tests.prior_studies import counts_frame


def test_an_own_scale_that_may_be_near_zero_mixes():
    generator, shape = np.random.default_rng(0), (1, 12, 61)
    expected = generator.lognormal(1, 1.2, shape)
    counts, outcomes = counts_frame(
        generator.poisson(expected * generator.lognormal(0, 0.2, shape)), expected, 1
    )
    draws = sp.fit(counts, outcomes=outcomes, negative_controls="rest", max_draws=2000).bias_draws
    squares = draws.select(pl.col("tau") ** 2 - pl.col("outcome_loading") ** 2).to_numpy()
    own = summarise(squares.reshape(12, 4, -1).astype(np.float32), np.ones(0))
    assert min(own.ess_bulk.min(), own.ess_tail.min()) > 1000


def test_the_approximation_to_no_events_is_about_as_wide_as_the_posterior():
    builder, sd = LikelihoodBuilder(1), 2.5
    builder.add_counts(np.array([0]), np.array([0.0]), np.array([6.0]))
    _, precision = fit_parabolas(builder.build(), np.array([-2.3]), np.array([sd]))
    assert 0.5 < precision.item() * sd**2 < 2
