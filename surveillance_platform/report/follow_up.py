"""The exploratory part of a brief, in a study of records: when the events fall, and in whom."""

from collections.abc import Iterator

import polars as pl

from surveillance_platform.inference.window_scan import REPLICATES
from surveillance_platform.report.number_text import amount, counted, events_cell, listed, ratio
from surveillance_platform.report.parts import Figure, Section, TextTable
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import Finding, estimate, in_analysis
from surveillance_platform.tables import PAIR

_VARIABLES = ("dose", "age", "sex")
_CAUTION = (
    "The signal does not rest on any of this. A cluster or a subgroup that was picked out afterwards may be "
    "chance, and its risk is likely to be overstated."
)


def with_followed(results: Results, signals: pl.DataFrame) -> pl.DataFrame:
    """Add the analysis to follow each up in: the lead, or another if that one ends before the last period."""
    ids = results["onset_days"].select("outcome_id", comparison_id="exposure_id")
    followed = (
        results.analysed.join(ids, on=ids.columns, how="semi", maintain_order="left")
        .sort("is_lead", "rate_ratio_lower", descending=True, nulls_last=True, maintain_order=True)
        .unique(PAIR, keep="first")
        .select("outcome_id", pair_id="exposure_id", followed_id="comparison_id", followed="analysis")
    )
    return signals.join(followed, on=["pair_id", "outcome_id"], how="left", maintain_order="left")


def follow_up(row: Finding, results: Results, onset: Figure) -> Section | None:
    if row["followed_id"] is None:
        return None
    pair = {"exposure_id": row["followed_id"], "outcome_id": row["outcome_id"]}
    days, clusters, levels = (
        results[name].filter(**pair) for name in ("onset_days", "onset_clusters", "subgroup_estimates")
    )
    levels = levels.filter(pl.len().over("variable") > 1).with_columns(
        name=pl.format("{} {}", pl.col("variable").str.to_titlecase(), "level").str.replace(
            "Sex (.*male)", "$1"
        ),
        observed_max=None,
    )
    levels = levels.sort(pl.col("variable").cast(pl.Enum(_VARIABLES)), "position")
    items: list[Figure | TextTable] = [onset, _table(levels)] if len(levels) else [onset]
    said = [*_cluster(clusters, days), *_outstanding(levels)]
    title = f"Following it up (exploratory){in_analysis({'analysis': row['followed']})}"
    return Section(title, [" ".join(said), _CAUTION], items)


def _cluster(clusters: pl.DataFrame, days: pl.DataFrame) -> Iterator[str]:
    for each in clusters.to_dicts():
        p_value = f"p {'≤' if each['p_value'] <= 1 / (1 + REPLICATES) else '='} {each['p_value']:.2g}"
        yield (
            f"The most likely cluster is days {each['first_day']} to {each['last_day']}, with "
            f"{each['observed']:,} of the {counted(int(days['observed'].sum()), 'event')} against "
            f"{amount(each['expected'])} expected ({p_value}, allowing for all the windows tried)."
        )
        if each["p_value"] > 0.05:
            yield "Chance could well explain it."


def _outstanding(levels: pl.DataFrame) -> Iterator[str]:
    """The levels whose interval lies above 1, and whose ratio is above the rest's beyond chance."""
    observed, expected = (
        pl.col(name).sum().over("variable") - pl.col(name) for name in ("observed", "expected")
    )
    lower = pl.col("rate_ratio_lower")
    own, of_rest = (pl.col("rate_ratio") / lower).log().fill_null(0), 1.96 / (observed + 0.5).sqrt()
    margin = ((own**2 + of_rest**2).sqrt() - own).exp()  # what the rest's error adds to the level's own
    above = levels.filter(lower > 1, lower > margin * (observed + 0.5) / expected)["name"]
    if len(above):
        yield f"The rate ratio stands out from the rest for: {listed(above.str.to_lowercase(), 6)}."
    elif len(levels):
        yield "No subgroup stands out from the rest."


def _table(levels: pl.DataFrame) -> TextTable:
    rows = [
        {
            "Subgroup": f"{row['name'].capitalize()}\n{counted(int(row['doses']), 'dose')}",
            "Events": events_cell(row),
            "Rate ratio": _cell(row, "rate_ratio"),
            "Excess cases": _cell(row, "excess_cases"),
            "Per 100,000 doses": _cell(row, "excess_per_100k_doses"),
        }
        for row in levels.to_dicts()
    ]
    caption = "Not corrected for bias, with 95% intervals that do not allow for the many comparisons."
    return TextTable("By dose, age at the dose and sex (exploratory)", pl.DataFrame(rows), caption)


def _cell(row: Finding, name: str) -> str:
    lower, upper = row[f"{name}_lower"], row[f"{name}_upper"]
    write = ratio if name == "rate_ratio" else amount
    if None not in (row[name], lower, upper) and (interval := estimate(row, name)):
        return f"{interval.point}\n{interval.range}"
    if name != "rate_ratio" and row[name] is not None:
        return write(row[name])
    return f"over {write(lower)}" if lower else f"under {write(upper)}" if upper else "no estimate"
