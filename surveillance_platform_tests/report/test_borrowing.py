"""What the report, the messages and the exports say of signals that lean on other pairs."""

import json

import numpy as np
import polars as pl
import pytest

from surveillance_platform.report import signal_text
from surveillance_platform.report.briefs import briefs
from surveillance_platform.report.excerpt import excerpt
from surveillance_platform.report.figures.structure import factors_of
from surveillance_platform.report.queries import open_published
from surveillance_platform.report.results import REPORT_TABLES
from surveillance_platform_tests.small_study import query, surveil, update

CLASSES = {"a": "x", "b": "y", '=c, "<b>"': "x", "d": "y", "e": "x", "f": "y"}
RISKS = {("x", "fever"): 60, ("x", "rash"): 60, ("y", "cough"): 60, ("y", "itch"): 60}
OUTCOMES = ["fever", "cough", "rash", "itch", "ache", "faint", "tic"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every pair expects 25 events. Fever with `a` is a little raised, and faint with `b` is raised alone."""
    folder, own = tmp_path_factory.mktemp("classes"), {("a", "fever"): 33, ("b", "faint"): 70}
    random = np.random.default_rng(0)
    rows = [(e, c, o, own.get((e, o), RISKS.get((c, o), 25))) for e, c in CLASSES.items() for o in OUTCOMES]
    rows += [(e, c, f"control {n}", random.poisson(25)) for e, c in CLASSES.items() for n in range(25)]
    counts = pl.DataFrame(rows, ["exposure_id", "exposure_class", "outcome_id", "observed"], orient="row")
    (folder / "inbox").mkdir()
    counts.with_columns(expected=25).write_csv(folder / "inbox" / "counts.csv")
    (folder / "study.toml").write_text(f'[monitor]\noutcomes = {OUTCOMES}\nnegative_controls = "rest"')
    update(folder)
    return folder


def test_a_brief_names_what_a_signal_leaned_on_and_says_if_it_stands_alone(folder):
    with open_published(folder, REPORT_TABLES) as results:
        said = {each.title: " ".join(each.paragraphs) for each in briefs(excerpt(results))}
        [leaning] = results.findings.filter(exposure_id="a", outcome_id="fever").to_dicts()
        assert signal_text.LEANS in signal_text.evidence_lines(leaning, results)
    assert f'exposures: e; =c, "<b>". {signal_text.LEANS}' in said["fever with a"]
    assert "exposures: d; f. It stands alone" in said["cough with b"]
    assert "leaned" not in said["faint with b"] and "alone" not in said["faint with b"]


def test_the_figures_put_each_class_and_its_outcomes_together(folder, read):
    report = read(folder / "report.html")
    labels = [each for each in report.texts("shared_effects") if each in (*CLASSES, *OUTCOMES)]
    classes = [CLASSES[each] for each in labels[:6]]
    assert classes == [classes[0]] * 3 + [classes[-1]] * 3
    assert {(classes[0], each) for each in labels[6:8]} | {(classes[-1], each) for each in labels[8:10]} == {
        *RISKS
    }
    assert report.marks("related_exposures", "rect") == 6 * 5
    assert (
        report.marks("shared_effects", "symbol") == query(folder, "SELECT count(*) FROM signals").item() == 13
    )
    report.assert_sound()


def test_the_export_keeps_the_ids_that_were_leaned_on(folder, tmp_path):
    surveil("export", folder, "--only", "sequential_tests", "-o", tmp_path)
    rows = pl.read_csv(next(tmp_path.rglob("sequential_tests.csv")))
    assert json.loads(rows.filter(exposure_id="a", outcome_id="fever")["leaned_on"].item()) == [
        "e",
        '=c, "<b>"',
    ]
    assert rows.filter(outcome_id="tic")["leaned_on"].count() == 0


@pytest.mark.parametrize("seed", range(5))
def test_factors_recover_noisy_classes_the_largest_first(seed):
    random = np.random.default_rng(seed)
    classes = random.permutation([0] * 7 + [1] * 5 + [2] * 3 + [3, 4])
    noise = np.triu(random.uniform(0, 0.15, (17, 17)), 1)
    related = np.abs((classes[:, None] == classes) - np.eye(17) - noise - noise.T)
    assert factors_of(related)[0].tolist() == classes.clip(0, 3).tolist()
