"""Bias belongs to a comparison, so a target that is in several becomes an exposure for each."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from surveillance_platform.inputs.columns import ANALYSIS, CONTRAST, FILE, ROW, VARIANTS
from surveillance_platform.inputs.ids import NONE, id_order
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.ohdsi import METHODS
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.rows.selection import pair_key, refuse_rival_analyses, warn_of_mixing
from surveillance_platform.inputs.shapes.repeats import others_of
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import COMPARISONS

COMPARISON = (*CONTRAST, *ANALYSIS)
MONITORED_APART = "comparisons, each monitored with its own controls"
_WORDS = dict(zip(COMPARISON, ("vs", "in", "window", "by", "analysis"), strict=True))
_OF_THE_QUESTION = CONTRAST[:2]
"""Another comparator or nesting cohort asks another question. The other parts make analyses of one pair."""
_EXPOSURE = pl.col("exposure_id")


def with_comparisons(data: list[Part], settings: Settings, issues: Issues) -> tuple[list[Part], pl.DataFrame]:
    """Give each comparison its own `exposure_id`, and return the rows of `comparisons` too."""
    data = _with_window_lengths(data, issues)
    key = pair_key(settings)
    columns = list(dict.fromkeys([*key, *VARIANTS, "verdict", FILE, ROW]))
    single = [part for part in data if part.has("exposure_id")]
    if not single:
        return data, COMPARISONS.empty()
    if not any(part.rows[n].count() for part in single for n in (*VARIANTS, "verdict") if part.has(n)):
        own_ids = pl.concat(part.rows["exposure_id"] for part in single).unique()
        return data, COMPARISONS.complete(
            pl.DataFrame(dict.fromkeys(("exposure_id", "target_id", "pair_exposure_id"), own_ids))
        )
    origins = pl.concat(
        (part.rows.select(n for n in columns if part.has(n)) for part in single), how="diagonal"
    )
    origins = origins.unique(pl.exclude(FILE, ROW), keep="first", maintain_order=True)
    origins = origins.with_columns(
        pl.lit(None, pl.String).alias(n) for n in COMPARISON if n not in origins.columns
    )
    usable = origins.filter(pl.col("verdict").fill_null(True)) if "verdict" in origins.columns else origins
    refuse_rival_analyses(usable, key, settings)

    # Bias is estimated for each database and period, so an analysis may differ between those.
    look = [name for name in key if name != "outcome_id"]
    split = {
        name: usable.filter(
            pl.col(name).drop_nulls().n_unique().over(look if name in ANALYSIS else "exposure_id") > 1
        )["exposure_id"]
        .unique()
        .to_list()
        for name in COMPARISON
        if usable[name].min() != usable[name].max()
    }

    def own_id(rows: pl.DataFrame, parts: Sequence[str] = COMPARISON) -> pl.Expr:
        pieces = (
            pl.when(_EXPOSURE.is_in(targets), (pl.col(name) != NONE) | (name != "nesting_cohort_id")).then(
                f"{_WORDS[name]} " + pl.col(name)
            )
            for name, targets in split.items()
            if name in rows.columns and name in parts
        )
        return pl.concat_str(_EXPOSURE, *pieces, separator=" ", ignore_nulls=True)

    warn_of_mixing(usable.with_columns(exposure_id=own_id(usable)), settings, issues)
    origins = pl.concat([usable, origins.join(usable, on="exposure_id", how="anti")])
    values = (
        pl.col(name).drop_nulls().unique().sort().str.join(", ").replace("", None) for name in COMPARISON
    )
    comparisons = origins.with_columns(
        target_id=_EXPOSURE, exposure_id=own_id(origins), pair_exposure_id=own_id(origins, _OF_THE_QUESTION)
    ).group_by(_EXPOSURE)
    table = comparisons.agg(pl.col("target_id", "pair_exposure_id").first(), pl.col(FILE).min(), *values)
    for (target,), own in table.filter(pl.len().over("target_id") > 1).group_by("target_id"):
        ids = listed(sorted(own["exposure_id"], key=id_order))
        message = f"exposure {target} is in {own.height} {MONITORED_APART}: {ids}"
        issues.add("info", min(own[FILE]), None, message)
    if split:
        data = [p.with_columns(exposure_id=own_id(p.rows)) if p.has("exposure_id") else p for p in data]
    return data, COMPARISONS.complete(table)


def _with_window_lengths(data: list[Part], issues: Issues) -> list[Part]:
    """Treat `risk_window_days` as part of the comparison if any pair has several lengths."""
    timed = [p for p in data if p.has("risk_window_days") and not p.has("risk_window")]
    if not timed:
        return data
    days = pl.col("risk_window_days")
    strata = [name for name in others_of(timed[0].rows) if all(part.has(name) for part in timed)]
    rows = pl.concat(
        part.rows.select(_EXPOSURE, "outcome_id", *strata, days, FILE) for part in timed
    ).drop_nulls()
    if rows.select((days.n_unique().over(_EXPOSURE, "outcome_id", *strata) > 1).any()).item():
        window = days.cast(pl.String).str.strip_suffix(".0")
        labels = {part.label for part in timed}
        return [part.with_columns(risk_window=window) if part.label in labels else part for part in data]
    for (exposure,), own in rows.filter(days.n_unique().over(_EXPOSURE) > 1).group_by(_EXPOSURE):
        lengths = listed([f"{each:g}" for each in own["risk_window_days"].unique().sort()])
        message = (
            f"exposure {exposure} has windows of {lengths} days for different outcomes, whose bias is taken "
            "to be one; to give each window its own controls, add a column risk_window"
        )
        issues.add("warning", min(own[FILE]), None, message)
    return data


def describe(
    comparisons: pl.DataFrame, parts: list[Part], data: list[Part], names: Mapping[str, str]
) -> tuple[pl.DataFrame, dict[str, str]]:
    """Add descriptions to `comparisons`, and name each comparison whose id is not just its target's."""
    analyses = {}
    for part in (part for part in parts if part.kind == "analyses"):
        method = _method_named(part.label)
        for row in part.rows.drop_nulls("description").iter_rows(named=True):
            analyses[row.get("method", method), row["analysis_id"]] = row["description"]
    windows = {
        (exposure, window): name
        for part in data
        if part.has("covariate_analysis_name")
        for exposure, window, name in part.rows["exposure_id", "risk_window", "covariate_analysis_name"]
        .unique()
        .drop_nulls()
        .sort(pl.all())
        .rows()
    }
    descriptions, own_names = [], {}
    for row in comparisons.iter_rows(named=True):
        said: dict[str, Any] = {name: row[name] for name in COMPARISON}
        said |= {name: names.get(row[name], row[name]) for name in CONTRAST[:2]}
        said["risk_window"] = windows.get((row["exposure_id"], row["risk_window"]), row["risk_window"])
        title = analyses.get((row["method"], row["analysis_id"])) or analyses.get((None, row["analysis_id"]))
        descriptions.append(_in_words(said, title))
        qualifiers = row["exposure_id"].removeprefix(row["target_id"])
        pieces = [
            f"{word} {said[name]}" for name, word in _WORDS.items() if f" {word} {row[name]}" in qualifiers
        ]
        name = " ".join([names.get(row["target_id"], row["target_id"]), *pieces])
        if pieces and name != row["exposure_id"]:
            own_names[row["exposure_id"]] = name
    return comparisons.with_columns(description=pl.Series(descriptions, dtype=pl.String)), own_names


def _method_named(label: str) -> str | None:
    """The method whose analyses a table lists, if the table's name says."""
    name = label.rpartition("/")[2].lower()
    if "sccs" in name:
        return METHODS["sccs"]
    return METHODS["cm"] if name.startswith(("cm_", "cohort_method")) else None


def _in_words(said: Mapping[str, str | None], title: str | None) -> str | None:
    analysis = [
        said["method"],
        said["analysis_id"] and f"analysis {said['analysis_id']}",
        title and f"({title})",
    ]
    phrases = ("against", "nested in", "risk window")
    contrast = (
        f"{words} {said[name]}"
        for name, words in zip(CONTRAST, phrases, strict=True)
        if said[name] not in (None, NONE)
    )
    return ", ".join(filter(None, [" ".join(filter(None, analysis)), *contrast])) or None
