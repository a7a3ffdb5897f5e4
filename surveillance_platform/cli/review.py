"""`surveil review`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from surveillance_platform.cli import printable
from surveillance_platform.cli.run import say
from surveillance_platform.errors import SurveillanceError, UsageError
from surveillance_platform.escapes import quoted

if TYPE_CHECKING:
    from surveillance_platform.report.results import Results
    from surveillance_platform.report.signal_text import Finding

MOST_DESCRIBED = 15


@click.command("review")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.argument("exposure", required=False)
@click.argument("outcome", required=False)
@click.option("--status", metavar="S", help="The decision; see above.")
@click.option("--note", metavar="TEXT", help="Why.")
@click.option("--reviewer", metavar="NAME", help="Who decided. Default: your login name.")
def command(
    folder: Path,
    exposure: str | None,
    outcome: str | None,
    status: str | None,
    note: str | None,
    reviewer: str | None,
) -> None:
    """List the signals that await review, or record a decision.

    EXPOSURE and OUTCOME are ids or names. With no --status, shows that pair's evidence and decisions. An
    alert of the scan is reviewed in the same way, with its branch as the OUTCOME.

    \b
    Statuses, after the EMA's GVP Module IX:
      validated, under_assessment, potential_risk, identified_risk
      not_validated, refuted, closed  (these return if the evidence grows)

    \b
      surveil review my-study
      surveil review my-study "Vaccine A" Myocarditis --status validated --note "Charts confirm it."
    """
    from surveillance_platform.review import decisions as reviewing

    is_deciding = (status, note, reviewer) != (None, None, None)
    if exposure is None or outcome is None:
        if is_deciding or exposure is not None:
            raise UsageError("give both EXPOSURE and OUTCOME; `surveil review DIR` lists them")
        _show(_waiting(reviewing.reviewed_results(folder), folder))
    elif not is_deciding:
        results = reviewing.reviewed_results(folder)
        _show(_pair(reviewing.find_pair(results, exposure, outcome), results))
    elif status is None or note is None:
        raise UsageError("a decision needs both --status and --note")
    else:
        said = reviewing.record_decision(folder, exposure, outcome, status, note, reviewer)
        click.echo(printable("\n  ".join(said)))
        try:
            is_published = reviewing.publish_decisions(folder.resolve(), say)
        except (SurveillanceError, OSError) as error:  # a failed command would invite the same decision again
            is_published = False
            say(f"Warning: {error}")
        say("It is in the report and the tables." if is_published else "The next run publishes it.")


def _show(lines: Iterator[str]) -> None:
    click.echo(printable("\n".join(lines)))


def _waiting(results: "Results", folder: Path) -> Iterator[str]:
    from surveillance_platform.report.hypothesis_text import counted_hypotheses
    from surveillance_platform.report.signal_text import awaiting_text, pair_name, review_state

    waiting = results.findings.filter("awaits_review")
    yield awaiting_text(len(waiting)) if len(waiting) else "No signal awaits review."
    for row in waiting.head(MOST_DESCRIBED).to_dicts():
        yield from ("", *_pair(row, results))
    if len(waiting) > MOST_DESCRIBED:
        query = "FROM overview WHERE review IN ('awaiting', 'returned')"
        yield f"\nThese are the {MOST_DESCRIBED} strongest. For all {len(waiting):,}:"
        yield f'  surveil sql {quoted(folder)} "{query}"'
    if len(alerts := results.hypotheses.filter("awaits_review")):
        yield f"\nFrom the scan, awaiting review: {counted_hypotheses(len(alerts))}."
        for row in alerts.head(MOST_DESCRIBED).to_dicts():
            yield from ("", *_pair(row, results))
        if len(alerts) > MOST_DESCRIBED:
            yield f"\nThese are the {MOST_DESCRIBED} strongest. The table scan_alerts has all."
    if len(first := waiting if len(waiting) else alerts):
        pair = " ".join(quoted(first[key][0]) for key in ("exposure_id", "outcome_id"))
        yield f'\nTo decide: surveil review {quoted(folder)} {pair} --status under_assessment --note "Why"'
    if under_way := [
        *results.under_review.to_dicts(),
        *results.hypotheses.filter("is_under_review").to_dicts(),
    ]:
        yield "\nUnder review:"
        yield from (f"  {pair_name(row)}: {row['review']}; {review_state(row, results)}" for row in under_way)


def _pair(row: "Finding", results: "Results") -> Iterator[str]:
    from surveillance_platform.report.signal_text import evidence_lines, pair_name
    from surveillance_platform.tables.findings import RETURNED

    ids = row["exposure_id"], row["outcome_id"]
    yield pair_name(row) + ("" if ids == (row["exposure"], row["outcome"]) else f" ({ids[0]}, {ids[1]})")
    yield from (f"  {line}" for line in evidence_lines(row, results))
    for each in results.reviews.filter(exposure_id=ids[0], outcome_id=ids[1]).to_dicts():
        who = f"{each['recorded_at']:%Y-%m-%d}, {each['reviewer']}, at {results.when(each['period_id'])}"
        yield f"  {each['status']} ({who}): {each['note']}".replace("\n", "\n    ")
    if row["review"] == RETURNED:
        yield "  Its evidence has grown since that decision, so it is back for review."
