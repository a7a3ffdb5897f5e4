"""Many simulated studies, each fitted and compared with its true parameters."""

import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from surveillance_platform.analysis.api import FitResult, fit
from surveillance_platform.analysis.compute import map_tasks
from surveillance_platform.simulation.design import Design
from surveillance_platform.simulation.folder import SimulatedStudy
from surveillance_platform.simulation.paper import simulate_paper
from surveillance_platform.study.settings import ComputeSettings

_GROUP = ["inference", "look", "quantity"]


def replicate(
    design: Design, studies: int, inferences: Sequence[str], looks: Sequence[int], compute: ComputeSettings
) -> Iterator[pl.DataFrame]:
    """`score_study` for each of the seeds from the design's own upwards."""
    designs = (replace(design, seed=design.seed + step) for step in range(studies))
    return map_tasks(score_study, ((each, inferences, looks) for each in designs), compute)


def score_study(design: Design, inferences: Sequence[str], looks: Sequence[int]) -> pl.DataFrame:
    """One row for each estimate of theta, mu and tau, with its interval and its `truth`."""
    study = simulate_paper(design)
    written = tomllib.loads(study.toml)
    settings = written["monitor"] | written["model"] | written["sampler"] | {"seed": design.seed}
    settings["preset"] = written["preset"]
    return pl.concat(
        _estimates(fit(study.counts, period=look, **settings | {"inference": inference}), study).with_columns(
            study=design.seed, inference=pl.lit(inference), look=look
        )
        for inference in inferences
        for look in looks
    )


def summarise(scores: pl.DataFrame) -> pl.DataFrame:
    """Coverage and width of the 95% intervals, and the error of the posterior mean.

    Every estimate counts, converged or not. A study's estimates share their data, so the standard error of
    coverage is taken over studies.
    """
    error, share = pl.col("mean") - pl.col("truth"), pl.col("coverage")
    by_study = scores.group_by(*_GROUP, "study", maintain_order=True).agg(
        coverage=pl.col("truth").is_between("lower", "upper").mean(),
        width=(pl.col("upper") - pl.col("lower")).mean(),
        mean_error=error.mean(),
        squared_error=(error**2).mean(),
        not_converged=(pl.col("status") == "not_converged").mean(),
    )
    return by_study.group_by(_GROUP, maintain_order=True).agg(
        pl.len().alias("studies"),
        share.mean(),
        (share.std() / pl.len().sqrt()).alias("coverage_se"),
        pl.col("width", "mean_error").mean(),
        pl.col("squared_error").mean().sqrt().alias("rmse"),
        pl.col("not_converged").mean(),
    )


def _estimates(result: FitResult, study: SimulatedStudy) -> pl.DataFrame:
    bias = result.bias_posterior
    if result.settings.model.inference == "joint":
        status = result.factor_posterior.group_by("exposure_id").agg(
            status=pl.when((pl.col("status") == "not_converged").any()).then(pl.lit("not_converged"))
        )
        bias = result.joint_bias_posterior.filter(model="factor").join(status, on="exposure_id", how="left")
    fits = {
        "theta, factor": ("theta", result.factor_posterior, study.true_effects),
        "theta, pairwise": ("theta", result.pairwise_posterior, study.true_effects),
        "mu": ("mu", bias, study.true_bias),
        "tau": ("tau", bias, study.true_bias),
    }
    return pl.concat(
        posterior.join(
            truth, on=[key for key in truth.columns if key.endswith("_id")], maintain_order="left"
        ).select(
            pl.col("status").fill_null("ok"),
            quantity=pl.lit(quantity),
            truth=name,
            **{end: f"{name}_{end}" for end in ("mean", "lower", "upper")},
        )
        for quantity, (name, posterior, truth) in fits.items()
    )
