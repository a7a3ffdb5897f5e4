"""A study with no preset, from its files to all that its team reads."""

import json
import re
import tomllib

import polars as pl
import pytest
from scipy.stats import binom

from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.sequential_studies import sequential_rows
from surveillance_platform_tests.small_study import query, surveil, update


def create(folder, rows, settings=""):
    (folder / "inbox").mkdir(exist_ok=True)
    rows.write_csv(folder / "inbox/counts.csv")
    (folder / "study.toml").write_text(f"{settings}\n[sampler]\nchains = 1\ndraws = 200\nmax_draws = 200\n")


def rash(observed, expected, **ids):
    periods = [f"2025-{month:02}" for month in range(1, len(observed) + 1)]
    rows = {"period": periods, "exposure": "V", "outcome": "Rash", "observed": observed, "expected": expected}
    return pl.DataFrame(rows | ids)


def text_of(folder, part="<main>.*</main>"):
    html = re.search(part, (folder / "report.html").read_text("utf-8"), re.DOTALL)[0]
    return " ".join(re.sub("<[^>]*>", " ", html).split())


def first_screen(folder):
    return text_of(folder, '<div id="answers">.*?</dl>')


@pytest.mark.parametrize(("test", "words"), [("calibrated", "assumed"), ("maxsprt", "uncorrected for bias")])
def test_a_large_risk_with_no_controls_has_one_answer_everywhere(tmp_path, test, words):
    with webhook() as hook:
        settings = (
            f'[monitor]\noutcomes = ["Rash"]\n[signal]\ntest = "{test}"\n[notify]\nurls = ["{hook.url}"]'
        )
        create(tmp_path, rash([30], [0.1], doses=10**6).drop("period"), settings)
        printed = update(tmp_path).stdout
    [found] = query(tmp_path, "FROM pair_findings").to_dicts()
    assert (found["finding"], found["review"]) == ("signal", "awaiting")
    assert found["rate_ratio"] == pytest.approx(300, rel=0.01)
    assert found["excess_per_100k_doses"] == pytest.approx(2.99, rel=0.001)
    assert json.loads(query(tmp_path, "SELECT settings FROM study_settings").item())["signal"]["looks"] == 1

    shown = query(tmp_path, "SELECT rate_ratio FROM overview").item()
    numbers = [float(each.replace(",", "")) for each in re.findall(r"[\d.,]+", shown)]
    ends = ["rate_ratio", "rate_ratio_lower", "rate_ratio_upper"]
    assert numbers == pytest.approx([found[end] for end in ends], rel=0.005) and shown in printed
    for text in (printed, hook.messages[0][1], text_of(tmp_path)):
        assert shown.replace("-", " to ") in text and words in text
    assert re.search("bias is assumed|does not correct for bias", first_screen(tmp_path))
    surveil("export", tmp_path, "-f", "xlsx")
    sheet = pl.read_excel(tmp_path / "export/results.xlsx", sheet_name="Signals")
    assert sheet[ends].row(0) == pytest.approx([found[end] for end in ends])


def test_a_mistyped_count_holds_the_signal_and_is_told_until_it_is_mended(tmp_path):
    with webhook() as hook:
        settings = f'[monitor]\nnegative_controls = []\n[notify]\nurls = ["{hook.url}"]'
        create(tmp_path, rash([21, 2], [0.5, 1.0]), settings)
        output = update(tmp_path)
        assert "factor_posterior: periods 2025-01 to 2025-02" in output.stderr
        assert query(tmp_path, "SELECT finding, ruled_out FROM pair_findings").rows() == [
            ("needs_attention", None)
        ]
        assert query(tmp_path, "SELECT active FROM signals").item()
        for text in (output.stdout, first_screen(tmp_path), hook.messages[-1][1]):
            assert re.search("(?s)Rash with V.*cumulative count of events has fallen", text)
        assert hook.titles()[-1].endswith("1 pair in need of attention: Rash with V")
        assert "2 events" not in hook.messages[-1][1]

        create(tmp_path, rash([21, 42], [0.5, 1.0]), settings)
        assert "attention" not in update(tmp_path).stdout and len(hook.messages) == 2
    assert query(tmp_path, "SELECT finding FROM pair_findings").item() == "signal"


def test_a_database_that_is_behind_is_named_with_the_freshness(tmp_path):
    sites = [rash([1, 2, 3], [1.0, 2.0, 3.0], database_id="A"), rash([4], [8.0], database_id="C")]
    create(tmp_path, pl.concat(sites), '[monitor]\nnegative_controls = []\n[model]\ndatabases = "pool"')
    for text in (update(tmp_path).stdout, first_screen(tmp_path)):
        assert "Database C is 2 periods behind, with data to 2025-01." in text


@pytest.mark.parametrize(
    ("case", "holds"),
    [
        ("default-false-alarms", pl.col("signal").sum() <= binom.ppf(0.95, 200, 0.05)),
        ("large-effect-shrunk", pl.col("rate_ratio").is_between(20, 45).all()),
        ("no-controls", (pl.col("signal") == (pl.col("outcome_id") != "GBS")).all()),
        ("site-few-controls", (pl.col("rate_ratio") > 2).all()),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_reference_cases(reference_data, case, holds):
    folder = reference_data / "cases" / case
    tests = sequential_rows(folder / "inbox", **tomllib.loads((folder / "study.toml").read_text()))
    assert tests.filter(pl.col("period_id") == pl.col("period_id").max()).select(holds).item()


def test_the_counts_shown_leave_out_time_under_an_exposure_that_is_not_monitored(tmp_path):
    rows = {
        "exposure_ids": ["a", "b", "a;b"],
        "outcome": "Rash",
        "observed": [5, 6, 70],
        "expected": [4, 5, 6],
    }
    create(tmp_path, pl.DataFrame(rows), '[monitor]\nnegative_controls = []\nexposures = ["a"]')
    update(tmp_path)
    found = query(tmp_path, "SELECT observed, expected, round(rate_ratio) FROM pair_findings")
    assert found.rows() == [(5, 4, 1)]
