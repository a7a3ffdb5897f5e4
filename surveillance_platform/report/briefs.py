"""A brief on each signal, which prints on one page, with a second for its follow-up."""

from collections.abc import Iterator

import polars as pl

from surveillance_platform.escapes import one_line
from surveillance_platform.inputs.issues import shortened
from surveillance_platform.records.windows import describe_design
from surveillance_platform.report import signal_text as text
from surveillance_platform.report.excerpt import with_briefs
from surveillance_platform.report.figures.brief_charts import brief_figures, signal_points
from surveillance_platform.report.figures.onset import onset_figure
from surveillance_platform.report.finding_cells import analyses_table
from surveillance_platform.report.follow_up import follow_up, with_followed
from surveillance_platform.report.number_text import counted, ratio
from surveillance_platform.report.parts import Brief, Figure
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import Finding
from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.findings import CLOSING, FADED, RETURNED, SIGNAL, WEAK
from surveillance_platform.tables.inputs import DIAGNOSTICS

_MOST_DECISIONS, _LONGEST_NOTE = 3, 320
_EXCESS = {"excess_cases": "Excess cases", "excess_per_100k_doses": "Excess per 100,000 doses"}
_COMPARISONS = {"historical": "history", "sccs": "the other days of the exposed"}
_SHARES = ("fatal_share", "days_compared", "rare_outcome")


def briefed(results: Results) -> pl.DataFrame:
    """The rows of `findings` that get a brief, each with the `anchor` of its brief in the page."""
    rows = with_briefs(results.findings)
    return rows.with_columns(anchor=pl.format("brief-{}", pl.int_range(1, pl.len() + 1)))


def briefs(results: Results) -> list[Brief]:
    if (rows := briefed(results)).is_empty():
        return []
    # The figures and counts are those of each pair's lead analysis.
    names = [text.pair_name(row) for row in rows.to_dicts()]
    ids = rows.select(pl.col("comparison_id").alias("exposure_id"), "outcome_id")
    rows = results.named(ids).hstack(
        rows.select(pl.exclude("^(exposure|outcome)(_id|_order)?$"), pair_id="exposure_id")
    )
    own, controls = signal_points(results, rows)
    figures = brief_figures(results, rows, own, controls)
    rows = with_followed(results, rows)
    onset = onset_figure(results, rows.with_columns(exposure_id="followed_id"))
    views = {figure.name: figure.choices() for figure in figures}
    more = results.looks.select(*LOOK, "q_value")
    counts = results["pair_counts"].drop("observed", "observed_max", "expected", "doubt")
    for each in (more, counts):
        rows = rows.join(each, on=LOOK, how="left", maintain_order="left")
    made = []
    for name, row in zip(names, rows.to_dicts(), strict=True):
        whole = row | {"exposure_id": row["pair_id"]}
        design = results.settings.designs.get(row["analysis"], results.settings.records)
        choice = {"exposure": row["exposure"], "outcome": row["outcome"]}
        pair = {key: row[key] for key in PAIR}
        others = controls.filter(exposure_id=row["exposure_id"])["point"]
        drawn: list[Figure] = [figure for figure in figures if choice in views[figure.name]]
        made.append(
            Brief(
                row["anchor"],
                name,
                f"{_standing(row)} Data to {results.when(row['period_id'])}. {text.history(whole, results)}"
                + _lead(row, results),
                list(_facts(row, results)),
                [
                    *_among_controls(own.filter(**pair), others, results.settings.corrected),
                    *_leaning(whole, results["sequential_tests"].filter(**pair), results),
                    *_windows(row, results["pair_diagnostics"].filter(**pair), design),
                    *_caveats(row, results),
                ],
                drawn,
                choice,
                list(_review(row, results.reviews.filter(**{k: whole[k] for k in PAIR}), results)),
                [each for each in [analyses_table(whole, results)] if len(each.rows)],
                follow_up(row, results, onset),
            )
        )
    return made


def _standing(row: Finding) -> str:
    if row["review"] in CLOSING:
        return "Closed by review."
    if row["finding"] == SIGNAL:
        return "Active signal."
    return (
        "Earlier signal; its evidence no longer stands."
        if row["finding"] == FADED
        else "A signal whose latest data is in doubt."
    )


def _lead(row: Finding, results: Results) -> str:
    if not row["analysis"]:
        return ""
    which = f", the strongest of its {row['n_analyses']}" if row["n_analyses"] > 1 else ""
    design = results.settings.designs.get(row["analysis"])
    return f" The figures are of the analysis “{one_line(row['analysis'])}”{which}." + (
        f" {describe_design(design)}." if design else ""
    )


def _facts(row: Finding, results: Results) -> Iterator[tuple[str, str, str]]:
    """The tiles of a brief. Each has a heading, a value and small print."""
    if interval := text.estimate(row):
        heading = f"{'Corrected' if results.settings.corrected else 'Uncorrected'} rate ratio"
        yield heading, interval.point, f"95% interval {interval.range}"
    else:
        yield "Rate ratio", "No estimate", ""
    strength = row["strength"] or ("in doubt" if row["doubt"] else "below the threshold")
    yield "Evidence", strength.capitalize(), text.evidence(row, results) or ""
    if row["observed"] is not None:
        yield "Observed", *text.events(row)
    for name, heading in _EXCESS.items():
        if interval := text.estimate(row, name):
            yield heading, interval.point, f"95% interval {interval.range}"


def _among_controls(own: pl.DataFrame, controls: pl.Series, is_corrected: bool) -> Iterator[str]:
    if (own["beyond_grid"] > 0).any():
        yield "Its own estimate lies beyond the input's range, so these figures are the least that it can be."
    if len(own) != 1 or controls.is_empty():
        return
    below, typical = (controls < own["point"][0]).sum(), controls.filter(controls > 0).median()
    place = f"all {len(controls):,}" if below == len(controls) else f"{below:,} of the {len(controls):,}"
    middle = f" Half of those with events lie above {ratio(typical)}." if isinstance(typical, float) else ""
    corrects = " The correction takes out the bias that they reveal, and allows for how much it varies."
    yield (
        f"Its own data, taken at face value, put it above {place} negative controls, which are outcomes "
        f"that the exposure does not cause.{middle}{corrects if is_corrected else ''}"
    )


def _leaning(row: Finding, tests: pl.DataFrame, results: Results) -> Iterator[str]:
    """Which exposures raised a signal's share of alpha, at its first signal or else at its latest look."""
    looks = pl.col("period_id").is_in([row["first_period_id"], row["period_id"]])
    leaning = tests.filter(looks, "evidence_stands").drop_nulls("leaned_on").sort("period_id")
    is_alone = text.stands_alone(row, results)
    if is_alone is not None and len(leaning):
        period, weight, ids = leaning["period_id", "weight", "leaned_on"].row(0)
        names = results.named(pl.DataFrame({"exposure_id": ids}))["exposure"]
        yield (
            f"It leaned on other pairs. At {results.when(period)} it had {weight:.1f} times its usual share "
            "of alpha (the allowance for false alarms), because the same outcome was raised with related "
            f"exposures: {'; '.join(names)}. {text.STANDS_ALONE if is_alone else text.LEANS}"
        )
    elif is_alone is False:
        yield text.LEANS


def _caveats(row: Finding, results: Results) -> Iterator[str]:
    if row["doubt"]:
        yield f"It needs attention. {text.attention(row)}"
    if row["bias_assumed"]:
        yield text.ASSUMED
    if not results.settings.corrected:
        yield text.UNCORRECTED
    if row["strength"] == WEAK:
        yield "The evidence is weak: it is just past the threshold, and a few events could undo it."
    if results.settings.tested and row["q_value"] is not None:
        said = "p is the chance that a pair with no effect would show evidence this strong."
        if row["finding"] == SIGNAL and results.settings.corrected:
            share = "under 1%" if row["q_value"] < 0.01 else f"about {row['q_value']:.0%}"
            said += f" Many pairs are tested, and of those this strong, {share} may be false alarms."
        yield said


def _review(row: Finding, decisions: pl.DataFrame, results: Results) -> Iterator[tuple[str, str]]:
    """The review's state and the latest decisions, newest first. Each is a heading and its text."""
    if row["awaits_review"]:
        grown = row["review"] == RETURNED
        yield (
            str(text.review_text(row["review"])),
            "Its evidence has grown since the last decision."
            if grown
            else "Nobody has yet recorded a decision.",
        )
    for each in decisions.tail(_MOST_DECISIONS).reverse().to_dicts():
        then = f", at a rate ratio of {ratio(each['rate_ratio'])}" if each["rate_ratio"] else ""
        note = one_line(each["note"])
        yield (
            f"{text.review_text(each['status'])}, {each['recorded_at']:%Y-%m-%d}",
            f"{note[:_LONGEST_NOTE]}{'…' if len(note) > _LONGEST_NOTE else ''}\n"
            f"{shortened(one_line(each['reviewer']))}, with data to {results.when(each['period_id'])}{then}",
        )
    if (earlier := len(decisions) - _MOST_DECISIONS) > 0:
        yield "", f"The record at the end has {counted(earlier, 'earlier decision')}."


def _windows(row: Finding, diagnostics: pl.DataFrame, settings: RecordsSettings) -> Iterator[str]:
    """For a study of patient records: what was compared, what was left out, and which diagnostics failed.

    `row` includes the pair's columns of `pair_counts`, and `diagnostics` is its rows of `pair_diagnostics`.
    """
    if row["risk_days"] is None:
        return
    failed = dict(diagnostics.filter(~pl.col("passed"))["diagnostic", "value"].rows())
    is_planned = "fatal_share" in failed
    other = (
        "the days after it" if is_planned else _COMPARISONS.get(settings.design or "", "the control window")
    )
    said = [
        f"The risk window has {_events(row['observed'], row['risk_days'])}, and {other} "
        f"{_events(row['comparator_observed'], row['comparator_days'])}."
    ]
    if row["risk_days_left_out"] or row["comparator_days_left_out"]:
        said.append(
            f"Left out, as another dose's own day or risk window: {_days(row['risk_days_left_out'])} at risk "
            f"and {_days(row['comparator_days_left_out'])} of comparison."
        )
    if row["same_day_doses"]:
        said.append(
            f"Of its {counted(int(row['doses']), 'dose')}, {row['same_day_doses']:,.0f} "
            f"({row['same_day_doses'] / row['doses']:.1%}) came on the same day as another monitored "
            "exposure, whose effect cannot be told from this one's."
        )
    yield " ".join(said)
    if failed:
        values = (f"{name} ({_diagnostic(name, failed[name])})" for name in DIAGNOSTICS if name in failed)
        yield f"Diagnostics of the design that fail: {', '.join(values)}."


def _events(events: float, days: float) -> str:
    return f"{counted(int(events), 'event')} in {_days(days)}"


def _days(days: float) -> str:
    return counted(round(days), "day")


def _diagnostic(name: str, value: float) -> str:
    return f"{value:.0%}" if name in _SHARES else ratio(value)
