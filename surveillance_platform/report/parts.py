"""What a report is made of: sections, which hold figures and tables. Every string in them is plain text."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from surveillance_platform.report.theme import CONFIG
from surveillance_platform.report.vega import ChartSpec

MOST_ROWS = 2_000
"""The limit on a table that can grow without bound, such as the decisions or the input's problems."""


@dataclass(frozen=True)
class Figure:
    """An Altair chart, with the rows that it draws.

    `selectors` maps columns of the first frame in `data` to their labels. The chart shows one choice of
    them at a time, in the frame's order. A later frame that lacks such a column is not filtered by it.
    `note` is drawn under the title, so it stays with an exported figure; `caption` is for the page.
    `chart` is called only if the figure is drawn. Its expressions can name any of `values`.
    """

    name: str
    title: str
    caption: str
    chart: Callable[[], ChartSpec]
    data: Sequence[pl.DataFrame]
    selectors: Mapping[str, str] = field(default_factory=dict)
    note: str = ""
    values: Mapping[str, object] = field(default_factory=dict)

    def choices(self) -> list[dict[str, str]]:
        """Every choice of the selectors that has rows."""
        if not self.selectors:
            return [{}]
        return self.data[0].select(list(self.selectors)).unique(maintain_order=True).to_dicts()

    def template(self) -> dict[str, Any]:
        """The Vega-Lite specification, without its rows."""
        title = {"text": self.title, "subtitle": self.note.splitlines()}
        params = [{"name": name, "value": value} for name, value in self.values.items()]
        return self.chart() | {"title": title, "config": CONFIG, "params": params}

    def spec(self, choice: Mapping[str, str] | None = None) -> dict[str, Any]:
        """A whole Vega-Lite specification, for one of `choices`; by default the first."""
        choice = choice or self.choices()[0]
        rows = []
        for frame in self.data:
            kept = [pl.col(column) == value for column, value in choice.items() if column in frame]
            rows += frame.filter(True, *kept).fill_nan(None).to_dicts()
        spec = self.template()
        if labels := [value for value in choice.values() if value]:
            line = " · ".join(labels)
            spec["title"]["text"] = [self.title, *(labels if len(line) > 90 else [line])]
        return spec | {"datasets": spec.get("datasets", {}) | {"rows": rows}}


@dataclass(frozen=True)
class TextTable:
    """A table of text, headed by its frame's column names. A line break in a cell starts its small print.

    A `folded` table opens with a click. One that `is_plain` is for the committee, and turns into cards on a
    phone. `anchors` are the link targets of the rows' outcomes. `cut_from` is the number of rows before any
    were left out, and the name of the stored table that has them all.
    """

    title: str
    rows: pl.DataFrame
    caption: str = ""
    folded: bool = False
    is_plain: bool = False
    anchors: Sequence[str | None] = ()
    cut_from: tuple[int, str] = (0, "")

    @property
    def left_out(self) -> str:
        count, table = self.cut_from
        return (
            f"Shows {len(self.rows):,} of {count:,}; the table {table} has all."
            if count > len(self.rows)
            else ""
        )

    @property
    def filled_columns(self) -> list[str]:
        """The columns that have something in them."""
        return [column.name for column in self.rows if (column.cast(pl.String).fill_null("") != "").any()]


@dataclass(frozen=True)
class Brief:
    """One signal's page. A fact is a heading, a value and small print. `choice` picks the figures' view."""

    anchor: str
    title: str
    standing: str
    facts: Sequence[tuple[str, str, str]]
    paragraphs: Sequence[str]
    figures: Sequence[Figure]
    choice: Mapping[str, str]
    review: Sequence[tuple[str, str]]
    tables: Sequence[TextTable] = ()
    follow_up: "Section | None" = None


@dataclass(frozen=True)
class Section:
    """A heading, a few paragraphs, and then figures, tables and briefs. Those with no rows are left out."""

    title: str
    paragraphs: Sequence[str] = ()
    items: Sequence[Figure | TextTable | Brief] = ()

    @property
    def figures(self) -> list[Figure]:
        parts: list[Figure | TextTable | Brief] = []
        for item in self.shown:
            if isinstance(item, Brief):
                parts += [*item.figures, *(item.follow_up.items if item.follow_up else ())]
            else:
                parts.append(item)
        return list({part.name: part for part in parts if isinstance(part, Figure)}.values())

    @property
    def shown(self) -> list[Figure | TextTable | Brief]:
        return [
            item
            for item in self.items
            if isinstance(item, Brief) or len(item.data[0] if isinstance(item, Figure) else item.rows)
        ]
