"""The pairs and periods that a report shows. They are chosen once, and only their numbers are read.

Counts, verdicts and cautions come from `Excerpt.whole`, and so hold for the whole study.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from surveillance_platform.analysis.decisions.findings import READS
from surveillance_platform.analysis.decisions.protocol import latest_tests
from surveillance_platform.analysis.decisions.signals import needs_quantiles
from surveillance_platform.report.answers import newly_raised
from surveillance_platform.report.results import Results
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.findings import CLOSING, RETURNED
from surveillance_platform.tables.inputs import CONTROL

MOST_PAIRS, MOST_LOOKS = 5_000, 50_000
"""The page's limits. A look is one pair at one period, and takes about 170 bytes of the page."""
MOST_BRIEFS = 300
_OF_EACH_KIND = 50


@dataclass(frozen=True)
class Excerpt(Results):
    """Results whose per-period tables hold only `pairs`. Labels and periods are those of `source`."""

    source: Results
    pairs: pl.DataFrame

    @property
    def whole(self) -> Results:
        return self.source

    @cached_property
    def findings(self) -> pl.DataFrame:
        return self.source.findings.join(self.pairs, on=PAIR, how="semi", maintain_order="left")

    @cached_property
    def analysed(self) -> pl.DataFrame:
        return self.source.analysed

    @cached_property
    def periods(self) -> list[int]:
        return self.source.periods

    @cached_property
    def latest_looks(self) -> pl.DataFrame:
        return self.source.latest_looks

    @cached_property
    def labels(self) -> dict[str, pl.DataFrame]:
        return self.source.labels

    @cached_property
    def databases(self) -> dict[str, str]:
        return self.source.databases


def most_pairs(results: Results) -> int:
    most = min(MOST_PAIRS, MOST_LOOKS // max(1, len(results.shown_periods)))
    return max(1, most * len(results.findings) // max(1, len(results.analysed)))


def most_pressing(results: Results, rows: pl.DataFrame, most: int) -> pl.DataFrame:
    """The `most` rows of these `findings` that a reader most needs, in their original order.

    The strongest few of each kind are taken first, then new and returned signals, and then the rest.
    """
    if len(rows) <= most:
        return rows
    marks = {
        "is_new": newly_raised(results),
        "is_doubted": rows.drop_nulls("doubt"),
        "is_open": results.under_review,
    }
    marked = rows.select(*PAIR, "finding", is_back=pl.col("review") == RETURNED).with_row_index()
    for name, pairs in marks.items():
        flags = pairs.select(*PAIR, pl.lit(True).alias(name))
        marked = marked.join(flags, on=PAIR, how="left", maintain_order="left")
    is_spare = pl.int_range(pl.len()).over("finding", "is_back", *marks) >= _OF_EACH_KIND
    is_known = ~(pl.col("is_new") | pl.col("is_back")).fill_null(False)
    return rows[marked.sort(is_spare, is_known, maintain_order=True)["index"].head(most).sort()]


def with_briefs(found: pl.DataFrame) -> pl.DataFrame:
    """The `findings` that get a brief. Those that a review has closed come last."""
    signals = found.drop_nulls("first_period_id")
    return signals.sort(pl.col("review").is_in(CLOSING), maintain_order=True).head(MOST_BRIEFS)


def excerpt(results: Results, found: pl.DataFrame | None = None, bias_looks: Collection[int] = ()) -> Excerpt:
    """Read what the figures need of the `found` pairs (default: the most pressing) and of the controls."""
    found = most_pressing(results, results.findings, most_pairs(results)) if found is None else found
    pairs = results.analyses_of(found)
    own = _looks(results.latest_by_pair, latest_tests(results["sequential_tests"]))
    latest = _looks(own.join(pairs, on=PAIR, how="semi"), pairs.join(results.latest_looks, on="exposure_id"))
    drawn = _looks(latest, at_periods(pairs, results.shown_periods))
    detailed = _looks(latest, at_periods(pairs, results.detailed_periods))
    signals = with_briefs(found)
    judged = _looks(drawn, signals.with_columns(period_id="first_period_id", exposure_id="comparison_id"))

    bias = results["bias_posterior"].filter(
        pl.col("period_id").is_in([*results.detailed_periods, *bias_looks])
    )
    panels = pl.concat(
        each.select("period_id", "exposure_id") for each in (bias, results.latest_bias, results.latest_looks)
    ).unique()
    controls = results["monitored_set"].filter(role=CONTROL).select(PAIR).unique()
    estimated = _looks(latest, controls.join(panels, on="exposure_id"))

    wanted = {
        **dict.fromkeys(
            ("factor_posterior", "pairwise_posterior", "sequential_tests", "pair_counts"), judged
        ),
        **dict.fromkeys(("monitored_set", "pair_estimates"), estimated),
        **dict.fromkeys(("rank_sensitivity", "database_effects"), latest),
        "effect_quantiles": judged if needs_quantiles(results.written) else detailed,
        "probability_heatmap": drawn,
        "bias_draws": panels,
    }
    return _read(results, found.select(PAIR), wanted)


def evidence_at(results: Results, looks: pl.DataFrame) -> Excerpt:
    """Read only the tables that the study's signal rule uses, at these looks."""
    is_read = needs_quantiles(results.written)
    names = [name for name in READS if is_read or name != "effect_quantiles"]
    return _read(results, looks.select(PAIR).unique(), dict.fromkeys(names, looks.select(LOOK)))


def _read(results: Results, pairs: pl.DataFrame, wanted: dict[str, pl.DataFrame]) -> Excerpt:
    tables = {name: results.rows(name, looks) for name, looks in wanted.items()}
    return Excerpt({**results.tables, **tables}, results.written, results, pairs)


def _looks(*frames: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(frame.select(LOOK) for frame in frames).unique()


def at_periods(pairs: pl.DataFrame, periods: list[int]) -> pl.DataFrame:
    return pairs.join(pl.DataFrame({"period_id": periods}, {"period_id": pl.Int64}), how="cross")
