"""How numbers and lists are written, in the report, in messages and on the terminal alike."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl


def counted(count: int, noun: str) -> str:
    """`1 pair`, `1,200 pairs`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 5, separator: str = "; ", count: int | None = None) -> str:
    """The first `most` names, and how many more. If `count` gives the total, `most + 1` names are enough."""
    names = list(names)
    more = (len(names) if count is None else count) - most
    return separator.join([*names[:most], f"and {more:,} more"] if more > 1 else names)


def listed_rows(rows: pl.DataFrame, name: Callable[[dict[str, Any]], str], most: int = 5) -> str:
    return listed(map(name, rows.head(most + 1).to_dicts()), most, count=len(rows))


def ratio(value: float) -> str:
    """A rate ratio to two decimals, or to as many as a large or small one needs. `overview` does the same."""
    if 0.1 <= value < 1e5:
        return f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"
    return f"{value:.2g}".replace("inf", "∞")


def ratio_from_log(log_ratio: float) -> str:
    return ratio(math.exp(min(log_ratio, 700)))


def amount(value: float) -> str:
    """An estimated number of cases: a whole number from 10 up, and two significant digits below that."""
    return (f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}").replace("-", "\N{MINUS SIGN}")


@dataclass(frozen=True)
class Interval:
    """An estimate and the ends of its interval, each as text. It prints as `5.81 (3.10 to 9.87)`."""

    point: str
    lower: str
    upper: str

    @classmethod
    def of_posterior(cls, row: Mapping[str, Any], name: str, write: Callable[[float], str]) -> "Interval":
        """From the columns `NAME_median`, `NAME_lower` and `NAME_upper`."""
        return cls(*(write(row[f"{name}_{end}"]) for end in ("median", "lower", "upper")))

    @property
    def range(self) -> str:
        return f"{self.lower} to {self.upper}"

    @property
    def compact(self) -> str:
        """`5.81 (3.10-9.87)`, as in `overview`, for a table that must fit a narrow terminal."""
        return f"{self.point} ({self.lower}-{self.upper})"

    def __str__(self) -> str:
        return f"{self.point} ({self.range})"


class Precision(NamedTuple):
    """A format for a probability, and the limits beyond which only a bound is printed."""

    format: str
    lowest: float
    highest: float


POSTERIOR = Precision(".3f", 0.001, 0.999)  # sampling cannot show that a probability is 0 or 1
P_VALUE = Precision(".2g", 0.0001, math.inf)  # a few dozen controls cannot support a smaller one


def probability(value: float, precision: Precision, name: str = "") -> str:
    """`0.500` or `> 0.999`; or, with a name, `p = 0.03` or `p < 0.0001`."""
    if value < precision.lowest:
        text = f"< {precision.lowest:g}"
    elif value > precision.highest:
        text = f"> {precision.highest:g}"
    else:
        text = f"{'= ' if name else ''}{value:{precision.format}}"
    return f"{name} {text}".lstrip()


def count_texts(row: Mapping[str, Any]) -> tuple[str, str]:
    """The observed count (`42`, or `1 to 4` if masked) and `7.0 expected`. Each is blank if not known."""
    least, most, expected = row["observed"], row["observed_max"], row["expected"]
    if least is None:
        return "", ""
    return (
        f"{least:,.10g}" + ("" if most is None else f" to {most:,.10g}"),
        "" if expected is None else f"{expected:{',.1f' if expected >= 1 else '.2g'}} expected",
    )


def events_cell(row: Mapping[str, Any]) -> str:
    return "\n".join(filter(None, count_texts(row)))
