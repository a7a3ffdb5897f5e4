"""Tables for following a signal up. They are exploratory, and no signal depends on them."""

from surveillance_platform.tables.declaration import EXPOSURE, INTEGER, NUMBER, OUTCOME, TEXT, Column, Table
from surveillance_platform.tables.findings import _with_interval

DOSE, UNKNOWN = "dose", "unknown"

ONSET_DAYS = Table(
    "onset_days",
    "From patient records: each pair of interest's events by day since the dose, at the last period.",
    key=(EXPOSURE, OUTCOME, Column("day", INTEGER, "Days since the latest dose, which is on day 0.")),
    values=(
        Column("observed", INTEGER, "Events on that day."),
        Column("expected", NUMBER, "The pair's events, shared among the days by the person-time observed."),
    ),
    partitioned=False,
)

ONSET_CLUSTERS = Table(
    "onset_clusters",
    "The most likely cluster in `onset_days`, by a temporal scan. A pair with no excess has no row.",
    key=(EXPOSURE, OUTCOME),
    values=(
        Column("first_day", INTEGER, "Its first day."),
        Column("last_day", INTEGER, "Its last day."),
        Column("observed", INTEGER, "Events on those days."),
        Column("expected", NUMBER, "The sum of `expected` over those days."),
        Column("llr", NUMBER, "The log likelihood ratio."),
        Column("p_value", NUMBER, "Allows for all the windows tried, but not for other pairs or looks."),
    ),
    partitioned=False,
)

SUBGROUP_ESTIMATES = Table(
    "subgroup_estimates",
    "From patient records: each pair of interest by dose, age and sex, at the last period. Exploratory.",
    key=(
        EXPOSURE,
        OUTCOME,
        Column("variable", TEXT, "`dose`, `age` (at the dose) or `sex`."),
        Column("level", TEXT, f"Such as `2`, `18 to 29`, `male` or `{UNKNOWN}`."),
    ),
    values=(
        Column("position", INTEGER, "The level's place in its variable's order."),
        Column("observed", NUMBER, "Events in the risk windows that are compared."),
        Column("expected", NUMBER, "As in `pair_counts`."),
        Column("comparator_observed", NUMBER, "The comparison's events, which levels may share."),
        Column("doses", NUMBER, "As in `pair_counts`."),
        *_with_interval("rate_ratio", "Not corrected for bias. Null if its interval is open at either end."),
        *_with_interval("excess_cases", "`observed` less `expected`; null if no event is compared."),
        *_with_interval("excess_per_100k_doses", "Excess cases per 100,000 of the doses that are compared."),
    ),
    partitioned=False,
)
