"""Compile every move of the samplers, so that the tests' workers do not each compile the same ones."""

import polars as pl

from surveillance_platform_tests.fitting import fit_original
from surveillance_platform_tests.prior_studies import draw_study

if __name__ == "__main__":
    study = draw_study(0, n_controls=8, n_databases=2)
    one = study.counts.filter(database_id="d00").drop("database_id")
    both = one.filter(exposure_id="e000").with_columns(exposure_id=pl.lit("e000;e001"))
    overlapping = pl.concat([one, both]).rename({"exposure_id": "exposure_ids"})
    for counts, model in (
        (one, {"inference": "paper"}),
        (one, {"inference": "joint"}),
        (one, {"rank": "auto", "bias": "mixture"}),
        (study.counts, {"preset": "robust", "databases": "pool"}),
        (overlapping, {}),
    ):
        fit_original(counts, **study.roles, **model, draws=100, max_draws=100)
