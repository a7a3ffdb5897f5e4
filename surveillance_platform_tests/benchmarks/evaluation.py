"""False alarms and power on the real negative controls. Exits 1 if the signal rule misses its targets.

    python -m surveillance_platform_tests.benchmarks.evaluation ['signal.looks = 12' ...]

Each argument is a line of study.toml. SURVEIL_REFERENCE_DATA names the folder of the public data.
"""

import sys
import time
import tomllib

import polars as pl

from surveillance_platform.evaluation import text_tables
from surveillance_platform.evaluation.run import evaluate
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.benchmarks.measuring import real_data

MOST_FALSE_ALARMS, LEAST_POWER = 0.08, 0.42


def main(lines):
    counts = real_data("eumaeus-ccae/counts.csv") or sys.exit("SURVEIL_REFERENCE_DATA is not set")
    values = tomllib.loads("\n".join(["monitor.outcomes = []", 'monitor.negative_controls = "rest"', *lines]))
    settings = parse_settings(values, "the arguments")
    data = read_source(counts, settings)
    start = time.perf_counter()
    tables = evaluate(data, settings)
    print(f"{time.perf_counter() - start:.0f} s, {time.process_time():.0f} CPU-s")

    print(*text_tables.describe_design(tables["evaluation_design"]), sep="\n")
    summaries = (
        *text_tables.signal_rates(tables),
        text_tables.matched_power(tables),
        text_tables.estimation_error(tables),
    )
    with pl.Config(
        tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160, tbl_formatting="MARKDOWN", float_precision=3
    ):
        pl.Config.set_tbl_hide_column_data_types().set_tbl_hide_dataframe_shape()
        for summary in summaries:
            print("", *summary, sep="\n")
        at_4 = tables["matched_power"].filter(pl.col("false_alarm_limit").is_in([0.05, 0.1]), rate_ratio=4)
        print("\nAt a rate ratio of 4", at_4.drop("rate_ratio", "threshold", "false_alarm_rate"), sep="\n")
        times = tables["operating_characteristics"].pivot(
            "rate_ratio", index="method", values="median_periods_to_signal"
        )
        print("\nMedian look of a signal", times, sep="\n")

    rule = tables["operating_characteristics"].filter(method="signal_rule")
    rates = dict(rule.select("rate_ratio", "signal_rate").rows())
    if rates[1] > MOST_FALSE_ALARMS or rates[4] < LEAST_POWER:
        sys.exit(f"Missed: at most {MOST_FALSE_ALARMS:.0%} false alarms, and {LEAST_POWER:.0%} power at 4")


if __name__ == "__main__":
    main(sys.argv[1:])
