"""Which design resists which bias, on simulated patients, and what the correction recovers.

    python -m surveillance_platform_tests.benchmarks.record_designs [--seeds 3]

Prints the figures of docs/designs.md. Every outcome of interest has a real effect or none, and is left
out of the controls.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import surveillance_platform as sp
from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform.records import read_study
from surveillance_platform.simulation.patients import (
    BIASES,
    DESIGNS,
    USUAL_BIASES,
    Population,
    records_toml,
    simulate_patients,
)
from surveillance_platform.study import load_study
from surveillance_platform.tables import PAIR


class HalfReal(Population):
    """The first vaccine doubles every other outcome of interest. A second triples two in every four."""

    def log_rate_ratios(self):
        ratios = [np.resize(each, self.outcomes) for each in ([1, 2], [1, 1, 3, 3])[: self.exposures]]
        return np.log(np.hstack([ratios, np.ones((self.exposures, self.controls))]))


def last_look(folder, population, design, is_fitted):
    """The first vaccine's pairs. The first outcome has the place 0."""
    (folder / "study.toml").write_text(
        records_toml(population, design).replace("[records]", '[records]\nevery = "once"')
    )
    data = read_study(load_study(folder))
    truth = pl.DataFrame({"outcome_id": population.outcome_ids, "theta": population.log_rate_ratios()[0]})
    rows = (
        estimate_pairs(data.likelihoods.filter(exposure_id="vaccine_1"))
        .join(truth.with_row_index("place"), on="outcome_id")
        .join(data.counts.select(*PAIR, fails=pl.col("doubt").is_not_null()), on=PAIR)
    )
    if not is_fitted:
        return rows
    profiles = data.likelihoods.select(*PAIR, "point", "value", "gradient")
    fit = sp.fit(profiles, outcomes=population.outcome_ids[: population.outcomes], negative_controls="rest")
    tests = fit.sequential_tests.select(*PAIR, "signal", "rate_ratio_lower", "rate_ratio_upper")
    return rows.join(tests, on=PAIR, how="left")


def simulated(biases, seed):
    exposures = 2 if "brands" in biases else 1
    population = HalfReal(seed, 200_000, exposures, controls=50, outcomes=50, biases=biases, uptake=0.5)
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "inbox").mkdir()
        for table, rows in simulate_patients(population)._asdict().items():
            rows.write_parquet(Path(name) / "inbox" / f"{table}.parquet")
        return pl.concat(
            last_look(Path(name), population, each, biases == USUAL_BIASES).with_columns(design=pl.lit(each))
            for each in DESIGNS
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=4)
    seeds, theta = range(1, parser.parse_args().seeds + 1), pl.col("theta")
    covers = theta.is_between("log_rr_lower", "log_rr_upper").mean()
    print("| Bias | " + " | ".join(DESIGNS) + " |")
    failing = []
    for name, biases in {"none": (), **{each: (each,) for each in BIASES}, "five": USUAL_BIASES}.items():
        rows = pl.concat(simulated(biases, seed) for seed in seeds)
        is_fatal = pl.col("place") % 5 == 0
        parts = (
            {name: rows}
            if name != "deaths"
            else {name: rows.remove(is_fatal), "fatal": rows.filter(is_fatal)}
        )
        for label, part in parts.items():
            found = part.group_by("design", maintain_order=True).agg(
                (pl.col("log_rr") - theta).mean().exp(), covers, pl.col("fails").mean()
            )
            cells = (f"{ratio:.2f}, {share:.0%}" for _, ratio, share, _ in found.rows())
            print(f"| {label} | {' | '.join(cells)} |", flush=True)
            failing.append(f"| {label} | {' | '.join(f'{share:.0%}' for share in found['fails'])} |")
    print("\nPairs that fail a diagnostic", *failing, sep="\n")
    summary = (
        rows.drop_nulls("signal")
        .group_by("design", maintain_order=True)
        .agg(
            covered=covers,
            corrected=theta.exp().is_between("rate_ratio_lower", "rate_ratio_upper").mean(),
            plain_alarms=(pl.col("log_rr") > 1.645 * pl.col("se_log_rr")).filter(theta == 0).mean(),
            alarms=pl.col("signal").filter(theta == 0).mean(),
            power=pl.col("signal").filter(theta > 0).mean(),
        )
    )
    print("\n| Design | Covered | Once corrected | False alarms | Once calibrated | Twofold risks found |")
    for design, *shares in summary.rows():
        print(f"| {design} | " + " | ".join(f"{share:.0%}" for share in shares) + " |")


if __name__ == "__main__":
    main()
