"""One pair's plan, as numbers and in the words that the terminal and the page share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from surveillance_platform.planning.design import MOST_RATIO, Design
from surveillance_platform.planning.power import (
    UNLIMITED,
    detectable_ratio,
    power_by_look,
    power_table,
    size_needed,
)
from surveillance_platform.planning.projection import Pair
from surveillance_platform.report.number_text import amount, counted, ratio


def describe_test(alpha: float, design: Design) -> list[str]:
    """The study's rule. Any of its designs has that, but for its share of `alpha`."""
    signal = design.signal
    test = "MaxSPRT, which ignores bias" if signal.test == "maxsprt" else "the calibrated test"
    looks = counted(signal.looks, "look") if signal.looks else "an open-ended plan"
    rule = f"The test is {test}, with a one-sided alpha of {alpha:g} over {looks}."
    rule += f" It tests for a rate ratio over {signal.min_rate_ratio:g}." if signal.min_rate_ratio > 1 else ""
    rule += f" A signal needs {signal.min_events} events." if signal.min_events > 1 else ""
    bias = "Each outcome's log rate ratio has a normal bias, with a mean of 0, that lasts through the study."
    return [rule, bias] if design.bias_sd else [rule]


def percent(power: float) -> str:
    return "> 99%" if power > 0.995 else f"{power:.1%}" if power < 0.1 else f"{power:.0%}"


@dataclass(frozen=True)
class PairPlan:
    """`rows` are of `power_table`. `detectable`, `least` and `needed` are for a power of `wanted`."""

    pair: Pair
    wanted: float
    rows: pl.DataFrame
    curve: pl.DataFrame  # the power by the last look, over a range of rate ratios
    detectable: float
    least: float  # what unlimited data would detect
    needed: dict[float, float]  # expected events, for each rate ratio

    @classmethod
    def of(cls, pair: Pair, rate_ratios: Sequence[float], wanted: float) -> Self:
        design, null = pair.design, pair.design.signal.min_rate_ratio
        detectable, least = (detectable_ratio(each, wanted) for each in (design, design.of_size(UNLIMITED)))
        highest = min(null * max(detectable / null, 1.02) ** 1.7, MOST_RATIO * null)
        ratios = np.geomspace(null, highest, 21)
        curve = pl.DataFrame({"rate_ratio": ratios, "power": [power_by_look(design, r)[-1] for r in ratios]})
        needed = {
            each: size_needed(design, each, wanted) if each > least else math.inf for each in rate_ratios
        }
        return cls(
            pair, wanted, power_table(design, sorted({null, *rate_ratios})), curve, detectable, least, needed
        )

    @property
    def title(self) -> str:
        return f"{self.pair.exposure}: {self.pair.outcome}"

    def overview(self) -> dict[str, str]:
        """The pair's row of the summary."""
        last = self.rows.filter(pl.col("look") == pl.col("look").max())
        null = self.pair.design.signal.min_rate_ratio
        return {
            "Pair": self.title,
            "Expected events": amount(last["expected"][0]),
            **{
                "False alarms" if each == null else f"Power at RR\N{NO-BREAK SPACE}{each:g}": percent(power)
                for each, power in last["rate_ratio", "power"].rows()
            },
            "Least rate ratio": _ratio(self.detectable),
            "With unlimited data": _ratio(self.least),
        }

    def labelled_rows(self) -> pl.DataFrame:
        """The pair's rows of `plan.csv`."""
        looks = self.pair.looks.with_row_index("look", 1).select(
            exposure=pl.lit(self.pair.exposure),
            outcome=pl.lit(self.pair.outcome),
            alpha=self.pair.design.signal.alpha,
            period=pl.col("label").cast(pl.String),
            doses="doses",
            look=pl.col("look").cast(pl.Int64),
        )
        return looks.join(self.rows, on="look", maintain_order="right")

    def facts(self) -> list[str]:
        design, signal, doses = self.pair.design, self.pair.design.signal, self.pair.looks["doses"][-1]
        size = f"{amount(design.expected[-1])} events are expected in {counted(len(design.expected), 'look')}"
        size += "" if doses is None else f", from {doses:,.0f} doses"
        if design.comparator_ratio is not None:
            size += f". The comparison's time over the time at risk is {design.comparator_ratio:.3g}"
        bias = (
            f"The bias has an SD of {design.bias_sd:g}" if design.bias_sd else "There is taken to be no bias"
        )
        if signal.test == "calibrated":
            bias += f", which the test learns from {counted(len(design.controls), 'negative control')}"
        detectable, least = _ratio(self.detectable), _ratio(self.least)
        facts = [
            f"{size}. {bias}.",
            f"The least rate ratio with {self.wanted:.0%} power is {detectable}. "
            f"With unlimited data it is {least}.",
        ]
        if self.pair.analyses > 1:
            facts.append(
                f"The pair's {self.pair.analyses} analyses share alpha, so this one is planned at "
                f"{signal.alpha:.3g}. That gives the least power, since their overlap is measured only once "
                "there are data."
            )
        return facts

    def by_ratio(self) -> pl.DataFrame:
        """A table of text, with a row for each rate ratio."""
        design, doses, lines = self.pair.design, self.pair.looks["doses"][-1], []
        for (each,), own in self.rows.group_by("rate_ratio", maintain_order=True):
            last, is_real = own.row(-1, named=True), each > design.signal.min_rate_ratio
            size, mean = self.needed[each] if is_real else None, last["mean_look_at_signal"]
            lines.append(
                {
                    "Rate ratio": f"{each:g}" + ("" if is_real else " (false alarm)"),
                    "Power": percent(last["power"]),
                    "Mean look of a signal": f"{mean:.1f}" if is_real and mean else "",
                    **{
                        f"{level:.0%} by": self._when(own, level) if is_real else ""
                        for level in (0.5, self.wanted)
                    },
                    "Expected events needed": _rounded(size, 1.0),
                    **(
                        {} if doses is None else {"Doses needed": _rounded(size, doses / design.expected[-1])}
                    ),
                }
            )
        return pl.DataFrame(lines)

    def by_look(self) -> pl.DataFrame:
        """A table of text, with each look's boundary and power."""
        ratios, looks = self.rows.partition_by("rate_ratio"), self.pair.looks
        boundary = "Critical value" if self.pair.design.signal.test == "maxsprt" else "Score to signal"
        columns: dict[str, tuple[pl.Series, Callable[[float], str]]] = {
            "Look": (ratios[0]["look"], str),
            "Period": (looks["label"], str),
            "Doses": (looks["doses"], "{:,.0f}".format),
            "Expected": (ratios[0]["expected"], lambda each: f"{each:,.1f}" if each >= 1 else amount(each)),
            "Events to signal": (ratios[0]["events_needed"], "{:,}".format),
            boundary: (ratios[0]["boundary"], lambda each: f"{each:.2f}" if each < math.inf else "none"),
            **{f"RR {own['rate_ratio'][0]:g}": (own["power"], percent) for own in ratios},
        }
        return pl.DataFrame(
            {
                heading: ["" if each is None else write(each) for each in values]
                for heading, (values, write) in columns.items()
                if values.count()
            }
        )

    def _when(self, rows: pl.DataFrame, power: float) -> str:
        if (reached := rows.filter(pl.col("power") >= power)).is_empty():
            return "not reached"
        look = reached["look"][0]
        label = self.pair.looks["label"][look - 1]
        named = f"period {label}" if str(label).isdecimal() else label
        return f"look {look}" + ("" if label in (None, str(look)) else f" ({named})")


def _ratio(value: float) -> str:
    return ratio(value) if value < math.inf else f"over {MOST_RATIO:,}"


def _rounded(size: float | None, unit: float) -> str:
    """A size needed, to two figures."""
    return "" if size is None else "never enough" if size == math.inf else amount(float(f"{size * unit:.2g}"))
