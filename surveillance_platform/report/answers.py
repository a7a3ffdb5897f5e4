"""The first screen: is anything wrong, how sure are we, how many people, and how fresh is the data."""

from dataclasses import dataclass

import polars as pl

from surveillance_platform.analysis.decisions.signals import judged_statuses, new_signals, withdrawn_signals
from surveillance_platform.report import signal_text as text
from surveillance_platform.report.pair_text import counted, listed_rows
from surveillance_platform.report.results import PAIR, Results
from surveillance_platform.report.sequential import false_alarms
from surveillance_platform.tables.findings import BORDERLINE, NO_SIGNAL, SIGNAL


@dataclass(frozen=True)
class Verdict:
    """The report's first sentence. `tone` is `signal`, `attention` or `quiet`."""

    text: str
    tone: str


def verdict(results: Results) -> Verdict:
    """Never reassuring about pairs that could not have signalled."""
    active = results["signals"].filter("active")
    attention = len(results["needs_attention"].filter("active"))
    pairs = results.latest_by_pair
    able = pairs.filter(pl.col("status").is_in(judged_statuses(results.settings))).n_unique(PAIR)
    unable = pairs.n_unique(PAIR) - able
    if len(active):
        new = len(newly_raised(results).filter("active"))
        text = f"{counted(len(active), 'active signal')}, {format(new, ',') if new else 'none'} new."
    elif able:
        text = f"No active signal among {counted(able, 'pair')}."
    elif unable:
        text = "No pair can signal yet."
    else:
        return Verdict("No results yet: no outcome of interest has been fitted.", "attention")
    if attention:
        text += f" {counted(attention, 'pair')} {'needs' if attention == 1 else 'need'} attention."
    if ended := len(results["signals"]) - len(active):
        text += f" {counted(ended, 'earlier signal')}, no longer active."
    if withdrawn := len(withdrawn_signals(results["signal_history"])):
        text += f" {counted(withdrawn, 'signal')} withdrawn."
    if unable and able:
        text += f" {counted(unable, 'pair')} could not be judged."
    is_open = attention or unable or len(newly_raised(results)) or results.findings["awaits_review"].any()
    return Verdict(text, "signal" if len(active) else "attention" if is_open else "quiet")


def newly_raised(results: Results) -> pl.DataFrame:
    return new_signals(results["signals"], results["signal_history"], max(results.periods, default=None))


def answers(results: Results) -> list[tuple[str, str, str]]:
    """After the verdict: each question, its short answer, and a little more."""
    if results.findings.is_empty():
        return []
    active = results.findings.filter(finding=SIGNAL)
    return [
        ("How sure are we?", *_certainty(results, active)),
        ("How many people does it affect?", *_burden(active)),
        ("How fresh is the data?", *_freshness(results)),
    ]


def what_is_wrong(results: Results) -> str:
    """Under the verdict: the signals by name, and what waits for someone."""
    rows = results.findings
    names = listed_rows(rows.filter(finding=SIGNAL), text.pair_name, 3)
    waiting, near = rows["awaits_review"].sum(), len(rows.filter(finding=BORDERLINE))
    sentences = [
        names and f"{names}.",
        waiting and text.awaiting_text(int(waiting)),
        near and f"{counted(near, 'pair')} with no signal {'is' if near == 1 else 'are'} borderline.",
    ]
    return " ".join(str(each) for each in sentences if each)


def _certainty(results: Results, active: pl.DataFrame) -> tuple[str, str]:
    if len(active):
        counts = {each: len(active.filter(strength=each)) for each in ("strong", "moderate", BORDERLINE)}
        short = ", ".join(f"{count:,} {each}" for each, count in counts.items() if count)
        chance = false_alarms(results) if results.settings.calibrated else ""
        return (
            f"Evidence: {short or 'not graded'}",
            f"A signal is a reason to investigate, not proof of harm. {chance}",
        )
    rows = results.findings
    bounded = rows.filter(pl.col("finding").is_in([NO_SIGNAL, BORDERLINE]), pl.col("ruled_out") <= 2)
    return (
        f"A doubled risk is ruled out for {len(bounded):,} of {counted(len(rows), 'pair')}",
        "No signal does not mean no risk. Each pair below says what its data rule out.",
    )


def _burden(active: pl.DataFrame) -> tuple[str, str]:
    if active.is_empty():
        return "No excess is shown", "Excess cases are given for signals."
    known = active.drop_nulls("excess_cases")
    if known.is_empty():
        return "Not known", "The input has no exact counts of events for these signals."
    top = known.sort("excess_cases", descending=True, maintain_order=True).row(0, named=True)
    rate = top["excess_per_100k_doses"]
    per_dose = "" if rate is None else f", or {text.amount(rate)} per 100,000 doses"
    which = "The most is for " if len(known) > 1 else ""
    unknown = (
        f" Not known for {counted(len(active) - len(known), 'signal')}." if len(known) < len(active) else ""
    )
    return (
        f"About {text.amount(float(known['excess_cases'].clip(0).sum()))} excess cases",
        f"In this data, if {'the signals are' if len(known) > 1 else 'the signal is'} real. {which}"
        f"{text.pair_name(top)}: {text.estimate(top, 'excess_cases')}{per_dose}.{unknown}",
    )


def _freshness(results: Results) -> tuple[str, str]:
    first, last = results.periods[0], results.periods[-1]
    ends = results["periods"].filter(period_id=last)["end_date"].drop_nulls().to_list()
    fitted = results["fits"].filter(period_id=last)["computed_at"].sort().head(1).to_list()
    behind = len(results.findings.filter(pl.col("period_id") < last))
    sentences = [
        f"{counted(len(results.periods), 'period')}, from {results.when(first)}." if last != first else "",
        *(f"The last ends on {end.day} {end:%B %Y}." for end in ends if str(end) != results.when(last)),
        *(f"It was first analysed on {time.day} {time:%B %Y}." for time in fitted),
        f"The data of {counted(behind, 'pair')} ends earlier." if behind else "",
    ]
    return f"Data to {results.when(last)}", " ".join(filter(None, sentences))
