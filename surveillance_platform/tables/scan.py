"""Tables of the tree scan. They are empty unless the study has `[scan]`."""

import polars as pl

from surveillance_platform.tables.declaration import (
    BOOLEAN,
    EXPOSURE,
    INTEGER,
    NUMBER,
    PERIOD,
    TEXT,
    Column,
    Table,
)

HYPOTHESIS = "hypothesis"
"""The `finding` of a decision on an alert."""

_NODE = Column("node_id", TEXT, "A code, or a branch of codes.")

SCAN_ALERTS = Table(
    "scan_alerts",
    "With `[scan]`: every node of the tree that has data, and whether it alerts. An alert is a hypothesis.",
    key=(PERIOD, EXPOSURE, _NODE),
    values=(
        Column("node_name", TEXT, "Its name, where the tree or the input gives one."),
        Column("observed", NUMBER, "Its cases among the exposed, in the risk window, or on the days below."),
        Column("comparator_observed", NUMBER, "In a binomial scan: its cases in the comparison."),
        Column("expected", NUMBER, "The cases expected with no effect and no bias; if binomial, given both."),
        Column("expected_with_bias", NUMBER, "The same at the typical bias; `expected` if not calibrated."),
        Column("llr", NUMBER, "The log likelihood ratio. If calibrated, it is what bias cannot explain."),
        Column("p_value", NUMBER, "Allows for the whole tree and all windows, but not for other periods."),
        Column("first_day", INTEGER, "If the scan of days gives this row: the first day of its window."),
        Column("last_day", INTEGER, "The last day of that window."),
        Column("alpha", NUMBER, "The part of the study's alpha that this exposure spends at this period."),
        Column(
            "alert", BOOLEAN, "Whether it passes `alpha`, and is the branch that best explains its excess."
        ),
        Column("explained_by", TEXT, "If it passes `alpha` and is no alert: the alert that stands for it."),
        Column("ancestors", pl.List(TEXT), "For an alert: the nodes above it, from the root down."),
        Column("codes", pl.List(TEXT), "For an alert: its codes that have data, the greatest excess first."),
        Column(
            "monitor_as", pl.List(TEXT), "For an alert: the codes that `study.toml` must list to monitor it."
        ),
    ),
)

SCAN_DAYS = Table(
    "scan_days",
    "With `[scan] days`: each alert's cases by day since the dose.",
    key=(PERIOD, EXPOSURE, _NODE, Column("day", INTEGER, "Days since the latest dose, which is on day 0.")),
    values=(
        Column("observed", INTEGER, "Cases on that day."),
        Column("expected", NUMBER, "The node's cases, shared among the days as those of all codes are."),
    ),
)
