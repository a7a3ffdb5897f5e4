"""However the periods land, and whatever befalls the cache, the tables are those of all periods at once."""

import sys
from contextlib import closing
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.analysis import derived
from surveillance_platform.analysis.decisions import findings, signals
from surveillance_platform.analysis.sequential import boundaries, live_maxsprt
from surveillance_platform.analysis.sequential.alpha_shares import share_alpha
from surveillance_platform.analysis.sequential.verdicts import Past, sequential_tests
from surveillance_platform.pipeline.assets.summaries import endpoint_precision
from surveillance_platform.store import Warehouse, connection, sequential_state
from surveillance_platform.store.pair_history import find_findings, find_signals
from surveillance_platform.store.steps import TESTS_STEP, study_steps
from surveillance_platform.study import Study, parse_settings
from surveillance_platform.tables import PAIR, TABLES
from surveillance_platform_tests.histories import random_history
from surveillance_platform_tests.small_study import output

PERIOD = pl.col("period_id")
TESTS = TABLES["sequential_tests"]
RULES = [
    parse_settings({"signal": {"test": "calibrated", "looks": 5}}),
    parse_settings({"signal": {"test": "probability", "looks": 12, "min_rate_ratio": 1.2}}),
    parse_settings({"signal": {"test": "maxsprt", "min_events": 3}}),
]
NO_DECISIONS = TABLES["signal_reviews"].empty()


def decided(looks, found):
    return {
        "signals": signals.signals_in(*looks),
        "attention": signals.attention_in(looks[0]),
        "findings": found,
    }


def judged(tables, settings):
    *posteriors, tests, _ = (tables[name] for name in findings.READS)
    return signals.judged_looks(*posteriors, tests, settings)


def weighed(tables, lenders=None):
    return share_alpha(tables["calibrated_scores"], tables["control_scores"], lenders).scores


def at_once(tables, settings, decisions):
    tests = sequential_tests(weighed(tables), settings.signal)
    tables = tables | {"sequential_tests": tests}
    found = findings.pair_findings(findings.evidence_by_look(tables, settings), decisions, settings)
    precision = derived.endpoint_precision(tables["factor_posterior"], tables["pairwise_posterior"])
    return decided((judged(tables, settings), settings), found) | {"tests": tests, "precision": precision}


def assert_same(found, wanted):
    for name, rows in found.items():
        assert_frame_equal(rows, wanted[name], check_exact=True)


def until(tables, period):
    return {name: rows.filter(period >= PERIOD) for name, rows in tables.items()}


class Landing:
    """A warehouse, changed as a run would change it. It notes the periods that are tested."""

    def __init__(self, folder, monkeypatch):
        self.warehouse, self.cache = Warehouse(Study(folder, RULES[0])), folder / ".surveil/sequential-state"
        self.tables, self.tested = {}, []

        def noted(scores, *arguments):
            self.tested.extend(scores["period_id"].unique())
            return sequential_tests(scores, *arguments)

        monkeypatch.setattr(sequential_state, "sequential_tests", noted)
        monkeypatch.setattr(connection, "ROWS_AT_ONCE", 100)

    def close(self):
        self.warehouse.close()

    def land(self, tables, periods, version="first"):
        for name, rows in tables.items():
            rest = self.tables.get(name, rows.clear()).filter(~PERIOD.is_in(periods))
            self.tables[name] = TABLES[name].conform(pl.concat([rest, rows.filter(PERIOD.is_in(periods))]))
        own = {p: {name: rows.filter(period_id=p) for name, rows in tables.items()} for p in periods}
        self.warehouse.write([output(own[period], period, "scores", version) for period in periods])

    def withdraw(self, period):
        self.warehouse.withdraw([period])
        self.tables = {name: rows.filter(period != PERIOD) for name, rows in self.tables.items()}

    def check(self, settings, decisions=NO_DECISIONS):
        """Returns the periods that it had to test."""
        self.tested, catalog = [], self.warehouse.catalog()
        [step] = (step for step in study_steps("", catalog, settings, decisions) if step.name == TESTS_STEP)
        if catalog.get(None, {}).get(TESTS_STEP) != step.fingerprint:
            sequential_state.update_sequential_tests(self.warehouse, step, settings)
        with self.warehouse.connection() as opened:
            self.found = dict(zip(("signals", "attention"), find_signals(opened, settings), strict=True))
            self.found["findings"] = find_findings(opened, settings, decisions)
        [self.found["precision"]] = endpoint_precision.compute(self).frames.values()
        self.found["tests"] = self.warehouse.read(TESTS)
        assert_same(self.found, at_once(self.tables, settings, decisions))
        return sorted(self.tested)


@pytest.fixture
def landing(tmp_path, monkeypatch):
    with closing(Landing(tmp_path, monkeypatch)) as landing:
        yield landing


@pytest.mark.parametrize("seed", range(6))
def test_batches_of_any_size_give_the_rows_of_all_periods_at_once(seed, monkeypatch):
    monkeypatch.setattr(boundaries, "_BLOCK", 5)
    tables, settings = random_history(seed, periods=12, exposures=6, outcomes=10), RULES[seed % 2]
    wanted, scores = at_once(tables, settings, NO_DECISIONS), tables["calibrated_scores"]
    monkeypatch.setattr(live_maxsprt, "_LOOKS_AT_ONCE", 800)
    ends = sorted({0, 23, *np.random.default_rng(seed).integers(1, 23, 6).tolist()})
    frames, tests = {}, []
    for start, end in pairwise(ends):
        batch = {name: rows.filter(start < PERIOD) for name, rows in until(tables, end).items()}
        past, before = Past.from_frames(frames), scores.filter(start >= PERIOD)
        earlier = partial(before.join, on=PAIR)
        tests.append(sequential_tests(weighed(batch, past.lenders), settings.signal, past, earlier))
        frames = past.frames()
    assert_same({"tests": pl.concat(tests)}, wanted)
    assert wanted["tests"]["calibrated_maxsprt_signal"].any() and len(wanted["attention"])


@pytest.mark.parametrize("settings", RULES, ids=["calibrated", "probability", "maxsprt"])
def test_only_new_periods_are_tested_until_an_earlier_one_changes(landing, settings):
    tables, revised = random_history(1), random_history(2)
    for period in (1, 3, 5):
        landing.land(tables, [period])
        assert landing.check(settings) == [period]
    assert landing.check(settings) == []
    landing.land(revised, [5], "revised")
    assert landing.check(settings) == [1, 3, 5]
    landing.land(tables, [9, 11])
    assert landing.check(settings) == [9, 11]
    landing.land(tables, [7])
    assert landing.check(settings) == [1, 3, 5, 7, 9, 11]
    for period in (11, 3):
        landing.withdraw(period)
        landing.check(settings)
    assert landing.check(RULES[settings is RULES[0]]) == [1, 5, 7, 9]


def test_a_lost_stale_or_damaged_cache_and_a_kill_change_no_result(landing, monkeypatch):
    monkeypatch.setattr(sequential_state, "_ROWS_AT_ONCE", 40)
    tables, revised, settings = random_history(3), random_history(4), RULES[0]
    landing.land(tables, [1, 3, 5, 7])
    landing.check(settings)
    stale = landing.cache.read_bytes()
    landing.land(revised, [5], "revised")
    landing.check(settings)
    landing.cache.write_bytes(stale)
    landing.land(tables, [9])
    landing.check(settings)
    landing.land(tables, [11])
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(sequential_state, "save_frames", lambda *arguments: sys.exit())  # after the commit
        landing.check(settings)
    landing.land(tables, [13])
    landing.check(settings)
    landing.cache.write_bytes(landing.cache.read_bytes()[:-30])
    landing.land(tables, [15])
    assert landing.check(settings) == [1, 3, 5, 7, 9, 11, 13, 15]
    landing.cache.unlink()
    landing.cache.mkdir()  # so that nothing can be kept
    landing.land(tables, [17])
    landing.check(settings)


def test_a_closed_signal_returns_on_growth_at_any_later_period(landing):
    tables, settings = random_history(5, exposures=6, outcomes=10), RULES[0]
    landing.land(tables, [1, 3, 5])
    landing.check(settings)
    closed = landing.found["findings"].drop_nulls("first_period_id").with_row_index("review_id", 1)
    decisions = TABLES["signal_reviews"].complete(closed.with_columns(status=pl.lit("closed")))
    landing.land(tables, [7, 9, 11, 13])
    landing.check(settings, decisions)
    landing.land(tables, [15])
    assert landing.check(settings, decisions) == [15]
    assert {"closed", "returned", "awaiting"} <= set(landing.found["findings"]["review"])
    landing.check(settings, decisions.with_columns(pl.col("score") + 1))


def test_a_study_with_no_period_has_empty_tables(landing):
    landing.land(random_history(0), [1])
    landing.check(RULES[1])
    landing.withdraw(1)
    landing.check(RULES[1])
    assert all(rows.is_empty() for rows in landing.found.values())
