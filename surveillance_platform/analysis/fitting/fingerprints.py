"""Hashes of everything that a fit depends on: its data, the settings that it reads, and its code."""

import hashlib
import io
import json
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.analysis.monitored import CELL, bias_rows, entering, included_likelihoods
from surveillance_platform.inference.source_hash import hash_sources, inference_hash
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

_FITTING_MODULES = ("arrays", "bias_fit", "effect_fit", "effect_problem", "effect_tables", "summaries")


def frame_hash(frame: pl.DataFrame) -> str:
    """A hash of a frame's column names and values, in their order."""
    filled, text = pl.DataFrame([column for column in frame if column.count()]), io.BytesIO()
    filled.write_ndjson(text)
    digest = hashlib.sha256(repr((frame.columns, frame.height)).encode())
    digest.update(text.getbuffer())
    return digest.hexdigest()


def bias_fingerprint(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> str:
    """Of stage 1 in one period."""
    priors, is_paper = settings.priors, settings.model.inference == "paper"
    rows = bias_rows(monitored)
    return _hash(
        controls=frame_hash(included_likelihoods(likelihoods, monitored, CONTROL)),
        rows=frame_hash(rows),
        period=monitored["period_id"].max(),
        family=settings.model.bias,
        priors=(priors.mu_sd, priors.tau2_shape, priors.tau2_scale, priors.tau_sd),
        shared=priors.shared_sd
        if settings.model.shares_bias(rows["database_id"].drop_nulls().n_unique())
        else None,
        df=priors.bias_df if settings.model.bias == "student_t" else None,
        step=settings.sampler.bias_step if is_paper else None,
        few=(rows["n_informative"] < settings.monitor.min_controls).to_list(),
        run=settings.run_length,
    )


def interest_hash(likelihoods: pl.DataFrame, monitored: pl.DataFrame) -> str:
    """Of one period's pairs of interest, and their likelihoods."""
    pairs = entering(monitored).filter(role=OF_INTEREST).select(CELL).sort(CELL)
    return frame_hash(included_likelihoods(likelihoods, monitored, OF_INTEREST)) + frame_hash(pairs)


def effects_fingerprint(
    of_interest: str, bias_fingerprint: str, settings: Settings, model: str, rank: int | None = None
) -> str:
    """Of one model's stage 2 in one period, from its `interest_hash`. `rank` replaces the study's."""
    priors, sampler, is_paper = settings.priors, settings.sampler, settings.model.inference == "paper"
    asked = (settings.model.rank if rank is None else rank) if model == "factor" else 0
    steps = (sampler.exposure_factor_step, sampler.outcome_factor_step) if asked else sampler.pairwise_step
    return _hash(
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


@cache
def fitting_code_hash() -> str:
    """Of the code that turns likelihoods into posteriors."""
    return inference_hash() + hash_sources(
        Path(__file__).with_name(f"{name}.py") for name in _FITTING_MODULES
    )


def _hash(**parts: Any) -> str:
    return hashlib.sha256(json.dumps([fitting_code_hash(), parts], sort_keys=True).encode()).hexdigest()
