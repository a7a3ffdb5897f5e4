"""A pair's numbers at one period, as the text of table cells. A line break starts a cell's small print."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import polars as pl

from surveillance_platform.report.parts import TextTable
from surveillance_platform.report.results import FAULTS, LOOK, MODELS, PAIR, Results

OWN_DATA = "Own data alone"
"""A pair's maximum likelihood estimate. "Uncorrected" is the posterior of beta, as in `latest_effects`."""


def counted(count: int, noun: str) -> str:
    """`1 pair`, `1,200 pairs`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Iterable[str], most: int = 5, separator: str = "; ", count: int | None = None) -> str:
    """The first few, and how many more. With their `count`, only one more than `most` need be given."""
    names = list(names)
    more = (len(names) if count is None else count) - most
    return separator.join([*names[:most], f"and {more:,} more"] if more > 1 else names)


def listed_rows(rows: pl.DataFrame, name: Callable[[dict[str, Any]], str], most: int = 5) -> str:
    return listed(map(name, rows.head(most + 1).to_dicts()), most, count=len(rows))


def latest_table(results: Results) -> TextTable:
    """Every pair of interest at its own latest period, with the cells that the study can fill."""
    looks = results.latest_by_pair.select(LOOK).unique()
    cells = {"Events": _events(results, looks), OWN_DATA: own_estimate_cells(results, looks)}
    cells = {heading: frame for heading, frame in cells.items() if len(frame)}
    cells |= {heading: _corrected(results, looks, model) for model, heading in MODELS.items()}
    for heading, frame in cells.items():
        looks = looks.join(frame.rename({"text": heading}), on=LOOK, how="left")
    columns = [results.dated(bare=True).alias("At period"), *map(pl.col, cells)]
    if len(results["true_effects"]):
        truth = results["true_effects"].join(looks, on=PAIR, how="semi")
        ratios = pl.Series("True RR", [ratio_text(theta) for theta in truth["theta"]], pl.String)
        looks = looks.join(truth.select(*PAIR, ratios), on=PAIR, how="left")
        columns.append(pl.col("True RR"))
    signals = results["signals"].select(*PAIR, "active", "models_disagree", raised_by="model")
    notes = [
        pl.when("active").then(pl.lit("Signal")),
        pl.when(pl.col("raised_by").is_in([*MODELS])).then(pl.format("First by the {} model", "raised_by")),
        pl.when("models_disagree").then(pl.lit("Models disagree")),
    ]
    rows = results.named(looks.join(signals, on=PAIR, how="left")).sort("exposure_order", "outcome_order")
    return TextTable(
        f"Every pair{' shown,' if results.is_partial else ''} at its latest period",
        rows.select(
            pl.col("exposure").alias("Exposure"),
            pl.col("outcome").alias("Outcome"),
            pl.concat_str(notes, separator=". ", ignore_nulls=True).alias("Note"),
            *columns,
        ),
        "Each model's posterior rate ratio (RR), with its 95% interval. Both correct for bias, and both "
        "priors draw it towards 1: the factor model can shrink a lone signal a long way.",
        folded=True,
    )


def ratio(value: float) -> str:
    """A rate ratio to two decimals, or to as many as a large or small one needs. `overview` does the same."""
    if 0.1 <= value < 1e5:
        return f"{value:,.{2 if value < 10 else 1 if value < 100 else 0}f}"
    return f"{value:.2g}".replace("inf", "∞")


def ratio_text(log_ratio: float) -> str:
    return ratio(math.exp(min(log_ratio, 700)))


def probability_text(probability: float) -> str:
    """Sampling cannot show that a probability is 0 or 1."""
    return "> 0.999" if probability > 0.999 else "< 0.001" if probability < 0.001 else f"= {probability:.3f}"


def chance_text(chance: float) -> str:
    """A p-value or a q-value. A few dozen controls cannot vouch for a smaller one."""
    return "< 0.0001" if chance < 1e-4 else f"{chance:.2g}"


def _cells(rows: pl.DataFrame, texts: list[str]) -> pl.DataFrame:
    return rows.select(LOOK).with_columns(text=pl.Series(texts, dtype=pl.String))


def _corrected(results: Results, looks: pl.DataFrame, model: str) -> pl.DataFrame:
    rows = results.posterior.filter(model=model).join(looks, on=LOOK, how="semi")
    rows = results.with_signal_probability(rows, model)
    bound = f"{results.settings.signal.min_rate_ratio:g}"
    texts = []
    for row in rows.iter_rows(named=True):
        median, lower, upper = (ratio_text(row[f"theta_{end}"]) for end in ("median", "lower", "upper"))
        fault = "" if row["status"] == "ok" else f"; {FAULTS[row['status']].lower()}"
        texts.append(
            f"{median} ({lower} to {upper})\nPr(RR > {bound}) {probability_text(row['probability'])}{fault}"
        )
    return _cells(rows, texts)


def _own(results: Results, table: str, looks: pl.DataFrame) -> pl.DataFrame:
    """Nothing where several databases report, as no one row then stands for a pair."""
    return (
        results[table].clear()
        if len(results.databases) > 1
        else results[table].join(looks, on=LOOK, how="semi")
    )


def own_estimate_cells(results: Results, looks: pl.DataFrame) -> pl.DataFrame:
    rows = _own(results, "pair_estimates", looks)
    texts = []
    for peak, lower, upper, end in rows["log_rr", "log_rr_lower", "log_rr_upper", "beyond_grid"].iter_rows():
        is_over = end is not None and end > 0
        estimate = (
            ratio_text(peak) if peak is not None else f"over {ratio_text(end)}" if is_over else "no estimate"
        )
        interval = (
            f"{0 if lower is None else ratio_text(lower)} to {'∞' if upper is None else ratio_text(upper)}"
        )
        texts.append(f"{estimate} ({interval})" + ("\nbeyond its profile's grid" if is_over else ""))
    return _cells(rows, texts)


def count_texts(row: Mapping[str, Any]) -> tuple[str, str]:
    """`42`, or `1 to 4` if it is masked; and `7.0 expected`. Each is blank if it is not known."""
    least, most, expected = row["observed"], row["observed_max"], row["expected"]
    if least is None:
        return "", ""
    return (
        f"{least:,.10g}" + ("" if most is None else f" to {most:,.10g}"),
        "" if expected is None else f"{expected:{',.1f' if expected >= 1 else '.2g'}} expected",
    )


def events_cell(row: Mapping[str, Any]) -> str:
    return "\n".join(filter(None, count_texts(row)))


def _events(results: Results, looks: pl.DataFrame) -> pl.DataFrame:
    rows = results["pair_counts"].join(looks, on=LOOK, how="semi").drop_nulls("observed")
    return _cells(rows, [events_cell(row) for row in rows.iter_rows(named=True)])
