"""The learned bias at chosen periods, against the truth or against the negative controls' own estimates."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import exp, lgamma, pi, sqrt
from statistics import NormalDist

import numpy as np
import polars as pl

from surveillance_platform.report.figures.layout import LABELLED, PERIOD_LABEL, page_of, ratio_tooltips
from surveillance_platform.report.parts import Figure
from surveillance_platform.report.period_text import spaced
from surveillance_platform.report.results import BIAS_DRAWS_DRAWN, FAULTS, Results
from surveillance_platform.report.theme import GREY, INK, PALE, dotted_if_faulty, in_order, null_line
from surveillance_platform.report.vega import ROWS, alt, cached_chart
from surveillance_platform.tables.inputs import CONTROL

_PANEL_KEY = ["period_id", "database_id", "exposure_id"]
# In units of tau: fine near the centre, and far enough out for the heaviest tails.
_GRID = np.sinh(np.linspace(-6, 6, 241))


@dataclass(frozen=True)
class BiasDistribution:
    """Draws of one exposure's bias parameters at one period. The last two are NaN outside `mixture`."""

    family: str
    degrees_of_freedom: int
    mu: np.ndarray
    tau: np.ndarray
    wild_share: np.ndarray
    wild_ratio: np.ndarray

    def density(self, bias: np.ndarray) -> np.ndarray:
        """Each draw's density, averaged. It uses the draws' dtype: float32 is enough for a figure."""
        score = (bias.astype(self.mu.dtype)[:, None] - self.mu) / self.tau
        if self.family == "student_t":
            df = self.degrees_of_freedom
            height = exp(lgamma((df + 1) / 2) - lgamma(df / 2)) / sqrt(df * pi)
            standard = height * (1 + score**2 / df) ** (-(df + 1) / 2)
        elif self.family == "mixture":
            wild = normal_density(score / self.wild_ratio) / self.wild_ratio
            standard = (1 - self.wild_share) * normal_density(score) + self.wild_share * wild
        else:
            standard = normal_density(score)
        return (standard @ (1 / self.tau)).astype(float) / len(self.tau)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at these normal scores, by integrating the density."""
        bias = self.mu.mean() + np.hypot(np.median(self.tau), self.mu.std()) * _GRID
        mass = self.density(bias) * np.gradient(bias)
        below = mass.cumsum() - mass / 2
        # What lies beyond the grid is split between its two ends.
        below = below / mass.sum() if mass.sum() > 0.9999 else below + (1 - mass.sum()) / 2
        return np.interp(scores, [*map(NormalDist().inv_cdf, below.clip(1e-12, 1 - 1e-12).tolist())], bias)

    def ends(self) -> np.ndarray:
        """The range to plot: nearly all the mass, but not so much of a heavy tail as to hide the centre."""
        low, left, right, high = self.quantiles(np.array([-3.3, -1, 1, 3.3]))
        return np.array([max(low, left - 2 * (right - left)), min(high, right + 2 * (right - left))])


def normal_density(score: np.ndarray) -> np.ndarray:
    # Far tails are cut off before they underflow, which is slow.
    return np.exp(-np.minimum(score**2, 120) / 2) / sqrt(2 * pi)


def bias_distributions(results: Results, periods: Collection[int]) -> Iterator[tuple[dict, BiasDistribution]]:
    """Each panel's `bias_posterior` at these periods and at its last, with its distribution."""
    columns = ["mu", "tau", "wild_share", "wild_ratio"]
    places = pl.int_range(pl.len())
    thinned = pl.col(columns).filter(places % (pl.len() // BIAS_DRAWS_DRAWN).clip(1) == 0)
    draws = results["bias_draws"].group_by(_PANEL_KEY).agg(thinned)
    period = pl.col("period_id")
    is_wanted = period.is_in(list(periods)) | (period == period.max().over("panel"))
    rows = (
        results.in_panels(results["bias_posterior"])
        .filter(is_wanted)
        .join(draws, on=_PANEL_KEY, nulls_equal=True)
    )
    for row in rows.sort("panel_order", "period_id").iter_rows(named=True):
        arrays = (np.array(row.pop(column), dtype=np.float32) for column in columns)
        yield row, BiasDistribution(row["family"], results.settings.priors.bias_df, *arrays)


_PANELS_IN_A_VIEW = 6
_POINTS = 101
_LOOKS_ALONE = 12


def bias_density(results: Results, looks: Sequence[int] | None = None) -> Figure:
    """The first view overlays the periods `looks`, and each further view has a single period.

    By default the first view has four evenly spaced periods, and each exposure's last.
    """
    periods = sorted({*results["bias_posterior"]["period_id"]} & {*results.detailed_periods})
    is_last = (pl.col("period_id") == pl.col("period_id").max().over("panel")) & (looks is None)
    looks = spaced(periods, 4) if looks is None else looks
    curves = _curves(results, {*looks, *spaced(periods, _LOOKS_ALONE)})
    views = [curves.filter(pl.col("period_id").is_in(looks) | is_last).with_columns(looks=pl.lit(""))]
    if len(periods) > 1:
        chosen = (results.when(each, bare=True) for each in views[0]["period_id"].unique().sort())
        # The plural, even for one period, keeps this view apart from those below.
        views[0] = views[0].with_columns(looks=pl.lit(f"Periods {', '.join(chosen)}"))
        alone = curves.with_columns(looks=pl.format("Period {}", results.dated(bare=True)))
        views.append(alone.sort("period_id", descending=True, maintain_order=True))
    place = pl.col("panel_order").cast(pl.Int64)
    curves = pl.concat(views).with_columns(
        page=page_of(place - 1, place.max(), _PANELS_IN_A_VIEW, "Panels"),
        is_last=pl.col("period_id") == pl.col("period_id").max().over("looks", "panel"),
    )
    has_truth = len(results["true_bias"]) > 0
    last = curves.filter("is_last").drop("status")
    against = _truth(results, last) if has_truth else _controls(results, last)
    shown = ["looks", "page", "panel", "panel_order", "period_id", "status", "is_last", "bias", "density"]
    notes = [
        "Shaded: the true bias density."
        if has_truth
        else "Below the axis: each negative control's own estimate and 95% interval at the last period "
        "shown, most precise first."
    ]
    if faults := sorted(set(curves["status"]) - {"ok"}):
        notes.append(f"Dotted: {' or '.join(faults).lower()}.")
    return Figure(
        "bias_density",
        "Bias learned from the negative controls",
        "Each curve is the bias density, averaged over the posterior at that period. A curve to the right of "
        "the dashed line means that the design overstates risk; a wide one, that no estimate can be precise."
        + (
            ""
            if has_truth
            else " The controls scatter more widely than the curve, as each also has sampling error. "
            "A triangle is an estimate off the scale, as with no events."
        ),
        lambda: _chart(has_truth, min(2, max(1, curves["panel"].n_unique()))),
        [curves.select(shown), against],
        {"looks": "Periods", "page": "Exposures"},
        "\n".join(notes),
        {"labels": results.dates},
    )


def _curves(results: Results, periods: set[int]) -> pl.DataFrame:
    """One row for each panel and period. A panel's curves share one grid."""
    rows = []
    for _, group in groupby(bias_distributions(results, periods), key=lambda each: each[0]["panel"]):
        looks = list(group)
        ends = np.array([distribution.ends() for _, distribution in looks])
        grid = np.linspace(min(ends.min(), -0.1), max(ends.max(), 0.1), _POINTS)
        rows += [
            row | {"bias": grid.round(4).tolist(), "density": distribution.density(grid).round(4).tolist()}
            for row, distribution in looks
        ]
    schema = {"period_id": pl.Int64, "database_id": pl.String, "exposure_id": pl.String, "panel": pl.String}
    schema |= {"panel_order": pl.Int64, "status": pl.String}
    frame = pl.DataFrame(rows, schema | dict.fromkeys(("bias", "density"), pl.List(pl.Float64)))
    return frame.with_columns(pl.col("status").replace(FAULTS))


def _truth(results: Results, last: pl.DataFrame) -> pl.DataFrame:
    rows = last.join(results["true_bias"].filter(pl.col("tau") > 0), on="exposure_id", maintain_order="left")
    scores = np.linspace(-3.3, 3.3, _POINTS)
    mu, tau = (rows[name].to_numpy()[:, None] for name in ("mu", "tau"))
    return rows.select("looks", "page", "panel", "panel_order").with_columns(
        is_truth=True,
        bias=pl.Series((mu + tau * scores).round(4).tolist(), dtype=pl.List(pl.Float64)),
        density=pl.Series((normal_density(scores) / tau).round(4).tolist(), dtype=pl.List(pl.Float64)),
    )


def _controls(results: Results, last: pl.DataFrame) -> pl.DataFrame:
    """Each control's estimate, stacked under the axis and held within the panel."""
    controls = results["monitored_set"].filter(role=CONTROL, included=True).select(*_PANEL_KEY, "outcome_id")
    estimates = results.estimates_for(controls)
    panels = last.with_columns(
        left=pl.col("bias").list.first(), right=pl.col("bias").list.last(), peak=pl.col("density").list.max()
    ).drop("bias", "density")
    rows = results.named(panels.join(estimates, on=_PANEL_KEY, nulls_equal=True))
    view = ["looks", "panel"]
    estimate = pl.col("log_rr").fill_null(
        pl.when(pl.col("log_rr_lower").is_null()).then(-np.inf).otherwise(np.inf)
    )
    return (
        rows.sort("panel_order", "looks", "se_log_rr", "log_rr_upper", "outcome_order", nulls_last=True)
        # Widen the axis to include any outlier that is measured precisely.
        .with_columns(sound=pl.when(pl.col("se_log_rr") < 0.5).then("log_rr"))
        .with_columns(
            left=pl.min_horizontal("left", pl.col("sound").min().over(view) - 0.1),
            right=pl.max_horizontal("right", pl.col("sound").max().over(view) + 0.1),
        )
        .select(
            "looks",
            "page",
            "panel",
            "panel_order",
            control="outcome",
            rate_ratio=pl.col("log_rr").exp(),
            estimate=estimate.clip("left", "right"),
            lower=pl.col("log_rr_lower").fill_null(-np.inf).clip("left", "right"),
            upper=pl.col("log_rr_upper").fill_null(np.inf).clip("left", "right"),
            depth=-pl.col("peak") * (0.08 + 0.75 * (pl.int_range(pl.len()) / pl.len()).over(view)),
            shape=pl.when(estimate < pl.col("left"))
            .then(pl.lit("triangle-left"))
            .when(estimate > pl.col("right"))
            .then(pl.lit("triangle-right"))
            .otherwise(pl.lit("circle")),
        )
        .with_columns(pl.col(pl.Float64).round(4))
    )


@cached_chart
def _chart(has_truth: bool, columns: int) -> alt.FacetChart:
    def x(column: str) -> alt.X:
        scale = alt.Scale(nice=False, padding=6)
        return alt.X(f"{column}:Q", title="Bias (log rate ratio)", scale=scale, axis=alt.Axis(tickCount=6))

    def y(column: str) -> alt.Y:
        above_zero = alt.Axis(labelExpr="datum.value < 0 ? '' : datum.label", tickCount=5, ticks=has_truth)
        return alt.Y(
            f"{column}:Q",
            title="Density",
            axis=above_zero,
            scale=alt.Scale(nice=False, padding=0 if has_truth else 6),
        )

    shades = alt.Scale(scheme=alt.SchemeParams("plasma", extent=[1.05, -0.1]))
    curves = (
        alt.Chart()
        .transform_filter("isValid(datum.period_id)")
        .transform_calculate(period=PERIOD_LABEL)
        .mark_line(interpolate="monotone")
        .encode(
            x("bias"),
            y("density"),
            color=alt.Color(
                "period_id:O",
                title="Period",
                scale=shades,
                legend=alt.Legend(titleOrient="left", labelExpr=LABELLED),
            ),
            strokeWidth=alt.StrokeWidthValue(1.4, {"test": "datum.is_last", "value": 2.5}),
            strokeDash=dotted_if_faulty(),
            tooltip=[alt.Tooltip("period:N", title="Period"), alt.Tooltip("status:N", title="Status")],
        )
    )
    if has_truth:
        truth = alt.Chart().transform_filter("datum.is_truth")
        layers = [
            truth.mark_area(color=PALE, line={"color": INK, "strokeWidth": 1}).encode(
                x("bias"), y("density").stack(None)
            )
        ]
    else:
        controls = alt.Chart().transform_filter("isValid(datum.control)")
        tooltip = [alt.Tooltip("control:N", title="Control"), *ratio_tooltips(("rate_ratio", "Rate ratio"))]
        layers = [
            null_line("y").mark_rule(color=GREY),
            controls.mark_rule(color="#BBBBBB").encode(x("lower"), y("depth"), x2="upper:Q"),
            controls.mark_point(color=INK, filled=True, opacity=0.9).encode(
                x("estimate"),
                y("depth"),
                shape=alt.Shape("shape:N", scale=None),
                size=alt.SizeValue(45, {"test": "datum.shape == 'circle'", "value": 16}),
                tooltip=tooltip,
            ),
        ]
    panel = alt.layer(*layers, null_line("x"), curves, data=ROWS)
    return (
        panel.properties(width=360, height=170 if has_truth else 230)
        .facet(alt.Facet("panel:N", title=None, sort=in_order("panel_order")), columns=columns)
        .resolve_scale(x="independent", y="independent")
        # Vega-Lite miswires shared scales when a layer of a facet flattens, so it is done before the facet.
        .transform_calculate(bias="datum.bias || [0]", density="datum.density || [0]")
        .transform_flatten(["bias", "density"])
    )
