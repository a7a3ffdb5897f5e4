"""The steps of a study and their fingerprints, which alone decide what is stale.

A step is one computation and the rows that it writes. Its fingerprint is a hash of the data, the settings and
the code that those rows depend on. The warehouse stores it with them, and the step is current for as long as
the stored fingerprint is the one given here.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import accumulate
from typing import Any

import polars as pl

from surveillance_platform.analysis.fits.fingerprints import (
    bias_fingerprints,
    effects_fingerprint,
    fit_fingerprint,
    frame_hash,
    hashes_by_period,
    interest_hashes,
)
from surveillance_platform.evaluation.provenance import provenance
from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.study import Settings
from surveillance_platform.tables import (
    Table,
    bias,
    effects,
    findings,
    fits,
    follow_up,
    inputs,
    scan,
    sequential,
    signals,
    truth,
)
from surveillance_platform.tables.declaration import ANALYSIS
from surveillance_platform.tables.evaluation import EVALUATION_TABLES

Catalog = dict[int | None, dict[str, str | None]]
"""The stored fingerprints, by period and then by step. The steps over all periods are under None.

In a period that is only partly computed, the steps still to do have None for a fingerprint.
"""

OF_BOTH_MODELS = (
    *(effects.EFFECT_DRAWS, effects.EFFECT_QUANTILES, bias.JOINT_BIAS_POSTERIOR),
    *(effects.DATABASE_EFFECTS, effects.DATABASE_SPREAD),
)
OF_STUDY_INPUT = (
    *(inputs.INPUT_FILES, inputs.INPUT_ISSUES, inputs.INPUT_ROLES, inputs.RECORD_ATTRITION),
    *(inputs.EXPOSURE_NAMES, inputs.OUTCOME_NAMES, inputs.COMPARISONS, inputs.PAIR_DIAGNOSTICS),
    *(follow_up.ONSET_DAYS, follow_up.ONSET_CLUSTERS, follow_up.SUBGROUP_ESTIMATES),
    *(truth.TRUE_EFFECTS, truth.TRUE_BIAS),
)
LIKELIHOODS_STEP, TESTS_STEP = "input", "tests"
_OF_SCORES = (sequential.CALIBRATED_SCORES, sequential.SYSTEMATIC_ERROR, sequential.CONTROL_SCORES)
_OF_TESTS = (sequential.SEQUENTIAL_TESTS, sequential.RELATED_EXPOSURES)
_OF_SIGNALS = (
    *(signals.SIGNALS, signals.NEEDS_ATTENTION, signals.SIGNAL_HISTORY),
    *(fits.STUDY_SETTINGS, fits.STUDY_CHANGES),
)
_MADE_IN_ORDER = (bias.BIAS_DRAWS, effects.EFFECT_DRAWS, effects.EFFECT_QUANTILES, inputs.LIKELIHOOD_GRID)


@dataclass(frozen=True)
class Step:
    """`period` is None for a step over all periods.

    Where several steps write to one table, `part` gives the column values that mark this step's rows.
    A step that `is_recorded` adds a row to `fits` for each of its tables.
    """

    name: str
    fingerprint: str
    tables: tuple[Table, ...]
    period: int | None = None
    part: Mapping[str, str | int | None] = field(default_factory=dict)
    is_recorded: bool = True


@dataclass(frozen=True)
class Rows:
    """What a computation gives: its rows by table, and a sentence on each thing that it had to change."""

    frames: Mapping[Table, pl.DataFrame]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Output:
    """A step's rows, ready to store, and the columns of `fits` that describe their computation."""

    step: Step
    frames: Mapping[Table, pl.DataFrame]
    record: Mapping[str, Any] = field(default_factory=dict)


def run_step(step: Step, compute: Callable[..., Rows | None], arguments: Mapping[str, Any]) -> Output:
    """Call `compute`, here or on a Dask worker, and time it. One that stores its own rows returns None."""
    began = time.perf_counter()
    rows = compute(**arguments)
    frames = {t: t.conform(rows.frames[t], t in _MADE_IN_ORDER) for t in step.tables} if rows else {}
    record = {
        "computed_at": datetime.now(UTC).replace(tzinfo=None),
        "seconds": time.perf_counter() - began,
        "notes": "\n".join(rows.notes if rows else ()) or None,
    }
    return Output(step, frames, record)


def period_steps(tables: Mapping[str, pl.DataFrame], settings: Settings) -> dict[int, list[Step]]:
    """The steps of each period in `tables`, which are those of `period_tables`."""
    hashes = {name: hashes_by_period(rows) for name, rows in tables.items()}
    biases = bias_fingerprints(tables["likelihoods"], tables["monitored_set"], settings)
    of_interest = interest_hashes(tables["likelihoods"], tables["monitored_set"])
    has_analyses = tables["monitored_set"].select((ANALYSIS != "").any()).item()

    def steps(period: int) -> Iterator[Step]:
        likelihoods, monitored, counts = (
            hashes[name].get(period) for name in ("likelihoods", "monitored_set", "pair_counts")
        )
        yield Step(LIKELIHOODS_STEP, digest(likelihoods), (inputs.LIKELIHOODS,), period)
        of_pairs = digest(monitored, counts, bool(settings.scan))  # so that ending a scan deletes its rows
        yield Step("pairs", of_pairs, (inputs.MONITORED_SET, inputs.PAIR_COUNTS), period)
        estimates = fit_fingerprint(likelihoods=likelihoods)
        yield Step("likelihoods", estimates, (inputs.LIKELIHOOD_GRID, inputs.PAIR_ESTIMATES), period)
        yield Step("bias", biases[period], (bias.BIAS_POSTERIOR, bias.BIAS_DRAWS), period)
        yield from _model_steps(period, of_interest[period], biases[period], settings)
        own = settings.at(period)
        alpha = own.signal.alpha if has_analyses else None
        read = own.monitor.min_controls, own.signal.min_rate_ratio, own.corrected, alpha
        scores = digest(code_hash(), likelihoods, monitored, counts, read)
        yield Step("scores", scores, _OF_SCORES, period)

    return {period: list(steps(period)) for period in sorted(biases)}


def scan_step(period: int, of_input: str) -> Step:
    return Step("scan", digest(code_hash(), of_input), (scan.SCAN_ALERTS, scan.SCAN_DAYS), period)


def _model_steps(period: int, of_interest: str, of_bias: str, settings: Settings) -> Iterator[Step]:
    factor, pairwise = (
        effects_fingerprint(of_interest, of_bias, settings, m) for m in ("factor", "pairwise")
    )
    of_factor = (effects.FACTOR_POSTERIOR, effects.RANK_POSTERIOR, *OF_BOTH_MODELS)
    yield Step("factor", factor, of_factor, period, {"model": "factor"})
    yield Step(
        "pairwise", pairwise, (effects.PAIRWISE_POSTERIOR, *OF_BOTH_MODELS), period, {"model": "pairwise"}
    )
    yield Step("heatmap", digest(code_hash(), factor, pairwise), (effects.PROBABILITY_HEATMAP,), period)
    own_rank = None if settings.model.rank == "auto" else settings.model.rank
    other_ranks = sorted(set(settings.model.sensitivity_ranks) - {own_rank})
    # With the other ranks in this fingerprint, dropping one makes the period stale, which deletes its rows.
    yield Step(
        "own rank", digest(factor, other_ranks), (effects.RANK_SENSITIVITY,), period, {"rank": own_rank}
    )
    for rank in other_ranks:
        fingerprint = effects_fingerprint(of_interest, of_bias, settings, "factor", rank)
        yield Step(f"rank {rank}", fingerprint, (effects.RANK_SENSITIVITY,), period, {"rank": rank})


def study_steps(folder: str, catalog: Catalog, settings: Settings, decisions: pl.DataFrame) -> list[Step]:
    """The steps over all periods that a current study has run. `folder` is the fingerprint of its files."""
    influence = fit_fingerprint(bias=_stored(catalog, "bias"), df=settings.priors.bias_df)
    precision = digest(code_hash(), _stored(catalog, "factor"), _stored(catalog, "pairwise"))
    tests = [digest(), *sequential_fingerprints(catalog, settings).values()][-1]
    periods = periods_step(folder, catalog)
    return [
        Step("study input", folder, OF_STUDY_INPUT, is_recorded=False),
        periods,
        Step("precision", precision, (effects.ENDPOINT_PRECISION,), is_recorded=False),
        Step("bias families", influence, (bias.CONTROL_INFLUENCE, bias.BIAS_FAMILY_SCORES)),
        Step(TESTS_STEP, tests, _OF_TESTS, is_recorded=False),
        Step("signals", periods.fingerprint, _OF_SIGNALS, is_recorded=False),
        findings_step(periods.fingerprint, decisions),
    ]


def periods_step(folder: str, catalog: Catalog) -> Step:
    """It depends on everything: the study's files and settings, the code, and every stored period."""
    stored = {period: steps for period, steps in catalog.items() if period is not None}
    return Step("periods", digest(folder, stored), (fits.PERIODS,), is_recorded=False)


def findings_step(of_signals: str, decisions: pl.DataFrame) -> Step:
    """`of_signals` is the fingerprint of the step "signals", which covers all the evidence."""
    tables = findings.PAIR_FINDINGS, findings.SIGNAL_REVIEWS
    return Step("findings", digest(of_signals, frame_hash(decisions)), tables, is_recorded=False)


def evaluation_step(input_files: pl.DataFrame, settings: Settings) -> Step:
    """A study is current without it."""
    return Step(
        "evaluation", digest(code_hash(), provenance(input_files, settings)), tuple(EVALUATION_TABLES)
    )


def sequential_fingerprints(catalog: Catalog, settings: Settings) -> dict[int, str]:
    """For each stored period, in order, the fingerprint of the sequential tests up to and including it."""
    scores = _stored(catalog, "scores")
    links = ((period, each, settings.signal_at(period)) for period, each in scores.items())
    chain = accumulate(links, digest, initial=digest(code_hash(), settings.signal))
    return dict(zip(scores, list(chain)[1:], strict=True))


def _stored(catalog: Catalog, name: str) -> dict[int, str | None]:
    return {period: catalog[period].get(name) for period in sorted(p for p in catalog if p is not None)}
