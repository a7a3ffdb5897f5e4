"""A study's tables from normal approximations, for shapes of study that would take too long to fit."""

from datetime import UTC, datetime
from itertools import product

import numpy as np
import polars as pl
from scipy.special import ndtr

from surveillance_platform.analysis.decisions.findings import evidence_by_look, pair_findings
from surveillance_platform.analysis.decisions.signals import (
    attention_in,
    judged_looks,
    signals_in,
    update_history,
)
from surveillance_platform.store import Warehouse
from surveillance_platform.study import Study, parse_settings
from surveillance_platform.tables import LOOK, TABLES
from surveillance_platform.tables.effects import QUANTILE_SCORES
from surveillance_platform_tests.small_study import output

MODELS = ("factor", "pairwise")


def made_up(exposures=2, outcomes=3, periods=4, controls=8, databases=0, status=None, draws=200, **sections):
    """Tables and settings. E1 raises O1 fivefold. `status` is an expression of `model` and the look."""
    random = np.random.default_rng(0)
    if databases:
        sections["model"] = sections.get("model", {}) | {"databases": "pool"}
    settings = parse_settings({"preset": "original", **sections}, source="test")
    pairs = _grid(
        period_id=range(1, periods + 1),
        database_id=[f"D{d + 1}" for d in range(databases)] or [None],
        exposure_id=[f"E{j + 1}" for j in range(exposures)],
        outcome_id=[f"O{o + 1}" for o in range(outcomes)] + [f"C{o + 1}" for o in range(controls)],
    ).with_columns(
        truth=((pl.col("exposure_id") == "E1") & (pl.col("outcome_id") == "O1")) * np.log(5),
        se_log_rr=0.6 / pl.col("period_id").sqrt(),
        role=pl.when(pl.col("outcome_id").str.starts_with("O"))
        .then(pl.lit("outcome_of_interest"))
        .otherwise(pl.lit("negative_control")),
    )
    log_rr = pl.col("truth") + 0.2 + pl.Series(random.normal(0, 0.3, len(pairs)))
    pairs = pairs.with_columns(
        log_rr=log_rr,
        log_rr_lower=log_rr - 1.96 * pl.col("se_log_rr"),
        log_rr_upper=log_rr + 1.96 * pl.col("se_log_rr"),
        expected=3.0 * pl.col("period_id"),
        observed=(3 * pl.col("period_id") * log_rr.exp()).round(),
        included=True,
    )
    status = pl.lit("ok") if status is None else status
    frames = dict.fromkeys(("likelihoods", "pair_estimates", "monitored_set"), pairs)
    frames["pair_counts"] = pairs.group_by(LOOK).agg(pl.col("observed", "expected").sum())
    frames |= _bias(random, pairs, settings, controls, draws) | _effects(random, pairs, settings, status)
    tables = {name: TABLES[name].complete(frame) for name, frame in frames.items()}
    return with_signals(tables, settings), settings


def with_signals(tables, settings):
    """The tables, with the signals that their posteriors give, all raised at the latest look."""
    looks = judged_looks(
        tables["factor_posterior"],
        tables["pairwise_posterior"],
        tables["effect_quantiles"],
        tables["sequential_tests"],
        settings,
    )
    signals = signals_in(looks, settings)
    history = tables.get("signal_history", TABLES["signal_history"].empty())
    reviews = tables.get("signal_reviews", TABLES["signal_reviews"].empty())
    latest = tables["monitored_set"]["period_id"].max()
    return tables | {
        "signals": signals,
        "pair_findings": pair_findings(evidence_by_look(tables, settings), reviews, settings),
        "needs_attention": attention_in(looks),
        "signal_history": update_history(history, signals, latest, datetime(2030, 1, 2, tzinfo=UTC)),
    }


def publish(tables, settings, folder):
    """Write them as a study's results, with the tables that a run adds. Returns them all."""
    added = {
        "periods": tables["monitored_set"].select(pl.col("period_id").unique(), status=pl.lit("current")),
        "study_settings": pl.DataFrame({"name": ["made up"], "settings": [settings.model_dump_json()]}),
    }
    tables = tables | {name: TABLES[name].complete(rows) for name, rows in added.items()}
    (folder / "study.toml").touch()
    warehouse = Warehouse(Study(folder, settings))
    warehouse.write([output(tables)])
    warehouse.publish()
    return tables


def _grid(**columns):
    return pl.DataFrame(list(product(*columns.values())), list(columns), orient="row")


def _normal(prefix, mean, sd):
    ends = {"mean": mean, "median": mean, "sd": sd, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
    return {f"{prefix}_{end}": value for end, value in ends.items()}


def _bias(random, pairs, settings, controls, draws):
    status = pl.lit("ok" if controls >= settings.monitor.min_controls else "few_controls")
    looks = pairs.select("period_id", "database_id", "exposure_id").unique(maintain_order=True)
    looks = looks.with_columns(n_controls=controls, n_informative=controls, status=status)
    sampled = looks.join(_grid(chain=[0, 1], draw=range(draws // 2)), how="cross")
    families = _grid(family=["normal", "student_t", "mixture"])
    last = pl.col("period_id") == pl.col("period_id").max()
    influence = pairs.filter(last, role="negative_control").join(families, how="cross")
    is_mixture = settings.model.bias == "mixture"
    return {
        "bias_posterior": looks.with_columns(
            family=pl.lit(settings.model.bias), **_normal("mu", 0.2, 0.05), **_normal("tau", 0.2, 0.02)
        ),
        "bias_draws": sampled.with_columns(
            mu=random.normal(0.2, 0.05, len(sampled)),
            tau=random.normal(0.2, 0.02, len(sampled)),
            wild_share=0.2 if is_mixture else None,
            wild_ratio=4.0 if is_mixture else None,
        ),
        "control_influence": influence.with_columns(
            mu_shift=(pl.col("log_rr") - 0.2) / 20,
            tau_shift=((pl.col("log_rr") - 0.2) ** 2 - 0.09) / 20,
            tail_probability=0.5,
            outlier=pl.col("log_rr") > 0.9,
        ),
        "bias_family_scores": looks.filter(last)
        .join(families, how="cross")
        .with_columns(gain=1.0, gain_se=0.7),
    }


def _effects(random, pairs, settings, status):
    own = pairs.filter(role="outcome_of_interest").join(_grid(model=MODELS), how="cross")
    rows = own.unique(["model", *LOOK], keep="first", maintain_order=True)
    weight = np.where(rows["model"] == "factor", 0.6, 0.9)
    beta, se = rows["log_rr"].to_numpy(), rows["se_log_rr"].to_numpy()
    theta, sd = weight * (beta - 0.2), np.hypot(se, 0.2) * np.sqrt(weight) * random.uniform(1, 1.2, len(rows))
    scores = np.array(QUANTILE_SCORES) + random.normal(0, 0.01, (len(rows), len(QUANTILE_SCORES)))
    rows = rows.with_columns(
        **_normal("theta", theta, sd),
        **_normal("beta", beta, se),
        theta=pl.Series(theta[:, None] + sd[:, None] * scores).cast(pl.List(pl.Float64)),
        prob_theta_positive=ndtr(theta / sd),
        prob_beta_positive=ndtr(beta / se),
        status=status,
        rhat=1.001,
        ess_bulk=5000,
        ess_tail=4000,
    )
    factor = rows.filter(model="factor")
    widths = rows.group_by("exposure_id").agg(pl.col("period_id").max())
    frames = {f"{model}_posterior": rows.filter(model=model) for model in MODELS} | {
        "effect_quantiles": rows,
        "probability_heatmap": rows,
        "sequential_tests": _tests(rows.filter(pl.col("status") != "no_data", model="pairwise"), settings),
        "rank_sensitivity": factor.join(_grid(rank=[2, *settings.model.sensitivity_ranks]), how="cross"),
        "endpoint_precision": widths.join(_grid(quantity=["theta", "beta"]), how="cross").with_columns(
            factor_width_mean=1.2, pairwise_width_mean=1.5, reduction=0.2, status=pl.lit("ok")
        ),
    }
    if settings.model.rank == "auto":
        ranks = _grid(period_id=rows["period_id"].unique(), rank=range(4))
        frames["rank_posterior"] = ranks.with_columns(probability=(4 - pl.col("rank")) / 10)
    if settings.pooled:
        alone = _normal("own_theta", pl.col("log_rr") - 0.2, pl.col("se_log_rr") + 0.1)
        frames["database_effects"] = own.with_columns(**alone, status=status)
        frames["database_spread"] = _grid(period_id=rows["period_id"].unique(), model=MODELS).with_columns(
            **_normal("spread", 0.15, 0.05)
        )
    return frames


def _tests(rows, settings):
    """With the pairwise model's numbers."""
    chance = 1 - pl.col("prob_theta_positive")
    return rows.with_columns(
        **dict.fromkeys(("p_value", "q_value", "current_p_value"), chance),
        **dict.fromkeys(("signal", "evidence_stands"), chance <= settings.signal.alpha),
        bias_assumed=pl.col("status") == "few_controls",
        status=pl.lit("ok"),
        look="period_id",
        alpha_spent=settings.signal.alpha,
        score=pl.col("theta_mean") / pl.col("theta_sd"),
        rate_ratio=pl.col("theta_median").exp(),
        rate_ratio_lower=pl.col("theta_lower").exp(),
        rate_ratio_upper=pl.col("theta_upper").exp(),
        rate_ratio_limit=1.2 * pl.col("theta_upper").exp(),
    )


def named(tables, exposures=(), outcomes=()):
    """The tables, with these names for E1, E2, ... and O1, O2, ..."""
    names = {
        f"{kind}_names": pl.DataFrame(
            [(f"{kind[0].upper()}{place}", name) for place, name in enumerate(given, start=1)],
            TABLES[f"{kind}_names"].schema,
            orient="row",
        )
        for kind, given in {"exposure": exposures, "outcome": outcomes}.items()
    }
    return tables | names


def status_where(status, *conditions, **equal):
    return pl.when(*conditions, **equal).then(pl.lit(status)).otherwise(pl.lit("ok"))
