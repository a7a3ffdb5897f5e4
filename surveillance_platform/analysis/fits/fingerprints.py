"""Hashes of everything that a fit depends on: its data, the settings that it reads, and its code."""

import hashlib
import io
from typing import Any

import polars as pl

from surveillance_platform.analysis.monitored import CELL, bias_rows, entering
from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

_CELL_IN_PERIOD = ["period_id", *CELL]


def frame_hash(frame: pl.DataFrame) -> str:
    """A hash of a frame's column names and values, in their order."""
    filled, text = pl.DataFrame([column for column in frame if column.count()]), io.BytesIO()
    filled.write_ndjson(text)
    hashed = hashlib.sha256(repr((frame.columns, frame.height)).encode())
    hashed.update(text.getbuffer())
    return hashed.hexdigest()


def hashes_by_period(frame: pl.DataFrame) -> dict[int, str]:
    """The `frame_hash` of the rows of each period that has any."""
    return {rows["period_id"][0]: frame_hash(rows) for rows in frame.partition_by("period_id")}


def bias_fingerprints(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings
) -> dict[int, str]:
    """The fingerprint of the bias fit in each period of `monitored`."""
    priors, model = settings.priors, settings.model
    controls = hashes_by_period(_included(likelihoods, monitored, CONTROL))
    rows = bias_rows(monitored, "period_id").with_columns(
        is_few=pl.col("n_informative") < settings.monitor.min_controls
    )
    exposures = hashes_by_period(rows)
    databases = dict(rows.group_by("period_id").agg(pl.col("database_id").drop_nulls().n_unique()).rows())
    return {
        period: fit_fingerprint(
            controls=controls.get(period),
            exposures=exposures.get(period),
            period=period,
            family=model.bias,
            priors=(priors.mu_sd, priors.tau2_shape, priors.tau2_scale, priors.tau_sd),
            shared=priors.shared_sd if model.shares_bias(databases.get(period, 0)) else None,
            df=priors.bias_df if model.bias == "student_t" else None,
            step=settings.sampler.bias_step if model.inference == "paper" else None,
            run=settings.run_length,
        )
        for period in monitored["period_id"].unique()
    }


def interest_hashes(likelihoods: pl.DataFrame, monitored: pl.DataFrame) -> dict[int, str]:
    """For each period of `monitored`, a hash of its pairs of interest and their likelihoods."""
    pairs = entering(monitored).filter(role=OF_INTEREST).select(_CELL_IN_PERIOD).sort(_CELL_IN_PERIOD)
    hashes = [hashes_by_period(rows) for rows in (pairs, _included(likelihoods, monitored, OF_INTEREST))]
    return {p: digest(*(each.get(p) for each in hashes)) for p in monitored["period_id"].unique()}


def effects_fingerprint(
    of_interest: str, bias_fingerprint: str, settings: Settings, model: str, rank: int | None = None
) -> str:
    """The fingerprint of one model's fit in one period. `rank` replaces the study's."""
    priors, sampler, is_paper = settings.priors, settings.sampler, settings.model.inference == "paper"
    asked = (settings.model.rank if rank is None else rank) if model == "factor" else 0
    steps = (sampler.exposure_factor_step, sampler.outcome_factor_step) if asked else sampler.pairwise_step
    return fit_fingerprint(
        of_interest=of_interest,
        bias=bias_fingerprint,
        inference=settings.model.inference,
        rank=asked,
        factor_priors=(priors.exposure_factor_sd, priors.outcome_factor_sd) if asked else None,
        own_prior=priors.pairwise_sd if asked in (0, "auto") or settings.pooled else None,
        wide=settings.model.has_heavy_tails,
        database_prior=priors.database_sd if settings.pooled else None,
        steps=steps if is_paper else None,
    )


def fit_fingerprint(**inputs: Any) -> str:
    """A hash of these inputs, and of the code that turns likelihoods into posteriors."""
    return digest(code_hash("inference", "analysis/fits"), inputs)


def _included(likelihoods: pl.DataFrame, monitored: pl.DataFrame, role: str) -> pl.DataFrame:
    included = monitored.filter("included", role=role).select(_CELL_IN_PERIOD)
    return likelihoods.join(included, on=_CELL_IN_PERIOD, how="semi", nulls_equal=True).sort(_CELL_IN_PERIOD)
