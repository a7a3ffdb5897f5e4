"""What the calibrated test has learned: which exposures are related, and which outcomes they share."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from scipy.linalg import polar, qr

from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.results import Results
from surveillance_platform.report.theme import BLUE, INK, SHORTENED, in_order
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables import PAIR

_MOST_EXPOSURES, _MOST_OUTCOMES = 30, 40
_LEAST_EIGENVALUE, _LEAST_LOADING = 1.5, 0.5  # both are met by two exposures with a relatedness over a half
_COUPLE = ["exposure_id", "other_exposure_id"]
_SELECTORS = {"view": "Analysis"}


def structure_figures(results: Results) -> list[Figure]:
    """Both are of the whole study, since a pair leans on others that an excerpt may not show."""
    related = results["related_exposures"].sort("period_id")
    related = related.unique(_COUPLE, keep="last")
    pairs = results.whole.analysed.drop_nulls("support").select(
        *("outcome_id", "support", "rate_ratio"),
        exposure_id="comparison_id",
        view=pl.col("analysis").fill_null(""),
        signals=pl.col("first_period_id").is_not_null(),
    )
    views = [_view(results, rows, related) for rows in pairs.sort("view").partition_by("view")]
    if not views:
        return []
    couples, cells = (pl.concat(frames) for frames in zip(*views, strict=True))
    notes = [
        f"\nShows the {most} {kind}s that share most."
        if pairs.select(pl.col(f"{kind}_id").n_unique().over("view").max()).item() > most
        else ""
        for kind, most in (("exposure", _MOST_EXPOSURES), ("outcome", _MOST_OUTCOMES))
    ]
    return [
        Figure(
            "related_exposures",
            "Which exposures share their effects",
            "The probability that two exposures raise the same outcomes, beyond the bias that they share. It "
            "starts from their classes, where those are given, and is then learned from the data. Each dark "
            "block is a latent factor: exposures that lend each other alpha. With no such block, "
            "each pair stands on its own data.",
            lambda: _chart("other", "relatedness", "Relatedness"),
            [couples],
            _SELECTORS,
            f"In order of their factors.{notes[0]}",
        ),
        Figure(
            "shared_effects",
            "The effects that related exposures predict",
            "The chance that a pair has an effect, judged from the other exposures alone. Where they say "
            "nothing it is about 0.1. The higher it is, the more alpha the pair gets.",
            lambda: _chart("outcome", "support", "Chance of an effect"),
            [cells],
            _SELECTORS,
            f"In order of their factors. A dot marks a pair that has signalled.{''.join(notes)}",
        ),
    ]


def factors_of(relatedness: Floats) -> tuple[Integers, Floats]:
    """Each exposure's factor, the largest first, and its loading. One with none gets a number after theirs.

    The leading eigenvectors are turned so that each picks out one group (Damle, Minden and Ying, 2019).
    """
    values, vectors = np.linalg.eigh(relatedness + np.eye(len(relatedness)))
    if not (rank := int((values > _LEAST_EIGENVALUE).sum())):
        return np.zeros(len(values), np.int64), relatedness.max(axis=1)
    vectors, values = vectors[:, -rank:], values[-rank:]
    turn, _ = polar(vectors[qr(vectors.T, pivoting=True)[2][:rank]].T)
    loadings = vectors * np.sqrt(values) @ turn
    loadings = loadings[:, np.argsort(-(loadings**2).sum(axis=0).round(6), kind="stable")]
    highest = loadings.max(axis=1)
    return np.where(highest > _LEAST_LOADING, loadings.argmax(axis=1), rank), highest


def _view(results: Results, pairs: pl.DataFrame, related: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One analysis' rows of both figures."""
    ids = pairs["exposure_id"].unique().sort()
    related = related.filter(pl.col(name).is_in(ids.implode()) for name in _COUPLE)
    matrix = np.zeros((len(ids), len(ids)))
    places = tuple(ids.search_sorted(related[name]).to_numpy() for name in _COUPLE)
    matrix[places] = related["relatedness"]
    factors, loadings = factors_of(matrix)
    exposures = (
        results.named(ids.to_frame().with_columns(factor=factors, loading=loadings.round(3)))
        .sort("factor", -pl.col("loading"), "exposure_order")
        .head(_MOST_EXPOSURES)
        .select("exposure_id", "exposure", "factor", x_order=pl.int_range(pl.len()))
    )
    others = exposures.select(other_exposure_id="exposure_id", other="exposure", y_order="x_order")
    couples = related.join(exposures, on="exposure_id").join(others, on="other_exposure_id")
    cells = pairs.join(exposures, on="exposure_id")
    outcomes = (
        results.named(cells.group_by("outcome_id", "factor").agg(pl.col("support").mean().round(3)))
        .sort(-pl.col("support"), "outcome_order", "factor")
        .unique("outcome_id", keep="first", maintain_order=True)
        .head(_MOST_OUTCOMES)
        .sort(pl.col("support") < 0.25, "factor", maintain_order=True)
        .select("outcome_id", "outcome", y_order=pl.int_range(pl.len()))
    )
    shown = pl.col("exposure", "x_order", "y_order")
    return (
        couples.sort("x_order", "y_order").select(
            shown, "other", pl.col("relatedness", "bias_correlation").round(3), view=pl.lit(pairs["view"][0])
        ),
        cells.join(outcomes, on="outcome_id")
        .sort(PAIR)
        .select(shown, "outcome", "view", "signals", pl.col("support", "rate_ratio").round(3)),
    )


@cached_chart
def _chart(rows: str, value: str, title: str) -> alt.TopLevelMixin:
    axis: dict[str, Any] = {"ticks": False, "domain": False, "labelPadding": 6, "labelExpr": SHORTENED}
    more = ("bias_correlation", "Correlation of bias") if rows == "other" else ("rate_ratio", "Rate ratio")
    cells = alt.Chart().encode(
        x=alt.X("exposure:N", title=None, sort=in_order("x_order")).axis(
            **axis, orient="top", labelAngle=-90
        ),
        y=alt.Y(f"{rows}:N", title=None, sort=in_order("y_order")).axis(**axis),
        tooltip=[
            alt.Tooltip("exposure:N", title="Exposure"),
            alt.Tooltip(f"{rows}:N", title=rows.capitalize()),
            alt.Tooltip(f"{value}:Q", title=title, format=".2f"),
            alt.Tooltip(f"{more[0]}:Q", title=more[1], format=".2f"),
        ],
    )
    colour = alt.Color(f"{value}:Q", title=title).scale(domain=[0, 1], range=["#F2F2F2", BLUE])
    layers = [
        cells.mark_rect(stroke="white").encode(colour.legend(gradientLength=160, gradientThickness=10)),
        cells.transform_filter("datum.signals").mark_circle(
            color=INK, stroke="white", strokeWidth=1, size=45, opacity=1
        ),
    ]
    return alt.layer(*layers, data=ROWS).properties(width=alt.Step(22), height=alt.Step(19))
