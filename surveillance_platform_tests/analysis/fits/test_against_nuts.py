"""Each extension of the model against NUTS, on a small case."""

import json

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.fits.bias_fit import fit_bias
from surveillance_platform.analysis.fits.effect_fit import fit_effects
from surveillance_platform_tests.analysis.fits.nuts_cases import ANSWERS, CASES


@pytest.mark.parametrize("name", CASES)
def test_means_and_sds_agree(name):
    case, known = CASES[name], json.loads(ANSWERS.read_text())[name]
    assert known["fingerprint"] == case.fingerprint, (
        "the case or a prior has changed: run `make nuts-answers`"
    )
    likelihoods, monitored, settings = case.prepared()
    bias = fit_bias(likelihoods, monitored, settings)
    tables = dict.fromkeys(case.quantities, bias.posterior)
    if case.fixed:
        bias = bias._replace(draws=bias.draws.with_columns(**{k: pl.lit(v) for k, v in case.fixed.items()}))
        fit = fit_effects(likelihoods, monitored, bias, settings, "factor" if case.rank else "pairwise")
        tables = {"theta": fit.posterior, "spread": fit.database_spread, "beta": fit.database_effects}
    for quantity in case.quantities:
        mean, sd = (np.array(known[quantity][part]) for part in ("mean", "sd"))
        assert np.abs((tables[quantity][f"{quantity}_mean"].to_numpy() - mean) / sd).max() < 0.1
        assert tables[quantity][f"{quantity}_sd"].to_numpy() == pytest.approx(sd, rel=0.1)
