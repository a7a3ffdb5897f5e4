"""A short way to fit one model to a drawn study."""

from functools import partial

import polars as pl

import surveillance_platform as sp
from surveillance_platform.analysis.fits.bias_fit import fit_bias
from surveillance_platform.analysis.fits.effect_fit import fit_effects
from surveillance_platform.analysis.monitored import monitored_sets, period_likelihoods
from surveillance_platform.inputs import StudyData, read_source
from surveillance_platform.study import parse_settings
from surveillance_platform.tables.inputs import LIKELIHOODS

# For tests over many studies, whose error is set by the number of studies and not by that of chains.
SHORT = {"chains": 1, "draws": 500, "max_draws": 500, "warmup": 200}
REFERENCE_CASE = {
    "outcomes": [73302, 74194, 193530, 195500, 197494],
    "negative_controls": "rest",
    "period": 9,
    "first_period": 3,
    "rule": "common",
}
fit_original = partial(sp.fit, preset="original")


def prepare(study, sampler=None, tau_sd=None, **model):
    """The likelihoods, monitored set and settings of a `PriorStudy`."""
    settings = parse_settings(
        {
            "preset": "original",
            "monitor": study.roles,
            "model": model,
            "priors": {"tau_sd": tau_sd},
            "sampler": sampler or {},
        }
    )
    if "exposure_ids" in study.counts:
        data = read_source(study.counts, settings)
    else:  # already clean, and reading would take longer than a short fit
        data = StudyData(LIKELIHOODS.complete(study.counts.with_columns(shape=pl.lit("counts"))))
    return period_likelihoods(data.likelihoods, 1, settings), monitored_sets(data, settings), settings


def fit_one_model(study, name, sampler=None, **model):
    """Stage 1, and stage 2 of the model called `name`."""
    likelihoods, monitored, settings = prepare(study, sampler, **model)
    bias = fit_bias(likelihoods, monitored, settings)
    return bias, fit_effects(likelihoods, monitored, bias, settings, name)


def widths(posterior, quantity):
    return posterior.select(pl.col(f"{quantity}_upper") - pl.col(f"{quantity}_lower")).to_series()
