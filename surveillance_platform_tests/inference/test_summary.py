import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.signal import lfilter

from surveillance_platform.inference import draw_store
from surveillance_platform.inference.draw_store import DrawStore
from surveillance_platform.inference.summary import summarise

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its notice of a coming version
    import arviz

LEVELS = np.array([0.0, 0.025, 0.5, 0.9, 1.0])


def stored(draws):
    store = DrawStore(*draws.shape)
    for chain in range(store.n_chains):
        for chunk in store.chunks:
            store.write(chain, chunk, np.ascontiguousarray(draws[:, chain, chunk].T, np.float32))
    return store


def summary_of(draws):
    return summarise(stored(draws), slice(0, len(draws)), LEVELS)


def chains_with(fault):
    generator = np.random.default_rng(3)
    draws = generator.normal(size=(4, 1001 if fault == "odd length" else 1000))
    correlation = {"slow": 0.97, "antithetic": -0.6}.get(fault, 0.4)
    draws = lfilter([1], [1, -correlation], draws)
    draws[0] = draws[0] * (3 if fault == "wider chain" else 1) + (1 if fault == "shifted chain" else 0)
    return (np.round(draws, 1) if fault == "ties" else draws).astype(np.float32)


@pytest.mark.parametrize(
    "fault", ["none", "slow", "antithetic", "ties", "wider chain", "shifted chain", "odd length"]
)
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


def test_chains_that_never_move_have_not_converged():
    stuck_apart = np.arange(4.0)[None, :, None] * np.ones(2000)
    assert not summary_of(np.concatenate([np.ones((1, 4, 2000)), stuck_apart])).converged.any()


def test_a_run_too_large_for_memory_gives_the_same_draws(monkeypatch):
    draws = np.random.default_rng(1).normal(size=(37, 3, 150)).astype(np.float32)
    monkeypatch.setattr(draw_store, "MEMORY_BYTES", 0)
    monkeypatch.setattr(draw_store, "_CHUNK_BYTES", 0)
    store = stored(draws)
    assert len(store.chunks) > 1
    blocks = store.blocks(slice(5, 37), most_bytes=10_000)
    np.testing.assert_array_equal(np.concatenate([store.read(block) for block in blocks]), draws[5:])
