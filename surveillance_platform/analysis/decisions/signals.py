"""From posteriors to decisions: which pairs signal, which need attention, and the record of both."""

from datetime import UTC, datetime
from math import log

import polars as pl

from surveillance_platform.analysis.derived import probability_above
from surveillance_platform.study import Settings
from surveillance_platform.tables import Table
from surveillance_platform.tables.signals import (
    CALIBRATED,
    DISAGREEMENT,
    NEEDS_ATTENTION,
    RAISED,
    SIGNAL_HISTORY,
    SIGNALS,
    WITHDRAWN,
)

_PAIR = ["exposure_id", "outcome_id"]
_LOOK = ["period_id", *_PAIR]
_MODELS = ("factor", "pairwise")
_COMPARED = ("status", "probability", "prob_beta_positive", "theta_median", "theta_lower", "theta_upper")


def signal_probability(
    model: str, posterior: pl.DataFrame, effect_quantiles: pl.DataFrame, settings: Settings
) -> pl.DataFrame:
    """One model's posterior, with the `probability` that is held against the threshold."""
    if settings.signal.min_rate_ratio == 1 or posterior.is_empty():
        return posterior.with_columns(probability=pl.col("prob_theta_positive"))
    quantiles = effect_quantiles.filter(model=model)
    above = quantiles.select(
        *_LOOK, probability=probability_above(quantiles, log(settings.signal.min_rate_ratio))
    )
    joined = posterior.join(above, on=_LOOK, how="left", maintain_order="left")
    if joined["probability"].has_nulls():
        raise ValueError(f"effect_quantiles lacks some rows of the {model} posterior")
    return joined


def backed_probability(probability: pl.Expr, own: pl.Expr) -> pl.Expr:
    """A model's probability, held to what the pair's `own`, pairwise one can back.

    A low rank lends real signals to their neighbours, so it may add no more than `DISAGREEMENT`.
    """
    return pl.min_horizontal(probability, own + DISAGREEMENT)


def judged_statuses(settings: Settings) -> list[str]:
    """Those with which a pair can signal. The calibrated test does not depend on the samplers."""
    return ["ok", "not_converged"] if settings.calibrated else ["ok"]


def signals_in(looks: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The `signals` table, from the `judged_looks` of all periods."""
    model = pl.lit(CALIBRATED) if settings.calibrated else _which("signals")
    first = (
        looks.filter("signals")
        .unique(_PAIR, keep="first")
        .select(*_PAIR, first_period_id="period_id", model=model)
    )
    latest = looks.filter("is_latest").with_columns(
        latest_period_id="period_id", active="signals", models_disagree=_disagree()
    )
    return SIGNALS.conform(first.join(latest, on=_PAIR))


def attention_in(looks: pl.DataFrame) -> pl.DataFrame:
    """The `needs_attention` table: pairs above the threshold at a look where their status bars a signal."""
    looks = looks.join(looks.filter("blocked"), on=_PAIR, how="semi", maintain_order="left").with_columns(
        is_last=pl.col("period_id") == pl.col("period_id").max().over(_PAIR),
        is_active_signal=(pl.col("is_latest") & pl.col("signals")).any().over(_PAIR),
    )
    return NEEDS_ATTENTION.conform(
        looks.filter("blocked")
        .with_columns(
            first_period_id=pl.col("period_id").min().over(_PAIR),
            latest_period_id="period_id",
            model=_which("above"),
            active=(pl.col("is_latest") | pl.col("is_last")).any().over(_PAIR) & ~pl.col("is_active_signal"),
        )
        .unique(_PAIR, keep="last")
    )


def update_history(
    history: pl.DataFrame,
    signals: pl.DataFrame,
    study_period: int | None,
    now: datetime,
    cause: str | None = None,
) -> pl.DataFrame:
    """`history`, followed by an event for each pair that has entered or left `signals` since its end."""
    standing = _standing(history)
    columns = [*_PAIR, "first_period_id", "model"]
    events = pl.concat(
        [
            signals.join(standing, on=_PAIR, how="anti").select(*columns, event=pl.lit(RAISED)),
            standing.join(signals, on=_PAIR, how="anti").select(*columns, event=pl.lit(WITHDRAWN)),
        ]
    )
    events = events.sort("event", "first_period_id", *_PAIR).with_columns(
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
    """The rows of `signals` that were raised since the study's latest period landed."""
    recent = _standing(history).filter(pl.col("study_period_id").eq_missing(study_period))
    return signals.join(recent, on=_PAIR, how="semi", maintain_order="left")


def withdrawn_signals(history: pl.DataFrame) -> pl.DataFrame:
    """The withdrawals in `history` of pairs that have not been raised again."""
    return _last_events(history).filter(event=WITHDRAWN)


def _last_events(history: pl.DataFrame) -> pl.DataFrame:
    return history.sort("event_id").unique(_PAIR, keep="last", maintain_order=True)


def _standing(history: pl.DataFrame) -> pl.DataFrame:
    return _last_events(history).filter(event=RAISED)


def judged_looks(
    factor: pl.DataFrame,
    pairwise: pl.DataFrame,
    effect_quantiles: pl.DataFrame,
    settings: Settings,
    tests: pl.DataFrame | None = None,
) -> pl.DataFrame:
    """Both models side by side, one row for each pair and look, in order of period.

    `signals` and `blocked` say what the study's rule makes of it, and `status` why it was blocked. Each row
    `stands_for` one look, until they are `condensed`.
    """
    left, right = (
        signal_probability(model, posterior, effect_quantiles, settings)
        .select(*_LOOK, *_COMPARED)
        .rename({name: f"{model}_{name}" for name in _COMPARED})
        for model, posterior in zip(_MODELS, (factor, pairwise), strict=True)
    )
    both = left.join(right, on=_LOOK, how="full", coalesce=True)
    own = pl.when(pl.col("pairwise_status") != "no_data").then("pairwise_probability")
    both = with_latest(both.sort(_LOOK)).with_columns(
        stands_for=pl.lit(1, pl.Int64),
        **{
            f"{model}_above": (
                backed_probability(pl.col(f"{model}_probability"), own) > settings.signal.threshold
            )
            & pl.col(f"{model}_probability").is_not_null()
            for model in _MODELS
        },
    )
    if not settings.calibrated:
        return _by_probability(both)
    if tests is None:
        raise ValueError('test = "calibrated" needs the rows of sequential_tests')
    return _by_test(both, tests, settings)


def columns_read(settings: Settings) -> dict[str, list[str]]:
    """All that `judged_looks` needs of each table."""
    summaries = [name.replace("probability", "prob_theta_positive") for name in _COMPARED]
    columns = {f"{model}_posterior": [*_LOOK, *summaries] for model in _MODELS}
    if settings.signal.min_rate_ratio != 1:
        columns["effect_quantiles"] = [*_LOOK, "model", "theta"]
    if settings.calibrated:
        columns["sequential_tests"] = [*_LOOK, "status", "evidence_stands"]
    return columns


def with_latest(looks: pl.DataFrame) -> pl.DataFrame:
    """Exposures end at different periods, and a pair that has stopped reporting has not been cleared."""
    has_data = pl.any_horizontal(pl.col(f"{model}_status") != "no_data" for model in _MODELS)
    latest = pl.when(has_data).then("period_id").max().over(_PAIR)
    return looks.with_columns(is_latest=pl.col("period_id").eq_missing(latest))


def _by_probability(looks: pl.DataFrame) -> pl.DataFrame:
    looks = looks.with_columns(
        (pl.col(f"{model}_above") & pl.col(f"{model}_status").eq_missing("ok")).alias(f"{model}_signals")
        for model in _MODELS
    )
    signals = pl.col("factor_signals") | pl.col("pairwise_signals")
    return looks.with_columns(
        signals=signals,
        blocked=(pl.col("factor_above") | pl.col("pairwise_above")) & ~signals,
        status=pl.when("pairwise_above").then("pairwise_status").otherwise("factor_status"),
    )


def _by_test(looks: pl.DataFrame, tests: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """A pair that cannot be tested is blocked if it looks raised, with or without correction."""
    joined = looks.join(
        tests.select(*_LOOK, "status", "evidence_stands"), on=_LOOK, how="left", maintain_order="left"
    )
    uncorrected = (pl.col("pairwise_prob_beta_positive") > settings.signal.threshold) & (
        pl.col("status") == "few_controls"
    )
    return joined.with_columns(pl.col("pairwise_above") | uncorrected).with_columns(
        signals=pl.col("evidence_stands").fill_null(False),  # a stale period may have no test
        blocked=(pl.col("factor_above") | pl.col("pairwise_above"))
        & (pl.col("status") != "ok")
        & ~pl.col("evidence_stands"),
    )


def _which(verdict: str) -> pl.Expr:
    factor, pairwise = (pl.col(f"{model}_{verdict}") for model in _MODELS)
    return (
        pl.when(factor & pairwise)
        .then(pl.lit("both"))
        .when(factor)
        .then(pl.lit("factor"))
        .otherwise(pl.lit("pairwise"))
    )


def _disagree() -> pl.Expr:
    gap = (pl.col("factor_probability") - pl.col("pairwise_probability")).abs()
    outside = (
        ~pl.col(f"{one}_theta_median").is_between(f"{other}_theta_lower", f"{other}_theta_upper")
        for one, other in (_MODELS, _MODELS[::-1])
    )
    return pl.any_horizontal(gap > DISAGREEMENT, *outside).fill_null(False)
