"""From posteriors to decisions: which pairs signal, which need attention, and the record of both."""

from collections.abc import Callable
from datetime import UTC, datetime
from math import log
from typing import Any

import polars as pl

from surveillance_platform.analysis.decisions.pairs import PAIR_ID, signals_of_pairs, under_pair_ids
from surveillance_platform.analysis.derived import probability_above
from surveillance_platform.study import Settings
from surveillance_platform.study.signal_settings import SignalSettings
from surveillance_platform.tables import LOOK, PAIR, Table
from surveillance_platform.tables.signals import (
    DISAGREEMENT,
    DOUBTFUL,
    NEEDS_ATTENTION,
    RAISED,
    SIGNAL_HISTORY,
    SIGNALS,
    WITHDRAWN,
)

_MODELS = ("factor", "pairwise")
_COMPARED = ("status", "probability", "theta_median", "theta_lower", "theta_upper")
_TESTED = ("evidence_stands", "current_p_value", "doubt", "pair_exposure_id")
JUDGED = ["ok", "few_controls"]
"""The statuses with which a model's probability can signal. The tests do not depend on the samplers."""
HAS_DATA = pl.col("pairwise_status") != "no_data"
_UNSETTLED = "it is above the threshold, but its fit did not converge"
_STOPPED = "its data stops before its exposure's does"


def in_force(settings: Settings, value: Callable[[SignalSettings], Any]) -> pl.Expr:
    """For each row, a value of the rule that is in force at its period."""
    found = pl.lit(value(settings.signal))
    for each in settings.amendments:
        found = pl.when(pl.col("period_id") >= each.from_period).then(pl.lit(value(each))).otherwise(found)
    return found


def is_tested(settings: Settings) -> pl.Expr:
    """For each row, whether a sequential test raises the signals at its period."""
    return in_force(settings, lambda rule: rule.test != "probability")


def _bounds(settings: Settings) -> set[float]:
    return {rule.min_rate_ratio for rule in (settings.signal, *settings.amendments)}


def needs_quantiles(settings: Settings) -> bool:
    """Whether some period's probability is of a rate ratio other than 1."""
    return _bounds(settings) != {1}


def signal_probability(
    model: str, posterior: pl.DataFrame, effect_quantiles: pl.DataFrame, settings: Settings
) -> pl.DataFrame:
    """One model's posterior, with the `probability` that is held against the threshold."""
    if not needs_quantiles(settings) or posterior.is_empty():
        return posterior.with_columns(probability=pl.col("prob_theta_positive"))
    bound = in_force(settings, lambda rule: rule.min_rate_ratio)
    quantiles = {
        each: effect_quantiles.filter(bound == each, model=model) for each in _bounds(settings) - {1}
    }
    above = pl.concat(
        rows.select(*LOOK, probability=probability_above(rows, log(each))) for each, rows in quantiles.items()
    )
    joined = posterior.join(above, on=LOOK, how="left", maintain_order="left").with_columns(
        probability=pl.when(bound == 1).then("prob_theta_positive").otherwise("probability")
    )
    if joined["probability"].has_nulls():
        raise ValueError(f"effect_quantiles lacks some rows of the {model} posterior")
    return joined


def backed_probability(probability: pl.Expr, own: pl.Expr) -> pl.Expr:
    """A model's probability, held to what the pair's `own`, pairwise one can back.

    A low rank lends real signals to their neighbours, so it may add no more than `DISAGREEMENT`.
    """
    return pl.min_horizontal(probability, own + DISAGREEMENT)


def judged_statuses(settings: Settings) -> list[str]:
    """Those with which a pair can signal."""
    return [*JUDGED, "not_converged"] if settings.tested else JUDGED


def signals_in(looks: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The `signals` table, from the `judged_looks` of all periods. Only sound data can make a signal fade."""
    test = in_force(settings, lambda rule: rule.test)
    model = pl.when(test == "probability").then(_which("signals")).otherwise(test)
    first = (
        looks.filter("signals")
        .unique(PAIR, keep="first")
        .select(*PAIR, first_period_id="period_id", model=model)
    )
    last_signal, last_sound = (
        pl.when(HAS_DATA, holds).then("period_id").max().over(PAIR)
        for holds in (pl.col("signals"), pl.col("doubt").is_null())
    )
    latest = looks.with_columns(active=(last_signal >= last_sound).fill_null(True)).filter("is_latest")
    latest = latest.with_columns(latest_period_id="period_id", models_disagree=_disagree())
    return SIGNALS.conform(first.join(latest, on=PAIR))


def attention_in(looks: pl.DataFrame) -> pl.DataFrame:
    """The `needs_attention` table, from the `judged_looks` of all periods and all of an exposure's pairs."""
    has_stopped = pl.col("is_latest") & (pl.col("period_id") < pl.col("period_id").max().over("exposure_id"))
    cause = pl.coalesce("doubt", pl.when(has_stopped).then(pl.lit(_STOPPED)))
    statuses = {_UNSETTLED: "not_converged", _STOPPED: "no_data"}
    return NEEDS_ATTENTION.conform(
        looks.with_columns(cause=cause)
        .drop_nulls("cause")
        .with_columns(
            first_period_id=pl.col("period_id").min().over(PAIR),
            latest_period_id="period_id",
            model=_which("above"),
            status=pl.col("cause").replace_strict(statuses, default=DOUBTFUL, return_dtype=pl.String),
            active="is_latest",
        )
        .unique(PAIR, keep="last")
    )


def update_history(
    history: pl.DataFrame,
    signals: pl.DataFrame,
    study_period: int | None,
    now: datetime,
    cause: str | None = None,
    comparisons: pl.DataFrame | None = None,
) -> pl.DataFrame:
    """`history`, followed by an event for each pair that has entered or left `signals` since its end."""
    standing = standing_signals(under_pair_ids(history, signals if comparisons is None else comparisons))
    signals = signals_of_pairs(signals)
    columns = [*PAIR, "first_period_id", "model"]
    events = pl.concat(
        [
            signals.join(standing, on=PAIR, how="anti").select(*columns, event=pl.lit(RAISED)),
            standing.join(signals, on=PAIR, how="anti").select(*columns, event=pl.lit(WITHDRAWN)),
        ]
    )
    events = events.sort("event", "first_period_id", *PAIR).with_columns(
        cause=pl.when(event=WITHDRAWN).then(pl.lit(cause, pl.String))
    )
    return appended(SIGNAL_HISTORY, history, events, study_period, now)


def appended(
    table: Table, record: pl.DataFrame, rows: pl.DataFrame, study_period: int | None, now: datetime
) -> pl.DataFrame:
    """An append-only table's `record`, followed by these rows, each numbered in its key and timed."""
    [key] = table.key
    stamped = rows.with_columns(
        (pl.int_range(pl.len()) + record.height + 1).alias(key.name),
        recorded_at=pl.lit(now.astimezone(UTC).replace(tzinfo=None)),
        study_period_id=pl.lit(study_period),
    )
    return pl.concat([table.conform(record), table.conform(stamped)])


def latest_fitted_period(periods: pl.DataFrame) -> int | None:
    """From the table `periods`."""
    return max(periods.filter(pl.col("status") != "missing")["period_id"], default=None)


def new_signals(signals: pl.DataFrame, history: pl.DataFrame, study_period: int | None) -> pl.DataFrame:
    """The rows of `signals_of_pairs` that were raised since the study's latest period landed."""
    standing = standing_signals(under_pair_ids(history, signals))
    recent = standing.filter(pl.col("study_period_id").eq_missing(study_period))
    return signals_of_pairs(signals).join(recent, on=PAIR, how="semi", maintain_order="left")


def withdrawn_signals(history: pl.DataFrame) -> pl.DataFrame:
    """The withdrawals in `history` of pairs that have not been raised again."""
    return _last_events(history).filter(event=WITHDRAWN)


def _last_events(history: pl.DataFrame) -> pl.DataFrame:
    return history.sort("event_id").unique(PAIR, keep="last", maintain_order=True)


def standing_signals(history: pl.DataFrame) -> pl.DataFrame:
    """The event that raised each pair, unless it has since been withdrawn."""
    return _last_events(history).filter(event=RAISED)


def judged_looks(
    factor: pl.DataFrame,
    pairwise: pl.DataFrame,
    effect_quantiles: pl.DataFrame,
    tests: pl.DataFrame,
    settings: Settings,
) -> pl.DataFrame:
    """Both models side by side, one row for each pair and look, in order of period.

    `signals` says whether the study's rule is met on that period's data, and `doubt` why the look cannot be
    trusted.
    """
    left, right = (
        signal_probability(model, posterior, effect_quantiles, settings)
        .select(*LOOK, *_COMPARED)
        .rename({name: f"{model}_{name}" for name in _COMPARED})
        for model, posterior in zip(_MODELS, (factor, pairwise), strict=True)
    )
    both = left.join(right, on=LOOK, how="full", coalesce=True)
    both = _with_latest(both.sort(LOOK))
    both = both.join(tests.select(*LOOK, *_TESTED), on=LOOK, how="left", maintain_order="left")
    both = both.with_columns(pl.col("pair_exposure_id").max().over("exposure_id"))
    both = _by_probability(both.with_columns(pair_exposure_id=PAIR_ID), settings)
    passes = pl.col("current_p_value") <= in_force(settings, lambda rule: rule.alpha)
    by_test = pl.coalesce(passes, "evidence_stands", False)  # a stale period has no test
    is_unsettled = HAS_DATA & (pl.col("factor_above") | pl.col("pairwise_above")) & ~pl.col("signals")
    return both.with_columns(
        signals=pl.when(is_tested(settings)).then(by_test).otherwise("signals"),
        doubt=pl.coalesce("doubt", pl.when(is_unsettled, ~is_tested(settings)).then(pl.lit(_UNSETTLED))),
    )


def columns_read(settings: Settings) -> dict[str, list[str]]:
    """All that `judged_looks` needs of each table."""
    summaries = [name.replace("probability", "prob_theta_positive") for name in _COMPARED]
    columns = {f"{model}_posterior": [*LOOK, *summaries] for model in _MODELS}
    if needs_quantiles(settings):
        columns["effect_quantiles"] = [*LOOK, "model", "theta"]
    return columns | {"sequential_tests": [*LOOK, *_TESTED]}


def _with_latest(looks: pl.DataFrame) -> pl.DataFrame:
    """Exposures end at different periods, and a pair that has stopped reporting has not been cleared."""
    latest = pl.when(HAS_DATA).then("period_id").max().over(PAIR)
    return looks.with_columns(is_latest=pl.col("period_id").eq_missing(latest))


def _by_probability(looks: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Add whether each model is above the threshold and signals, and whether either `signals`."""
    own = pl.when(HAS_DATA).then("pairwise_probability")
    threshold = in_force(settings, lambda rule: rule.threshold)
    verdicts: dict[str, pl.Expr] = {}
    for model in _MODELS:
        probability = pl.col(f"{model}_probability")
        above = (backed_probability(probability, own) > threshold) & probability.is_not_null()
        is_judged = pl.col(f"{model}_status").is_in(JUDGED).fill_null(False)
        verdicts |= {f"{model}_above": above, f"{model}_signals": above & is_judged}
    return looks.with_columns(**verdicts, signals=verdicts["factor_signals"] | verdicts["pairwise_signals"])


def _which(verdict: str) -> pl.Expr:
    factor, pairwise = (pl.col(f"{model}_{verdict}") for model in _MODELS)
    return (
        pl.when(factor & pairwise)
        .then(pl.lit("both"))
        .when(factor)
        .then(pl.lit("factor"))
        .when(pairwise)
        .then(pl.lit("pairwise"))
    )


def _disagree() -> pl.Expr:
    gap = (pl.col("factor_probability") - pl.col("pairwise_probability")).abs()
    outside = (
        ~pl.col(f"{one}_theta_median").is_between(f"{other}_theta_lower", f"{other}_theta_upper")
        for one, other in (_MODELS, _MODELS[::-1])
    )
    return pl.any_horizontal(gap > DISAGREEMENT, *outside).fill_null(False)
