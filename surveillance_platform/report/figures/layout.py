"""How a study of any size is cut into views that a reader can take in. The strongest evidence comes first."""

from __future__ import annotations

from collections.abc import Sequence

import polars as pl

from surveillance_platform.report.results import FAULTS, Results
from surveillance_platform.report.vega import alt
from surveillance_platform.tables import PAIR

_PAIRS_IN_ONE_VIEW = 60
_OUTCOMES_IN_A_VIEW = 25
LABELLED = "labels[datum.value] || datum.value"
PERIOD_LABEL = "labels[datum.period_id] || datum.period_id"
"""Vega expressions that turn a period's id into its label, in a figure whose `values` have `labels`."""


def by_evidence(results: Results, frame: pl.DataFrame) -> pl.DataFrame:
    """Sort by each pair's latest Pr(theta > 0), within exposures. Adds `place`, the rank there from 0."""
    evidence = (
        results.latest(results.posterior)
        .filter(pl.col("status") != "no_data")
        .group_by(PAIR)
        .agg(evidence=pl.col("prob_theta_positive").max(), size=pl.col("prob_beta_positive").max())
    )
    pairs = (
        frame.select(*PAIR, "exposure_order", "outcome_order")
        .unique()
        .join(evidence, on=PAIR, how="left")
        .with_columns(pl.col("evidence", "size").fill_null(-1))
        .with_columns(strongest=pl.col("evidence").max().over("exposure_id"))
        .sort(-pl.col("strongest"), "exposure_order", -pl.col("evidence"), -pl.col("size"), "outcome_order")
        .select(*PAIR, place=pl.int_range(pl.len()).over("exposure_id"))
    )
    return pairs.join(frame, on=PAIR, maintain_order="left_right")


def page_of(place: pl.Expr, count: pl.Expr, size: int, noun: str) -> pl.Expr:
    """`Outcomes 26 to 50 of 200`, or no text when one page holds them all."""
    first = place // size * size
    label = pl.format(noun + " {} to {} of {}", first + 1, pl.min_horizontal(first + size, count), count)
    return pl.when(count > size).then(label).otherwise(pl.lit(""))


def outcome_page(size: int) -> pl.Expr:
    """The page of an exposure's outcomes that a row of `by_evidence` is on."""
    return page_of(pl.col("place"), pl.col("place").max().over("exposure_id") + 1, size, "Outcomes")


def in_views(results: Results, frame: pl.DataFrame) -> pl.DataFrame:
    """Add the selector columns `view` and `page`, and `row_order`.

    A small study has one view, ordered by name. In a large one, a view is a page of one exposure's outcomes,
    ordered by evidence.
    """
    frame = by_evidence(results, frame)
    if frame["exposure_id"].n_unique() * frame["outcome_id"].n_unique() <= _PAIRS_IN_ONE_VIEW:
        return frame.with_columns(view=pl.lit(""), page=pl.lit(""), row_order="outcome_order")
    return frame.with_columns(view="exposure", page=outcome_page(_OUTCOMES_IN_A_VIEW), row_order="place")


VIEW_SELECTORS = {"view": "Exposure", "page": "Outcomes, strongest evidence first"}


def thin_looks(results: Results, frame: pl.DataFrame, periods: Sequence[int]) -> tuple[pl.DataFrame, str]:
    """The rows at these periods and at each exposure's latest, and a sentence if any period is left out."""
    if len(periods) == len(results.periods):
        return frame, ""
    is_chosen = pl.col("period_id").is_in(periods)
    frame = pl.concat([frame.filter(is_chosen), results.latest(frame.filter(~is_chosen))])
    count = frame["period_id"].n_unique()
    return (
        frame,
        f"Shows {count} of the {len(results.periods)} periods: the latest, and a spread of the rest.",
    )


def status_text() -> pl.Expr:
    """The `status` in a reader's words."""
    return pl.col("status").replace(FAULTS)


def ratio_tooltips(*columns: tuple[str, str]) -> list[alt.Tooltip]:
    """Tooltips for numbers, each given as a column and its title."""
    return [alt.Tooltip(f"{column}:Q", title=title, format=".3~r") for column, title in columns]
