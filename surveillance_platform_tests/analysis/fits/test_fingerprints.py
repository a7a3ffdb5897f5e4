import polars as pl
import pytest

from surveillance_platform.analysis.fits.fingerprints import (
    bias_fingerprints,
    effects_fingerprint,
    interest_hashes,
)
from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.prior_studies import draw_study

STUDY = draw_study(0, n_controls=6)
CONTROLS = [f"x{index:04}" for index in range(5, 11)]
ALL = {"bias", "factor", "pairwise"}


def fingerprints(counts=STUDY.counts, **sections):
    monitor = {"outcomes": STUDY.outcomes[:4], "negative_controls": CONTROLS} | sections.pop("monitor", {})
    settings = parse_settings({"preset": "original", "monitor": monitor, **sections})
    data = read_source(counts, settings)
    period = data.likelihoods, monitored_sets(data, settings)
    [bias], [of_interest] = bias_fingerprints(*period, settings).values(), interest_hashes(*period).values()
    return {"bias": bias} | {
        model: effects_fingerprint(of_interest, bias, settings, model) for model in ("factor", "pairwise")
    }


def corrected(outcome):
    return STUDY.counts.with_columns(pl.col("observed") + (pl.col("outcome_id") == outcome))


@pytest.mark.parametrize(
    ("change", "stale"),
    [
        ({"counts": STUDY.counts.reverse()}, set()),
        ({"counts": corrected(CONTROLS[0])}, ALL),
        ({"counts": corrected(STUDY.outcomes[0])}, {"factor", "pairwise"}),
        ({"counts": corrected(STUDY.outcomes[4])}, set()),
        ({"monitor": {"outcomes": STUDY.outcomes}}, {"factor", "pairwise"}),
        ({"monitor": {"min_controls": 6}}, set()),
        ({"monitor": {"min_controls": 7}}, ALL),
        ({"model": {"rank": 3}}, {"factor"}),
        ({"model": {"inference": "joint"}}, {"factor", "pairwise"}),
        ({"model": {"inference": "paper"}}, ALL),
        ({"model": {"bias": "mixture"}}, ALL),
        ({"priors": {"mu_sd": 0.3}}, ALL),
        ({"priors": {"pairwise_sd": 2.0}}, {"pairwise"}),
        ({"priors": {"outcome_factor_sd": 2.0}}, {"factor"}),
        ({"priors": {"bias_df": 5, "database_sd": 1.0}}, set()),
        ({"sampler": {"seed": 2}}, ALL),
        ({"sampler": {"draws": 2000, "pairwise_step": 0.5}}, set()),
        ({"signal": {"threshold": 0.9}}, set()),
    ],
)
def test_a_change_makes_stale_just_what_depends_on_it(change, stale):
    before, after = fingerprints(), fingerprints(**change)
    assert {name for name in ALL if before[name] != after[name]} == stale
