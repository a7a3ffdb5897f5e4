"""The calibrated test's false alarms and power, and the coverage of the robust preset's intervals.

    python -m surveillance_platform_tests.benchmarks.false_alarms [real] [coverage] [simulated]

The first two need SURVEIL_REFERENCE_DATA.
"""

import sys

import polars as pl
import rdata

from surveillance_platform_tests import held_out
from surveillance_platform_tests.benchmarks.measuring import real_data
from surveillance_platform_tests.sequential_studies import DENSE, SPARSE, beside_real_siblings, signal_rates


def percent(*shares):
    return " / ".join(f"{100 * share:.1f}" for share in shares)


def legend():
    rows = pl.read_csv(
        real_data("legend-t2dm/estimates.csv") or sys.exit("SURVEIL_REFERENCE_DATA is not set")
    )
    return {analysis: rows.filter(analysis_id=analysis) for analysis in (7, 8)}


def unseen():
    """The negative controls of EmpiricalCalibration's two tables, on which nothing was chosen."""
    for name, truth in (("grahamReplication", "trueLogRr"), ("sccs", "groundTruth")):
        table = rdata.read_rda(real_data(f"ohdsi-exports/{name}.rda"), default_encoding="ascii")[name]
        controls = table[table[truth] == 0].dropna()
        rows = pl.DataFrame(
            {"log_rr": controls["logRr"].to_numpy(), "se_log_rr": controls["seLogRr"].to_numpy()}
        )
        yield (
            f"{name}, {len(rows)} controls",
            rows.with_row_index("outcome_id").with_columns(exposure_id=1, period_id=1),
        )


def real():
    cases = {}
    for analysis, rows in legend().items():
        cases[f"LEGEND {analysis}, alone"] = held_out.trials_by_database(rows)
        cases[f"LEGEND {analysis}, pooled"] = held_out.trials_of(rows)
    for seed in (1, 2, 3):
        cases[f"EUMAEUS, seed {seed}"] = held_out.trials_of(
            pl.read_csv(real_data("eumaeus-ccae/counts.csv")), seed
        )
    cases |= {name: held_out.trials_of(rows) for name, rows in unseen()}
    print(
        "False alarms at alpha 0.05 / 0.01; mean power at RR 1.5 / 2 / 4, scattered and shared; power at RR 4"
    )
    for name, trials in cases.items():
        print(name, "nulls covered", percent(held_out.nulls_covered(trials)), sep=" | ")
        power = held_out.mean_power(trials)
        for method in trials["method"].unique().sort():
            alarms = percent(*(held_out.false_alarms(trials, alpha, method) for alpha in (0.05, 0.01)))
            powers = (percent(*power[method, pattern]) for pattern in ("scattered", "shared"))
            at_4 = trials.filter(method=method, rate_ratio=4).partition_by("pattern")
            print(
                name,
                method,
                alarms,
                *powers,
                percent(*(each["first_look"].count() / len(each) for each in at_4)),
                sep=" | ",
            )


def coverage():
    for analysis, rows in legend().items():
        for name, studies in (("alone", rows.partition_by("database_id")), ("pooled", [rows])):
            found = [held_out.held_out_intervals(study) for study in studies]
            for model in ("factor", "pairwise"):
                covers = [each.filter(method=model)["covers"] for each in found]
                overall, least = pl.concat(covers).mean(), min(each.mean() for each in covers)
                print(
                    f"LEGEND {analysis}, {name}, {model}: overall / least {percent(overall, least)}",
                    flush=True,
                )
            print("   ", dict(pl.concat(found)["status"].value_counts().rows()))


def simulated():
    print("Percent that signal at RR 1 / 2 / 4, in 30 studies of 4 exposures, 40 controls and 50 outcomes")
    for looks in (12, 52):
        for expected in (SPARSE, 30.0, DENSE):
            rates = signal_rates(30, 50, looks=looks, expected=expected)
            print(f"{looks} looks, {expected:g} expected events: {percent(*rates.values())}", flush=True)
    print(
        "False alarms over all null pairs / those whose three siblings have RR 4, at 12 looks and 30 events"
    )
    for share in (0.1, 1.0):
        print(
            f"{share:.0%} of outcomes: {percent(*beside_real_siblings(40, 200, share, looks=12))}", flush=True
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("real", "coverage", "simulated"):
        {"real": real, "coverage": coverage, "simulated": simulated}[part]()
