import json
import random
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform.errors import InputError
from surveillance_platform.store.reviews_file import add_decision, read_decisions
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables.findings import EVIDENCE, SIGNAL_REVIEWS

NONE = SIGNAL_REVIEWS.empty()
DECISION = dict.fromkeys(column.name for column in EVIDENCE) | {
    **{"exposure_id": "a", "outcome_id": "007", "status": "closed", "note": "Why", "reviewer": "Team"},
    "period_id": 3,
}
LINE = DECISION | {"recorded_at": "2026-03-01T10:30:00+01:00"}
WRITER = f"""
import itertools, pathlib, sys
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables.findings import SIGNAL_REVIEWS
from surveillance_platform.store.reviews_file import add_decision
for n in itertools.count():
    mine = {DECISION!r} | dict(reviewer=sys.argv[2], note=str(n).ljust(5000))
    add_decision(Study(pathlib.Path(sys.argv[1]), Settings()), SIGNAL_REVIEWS.empty(), mine)
    print(n, flush=True)
"""


def test_writers_that_race_and_are_killed_lose_no_decision_that_they_confirmed(tmp_path):
    commands = {name: [sys.executable, "-c", WRITER, tmp_path, name] for name in "ABC"}
    writers = {name: subprocess.Popen(each, stdout=subprocess.PIPE) for name, each in commands.items()}
    confirmed, dice = {}, random.Random(0)
    try:
        for name, writer in writers.items():
            lines = [writer.stdout.readline() for _ in range(10)]
            time.sleep(dice.random() / 20)
            writer.kill()
            confirmed[name] = len(lines) + len(writer.stdout.readlines())
    finally:
        for writer in writers.values():
            writer.kill()
            writer.communicate()
    rows = read_decisions(Study(tmp_path, Settings()), NONE)
    assert rows["recorded_at"].is_sorted()
    for name, count in confirmed.items():
        notes = [int(note) for note in rows.filter(reviewer=name)["note"]]
        assert notes == list(range(len(notes))) and len(notes) - count in (0, 1)


@given(st.lists(st.text(min_size=1), min_size=1, max_size=3))
def test_any_text_comes_back_as_it_was(tmp_path_factory, notes):
    study = Study(tmp_path_factory.mktemp("study"), Settings())
    for note in notes:
        add_decision(study, NONE, DECISION | {"note": note, "score": float("inf")})
    assert read_decisions(study, NONE)["note"].to_list() == notes


def test_a_file_that_an_editor_saved_is_read_and_added_to(tmp_path):
    study = Study(tmp_path, Settings())
    study.reviews.write_text(f"{json.dumps(LINE)}\r\n\r\n{json.dumps(LINE)}", encoding="utf-8-sig")
    add_decision(study, NONE, DECISION)
    rows = read_decisions(study, NONE)
    assert (rows["review_id"].to_list(), str(rows["recorded_at"][0])) == ([1, 2, 3], "2026-03-01 09:30:00")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (json.dumps(LINE)[:-9], "Invalid JSON"),
        ("<<<<<<< HEAD", "Invalid JSON"),
        (json.dumps(LINE | {"status": "fine"}), "status: Input should be 'validated', "),
        (json.dumps(LINE | {"outcome_id": 7}), "outcome_id: .* string"),
        (json.dumps(LINE | {"period_id": True}), "period_id: .* integer"),
        (json.dumps(LINE | {"score": float("nan")}), "score: .* finite number"),
        (json.dumps(LINE | {"recorded_at": "March"}), "recorded_at: .* datetime"),
        (json.dumps(LINE | {"note": "\ud800"}), "Invalid JSON"),
        (json.dumps(LINE | {"reviewer": None}), "reviewer: .* string"),
        (json.dumps(LINE | {"revewer": "x"}), "revewer: Extra inputs"),
        (json.dumps(LINE)[:-1] + ', "status": "refuted"}', "given twice"),
    ],
)
def test_a_bad_line_is_named_and_nothing_is_written(tmp_path, line, words):
    study = Study(tmp_path, Settings())
    study.reviews.write_text(text := f"{json.dumps(LINE)}\n{line}\n")
    with pytest.raises(InputError, match=f"reviews.jsonl, line 2: .*{words}.*backup"):
        add_decision(study, NONE, DECISION)
    assert study.reviews.read_text() == text
