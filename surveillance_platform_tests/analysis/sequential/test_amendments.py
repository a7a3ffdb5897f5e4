"""An amendment changes no earlier look, and the later ones spend what is left."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.analysis.sequential.verdicts import Past, sequential_tests
from surveillance_platform.errors import SettingsError
from surveillance_platform.study import parse_settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.sequential import CALIBRATED_SCORES, CRITICAL_SCORES, LIMIT_SCORES

LOOKS = 8


def null_scores(size, seed=1):
    """Pairs with no effect and no bias. Each has a normal score and, apart from it, a Poisson count."""
    random, looks = np.random.default_rng(seed), np.arange(1, LOOKS + 1)[:, None]
    rows = {
        "period_id": looks.repeat(size),
        "exposure_id": "v",
        "outcome_id": np.tile(np.arange(size), LOOKS).astype(str),
        "status": "ok",
        "score": (random.normal(size=(LOOKS, size)).cumsum(axis=0) / looks**0.5).ravel(),
        "information": 1000.0 * looks.repeat(size),
        "observed": random.poisson(6.0, (LOOKS, size)).cumsum(axis=0).ravel(),
        "expected": 6.0 * looks.repeat(size),
    }
    same = {"detectable": [*CRITICAL_SCORES], "upper_limits": [*LIMIT_SCORES], "bias_sd": 0.0}
    frame = pl.DataFrame(rows).with_columns(**same, limit_information="information")
    return CALIBRATED_SCORES.complete(frame)


def run(scores, signal, *amendments, past=None, earlier=None):
    settings = parse_settings({"signal": signal, "amendments": list(amendments)})
    return sequential_tests(scores, settings.signal, past, earlier, settings.amendments)


CHANGES = [
    ({"looks": 5}, {"looks": 8}),
    ({"looks": 8}, {"alpha": 0.1}),
    ({"looks": 8}, {"alpha": 0.03}),
    ({}, {"looks": 8}),
    ({"looks": 6, "test": "maxsprt"}, {"looks": 8}),
    ({"looks": 8, "test": "maxsprt"}, {"test": "calibrated"}),
    ({"looks": 8}, {"test": "maxsprt", "min_events": 3}),
]


@pytest.mark.parametrize(("signal", "change"), CHANGES)
def test_earlier_looks_stay_and_the_periods_may_come_in_any_batches(signal, change):
    scores, amendment = null_scores(12), {"from_period": 4} | change
    scores = scores.with_columns(pl.col("score") + 2, pl.col("observed") + 2 * pl.col("period_id"))
    plain, amended = run(scores, signal), run(scores, signal, amendment)
    is_early = pl.col("period_id") < 4
    assert_frame_equal(amended.filter(is_early), plain.filter(is_early), check_exact=True)
    assert plain.filter(period_id=3)["signal"].any()
    assert not (amended.filter(period_id=3)["signal"] & ~amended.filter(period_id=LOOKS)["signal"]).any()
    assert not amended["boundary"].equals(plain["boundary"])
    past, parts = Past(), []
    for periods in ([1, 2], [3], [4], [5, 6, 7, 8]):

        def earlier(pairs, first=periods[0]):
            return scores.filter(pl.col("period_id") < first).join(pairs.select(*PAIR, "pair"), on=PAIR)

        own = scores.filter(pl.col("period_id").is_in(periods))
        parts.append(run(own, signal, amendment, past=past, earlier=earlier))
        past = Past.from_frames(past.frames())
    assert_frame_equal(pl.concat(parts), amended)


@pytest.mark.parametrize(("signal", "change"), CHANGES[:4])
def test_false_alarms_over_the_whole_study_are_the_amended_alpha(signal, change):
    rows = run(null_scores(20_000).with_columns(observed=None), signal, {"from_period": 4} | change)
    found = rows.group_by("period_id").agg(pl.col("signal", "alpha_spent").mean()).sort("period_id")
    alpha, spent = change.get("alpha", 0.05), found["alpha_spent"].to_numpy()
    assert spent[3:] == pytest.approx(np.linspace(spent[2], alpha, 6)[1:])
    assert found["signal"].to_numpy() == pytest.approx(spent, abs=3 * (alpha / 20_000) ** 0.5)
    assert ((rows["current_p_value"] <= rows["alpha"]) == (rows["score"] >= rows["boundary"])).mean() > 0.9999


def test_maxsprt_spends_only_what_its_earlier_looks_left():
    signal, size = {"looks": 5, "test": "maxsprt"}, 1500
    rows = run(null_scores(size), signal, {"from_period": 4, "looks": 8})
    found = rows.group_by("period_id").agg(pl.col("signal", "alpha_spent").mean()).sort("period_id")
    assert 0.04 < found["alpha_spent"][-1] <= 0.05
    assert (found["signal"] <= found["alpha_spent"] + 3 * (0.05 / size) ** 0.5).all()
    assert found["signal"][2] == pytest.approx(found["alpha_spent"][2], abs=3 * (0.05 / size) ** 0.5)
    assert rows["signal"].equals(rows["maxsprt_signal"], check_names=False)


def test_with_no_alpha_left_a_later_risk_still_signals_and_the_cost_is_counted():
    scores = null_scores(1).with_columns(score=pl.when(pl.col("period_id") > 6).then(4.0).otherwise(0.0))
    rows = run(scores, {"looks": 4}, {"from_period": 5, "looks": 8})
    assert rows["signal"].to_list() == [False] * 6 + [True] * 2
    assert rows["alpha_spent"][3:].to_list() == pytest.approx(np.linspace(0.05, 0.075, 5))


def test_a_note_alone_changes_nothing():
    scores, signal = null_scores(5), {"looks": 8, "test": "maxsprt"}
    assert_frame_equal(run(scores, signal, {"from_period": 3, "note": "Read."}), run(scores, signal))


def test_each_amendment_starts_from_the_one_before():
    amendments = [{"from_period": 3, "alpha": 0.1, "note": "a"}, {"from_period": 6, "looks": 9}]
    settings = parse_settings({"signal": {"looks": 4, "min_events": 2}, "amendments": amendments})
    rules = [settings.signal_at(period) for period in (2, 3, 5, 6)]
    assert [(r.alpha, r.looks, r.min_events) for r in rules] == [
        (0.05, 4, 2),
        (0.1, 4, 2),
        (0.1, 4, 2),
        (0.1, 9, 2),
    ]
    assert (
        settings.amendments[1].note is None and parse_settings(settings.model_dump(mode="json")) == settings
    )


@pytest.mark.parametrize(
    ("amendments", "message"),
    [
        ([{"looks": 3}], "[[amendments]] number 1 needs from_period"),
        ([{"from_period": "2025-06"}], "from_period cannot hold"),
        ([{"from_period": 3, "look": 3}], "did you mean [[amendments]] number 1 looks?"),
        ([{"from_period": 5}, {"from_period": 3}], "in order of from_period"),
        ({"from_period": 5}, "two pairs of brackets"),
    ],
)
def test_a_faulty_amendment_is_named(amendments, message):
    with pytest.raises(SettingsError) as caught:
        parse_settings({"amendments": amendments})
    assert message in str(caught.value)
