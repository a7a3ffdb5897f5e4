"""One period's results as Markdown with an inline picture, for the metadata of two assets.

They are plain SVG, since starting the JavaScript that draws the report's figures would take over a second.
"""

from base64 import b64encode
from collections.abc import Mapping
from html import escape
from math import ceil, floor

import numpy as np
import polars as pl
import vl_convert

from surveillance_platform.report.figures.bias_density import bias_distributions
from surveillance_platform.report.figures.heatmap import SHADES, SIGNS
from surveillance_platform.report.number_text import Precision, probability
from surveillance_platform.report.results import FAULTS, Results
from surveillance_platform.report.theme import BLUE, CONFIG, GREY, INK, PALE
from surveillance_platform.study import Settings

_MOST_OUTCOMES, _MOST_EXPOSURES = 25, 12
_LEFT, _RIGHT = 250, 730


def heatmap_preview(tables: Mapping[str, pl.DataFrame], settings: Settings) -> str | None:
    """A heatmap of Pr(theta > 0) at the last period of `probability_heatmap`, or None if it is empty."""
    results, period = Results(tables, settings), pl.col("period_id")
    cells = results["probability_heatmap"].filter(period == period.max(), model="pairwise")
    if cells.is_empty():
        return None
    value = pl.when(pl.col("status") != "no_data").then("prob_theta_positive")
    cells = results.named(cells).with_columns(value=value)
    count, when = len(cells), results.when(cells["period_id"][0])
    exposures = _strongest(cells, "exposure", _MOST_EXPOSURES)
    cells = cells.filter(pl.col("exposure").is_in(exposures))
    outcomes = _strongest(cells, "outcome", _MOST_OUTCOMES)
    cells = cells.filter(pl.col("outcome").is_in(outcomes))

    top, step = 60 + min(105, 4 * max(map(len, exposures))), min(70, (_RIGHT - _LEFT - 50) // len(exposures))
    marks = [_text(_LEFT - 6, top + 21 * row + 15, _short(name), "end") for row, name in enumerate(outcomes)]
    for column, name in enumerate(exposures):
        turn = f"translate({_LEFT + step * (column + 0.4)} {top - 5}) rotate(-45)"
        marks.append(f'<g transform="{turn}">{_text(0, 0, _short(name, 24), "start")}</g>')
    for exposure, outcome, chance, status in cells["exposure", "outcome", "value", "status"].rows():
        x, y = _LEFT + step * exposures.index(exposure), top + 21 * outcomes.index(outcome)
        marks.append(f'<rect x="{x}" y="{y}" width="{step - 1}" height="20" fill="{_shade(chance)}"/>')
        marks.append(_text(x + step / 2, y + 14, _number(chance) + SIGNS.get(status, "")))
    notes = [f"{sign} {FAULTS[status]}." for status, sign in SIGNS.items() if status in cells["status"]]
    notes += [f"Shows {len(cells):,} of {count:,} pairs, with the strongest."] if len(cells) < count else []
    title = f"Pr(θ > 0) at {when}: evidence of raised risk, corrected for bias"
    return _markdown("heatmap_theta", title, ["Pairwise model.", *notes], marks, top + 21 * len(outcomes))


def bias_preview(tables: Mapping[str, pl.DataFrame], settings: Settings) -> str | None:
    """Each exposure's last bias density, from `bias_posterior`, `bias_draws` and the names."""
    results = Results(tables, settings)
    panels = results.latest_bias
    first = panels["exposure_id"].head(_MOST_EXPOSURES)
    draws = results["bias_draws"].filter(pl.col("exposure_id").is_in(first.implode()))
    shown = list(bias_distributions(Results({**tables, "bias_draws": draws}, settings), ()))[:_MOST_EXPOSURES]
    if not shown:
        return None
    ends = np.array([distribution.ends() for _, distribution in shown])
    low, high = min(ends.min(), -0.1), max(ends.max(), 0.1)
    bias, bottom = np.linspace(low, high, 241), 55 + 44 * len(shown)

    def x(at: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (at - low) / (high - low)

    marks = []
    for place, (row, distribution) in enumerate(shown, start=1):
        base, density = 55 + 44 * place, distribution.density(bias)
        heights = 38 * density / max(density.max(), 1e-30)
        points = " ".join(
            f"{x(at):.1f},{base - height:.1f}" for at, height in zip(bias, heights, strict=True)
        )
        dashes = "none" if row["status"] == "ok" else "2 3"
        style = f'fill="{PALE}" stroke="{BLUE}" stroke-width="1.5" stroke-dasharray="{dashes}"'
        marks.append(f'<polyline points="{_LEFT},{base} {points} {_RIGHT},{base}" {style}/>')
        marks.append(_text(_LEFT - 6, base - 16, _short(row["panel"]), "end"))
        marks.append(_text(_LEFT - 6, base - 3, FAULTS.get(row["status"], ""), "end"))
    marks.append(f'<path d="M{x(0):.1f} 55V{bottom}" stroke="{GREY}" stroke-dasharray="4 3"/>')
    step = float(f"{(high - low) / 6:.1g}")
    ticks = (step * multiple for multiple in range(ceil(low / step), floor(high / step) + 1))
    marks += [_text(x(tick), bottom + 15, f"{tick:.6g}") for tick in ticks]
    marks.append(_text((_LEFT + _RIGHT) / 2, bottom + 32, "Bias (log rate ratio)"))
    notes = ["Each density is scaled to its peak. Dashed: no bias."]
    notes += [f"Shows the first {len(shown)} of {len(panels):,}."] if len(shown) < len(panels) else []
    return _markdown("bias_density", "Bias learned from the negative controls", notes, marks, bottom + 32)


def _strongest(cells: pl.DataFrame, kind: str, most: int) -> list[str]:
    """The exposures or outcomes with the highest probabilities, in the order of their names."""
    highest = cells.group_by(kind, order=f"{kind}_order").agg(pl.col("value").max().fill_null(-1))
    return highest.sort(-pl.col("value"), "order").head(most).sort("order")[kind].to_list()


def _shade(chance: float | None) -> str:
    if chance is None:
        return "#D9D9D9"
    channels = zip(*(bytes.fromhex(colour[1:]) for colour in SHADES.values()), strict=True)
    return "#" + bytes(round(np.interp(chance, list(SHADES), channel)) for channel in channels).hex()


def _number(chance: float | None) -> str:
    """As short as in the report's heatmap: `.50` or `>.99`."""
    text = "" if chance is None else probability(chance, Precision(".2f", 0.01, 0.99))
    return text.replace("0.", ".").replace(" ", "")


def _short(name: str, most: int = 40) -> str:
    """Cut the middle out of a long name, since such names often differ only at their ends."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-most // 2 + 1 :]}"


def _text(x: float, y: float, text: str, anchor: str = "middle", style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {style}>{escape(text)}</text>'


def _markdown(name: str, title: str, notes: list[str], marks: list[str], height: int) -> str:
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_RIGHT + 30}" height="{height + 10}" '
        f'font-family="{CONFIG["font"]}" font-size="11" fill="{INK}">'
        '<rect width="100%" height="100%" fill="white"/>'
        + _text(10, 22, title, "start", 'font-size="14" font-weight="bold"')
        + _text(10, 40, " ".join(notes), "start", 'font-size="12"')
        + f"{''.join(marks)}</svg>"
    )
    # Names appear only inside the picture, where they cannot be read as Markdown.
    return f"![{name}](data:image/png;base64,{b64encode(vl_convert.svg_to_png(svg)).decode()})"
