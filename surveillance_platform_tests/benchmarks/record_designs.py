"""Which design resists which bias, on simulated patients, and what the correction recovers.

    python -m surveillance_platform_tests.benchmarks.record_designs [--seeds 3]

Prints the two tables of docs/designs.md. Every outcome of interest has a real effect or none, and is left out
of the controls.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import surveillance_platform as sp
from surveillance_platform.analysis.fitting.estimates import estimate_pairs
from surveillance_platform.records import read_study
from surveillance_platform.simulation.patients import BIASES, Population, simulate_patients
from surveillance_platform.simulation.records_study import DESIGNS, records_toml
from surveillance_platform.study import load_study

PAIR = ["exposure_id", "outcome_id"]


class HalfReal(Population):
    """Every other outcome of interest has its rate doubled."""

    def log_rate_ratios(self):
        return np.log(np.append(np.resize([1, 2], self.outcomes), np.ones(self.controls)))[None]


def last_look(folder, population, design):
    (folder / "study.toml").write_text(
        records_toml(population, design).replace("[records]", '[records]\nevery = "once"')
    )
    likelihoods = read_study(load_study(folder)).likelihoods
    interest = population.outcome_ids[: population.outcomes]
    profiles = likelihoods.select(*PAIR, "point", "value", "gradient")
    fit = sp.fit(profiles, outcomes=interest, negative_controls="rest")
    truth = pl.DataFrame({"outcome_id": population.outcome_ids, "theta": population.log_rate_ratios()[0]})
    return (
        estimate_pairs(likelihoods)
        .join(truth, on="outcome_id")
        .join(
            fit.sequential_tests.select(*PAIR, "signal", "rate_ratio_lower", "rate_ratio_upper"),
            on=PAIR,
            how="left",
        )
    )


def simulated(biases, seed):
    population = HalfReal(seed, 200_000, exposures=1, controls=50, outcomes=50, biases=biases, uptake=0.5)
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "inbox").mkdir()
        for table, rows in simulate_patients(population)._asdict().items():
            rows.write_parquet(Path(name) / "inbox" / f"{table}.parquet")
        return pl.concat(
            last_look(Path(name), population, each).with_columns(design=pl.lit(each)) for each in DESIGNS
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=4)
    seeds, theta = range(1, parser.parse_args().seeds + 1), pl.col("theta")
    covers = theta.is_between("log_rr_lower", "log_rr_upper").mean()
    print("| Bias | " + " | ".join(DESIGNS) + " |")
    for name, biases in {"none": (), **{each: (each,) for each in BIASES}, "all": BIASES}.items():
        rows = pl.concat(simulated(biases, seed) for seed in seeds)
        found = rows.group_by("design", maintain_order=True).agg(
            (pl.col("log_rr") - theta).mean().exp(), covers
        )
        print(
            f"| {name} | "
            + " | ".join(f"{ratio:.2f}, {share:.0%}" for _, ratio, share in found.rows())
            + " |",
            flush=True,
        )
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
