"""The tables over all periods, from the stored ones: a new period costs one period's work."""

from collections.abc import Iterator
from functools import partial
from uuid import uuid4

import polars as pl

from surveillance_platform.analysis import derived
from surveillance_platform.analysis.decisions import findings, signals
from surveillance_platform.analysis.decisions.condensing import condensed
from surveillance_platform.refresh.folding import Fold
from surveillance_platform.refresh.steps import digest
from surveillance_platform.refresh.stored import Stored
from surveillance_platform.store import Tail
from surveillance_platform.study import Settings
from surveillance_platform.study.settings import SignalSettings
from surveillance_platform.tables import TABLES
from surveillance_platform.tables.effects import ENDPOINT_PRECISION

_PAIR = ["exposure_id", "outcome_id"]
_SCORES, _TESTS, _QUANTILES = "calibrated_scores", "sequential_tests", "effect_quantiles"
_POSTERIORS = ("factor_posterior", "pairwise_posterior")
_SOURCES = "sources_of_tests"
"""Under each fingerprint of `sequential_tests`, the key of the fold that gave each period's rows."""


def sequential_tests(stored: Stored, signal: SignalSettings, version: str) -> Tail:
    """The rows that differ from those stored. `version` is the fingerprint that they will be stored under."""
    fold, before = Fold(stored, _TESTS, stored.versions(_SCORES), signal), _sources_of_tests(stored)
    standing = [
        period for period, key in zip(fold.periods, fold.keys, strict=True) if before.get(period) == key
    ]
    sources = pl.DataFrame({"period_id": fold.periods, "key": fold.keys})
    stored.carry(_SOURCES, version, {"rows": sources})
    stored.drop_carried(_SOURCES, but={version, stored.own_version(_TESTS)})
    since = standing[-1] + 1 if standing else None
    pieces = _tests(stored, signal, fold, len(standing))
    return Tail(since, (rows.filter(~pl.col("period_id").is_in(standing)) for rows in pieces))


def _tests(stored: Stored, signal: SignalSettings, fold: Fold, standing: int) -> Iterator[pl.DataFrame]:
    from surveillance_platform.analysis.sequential import verdicts
    from surveillance_platform.analysis.sequential.live_maxsprt import SIZES

    def earlier(period: int, pairs: pl.DataFrame) -> pl.DataFrame:
        return stored.query(
            f"SELECT pair, period_id, observed, {', '.join(SIZES)} FROM {_SCORES} "
            f"JOIN pairs USING (exposure_id, outcome_id) WHERE period_id < {period:d}",
            pairs=pairs,
        )

    past = verdicts.Past.from_frames(fold.resume(standing))
    for periods in fold.batches(past.frames, _SCORES):
        yield verdicts.sequential_tests(
            stored.rows(_SCORES, periods), signal, past, partial(earlier, periods[0])
        )


def _sources_of_tests(stored: Stored) -> dict[int, str]:
    version = stored.own_version(_TESTS)
    found = stored.carried(_SOURCES, version) if version else None
    return dict(found["rows"].rows()) if found else {}


def judged_looks(stored: Stored, settings: Settings) -> pl.DataFrame:
    """Those of all periods, `condensed`."""

    def take_in(looks: pl.DataFrame, periods: list[int]) -> pl.DataFrame:
        return condensed(looks, _judged(stored, settings, periods))

    fold = Fold(stored, "judged_looks", _evidence_versions(stored), settings.signal)
    looks = fold.reduce(take_in, pl.DataFrame(), _POSTERIORS[1])
    return looks if fold.periods else _judged(stored, settings, [])


def pair_findings(stored: Stored, settings: Settings, decisions: pl.DataFrame) -> pl.DataFrame:
    looks = judged_looks(stored, settings)
    latest = findings.latest_looks(looks, "pairwise_status").select("period_id", *_PAIR)
    periods = latest["period_id"].unique().to_list()
    tests = stored.rows(_TESTS, periods, ("period_id", *_PAIR, *findings.TESTED), among=latest)
    counts = stored.rows("pair_counts", periods, among=latest)
    evidence = findings.with_evidence(looks, tests, counts, settings)
    return findings.pair_findings(evidence, decisions, settings, _grown(stored, settings, decisions))


def _grown(stored: Stored, settings: Settings, decisions: pl.DataFrame) -> pl.DataFrame:
    """`grown_pairs`. Any period since a decision may count, so the closed pairs have a fold of their own."""
    closed = findings.closing_reviews(decisions).drop_nulls("period_id")
    pairs = closed.select(_PAIR)
    if closed.is_empty():
        return pairs

    def take_in(grown: pl.DataFrame, periods: list[int]) -> pl.DataFrame:
        looks, tests = _judged(stored, settings, periods, pairs), stored.rows(_TESTS, periods, among=pairs)
        evidence = findings.with_evidence(looks, tests, TABLES["pair_counts"].empty(), settings)
        return pl.concat([grown, findings.grown_pairs(evidence, closed)]).unique()

    first = closed["period_id"].sort()[0]
    versions = {period: each for period, each in _evidence_versions(stored).items() if period >= first}
    fold = Fold(stored, "grown_pairs", versions, settings.signal, closed.write_ndjson())
    return fold.reduce(take_in, pairs.clear(), _POSTERIORS[1], len(pairs))


def _evidence_versions(stored: Stored) -> dict[int, str]:
    """Where it is not known what each period's tests came from, they change with the whole table."""
    sources, whole = _sources_of_tests(stored), stored.own_version(_TESTS) or uuid4().hex
    versions = stored.versions(*_POSTERIORS, _QUANTILES)
    return {period: digest(each, sources.get(period, whole)) for period, each in versions.items()}


def _judged(
    stored: Stored, settings: Settings, periods: list[int], pairs: pl.DataFrame | None = None
) -> pl.DataFrame:
    read = {
        name: stored.rows(name, periods, columns, pairs)
        for name, columns in signals.columns_read(settings).items()
    }
    factor, pairwise, quantiles, tests = (
        read.get(name, TABLES[name].empty()) for name in (*_POSTERIORS, _QUANTILES, _TESTS)
    )
    return signals.judged_looks(factor, pairwise, quantiles, tests, settings)


def endpoint_precision(stored: Stored) -> pl.DataFrame:
    """An exposure's rows are those from the last batch that gives it any."""

    def take_in(rows: pl.DataFrame, periods: list[int]) -> pl.DataFrame:
        later = derived.endpoint_precision(
            *(stored.rows(name, periods, derived.INTERVALS) for name in _POSTERIORS)
        )
        return ENDPOINT_PRECISION.conform(pl.concat([rows.join(later, on="exposure_id", how="anti"), later]))

    fold = Fold(stored, ENDPOINT_PRECISION.name, stored.versions(*_POSTERIORS))
    return fold.reduce(take_in, ENDPOINT_PRECISION.empty(), _POSTERIORS[1])
