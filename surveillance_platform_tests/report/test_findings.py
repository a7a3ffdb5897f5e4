import math
from datetime import datetime

import polars as pl
import pytest

from surveillance_platform.report.answers import answers, verdict, what_is_wrong
from surveillance_platform.report.briefs import briefs
from surveillance_platform.report.cautions import cautions
from surveillance_platform.report.finding_tables import other_pairs, signal_section
from surveillance_platform.report.method_tables import latest_table
from surveillance_platform.report.number_text import P_VALUE, POSTERIOR, probability, ratio_from_log
from surveillance_platform.report.results import Results
from surveillance_platform.tables.findings import PAIR_FINDINGS, SIGNAL_REVIEWS
from surveillance_platform.tables.inputs import COMPARISONS
from surveillance_platform.tables.sequential import SYSTEMATIC_ERROR
from surveillance_platform_tests.report.made_up import made_up, named, status_where, with_signals

STRICT = {"threshold": 0.999}
PLANTED = {"exposure_id": "E1", "outcome_id": "O1"}


def opening(tables, settings):
    return {table.title: table.rows.to_dicts() for table in signal_section(Results(tables, settings)).shown}


def test_a_signal_is_given_by_name_with_its_first_look_and_rate_ratios():
    tables, settings = made_up(signal=STRICT)
    [row] = opening(named(tables, ["Vaccine"], ["Fever"]), settings)["Active signals"]
    posterior = tables["pairwise_posterior"].filter(**PLANTED)
    first = posterior.filter(pl.col("prob_theta_positive") > 0.999)["period_id"].min()
    ratios = [math.exp(posterior[f"theta_{end}"][-1]) for end in ("median", "lower", "upper")]
    assert (row["Exposure"], row["Outcome"], row["Review"]) == ("Vaccine", "Fever", "Awaits review")
    assert row["First signal"].splitlines()[0] == f"period {first}"
    assert row["Rate ratio"] == "{:#.3g}\n({:#.3g} to {:#.3g})".format(*ratios)
    assert row["Evidence"].endswith("\nprobability > 0.999")
    assert row["Events"] == f"{tables['likelihoods'].filter(**PLANTED)['observed'][-1]:.0f}\n12.0 expected"
    assert verdict(Results(tables, settings)).text == "1 active signal, 1 new."


def test_new_signals_come_before_stronger_old_ones():
    tables, settings = made_up(signal={"threshold": 0.5})
    is_old = pl.all_horizontal(pl.col(key) == value for key, value in PLANTED.items())
    history = tables["signal_history"].with_columns(study_period_id=pl.when(is_old).then(1).otherwise(4))
    *new, old = opening(tables | {"signal_history": history}, settings)["Active signals"]
    assert new
    assert all(row["Note"].startswith("New") for row in new)
    assert (old["Exposure"], old["Outcome"], old["Note"]) == ("E1", "O1", None)


def test_an_estimate_beyond_its_grid_is_given_as_a_bound():
    tables, settings = made_up(signal=STRICT)
    is_planted = pl.all_horizontal(pl.col(key) == value for key, value in PLANTED.items())
    tables["pair_estimates"] = tables["pair_estimates"].with_columns(
        pl.when(~is_planted).then(pl.col("log_rr", "log_rr_upper")),
        beyond_grid=pl.when(is_planted).then(math.log(10)),
    )
    cell = latest_table(Results(tables, settings)).rows["Own data alone"][0]
    assert cell.startswith("over 10.0 (") and "to ∞)" in cell
    assert "the least that it can be" in briefs(Results(tables, settings))[0].paragraphs[0]
    assert any("for O1 with E1 (over 10.0)" in caution for caution in cautions(Results(tables, settings)))


def test_a_masked_count_is_given_as_its_range_and_has_no_excess():
    tables, settings = made_up(signal=STRICT)
    tables["pair_counts"] = tables["pair_counts"].with_columns(observed=1.0, observed_max=4.0)
    tables = with_signals(tables, settings)
    [row] = opening(tables, settings)["Active signals"]
    assert (row["Events"], row["Excess cases"]) == ("1 to 4\n12.0 expected", None)
    assert answers(Results(tables, settings))[1][1] == "Not known"


def test_the_analysis_of_each_exposure_is_named():
    tables, settings = made_up(exposures=3)
    described = {"exposure_id": ["E1", "E2", "E3", "E9"], "description": ["vs A", "vs B", "vs A", "vs C"]}
    tables["comparisons"] = COMPARISONS.complete(pl.DataFrame(described))
    assert Results(named(tables, ["Flu"]), settings).analyses == ["Flu, E3: vs A", "E2: vs B"]


def test_a_withdrawn_signal_stays_on_the_page():
    tables, settings = made_up(signal=STRICT)
    for name in ("factor_posterior", "pairwise_posterior"):
        tables[name] = tables[name].with_columns(prob_theta_positive=0.5)
    tables = with_signals(tables, settings)
    assert [(title, len(rows)) for title, rows in opening(tables, settings).items()] == [
        ("Withdrawn signals", 1)
    ]
    assert verdict(Results(tables, settings)).text == "No active signal among 6 pairs. 1 signal withdrawn."


def decided(tables, settings, status, **pair):
    decision = {"review_id": 1, "status": status, "note": "Charts read.", "reviewer": "R", "period_id": 4}
    decision |= {"finding": "signal", "recorded_at": datetime(2030, 1, 3), **PLANTED, **pair}
    return with_signals(
        tables | {"signal_reviews": SIGNAL_REVIEWS.complete(pl.DataFrame([decision]))}, settings
    )


def test_a_refuted_signal_neither_leads_nor_counts_in_the_excess():
    tables, settings = made_up(signal=STRICT)
    assert what_is_wrong(Results(tables, settings))[0] == ("New, and awaiting review", "O1 with E1.")
    results = Results(decided(tables, settings, "refuted"), settings)
    assert verdict(results).text == "No open signal among 6 pairs. 1 signal closed by review."
    assert verdict(results).tone == "quiet" and "O1 with E1" not in str(what_is_wrong(results))
    assert answers(results)[1][1] == "No excess is shown"
    assert list(opening(results.tables, settings)) == ["Signals closed by review"]


@pytest.mark.parametrize("fate", ["has faded", "withdrawn since", "no longer monitored"])
def test_a_signal_under_review_stays_in_view_with_its_decision(fate):
    tables, settings = made_up(signal=STRICT)
    for name in ("factor_posterior", "pairwise_posterior"):
        early = pl.when(pl.col("period_id") < (4 if fate == "has faded" else 0)).then("prob_theta_positive")
        tables[name] = tables[name].with_columns(early.otherwise(0.5))
        if fate == "no longer monitored":
            tables[name] = tables[name].filter(pl.col("outcome_id") != "O1")
    results = Results(decided(tables, settings, "validated"), settings)
    assert verdict(results).text.startswith("1 signal under review.") and verdict(results).tone == "attention"
    assert dict(what_is_wrong(results))["Under review"].startswith(f"O1 with E1 (validated; {fate}")
    [row] = opening(results.tables, settings)["Other signals under review"]
    assert row["Decision"] == "Validated, 2030-01-03\nCharts read."


def test_a_faded_signal_shows_the_p_of_its_latest_period():
    tables, settings = made_up(signal={"test": "calibrated", "alpha": 0.001})
    latest = pl.when(period_id=4).then(0.3).otherwise("current_p_value")
    tables["sequential_tests"] = tables["sequential_tests"].with_columns(current_p_value=latest)
    [brief] = briefs(Results(with_signals(tables, settings), settings))
    assert ("Evidence", "Below the threshold", "p = 0.3") in brief.facts


def test_a_pair_whose_data_stops_needs_attention_and_has_nothing_ruled_out():
    results = Results(
        *made_up(status=status_where("no_data", period_id=4, exposure_id="E2", outcome_id="O2"))
    )
    assert dict(what_is_wrong(results))["In need of attention"].startswith("O2 with E2 (its data stops")
    assert results.findings.filter(pl.col("ruled_out").is_null())["finding"].to_list() == ["needs_attention"]
    checked = Results(
        decided(results.tables, results.settings, "closed", exposure_id="E2", outcome_id="O2"),
        results.settings,
    )
    assert "attention" not in verdict(checked).text and checked.findings["ruled_out"].null_count() == 1


def test_with_too_few_controls_the_bias_is_said_to_be_assumed():
    results = Results(*made_up(controls=2, status=pl.lit("few_controls")))
    row, *_ = opening(results.tables, results.settings)["Active signals"]
    assert row["Rate ratio"].endswith("; bias assumed")
    assert answers(results)[0][2].startswith("The bias is assumed, not measured")
    assert any("E1 (has 2); E2 (has 2)" in caution for caution in cautions(results))


def test_the_verdict_does_not_reassure_about_pairs_that_cannot_signal():
    results = Results(*made_up(status=status_where("no_data", exposure_id="E1"), signal=STRICT))
    assert verdict(results).text == "No active signal among 3 pairs. 3 pairs could not be judged."
    assert verdict(results).tone == "attention"


def test_each_pair_with_no_signal_says_what_is_ruled_out_and_never_rounds_that_down():
    tables, settings = made_up(signal=STRICT, outcomes=5, exposures=1)
    tables = {
        name: rows.filter(pl.col("outcome_id") != "O1") if "outcome_id" in rows else rows
        for name, rows in tables.items()
    }
    found = Results(tables, settings).findings.sort("outcome_id")
    tables["pair_findings"] = found.select(PAIR_FINDINGS.schema.names()).with_columns(
        ruled_out=pl.Series([1.81, 123.0, 0.7, None]), finding=pl.lit("no_signal")
    )
    [table] = other_pairs(Results(tables, settings)).shown
    assert [cell.splitlines()[0] for cell in table.rows["Ruled out"]] == [
        "A rate ratio over 1.9",
        "A rate ratio over 130",
        "Any rise",
        "Nothing yet",
    ]
    assert answers(Results(tables, settings))[0][1] == "A doubled risk is ruled out for 2 of 4 pairs"


def test_the_probability_shown_is_the_one_that_the_rule_uses():
    tables, settings = made_up(signal={"min_rate_ratio": 5})
    posterior = tables["pairwise_posterior"].filter(period_id=4, **PLANTED).row(0, named=True)
    score = (posterior["theta_mean"] - math.log(5)) / posterior["theta_sd"]
    cell = latest_table(Results(tables, settings)).rows["Pairwise model"][0]
    assert float(cell.split("Pr(RR > 5) = ")[1]) == pytest.approx(
        (1 + math.erf(score / 2**0.5)) / 2, abs=0.01
    )  # Made-up quantiles have noise.


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ({"status": status_where("not_converged", period_id=3, model="factor")}, "6 pairs at period 3"),
        ({"status": status_where("no_data", outcome_id="O2")}, "No data for 2 pairs"),
        ({"status": status_where("no_data", period_id=4, exposure_id="E2")}, r"E2 \(period 3\)"),
        ({"model": {"inference": "paper"}}, 'use "modular" for decisions'),
    ],
)
def test_each_fault_gives_one_warning(shape, words):
    tables, settings = made_up(**shape)
    del tables["control_influence"]
    assert pl.Series(cautions(Results(tables, settings))).str.contains(words).to_list() == [True]


def test_no_two_ids_share_a_label():
    tables, settings = made_up(outcomes=4)
    results = Results(named(tables, outcomes=["Same", "Same\n", " ", "O3"]), settings)
    labels = results.named(pl.DataFrame({"outcome_id": ["O1", "O2", "O3", "O4"]}))["outcome"]
    assert labels.to_list() == ["Same (O1)", "Same (O2)", "O3 (O3)", "O3 (O4)"]


def test_numbers_keep_their_meaning_at_the_extremes():
    ratios = [ratio_from_log(math.log(ratio)) for ratio in (0.0042, 0.5, 12.34, 1234, 1e9)]
    assert ratios == ["0.0042", "0.50", "12.3", "1,234", "1e+09"]
    assert [probability(each, POSTERIOR, "Pr") for each in (0, 0.5, 1)] == [
        "Pr < 0.001",
        "Pr = 0.500",
        "Pr > 0.999",
    ]
    assert [probability(each, P_VALUE) for each in (0, 0.0123, 1)] == ["< 0.0001", "0.012", "1"]


def test_a_large_bias_is_given_with_enough_digits_to_be_over_the_limit():
    tables, settings = made_up(periods=1)
    errors = {"period_id": 1, "exposure_id": ["E1", "E2"], "expected_absolute_error": [0.25031, 0.4123]}
    tables["systematic_error"] = SYSTEMATIC_ERROR.complete(pl.DataFrame({**errors, "status": "ok"}))
    assert "over 0.25 for E1 (0.2503); E2 (0.41)." in " ".join(cautions(Results(tables, settings)))
