"""The first screen: is anything wrong, how sure are we, how many people, and how fresh is the data."""

from dataclasses import dataclass

import polars as pl

from surveillance_platform.analysis.decisions.pairs import under_pair_ids
from surveillance_platform.analysis.decisions.signals import judged_statuses, new_signals, withdrawn_signals
from surveillance_platform.report import signal_text as text
from surveillance_platform.report.cautions import late_databases
from surveillance_platform.report.hypothesis_text import counted_hypotheses
from surveillance_platform.report.number_text import amount, counted, listed_rows
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import Finding, false_alarms
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import AWAITING, BORDERLINE, RETURNED, SIGNAL, STRENGTHS

_MOST_NAMED = 3


@dataclass(frozen=True)
class Verdict:
    """The report's first sentence. `tone` is `signal`, `attention` or `quiet`."""

    text: str
    tone: str


def verdict(results: Results) -> Verdict:
    """The headline. It never counts a pair that could not have signalled as one with no signal.

    Signals that a review has closed are counted separately.
    """
    signals, closed = _without(results.signals, results.closed), len(results.closed)
    active, attention = signals.filter("active"), len(results.in_doubt)
    reviewed = _without(results.under_review, active)
    pairs = under_pair_ids(results.latest_by_pair, results["pair_findings"])
    able = pairs.filter(pl.col("status").is_in(judged_statuses(results.settings))).n_unique(PAIR)
    unable, new = pairs.n_unique(PAIR) - able, _without(newly_raised(results), results.closed)
    guesses = len(results.hypotheses.filter("is_open"))
    if len(active):
        count = len(new.filter("active"))
        first = f"{counted(len(active), 'active signal')}, {format(count, ',') if count else 'none'} new."
    elif len(reviewed):
        first = ""
    elif able:
        first = f"No {'open' if closed else 'active'} signal among {counted(able, 'pair')}."
    elif unable:
        first = "No pair can signal yet."
    elif results["scan_alerts"].height:
        first = "No outcome is monitored, and the scan has no open alert." if not guesses else ""
    else:
        return Verdict("No results yet: no outcome of interest has been fitted.", "attention")
    ended = len(_without(signals.filter(~pl.col("active")), reviewed))
    withdrawn = len(_without(withdrawn_signals(results.history), reviewed))
    sentences = [
        first,
        len(reviewed) and f"{counted(len(reviewed), 'other signal' if first else 'signal')} under review.",
        attention and f"{counted(attention, 'pair')} {'needs' if attention == 1 else 'need'} attention.",
        ended and f"{counted(ended, 'earlier signal')}, no longer active.",
        closed and f"{counted(closed, 'signal')} closed by review.",
        withdrawn and f"{counted(withdrawn, 'signal')} withdrawn.",
        guesses and f"{counted_hypotheses(guesses)} from the scan.",
        unable and able and f"{counted(unable, 'pair')} could not be judged.",
    ]
    is_open = attention or unable or len(new) or len(reviewed) or results.findings["awaits_review"].any()
    tone = "signal" if len(active) else "attention" if is_open or guesses else "quiet"
    return Verdict(" ".join(str(each) for each in sentences if each), tone)


def newly_raised(results: Results) -> pl.DataFrame:
    return new_signals(results.signals, results.history, max(results.periods, default=None))


def answers(results: Results) -> list[tuple[str, str, str]]:
    """The questions under the verdict, each with a short answer and a sentence or two of detail."""
    if results.findings.is_empty():
        return []
    active = _without(results.findings.filter(finding=SIGNAL), results.closed)
    return [
        ("How sure are we?", *_certainty(results, active)),
        ("How many people does it affect?", *_burden(results, active)),
        ("How fresh is the data?", *_freshness(results)),
    ]


def what_is_wrong(results: Results) -> list[tuple[str, str]]:
    """Each kind of pair that someone must act on, as a heading and the first few names."""
    rows, new = results.findings, newly_raised(results)
    awaiting = rows.filter(review=AWAITING)

    def with_decision(row: Finding) -> str:
        decision = str(text.review_text(row["review"])).lower()
        return f"{text.pair_name(row)} ({decision}; {text.review_state(row, results)})"

    def with_cause(row: Finding) -> str:
        return f"{text.pair_name(row)} ({row['doubt']}{text.in_analysis(row)})"

    lines = [
        (
            "New, and awaiting review",
            awaiting.join(new, on=PAIR, how="semi", maintain_order="left"),
            text.pair_name,
        ),
        ("Awaiting review", _without(awaiting, new), text.pair_name),
        ("Back for review", rows.filter(review=RETURNED), text.pair_name),
        ("Under review", results.under_review, with_decision),
        ("Hypotheses that await review", results.hypotheses.filter("awaits_review"), text.pair_name),
        ("In need of attention", results.in_doubt, with_cause),
        (
            "No signal, but borderline",
            _without(rows.filter(finding=BORDERLINE), results.under_review),
            text.pair_name,
        ),
    ]
    return [(heading, f"{listed_rows(own, name, _MOST_NAMED)}.") for heading, own, name in lines if len(own)]


def _without(rows: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    return rows.join(others, on=PAIR, how="anti", maintain_order="left")


def _certainty(results: Results, active: pl.DataFrame) -> tuple[str, str]:
    rows = active if len(active) else results.findings
    assumed = rows["bias_assumed"].sum()
    basis = text.UNCORRECTED if not results.settings.corrected else ""
    if assumed:
        which = "" if assumed == len(rows) else f" for {assumed:,} of them"
        basis = f"The bias is assumed, not measured{which}: there are too few negative controls."
    if len(active):
        counts = {each: len(active.filter(strength=each)) for each in STRENGTHS}
        short = ", ".join(f"{count:,} {each}" for each, count in counts.items() if count)
        more = (basis, "A signal is a reason to investigate, not proof of harm.", false_alarms(results))
        return f"Evidence: {short or 'not graded'}", " ".join(filter(None, more))
    bounded = _without(
        rows.filter(pl.col("finding") != SIGNAL, pl.col("ruled_out_in_all") <= 2), results.under_review
    )
    return (
        f"A doubled risk is ruled out for {len(bounded):,} of {counted(len(rows), 'pair')}",
        f"{basis} No signal does not mean no risk. Each pair below says what its data rule out.".strip(),
    )


def _burden(results: Results, active: pl.DataFrame) -> tuple[str, str]:
    held = _without(_without(results.signals.filter("active"), active), results.closed)
    # A pair's analyses share their events, so only the one that shows the most cases counts.
    shown = (
        results.analysed.filter(finding=SIGNAL).join(active, on=PAIR, how="semi").drop_nulls("excess_cases")
    )
    shown = shown.sort("excess_cases", *PAIR, descending=[True, False, False])
    known, total = (
        results.named(shown.unique(PAIR, keep="first", maintain_order=True)),
        len(active) + len(held),
    )
    if not total:
        return "No excess is shown", "Excess cases are given for active signals that no review has closed."
    if known.is_empty():
        return "Not known", "The input has no exact, sound counts of events for these signals."
    top = known.row(0, named=True)
    rate = top["excess_per_100k_doses"]
    per_dose = "" if rate is None else f", or {amount(rate)} per 100,000 doses"
    which = "The most is for " if len(known) > 1 else ""
    unknown = f" Not known for {counted(total - len(known), 'signal')}." if len(known) < total else ""
    # One exposure's comparisons with several comparators share their events too.
    targets = results["comparisons"].select(comparison_id="exposure_id", target="target_id")
    counted_once = known.join(targets, on="comparison_id", how="left", maintain_order="left").filter(
        pl.struct(pl.coalesce("target", "exposure_id"), "outcome_id").is_first_distinct()
    )
    return (
        f"About {amount(float(counted_once['excess_cases'].clip(0).sum()))} excess cases",
        f"In this data, if {'the signals are' if len(known) > 1 else 'the signal is'} real. {which}"
        f"{text.pair_name(top)}{text.in_analysis(top)}: "
        f"{text.estimate(top, 'excess_cases')}{per_dose}.{unknown}",
    )


def _freshness(results: Results) -> tuple[str, str]:
    first, last = results.periods[0], results.periods[-1]
    ends = results["periods"].filter(period_id=last)["end_date"].drop_nulls().to_list()
    fitted = results["fits"].filter(period_id=last)["computed_at"].sort().head(1).to_list()
    behind, late = len(results.findings.filter(pl.col("period_id") < last)), late_databases(results)
    sentences = [
        late,
        f"{counted(len(results.periods), 'period')}, from {results.when(first)}." if last != first else "",
        *(f"The last ends on {end.day} {end:%B %Y}." for end in ends if str(end) != results.when(last)),
        *(f"It was first analysed on {time.day} {time:%B %Y}." for time in fitted),
        f"The data of {counted(behind, 'pair')} ends earlier." if behind else "",
    ]
    part = ", but not from every database" if late else ""
    return f"Data to {results.when(last)}{part}", " ".join(filter(None, sentences))
