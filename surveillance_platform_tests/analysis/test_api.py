import subprocess
import sys
import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import surveillance_platform as sp
from surveillance_platform.analysis.fits.summaries import rounded
from surveillance_platform.inference import sampler as sampling
from surveillance_platform_tests.fitting import fit_one_model
from surveillance_platform_tests.prior_studies import draw_study

STUDY = draw_study(0, shape=(3, 4), n_controls=10)
TABLES = ("bias_posterior", "bias_draws", "factor_posterior", "pairwise_posterior")


def fit(counts=STUDY.counts, **arguments):
    return sp.fit(counts, **STUDY.roles | {"preset": "original"} | arguments)


@pytest.fixture(scope="module")
def result():
    return fit()


def assert_same(first, second):
    for table in TABLES:
        assert_frame_equal(getattr(first, table), getattr(second, table), check_exact=True)


@pytest.mark.parametrize(
    "model",
    [{}, {"inference": "joint"}, {"inference": "paper"}, {"rank": "auto", "bias": "mixture"}],
    ids=str,
)
def test_numbers_do_not_depend_on_threads_or_row_order(monkeypatch, model):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = fit(**model)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    shuffled = STUDY.counts.sample(fraction=1, shuffle=True, seed=1)
    assert_same(alone, fit([shuffled[20:], shuffled[:20]], outcomes=STUDY.outcomes[::-1], **model))


def test_other_periods_change_nothing_and_another_seed_does(result):
    later = STUDY.counts.with_columns(pl.col("observed", "expected") * 2, period_id=pl.lit(2, pl.Int64))
    assert_same(result, fit(pl.concat([later, STUDY.counts]), period=1))
    assert fit(pl.concat([later, STUDY.counts])).period == 2
    assert not np.array_equal(fit(seed=2).theta_draws(), result.theta_draws())


@pytest.mark.parametrize("model", ["factor", "pairwise"])
def test_draws_are_laid_out_as_the_table(result, model):
    table = getattr(result, f"{model}_posterior")
    assert result.theta_draws(model).shape == (4, 2000, 3, 4)
    assert table.select("exposure_id", "outcome_id").rows() == [
        (e, o) for e in result.exposure_ids for o in result.outcome_ids
    ]
    assert result.theta_draws(model).mean(axis=(0, 1)).ravel() == pytest.approx(
        table["theta_mean"].to_numpy()
    )
    assert (result.beta_draws(model) > 0).mean(axis=(0, 1)).ravel() == pytest.approx(
        table["prob_beta_positive"].to_numpy()
    )


@pytest.mark.parametrize("model", [{}, {"draws": 50}, {"inference": "paper"}, {"rank": "auto"}], ids=str)
def test_a_run_too_large_to_hold_is_tallied_and_gives_its_draws_again(monkeypatch, model):
    held = None if "draws" in model else fit(**model)
    monkeypatch.setattr(sampling, "MEMORY_BYTES", 0)
    tallied = fit(**model)
    for name in ("factor", "pairwise"):
        table, draws = getattr(tallied, f"{name}_posterior"), tallied.theta_draws(name)
        assert draws.shape[1] > 100 and (held is None or np.array_equal(draws, held.theta_draws(name)))
        assert table["theta_mean"].to_numpy() == pytest.approx(draws.mean(axis=(0, 1)).ravel(), abs=1e-6)
        below = (tallied.beta_draws(name).reshape(-1, 12) < table["beta_upper"].to_numpy()).mean(axis=0)
        assert below == pytest.approx(0.975, abs=0.004)
    if held:
        assert_frame_equal(tallied.rank_posterior, held.rank_posterior)


def test_stored_draws_are_short_decimals_of_the_whole_ones():
    bias, effects = fit_one_model(STUDY, "factor")
    stored = effects.effect_draws.filter(exposure_id="e001", outcome_id="o0002")
    whole = effects.draws("theta")[stored["chain"], stored["draw"], 1, 2]
    assert len(stored) == 1000 and stored["theta"].to_numpy() == pytest.approx(whole, abs=1e-6)
    for values in (stored["theta"], bias.draws["tau"], effects.effect_quantiles["beta"][0]):
        assert values.to_list() == [round(value, 6) for value in values]
    assert rounded(np.array([1e-9, 0.0, -1e-9])).tolist() == [1e-6, 0.0, -1e-6]


def test_posteriors_convert_for_arviz(result):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its notice of a coming version
        effects, bias = result.to_arviz("pairwise").posterior, result.to_arviz("bias").posterior
    theta = effects["theta"].sel(exposure="e001", outcome="o0002").mean().item()
    assert theta == pytest.approx(result.pairwise_posterior["theta_mean"][6])
    assert bias["tau"].sel(exposure="e002").mean().item() == pytest.approx(
        result.bias_posterior["tau_mean"][2]
    )


def test_stage_1_is_reused_for_further_outcomes(result):
    controls = sorted(set(STUDY.counts["outcome_id"]) - set(STUDY.outcomes))
    first = fit(outcomes=STUDY.outcomes[:2], negative_controls=controls)
    further = fit(negative_controls=controls, bias=first.bias)
    assert further.bias is first.bias
    assert_same(further, result)
    assert fit(bias=first.bias, seed=5, chains=3, rank=1).bias is first.bias


@pytest.mark.parametrize("change", [{"outcomes": [*STUDY.outcomes, "x0004"]}, {"mu_sd": 0.5}], ids=str)
def test_stage_1_of_other_controls_or_priors_is_refused(result, change):
    with pytest.raises(sp.SettingsError, match="bias= was fitted to"):
        fit(bias=result.bias, **change)


def test_a_rank_too_high_is_lowered_and_noted():
    result = fit(rank=5, sensitivity_ranks=[1])
    assert set(result.factor_posterior["fitted_rank"]) == {3}
    assert "rank 5 was lowered to 3" in result.notes[0]
    assert result.rank_sensitivity.select("rank", "fitted_rank").unique().sort("rank").rows() == [
        (1, 1),
        (5, 3),
    ]


def test_pairs_with_no_data_or_few_controls_are_marked():
    exposure, outcome = pl.col("exposure_id"), pl.col("outcome_id")
    counts = STUDY.counts.filter(
        ~((exposure == "e000") & (outcome == "o0001")), ~((exposure == "e002") & (outcome > "o9"))
    )
    result = fit(counts)
    assert result.bias_posterior.select("n_controls", "status").rows() == [
        (10, "ok"),
        (10, "ok"),
        (0, "few_controls"),
    ]
    for table in (result.factor_posterior, result.pairwise_posterior):
        assert table["status"].to_list() == ["ok", "no_data", *["ok"] * 6, *["few_controls"] * 4]
    assert result.pairwise_posterior["theta_sd"][1] == pytest.approx(1, abs=0.05)
    assert result.bias_posterior["mu_sd"][2] == pytest.approx(0.2, abs=0.01)


def test_a_short_fit_is_run_longer_up_to_its_cap():
    longer, capped = fit(draws=50), fit(draws=50, max_draws=50)
    assert set(longer.factor_posterior["status"]) == {"ok"} and longer.theta_draws().shape[1] > 100
    assert capped.theta_draws().shape[1] == 50
    for table in (capped.bias_posterior, capped.factor_posterior, capped.pairwise_posterior):
        assert set(table["status"]) == {"not_converged"}


def test_a_bias_that_has_not_converged_taints_the_effects():
    result = fit(bias=fit(draws=50, max_draws=50).bias)
    assert (
        set(result.factor_posterior["status"])
        == set(result.pairwise_posterior["status"])
        == {"not_converged"}
    )


def test_paper_runs_exactly_the_length_asked_for():
    result = fit(inference="paper", draws=101, chains=2)
    assert result.theta_draws().shape[:2] == (2, 101)
    assert set(result.factor_posterior["status"]) == {"not_converged"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranks": 2}, "unknown argument ranks; did you mean rank"),
        ({"inference": "modulr"}, 'did you mean "modular"'),
        ({"period": 7}, "the input has the periods 1"),
        ({"inference": "joint", "rank": "auto"}, 'does not support rank = "auto"'),
        ({"inference": "paper", "bias": "mixture"}, 'does not support bias = "mixture"'),
        ({"inference": "joint", "databases": "pool"}, 'does not support databases = "pool"'),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(sp.SettingsError, match=message):
        fit(**arguments)


def test_fit_imports_no_dagster_and_writes_no_file(tmp_path):
    STUDY.counts.write_csv(tmp_path / "counts.csv")
    script = (
        "import sys, surveillance_platform as sp;"
        "sp.fit(sys.argv[1], outcomes=['o0000'], negative_controls='rest');"
        "print('dagster' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, "counts.csv"], cwd=tmp_path, capture_output=True, check=True
    )
    assert run.stdout.strip() == b"False"
    assert [path.name for path in tmp_path.iterdir()] == ["counts.csv"]
