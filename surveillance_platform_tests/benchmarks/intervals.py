"""The coverage of the reported interval, the level of what is ruled out, and the cost of an open-ended plan.

    python -m surveillance_platform_tests.benchmarks.intervals [coverage] [limits] [plans] [positives]

The last needs SURVEIL_REFERENCE_DATA.
"""

import sys

import polars as pl

from surveillance_platform_tests import known_ratios as known
from surveillance_platform_tests.benchmarks.false_alarms import percent
from surveillance_platform_tests.benchmarks.measuring import real_data

RATIOS, EVENTS = (1, 2, 10, 50, 300), (3, 5, 10, 30, 300)


def coverage():
    print(f"Percent covered at rate ratios of {RATIOS}, in 20 studies of 200 pairs")
    designs = {
        "no bias": {"bias_sd": 0.0},
        "bias SD 0.2": {},
        "bias SD 0.4": {"bias_sd": 0.4},
        "no controls, bias SD 0.4": {"bias_sd": 0.4, "n_controls": 0},
        "against a comparator": {"comparator": 2},
    }
    for name, design in designs.items():
        for events in EVENTS:
            shares = (known.covered(known.results(20, each, events, 200, **design), each) for each in RATIOS)
            print(f"{name}, {events} events: {percent(*shares)}", flush=True)


def limits():
    print("Percent of 4,000 pairs whose truth is ever ruled out / ever over the interval's upper end")
    for looks, plan in ((12, 12), (12, None), (26, None)):
        for ratio, events, bias_sd in (
            (1, 10, 0.2),
            (2, 30, 0.0),
            (2, 30, 0.2),
            (2, 1000, 0.2),
            (50, 10, 0.2),
        ):
            tests = known.results(40, ratio, events, 100, {"looks": plan}, looks=looks, bias_sd=bias_sd)
            shares = (
                known.ever(tests, pl.col(name) < ratio) for name in ("rate_ratio_limit", "rate_ratio_upper")
            )
            doubted = known.ever(tests, pl.col("doubt").is_not_null())
            print(
                f"{looks} looks of {plan}, RR {ratio}, {events} events, bias SD {bias_sd}: "
                f"{percent(*shares)}; ever in doubt {percent(doubted)}",
                flush=True,
            )


def plans():
    print("Percent of 3,000 pairs that have signalled, with the number of looks planned / open-ended")
    cases = [(12, ratio, events) for ratio, events in ((4, 6), (2, 20), (1.5, 100), (1.5, 1000))]
    cases += [(52, 2, 30), (52, 1, 30)]
    for test, bias_sd in (("calibrated", 0.2), ("maxsprt", 0.0)):
        for looks, ratio, events in cases:
            signals = ({"test": test, "looks": plan} for plan in (looks, None))
            studies = (
                known.results(15, ratio, events, 200, each, looks=looks, bias_sd=bias_sd) for each in signals
            )
            shares = percent(*(known.ever(tests, pl.col("signal")) for tests in studies))
            print(f"{test}, {looks} looks, RR {ratio}, {events} events: {shares}", flush=True)


def positives():
    for name in ("grahamReplication", "southworthReplication"):
        path = real_data(f"ohdsi-exports/{name}.rda") or sys.exit("SURVEIL_REFERENCE_DATA is not set")
        rows = known.held_out_positives(known.injected(path))
        width = (pl.col("upper") - pl.col("lower")).median()
        print(name, rows.group_by("method").agg(pl.len(), pl.col("covers").sum(), width=width).sort("method"))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("coverage", "limits", "plans", "positives"):
        {"coverage": coverage, "limits": limits, "plans": plans, "positives": positives}[part]()
