import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import lfilter

from surveillance_platform.inference.draws import DrawStore
from surveillance_platform.inference.summary import summarise
from surveillance_platform.inference.tally import Tally

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its notice of a coming version
    import arviz

LEVELS = np.array([0.0, 0.025, 0.5, 0.9, 1.0])
FAULTS = ["none", "slow", "antithetic", "ties", "wider chain", "shifted chain", "odd length"]


def feed(taker, draws, length=16):
    """Give it (series, chain, draw) in chunks, as the samplers do."""
    for start in range(0, draws.shape[2], length):
        chunk = range(start, min(start + length, draws.shape[2]))
        taker.add(chunk, np.ascontiguousarray(draws[:, :, chunk].transpose(1, 2, 0), np.float32))
    return taker


def summary_of(draws):
    return summarise(draws.astype(np.float32), LEVELS)


def tally_of(draws, levels=LEVELS):
    return feed(Tally(*draws.shape), draws).summary(levels)


def chains_with(fault):
    generator = np.random.default_rng(3)
    draws = generator.normal(size=(4, 1001 if fault == "odd length" else 1000))
    correlation = {"slow": 0.97, "antithetic": -0.6}.get(fault, 0.4)
    draws = lfilter([1], [1, -correlation], draws)
    draws[0] = draws[0] * (3 if fault == "wider chain" else 1) + (1 if fault == "shifted chain" else 0)
    return (np.round(draws, 1) if fault == "ties" else draws).astype(np.float32)


@pytest.mark.parametrize("fault", FAULTS)
def test_diagnostics_match_arviz(fault):
    draws = chains_with(fault)
    summary, wide = summary_of(draws[None]), np.hstack([draws[:, :500], draws[:, -500:]]).astype(float)
    assert summary.rhat[0] == pytest.approx(arviz.rhat(wide), abs=1e-4)
    assert summary.ess_bulk[0] == pytest.approx(arviz.ess(wide, method="bulk"), rel=0.002)
    assert summary.ess_tail[0] == pytest.approx(arviz.ess(wide, method="tail"), rel=0.01)
    assert summary.converged[0] == (fault not in ("slow", "wider chain", "shifted chain"))


@given(arrays(np.float32, (2, 3, 8), elements=st.floats(-1024, 1024, width=32)))
def test_moments_and_quantiles_match_numpy(draws):
    summary, values = summary_of(draws), draws.reshape(2, -1).astype(float)
    assert summary.mean == pytest.approx(values.mean(axis=1), abs=1e-9)
    assert summary.sd == pytest.approx(values.std(axis=1, ddof=1), abs=1e-6)
    assert summary.prob_positive == pytest.approx((values > 0).mean(axis=1))
    assert summary.quantiles == pytest.approx(np.quantile(values, LEVELS, axis=1).T, abs=1e-9)


@pytest.mark.parametrize("summarised", [summary_of, tally_of])
def test_chains_that_never_move_have_not_converged(summarised):
    stuck_apart = np.arange(4.0)[None, :, None] * np.ones(2000)
    assert not summarised(np.concatenate([np.ones((1, 4, 2000)), stuck_apart])).converged.any()


def test_a_store_keeps_the_series_and_draws_that_it_is_asked_for():
    draws, places = np.random.default_rng(1).normal(size=(37, 3, 150)), np.arange(2, 150, 7)
    store = feed(DrawStore(slice(5, 36), 3, places), draws)
    np.testing.assert_array_equal(store.read(slice(6, 36)), draws[6:36, :, places].astype(np.float32))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_tally_gives_the_verdict_of_the_whole_draws(fault):
    draws = chains_with(fault)[None]
    tallied, whole = tally_of(draws), summary_of(draws)
    assert tallied.converged[0] == whole.converged[0]
    assert tallied.rhat[0] - 1 == pytest.approx(whole.rhat[0] - 1, rel=0.5, abs=0.002)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_a_tally_finds_the_effective_size_of_an_autoregression(correlation):
    draws = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(100, 4, 2100)))[:, :, 100:]
    tallied, known = tally_of(draws), 8000 * (1 - correlation) / (1 + correlation)
    assert 0.8 < np.median(tallied.ess_bulk) / known < 1.03
    assert 0.8 < np.median(tallied.ess_tail / summary_of(draws).ess_tail) < 1.03
    assert tallied.ess_bulk.max() < 1.4 * known


@pytest.mark.parametrize("shape", ["normal", "skewed", "spike and slab", "heavy", "far and narrow"])
def test_a_tally_has_the_moments_and_quantiles_of_its_draws(shape):
    generator, levels = np.random.default_rng(2), np.array([0.5, 0.005, 0.025, 0.3, 0.975, 0.995])
    noise = generator.normal(size=(600 if shape == "normal" else 20, 4, 1004))
    draws = {
        "normal": lambda: noise + 0.3,
        "skewed": lambda: -np.exp(noise),
        "spike and slab": lambda: noise * np.where(generator.random(noise.shape) < 0.06, 3.0, 0.05),
        "heavy": lambda: generator.standard_t(2, noise.shape),
        "far and narrow": lambda: 5 + 1e-3 * noise,
    }[shape]().astype(np.float32)
    tallied, values = tally_of(draws, levels), draws.reshape(len(draws), -1).astype(float)
    assert (tallied.mean - values.mean(axis=1)) / tallied.sd == pytest.approx(0, abs=1e-6)
    assert tallied.sd == pytest.approx(values.std(axis=1, ddof=1), rel=1e-5)
    assert tallied.prob_positive == pytest.approx((values > 0).mean(axis=1))
    reached = (values[:, :, None] <= tallied.quantiles[:, None]).mean(axis=1)
    errors = (reached - levels) / np.sqrt(levels * (1 - levels) / values.shape[1])
    gaps = (tallied.quantiles - np.quantile(values, levels, axis=1).T) / tallied.sd[:, None]
    # Each is within a fiftieth of an SD, or else within half of the Monte Carlo error of independent draws.
    assert np.sqrt((np.where(np.abs(gaps) < 0.02, 0, errors) ** 2).mean(axis=0)).max() < 0.5
    assert tallied.converged.all()


def test_a_tally_hides_neither_a_failure_nor_draws_beyond_its_histogram():
    draws = np.random.default_rng(0).normal(size=(3, 4, 1000))
    draws[0, 2, 500], draws[1, 0, 3] = np.nan, np.inf
    draws[2, :, :16] *= 1e-4
    tallied = tally_of(draws)
    assert not np.isfinite(tallied.mean[:2]).any() and not tallied.converged[2]
