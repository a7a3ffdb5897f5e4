"""What a reviewer reads first: which pairs signal, since when and how strongly, and which need attention."""

from dataclasses import dataclass

import polars as pl

from surveillance_platform.analysis.decisions.signals import new_signals, withdrawn_signals
from surveillance_platform.report.pair_text import LOOK, counted, describe_pairs
from surveillance_platform.report.parts import Section, TextTable
from surveillance_platform.report.results import FAULTS, PAIR, Results
from surveillance_platform.report.sequential import describe_rule
from surveillance_platform.tables.signals import CALIBRATED

_NAMES = (pl.col("exposure").alias("Exposure"), pl.col("outcome").alias("Outcome"))
_BY_MODEL = pl.format(" ({})", pl.col("model").replace("both", "both models"))
_FIRST = pl.format(
    "period {}{}", "first_period_id", pl.when(model=CALIBRATED).then(pl.lit("")).otherwise(_BY_MODEL)
)
_RATIOS = "Rate ratios (RR) with 95% intervals, at each pair's latest period. Both models correct for bias."
_NOTES = (
    "New: first recorded since the study's latest period landed. Where the models disagree, give weight to "
    "the pairwise one, since the factor model can shrink a lone signal."
)
_ON_TESTS = " The test raises the signal; the models shrink rate ratios towards 1, so an interval may hold 1."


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
    # The calibrated test does not depend on the samplers.
    judged = ["ok", "not_converged"] if results.settings.calibrated else ["ok"]
    able = pairs.filter(pl.col("status").is_in(judged)).n_unique(PAIR)
    unable = pairs.n_unique(PAIR) - able
    if len(active):
        text = (
            f"{counted(len(active), 'active signal')}, {len(_new(results).filter('active')) or 'none'} new."
        )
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
    return Verdict(
        text,
        "signal" if len(active) else "attention" if attention or unable or len(_new(results)) else "quiet",
    )


def findings(results: Results) -> Section:
    rule = (
        f"{describe_rule(results)} A signal is a reason to investigate, and not proof of harm: the more "
        "pairs and periods, the more false alarms."
    )
    notes = _NOTES + _ON_TESTS if results.settings.calibrated else _NOTES
    signals = _signals(results)
    attention = _attention(results)
    return Section(
        "Signals",
        [rule],
        [
            TextTable(
                "Active signals",
                signals[True],
                f"{_RATIOS} {notes}",
            ),
            TextTable(
                "Pairs that need attention",
                attention[True],
                "Above the threshold, but barred from signalling for the reason in the note.",
            ),
            TextTable(
                "Earlier signals",
                signals[False],
                "These signalled at an earlier period. The evidence no longer stands at their latest, "
                "which is shown.",
            ),
            TextTable(
                "Withdrawn signals",
                _withdrawn(results),
                "Raised once, then undone by changed input or settings.",
            ),
            TextTable("Pairs that needed attention at an earlier period", attention[False], folded=True),
        ],
    )


def latest_table(results: Results) -> TextTable:
    """Every pair of interest, at its own latest period."""
    looks = results.latest_by_pair.select(LOOK).unique()
    rows, described = describe_pairs(results, looks)
    shown = rows.sort("exposure_order", "outcome_order").select(*_NAMES, *described)
    return TextTable("Every pair at its latest period", shown, _RATIOS, folded=True)


def _new(results: Results) -> pl.DataFrame:
    return new_signals(results["signals"], results["signal_history"], max(results.periods, default=None))


def _signals(results: Results) -> dict[bool, pl.DataFrame]:
    new = _new(results).select(*PAIR, is_new=True)
    signals = results["signals"].join(new, on=PAIR, how="left").rename({"latest_period_id": "period_id"})
    rows, described = describe_pairs(results, signals)
    notes = [
        pl.when("is_new").then(pl.lit("New")),
        pl.when("models_disagree").then(pl.lit("Models disagree")),
    ]
    rows = rows.sort(
        pl.col("is_new").is_null(),
        -pl.max_horizontal("factor_probability", "pairwise_probability"),
        "exposure_order",
        "outcome_order",
    )
    note = pl.concat_str(notes, separator=". ", ignore_nulls=True).alias("Note")
    return _by_activity(rows, [*_NAMES, note, _FIRST.alias("First signal"), *described])


def _attention(results: Results) -> dict[bool, pl.DataFrame]:
    pairs = results["needs_attention"].rename({"latest_period_id": "period_id"})
    rows, described = describe_pairs(results, pairs)
    note = pl.col("status").replace(FAULTS).alias("Note")
    since = pl.format("period {}", "first_period_id").alias("First above")
    return _by_activity(rows.sort("exposure_order", "outcome_order"), [*_NAMES, note, since, *described])


def _by_activity(rows: pl.DataFrame, columns: list[pl.Expr]) -> dict[bool, pl.DataFrame]:
    return {active: rows.filter(active=active).select(columns) for active in (True, False)}


def _withdrawn(results: Results) -> pl.DataFrame:
    events = results.named(withdrawn_signals(results["signal_history"])).sort("event_id", descending=True)
    when = pl.col("recorded_at").dt.strftime("%Y-%m-%d %H:%M UTC")
    return events.select(*_NAMES, _FIRST.alias("First signal"), when.alias("Withdrawn"))
