"""What people have not yet been told, as messages. Each piece of news has a key, so that it is told once."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from hashlib import sha256
from typing import TypeVar

import polars as pl

from surveillance_platform.alerts.addresses import Message
from surveillance_platform.alerts.health import Health
from surveillance_platform.analysis.decisions.changes import change_of_rule
from surveillance_platform.analysis.decisions.findings import last_reviews
from surveillance_platform.analysis.decisions.signals import latest_fitted_period, withdrawn_signals
from surveillance_platform.escapes import one_line
from surveillance_platform.report import signal_text
from surveillance_platform.report.number_text import counted, listed
from surveillance_platform.report.results import Results
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import FADED, RETURNED

TABLES = (
    *("exposure_names", "outcome_names", "periods", "fits"),
    *("signals", "needs_attention", "signal_history", "signal_reviews", "study_changes"),
    *("comparisons", "scan_alerts"),
)
MOST_DESCRIBED = 50
_NO_MARKUP = re.compile(r"(?:[^\W_]|[ .,'()/+-])+")
"""A name that may stand in a title. Apprise escapes a body for each service, but not a title."""
_SIGNAL, _RETURNED, _FAILURE, _OVERDUE = "signal", "returned", "failure", "overdue"
_ATTENTION, _RULE, _ALERT = "attention", "rule", "alert"
_ON_SIGNALS = (
    "A signal is a reason to investigate, and not proof of harm. The study's report.html has a brief on "
    "each, and `surveil review` records a decision."
)
_ON_ALERTS = (
    "An alert of the scan is a hypothesis: nobody listed it, and it needs a study of its own. The study's "
    "report.html shows each, with the lines that would monitor it, and `surveil review` records a decision."
)
_ON_ATTENTION = "Check each one's data or design; `surveil check` lists any suspect rows."

_Item = TypeVar("_Item")
Told = dict[str, list[str]]
"""By key: the name of what was told, and then the lines on it."""


@dataclass(frozen=True)
class Standing:
    """A study at this moment. `results` is None if it has none that can be read."""

    name: str
    results: Results | None
    health: Health
    due: datetime | None

    @property
    def data_to(self) -> str | None:
        period = latest_fitted_period(self.results["periods"]) if self.results else None
        return self.results.when(period) if self.results and period is not None else None

    @property
    def is_overdue(self) -> bool:
        return self.due is not None and self.due < datetime.now(UTC)

    def troubles(self, is_for_outside: bool = False) -> Told:
        found = {}
        if cause := self.health.cause:
            kept = f"The last good results stand, with data to {self.data_to}." if self.data_to else ""
            found[_key(_FAILURE, sha256(cause.encode()).hexdigest()[:12])] = [
                "The study is failing",
                f"No run has succeeded since one failed on {self.health.since:%Y-%m-%d}. {kept}".strip(),
                self.health.outline if is_for_outside else cause,
            ]
        if self.is_overdue:
            found[_key(_OVERDUE, self.data_to)] = [
                "Data is overdue",
                f"A new period was due by {self.due:%Y-%m-%d}. The data still ends at {self.data_to}.",
            ]
        return found


def already_known(results: Results | None, before: datetime, min_count: int) -> Told:
    """The findings from before messages were set up, which are not announced. Doubts and alerts are."""
    if results is None:
        return {}
    since = results.history.filter(pl.col("recorded_at") >= before.replace(tzinfo=None))
    recent = {_key(_SIGNAL, *pair) for pair in since[PAIR].rows()}
    found = _findings(results, min_count)
    known = found.keys() - recent - _of_kind(found, _ATTENTION).keys() - _of_kind(found, _ALERT).keys()
    return {key: say() for key, say in found.items() if key in known}


def news(standing: Standing, told: Told, min_count: int) -> tuple[list[Message], Told]:
    """The messages to send, and what people will then have been told. Counts under `min_count` are masked."""
    name, results = one_line(standing.name), standing.results
    told = _under_pair_ids(told, results) if results else told
    troubles = standing.troubles(is_for_outside=True)
    # Without results nothing is known of the signals, and a period is overdue only once.
    kept = (_OVERDUE,) if results else (_OVERDUE, _SIGNAL, _RETURNED, _ATTENTION, _RULE, _ALERT)
    found = _findings(results, min_count) if results else {}
    fresh = {key: say() for key, say in found.items() if key not in told}
    fresh |= {key: lines for key, lines in troubles.items() if key not in told}
    now = found.keys() | troubles.keys()
    gone = {key: lines for key, lines in told.items() if key not in now and _kind(key) not in kept}
    withdrawals = _withdrawals(results, _of_kind(gone, _SIGNAL), min_count) if results else []
    lists = [
        ("{} new signal{}", [*_of_kind(fresh, _SIGNAL).values()], _ON_SIGNALS),
        ("{} signal{} back for review", [*_of_kind(fresh, _RETURNED).values()], _ON_SIGNALS),
        ("{} pair{} in need of attention", [*_of_kind(fresh, _ATTENTION).values()], _ON_ATTENTION),
        ("{} signal{} withdrawn", withdrawals, None),
        ("{} alert{} from the scan", [*_of_kind(fresh, _ALERT).values()], _ON_ALERTS),
        ("{} alert{} of the scan withdrawn", _withdrawn_alerts(gone), None),
    ]
    messages = [
        Message(f"{name}: the rule has changed", text, "info") for [text] in _of_kind(fresh, _RULE).values()
    ]
    messages += [_of_pairs(name, heading, pairs, advice) for heading, pairs, advice in lists if pairs]
    for key, (heading, *lines) in troubles.items():
        if key in fresh:
            tone = "failure" if _kind(key) == _FAILURE else "warning"
            messages.append(Message(f"{name}: {heading.lower()}", "\n\n".join(lines), tone))
    return messages, {key: lines for key, lines in (told | fresh).items() if key not in gone}


def _under_pair_ids(told: Told, results: Results) -> Told:
    """A pair may have been told of under the id of one of its analyses, which is then no news."""
    ids, found = dict(results.analysed["comparison_id", "exposure_id"].rows()), {}
    for key, lines in told.items():
        kind, subject, *rest = json.loads(key)
        found[_key(kind, ids.get(subject, subject), *rest)] = lines
    return found


def _findings(results: Results, min_count: int) -> dict[str, Callable[[], list[str]]]:
    """By key, a function that gives the lines on each finding. Only those that are news need be called."""
    rows = results.signalled

    def signal(place: int) -> list[str]:
        row = rows.row(place, named=True)
        faded = ["Its evidence no longer stands at its latest period."] if row["finding"] == FADED else []
        return [signal_text.pair_name(row), *signal_text.evidence_lines(row, results, min_count), *faded]

    def returned(place: int, status: str, time: datetime) -> list[str]:
        row = rows.row(place, named=True)
        why = f"Its evidence has grown since it was marked {status} on {time:%Y-%m-%d}."
        return [signal_text.pair_name(row), why, *signal_text.evidence_lines(row, results, min_count)]

    decided = {
        (e, o): rest for e, o, *rest in last_reviews(results.reviews)[*PAIR, "status", "recorded_at"].rows()
    }
    found: dict[str, Callable[[], list[str]]] = {}
    for place, (exposure, outcome, review) in enumerate(rows[*PAIR, "review"].rows()):
        found[_key(_SIGNAL, exposure, outcome)] = partial(signal, place)
        if review == RETURNED:
            status, time = decided[exposure, outcome]
            found[_key(_RETURNED, exposure, outcome, time.isoformat())] = partial(
                returned, place, status, time
            )

    def doubted(place: int) -> list[str]:
        row = in_doubt.row(place, named=True)
        return [signal_text.pair_name(row), *signal_text.evidence_lines(row, results, min_count)]

    in_doubt = results.findings.drop_nulls("doubt")
    for place, key in enumerate(in_doubt[*PAIR, "doubt"].rows()):
        found[_key(_ATTENTION, *key)] = partial(doubted, place)
    for row in results.hypotheses.to_dicts():
        pair, say = (row["exposure_id"], row["outcome_id"]), partial(_alert, row, results, min_count)
        found[_key(_ALERT, *pair)] = say
        if row["review"] == RETURNED:
            found[_key(_ALERT, *pair, row["recorded_at"].isoformat())] = say
    changes = results["study_changes"].filter(pl.col("subject").str.starts_with("[signal]"))
    for (time,), own in changes.filter(pl.col("recorded_at") == pl.col("recorded_at").max()).group_by(
        "recorded_at"
    ):
        if text := change_of_rule(own, results.settings):
            found[_key(_RULE, time.isoformat())] = [text].copy
    return found


def _alert(row: signal_text.Finding, results: Results, min_count: int) -> list[str]:
    again = ["It is back for review, as its evidence has grown."] if row["review"] == RETURNED else []
    return [signal_text.pair_name(row), *again, *signal_text.evidence_lines(row, results, min_count)]


def _withdrawn_alerts(gone: Told) -> list[list[str]]:
    """The key of an alert's return has one more part, and goes with the next decision."""
    names = (lines[0] for key, lines in _of_kind(gone, _ALERT).items() if len(json.loads(key)) == 3)
    return [
        [name, "It no longer alerts at any period, as the input or the settings changed."] for name in names
    ]


def _withdrawals(results: Results, gone: Told, min_count: int) -> list[list[str]]:
    causes = {(e, o): cause for e, o, cause in withdrawn_signals(results.history)[*PAIR, "cause"].rows()}
    places = {pair: place for place, pair in enumerate(results.findings[PAIR].rows())} if gone else {}
    said = []
    for key, (name, *then) in gone.items():
        _, exposure, outcome = json.loads(key)
        row = (
            results.findings.row(places[exposure, outcome], named=True)
            if (exposure, outcome) in places
            else None
        )
        now = (
            signal_text.evidence_lines(row, results, min_count)[:2] if row else ["it is no longer monitored."]
        )
        cause = causes.get((exposure, outcome)) or "the input or the settings changed"
        said.append(
            [
                name,
                f"Cause: {cause}.",
                *([" ".join(["Then:", *then[:2]])] if then else []),
                " ".join(["Now:", *now]),
            ]
        )
    return said


def _of_pairs(study: str, heading: str, pairs: list[list[str]], advice: str | None) -> Message:
    heading = heading.format(f"{len(pairs):,}", "" if len(pairs) == 1 else "s")
    paragraphs = ["\n".join(lines) for lines in pairs[:MOST_DESCRIBED]]
    if rest := pairs[MOST_DESCRIBED:]:
        paragraphs.append(
            f"And {counted(len(rest), 'more pair')}: {listed((each[0] for each in rest), 200)}."
        )
    paragraphs += [advice] if advice else []
    is_named = len(pairs) == 1 and _NO_MARKUP.fullmatch(pairs[0][0])
    title = f"{study}: {heading}" + (f": {pairs[0][0]}" if is_named else "")
    return Message(title[:200], "\n\n".join(paragraphs), "warning" if advice else "info")


def _key(*parts: str | None) -> str:
    return json.dumps(parts, ensure_ascii=False)


def _kind(key: str) -> str:
    return json.loads(key)[0]


def _of_kind(told: Mapping[str, _Item], kind: str) -> dict[str, _Item]:
    return {key: lines for key, lines in told.items() if _kind(key) == kind}
