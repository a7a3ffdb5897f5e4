"""However the periods land, and whatever befalls the cache, the tables are those of all periods at once."""

import shutil
from contextlib import closing
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from surveillance_platform.analysis.decisions.condensing import condensed
from surveillance_platform.refresh import folding, over_periods
from surveillance_platform.refresh.steps import fingerprint, versions
from surveillance_platform.refresh.stored import Stored

from surveillance_platform.analysis import derived
from surveillance_platform.analysis.decisions import findings, signals
from surveillance_platform.analysis.sequential import boundaries, live_maxsprt
from surveillance_platform.analysis.sequential.verdicts import Past, sequential_tests
from surveillance_platform.store import Entry, Warehouse
from surveillance_platform.study import Study, parse_settings
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.histories import random_history

PAIR = ["exposure_id", "outcome_id"]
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


def at_once(tables, settings, decisions):
    tests = sequential_tests(tables["calibrated_scores"], settings.signal)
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
    """A warehouse, changed as a run would change it. It notes the periods that are read."""

    def __init__(self, folder):
        self.warehouse, self.cache = (
            Warehouse(Study(folder, RULES[0])),
            folder / ".surveil/carried",
        )
        self.tables, self.read, self.now = {}, set(), datetime(2026, 1, 1)

    def close(self):
        self.warehouse.close()

    def land(self, tables, periods, version="first"):
        self.now += timedelta(seconds=1)
        entries = []
        for name, rows in tables.items():
            rest = self.tables.get(name, rows.clear()).filter(~PERIOD.is_in(periods))
            self.tables[name] = TABLES[name].conform(pl.concat([rest, rows.filter(PERIOD.is_in(periods))]))
            for period in periods:
                fit = dict.fromkeys(TABLES["fits"].schema.names()[1:])
                fit |= {"asset": name, "period_id": period, "computed_at": self.now.isoformat()}
                entries.append(
                    Entry(TABLES[name], period, rows.filter(period_id=period), {"task": version}, [fit])
                )
        self.warehouse.write(entries)

    def withdraw(self, period):
        self.warehouse.withdraw([period])
        self.tables = {name: rows.filter(period != PERIOD) for name, rows in self.tables.items()}

    def stored(self):
        landing = self

        class Counting(Stored):
            def rows(self, name, periods=None, *arguments, **keywords):
                if name in ("calibrated_scores", "factor_posterior"):
                    landing.read.update(periods)
                return super().rows(name, periods, *arguments, **keywords)

        return Counting(self.warehouse, self.warehouse.catalog(), TABLES.values())

    def tests(self, settings):
        version = fingerprint(
            versions(self.warehouse.catalog(), TABLES["calibrated_scores"]), settings.signal
        )
        tail = over_periods.sequential_tests(self.stored(), settings.signal, version)
        return Entry(TESTS, None, TESTS.empty(), {"tests": version}, tail=tail)

    def check(self, settings, decisions=NO_DECISIONS):
        """Returns the periods that it had to read."""
        self.read = set()
        self.warehouse.write([self.tests(settings)])
        stored = self.stored()
        looks = over_periods.judged_looks(stored, settings)
        self.found = decided((looks, settings), over_periods.pair_findings(stored, settings, decisions))
        self.found |= {
            "tests": stored["sequential_tests"],
            "precision": over_periods.endpoint_precision(stored),
        }
        assert_same(self.found, at_once(self.tables, settings, decisions))
        return sorted(self.read)


@pytest.fixture
def landing(tmp_path):
    with closing(Landing(tmp_path)) as landing:
        yield landing


@pytest.mark.parametrize("seed", range(6))
def test_batches_of_any_size_give_the_rows_of_all_periods_at_once(seed, monkeypatch):
    monkeypatch.setattr(boundaries, "_BLOCK", 5)
    tables, settings = random_history(seed, periods=12, exposures=6, outcomes=10), RULES[seed % 2]
    wanted, scores = at_once(tables, settings, NO_DECISIONS), tables["calibrated_scores"]
    monkeypatch.setattr(live_maxsprt, "_LOOKS_AT_ONCE", 800)
    tables["sequential_tests"] = wanted["tests"]
    ends = sorted({0, 23, *np.random.default_rng(seed).integers(1, 23, 6).tolist()})
    frames, tests, looks = {}, [], pl.DataFrame()
    for start, end in pairwise(ends):
        batch = {name: rows.filter(start < PERIOD) for name, rows in until(tables, end).items()}
        past, before = Past.from_frames(frames), scores.filter(start >= PERIOD)
        earlier = partial(before.join, on=PAIR)
        tests.append(sequential_tests(batch["calibrated_scores"], settings.signal, past, earlier))
        frames, looks = past.frames(), condensed(looks, judged(batch, settings))
    evidence = findings.with_evidence(looks, wanted["tests"], tables["pair_counts"], settings)
    found = findings.pair_findings(evidence, NO_DECISIONS, settings)
    assert_same(decided((looks, settings), found) | {"tests": pl.concat(tests)}, wanted)
    assert len(looks) < 0.6 * len(scores) and found["periods_below"].max() > 1
    assert wanted["tests"]["calibrated_maxsprt_signal"].any() and len(wanted["attention"])


@pytest.mark.parametrize("settings", RULES, ids=["calibrated", "probability", "maxsprt"])
def test_only_what_follows_a_change_is_read_again(landing, settings):
    tables, revised = random_history(1), random_history(2)
    for period in (1, 3, 5, 7, 9, 11):
        landing.land(tables, [period])
        assert landing.check(settings) == [period]
    assert landing.check(settings) == []
    landing.land(revised, [11], "revised")
    assert landing.check(settings) == [11]
    landing.land(revised, [9])  # as when a fit is forced: the same fingerprint
    assert landing.check(settings) == [9, 11]
    landing.land(tables, [15, 17])
    assert landing.check(settings) == [15, 17]
    landing.land(tables, [13])
    assert landing.check(settings) == [13, 15, 17]
    for period in (17, 3):
        landing.withdraw(period)
        landing.check(settings)
    assert landing.check(RULES[settings is RULES[0]]) == [1, 5, 7, 9, 11, 13, 15]


def test_a_lost_stale_or_damaged_cache_and_a_kill_change_no_result(landing, tmp_path, monkeypatch):
    monkeypatch.setattr(folding, "ROWS_AT_ONCE", 40)
    tables, revised, settings = random_history(3), random_history(4), RULES[0]
    landing.land(tables, [1, 3, 5, 7])
    landing.check(settings)
    shutil.copytree(landing.cache, tmp_path / "stale")
    landing.land(revised, [5])
    landing.check(settings)
    shutil.rmtree(landing.cache)
    shutil.copytree(tmp_path / "stale", landing.cache)
    landing.land(tables, [9])
    landing.check(settings)
    landing.land(revised, [7, 11], "revised")
    list(landing.tests(settings).tail.pieces)  # and killed before the commit
    landing.land(tables, [13])
    landing.check(settings)
    for path in landing.cache.glob("*/*"):
        path.write_bytes(path.read_bytes()[:-30])
    landing.land(tables, [15])
    assert landing.check(settings) == [1, 3, 5, 7, 9, 11, 13, 15]
    shutil.rmtree(landing.cache)
    landing.cache.touch()  # so that nothing can be kept
    landing.land(tables, [17])
    landing.check(settings)


def test_a_closed_signal_returns_on_growth_at_a_period_that_is_no_longer_at_hand(landing):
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
