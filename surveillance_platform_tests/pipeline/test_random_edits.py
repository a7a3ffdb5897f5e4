"""Whatever ordinary edits a study goes through, each run leaves the tables that a run from scratch gives."""

import random
import shutil

import polars as pl
import pytest

from surveillance_platform.store import connection
from surveillance_platform_tests.small_study import (
    CONTROLS,
    configure,
    counts,
    differing,
    land,
    published,
    query,
    surveil,
    update,
)

pytestmark = pytest.mark.spread

SETTINGS = [
    ("signal", "test", ["calibrated", "probability", "maxsprt"]),
    ("signal", "looks", [2, 12]),
    ("signal", "min_rate_ratio", [1.0, 1.3]),
    ("monitor", "rule", ["available", "common", "fixed"]),
    ("monitor", "outcomes", [["fever", "rash"], ["fever", "rash", "spare"]]),
    ("monitor", "negative_controls", [CONTROLS, CONTROLS[1:]]),
    ("model", "rank", [1, 2]),
    ("model", "sensitivity_ranks", [[], [1], [1, 2]]),
    ("priors", "mu_sd", [0.5, 1.0]),
]


class Editor:
    def __init__(self, folder, seed):
        self.folder, self.dice, self.sections = folder, random.Random(seed), {}

    def files(self):
        return sorted((self.folder / "inbox").glob("period_*.csv"))

    def add_period(self):
        """It may come before the others, and lack an outcome or an exposure."""
        period = self.dice.choice(
            [n for n in range(1, 20) if not any(f.stem == f"period_{n}" for f in self.files())][:2]
        )
        absent = self.dice.choice(["rash", "c3", "b", None])
        rows = counts(period, self.dice.choice([1, 4]))
        land(
            self.folder,
            period,
            rows.filter(*(pl.col(c).ne_missing(absent) for c in ("outcome_id", "exposure_id"))),
        )

    def correct_period(self):
        path, outcome = self.dice.choice(self.files()), self.dice.choice(["fever", "c0", "spare"])
        more = (pl.col("outcome_id") == outcome) * self.dice.choice([1, 60])
        pl.read_csv(path).with_columns(pl.col("observed") + more).write_csv(path)

    def remove_period(self):
        if len(self.files()) > 1:
            self.dice.choice(self.files()).unlink()

    def change_setting(self):
        section, key, values = self.dice.choice(SETTINGS)
        self.sections.setdefault(section, {})[key] = self.dice.choice(values)
        configure(self.folder, **self.sections)

    def rename_outcome(self):
        (self.folder / "inbox" / "names.csv").write_text(
            f"outcome_id,outcome_name\nfever,{self.dice.random()}"
        )

    def review(self):
        for pair in query(self.folder, "SELECT exposure_id, outcome_id FROM signals LIMIT 1").rows():
            surveil(
                "review",
                self.folder,
                *pair,
                "--status",
                self.dice.choice(["closed", "validated"]),
                "--note",
                "Why",
            )

    def edit(self):
        edits = [self.add_period, self.change_setting] * 2
        edits += [self.correct_period, self.remove_period, self.rename_outcome, self.review]
        for edit in self.dice.sample(edits, 3):
            edit()


@pytest.mark.parametrize("seed", range(2))
def test_each_run_after_random_edits_gives_what_a_run_from_scratch_does(small, tmp_path, monkeypatch, seed):
    editor, made = Editor(small, seed), shutil.ignore_patterns(".surveil", "results.duckdb", "report*")
    monkeypatch.setattr("surveillance_platform.report.page.render_report", lambda *arguments: "")  # for speed
    for turn in range(4):
        editor.edit()
        with monkeypatch.context() as patch:
            patch.setattr(connection, "ROWS_AT_ONCE", 30 if turn % 2 else 3)  # as a large study is read
            update(small)
        update(fresh := shutil.copytree(small, tmp_path / f"fresh{turn}", ignore=made))
        assert differing(published(small), published(fresh)) == []
