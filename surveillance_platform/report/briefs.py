"""A brief on each signal, which prints on one page."""

from collections.abc import Iterator

import polars as pl

from surveillance_platform.inputs.issues import shortened
from surveillance_platform.report import signal_text as text
from surveillance_platform.report.excerpt import MOST_BRIEFS
from surveillance_platform.report.figures.brief_charts import brief_figures, signal_points
from surveillance_platform.report.pair_text import counted
from surveillance_platform.report.parts import Brief, Figure
from surveillance_platform.report.results import FAULTS, PAIR, Results, one_line
from surveillance_platform.report.signal_text import Finding
from surveillance_platform.tables.findings import BORDERLINE, FADED, RETURNED, SIGNAL

_MOST_DECISIONS, _LONGEST_NOTE = 3, 320


def briefed(results: Results) -> pl.DataFrame:
    """The rows of `findings` that get a brief, with its `anchor` in the page."""
    rows = results.signalled.head(MOST_BRIEFS)
    return rows.with_columns(anchor=pl.format("brief-{}", pl.int_range(1, pl.len() + 1)))


def briefs(results: Results) -> list[Brief]:
    if (rows := briefed(results)).is_empty():
        return []
    own, controls = signal_points(results, rows)
    figures = brief_figures(results, rows, own, controls)
    views = {figure.name: figure.choices() for figure in figures}
    rows = rows.join(results["signals"].select(*PAIR, "models_disagree"), on=PAIR, maintain_order="left")
    more = results.looks.select("period_id", *PAIR, "q_value")
    rows = rows.join(more, on=["period_id", *PAIR], how="left", maintain_order="left")
    made = []
    for row in rows.to_dicts():
        choice = {"exposure": row["exposure"], "outcome": row["outcome"]}
        pair = {key: row[key] for key in PAIR}
        others = controls.filter(exposure_id=row["exposure_id"])["point"]
        drawn: list[Figure] = [figure for figure in figures if choice in views[figure.name]]
        made.append(
            Brief(
                row["anchor"],
                text.pair_name(row),
                f"{_standing(row)} Data to {results.when(row['period_id'])}. {text.history(row, results)}",
                list(_facts(row, results)),
                [*_among_controls(own.filter(**pair), others), *_caveats(row, results)],
                drawn,
                choice,
                list(_review(row, results["signal_reviews"].filter(**pair), results)),
            )
        )
    return made


def _standing(row: Finding) -> str:
    if row["finding"] == SIGNAL:
        return "Active signal."
    return (
        "Earlier signal; its evidence no longer stands."
        if row["finding"] == FADED
        else "Earlier signal, which cannot now be judged."
    )


def _facts(row: Finding, results: Results) -> Iterator[tuple[str, str, str]]:
    """A heading, a figure, and its small print."""

    def with_interval(name: str) -> tuple[str, str]:
        middle, _, ends = str(text.estimate(row, name)).partition(" ")
        return middle, f"95% interval {ends[1:-1]}"

    if row["rate_ratio"] is None:
        yield "Rate ratio", "Not corrected", FAULTS[row["status"]]
    else:
        yield "Corrected rate ratio", *with_interval("rate_ratio")
    yield "Evidence", (row["strength"] or "below the threshold").capitalize(), text.chance(row, results) or ""
    if seen := text.events(row):
        yield "Observed", *seen.partition(", ")[::2]
    if row["excess_cases"] is not None:
        yield "Excess cases", *with_interval("excess_cases")
    if row["excess_per_100k_doses"] is not None:
        yield "Excess per 100,000 doses", *with_interval("excess_per_100k_doses")


def _among_controls(own: pl.DataFrame, controls: pl.Series) -> Iterator[str]:
    if (own["beyond_grid"] > 0).any():
        yield "Its own estimate lies beyond the input's range, so these figures may be far too low."
    if len(own) != 1 or controls.is_empty():
        return
    below, typical = (controls < own["point"][0]).sum(), controls.filter(controls > 0).median()
    place = f"all {len(controls):,}" if below == len(controls) else f"{below:,} of the {len(controls):,}"
    middle = (
        f" Half of those with events lie above {text.ratio(typical)}." if isinstance(typical, float) else ""
    )
    yield (
        f"Its own data, taken at face value, put it above {place} negative controls.{middle} The correction "
        "takes out the bias that they reveal, and allows for how much it varies."
    )


def _caveats(row: Finding, results: Results) -> Iterator[str]:
    if row["strength"] == BORDERLINE:
        yield "The evidence is borderline: it is just past the threshold, and a few events could undo it."
    if row["rate_ratio"] is not None and row["rate_ratio_lower"] <= 1:
        yield f"The interval includes 1, which is no effect. {_why_it_includes_one(row, results)}"
    if row["status"] == "not_converged":
        yield "The fit behind the rate ratio did not settle, so that figure and the excess are unreliable."
    if row["models_disagree"]:
        yield (
            "A second estimate, which borrows from the other pairs, differs; see Methods. The one here rests "
            "on this pair and the controls alone."
        )
    if results.settings.calibrated and row["q_value"] is not None and row["finding"] == SIGNAL:
        share = "under 1%" if row["q_value"] < 0.01 else f"about {row['q_value']:.0%}"
        yield f"Many pairs are tested. Of those with evidence this strong, {share} may be false alarms."


def _why_it_includes_one(row: Finding, results: Results) -> str:
    if row["finding"] != SIGNAL:
        return "Later data has weakened the evidence that raised the signal."
    if results.settings.calibrated:
        return (
            "The signal comes from the test, which asks only whether the rate is raised. The interval leaves "
            "room on both sides, and is drawn towards 1, the more so when events are few."
        )
    return (
        f"A signal needs a probability of {results.settings.signal.threshold:g}, from either of two models. "
        "This interval excludes 1 only when that of the pair's own model passes 0.975."
    )


def _review(row: Finding, decisions: pl.DataFrame, results: Results) -> Iterator[tuple[str, str]]:
    """Newest first: a heading and its text."""
    if row["awaits_review"]:
        grown = row["review"] == RETURNED
        yield (
            str(text.review_text(row["review"])),
            "Its evidence has grown since the last decision."
            if grown
            else "Nobody has yet recorded a decision.",
        )
    for each in decisions.tail(_MOST_DECISIONS).reverse().to_dicts():
        then = f", at a rate ratio of {text.ratio(each['rate_ratio'])}" if each["rate_ratio"] else ""
        note = one_line(each["note"])
        yield (
            f"{text.review_text(each['status'])}, {each['recorded_at']:%Y-%m-%d}",
            f"{note[:_LONGEST_NOTE]}{'…' if len(note) > _LONGEST_NOTE else ''}\n"
            f"{shortened(one_line(each['reviewer']))}, with data to {results.when(each['period_id'])}{then}",
        )
    if (earlier := len(decisions) - _MOST_DECISIONS) > 0:
        yield "", f"The record at the end has {counted(earlier, 'earlier decision')}."
