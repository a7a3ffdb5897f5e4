import polars as pl
import pytest

from surveillance_platform.analysis.fits.bias_fit import fit_bias
from surveillance_platform.analysis.fits.effect_fit import fit_effects
from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.evaluation import text_tables
from surveillance_platform.evaluation.holdout import plan_folds, shift_likelihoods
from surveillance_platform.evaluation.run import evaluate
from surveillance_platform.evaluation.study_methods import score_models
from surveillance_platform.inputs import read_source
from surveillance_platform.study import Settings, parse_settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.evaluation import EVALUATION_TABLES, METHODS
from surveillance_platform_tests.evaluation.studies import counts, in_databases, in_shape, study

ONE_LOOK = counts(periods=1)


@pytest.fixture(scope="module")
def tables():
    return evaluate(*study(counts()))


def rates_at(tables, rate_ratio):
    rows = tables["operating_characteristics"].filter(rate_ratio=rate_ratio)
    return dict(rows.select("method", "signal_rate").rows())


def assert_corrected(tables, methods=METHODS[:-1]):
    """The studies have a bias of 1.5 that only correction removes, and signals that no method can miss."""
    false_alarms, power = rates_at(tables, 1), rates_at(tables, 4)
    assert set(false_alarms) == set(methods)
    for method in methods:
        assert (
            false_alarms[method] > 0.6
            if method in ("uncorrected", "maxsprt")
            else false_alarms[method] < 0.35
        )
        assert power[method] > 0.85


def test_every_table_is_filled_as_declared(tables):
    assert set(tables) == {table.name for table in EVALUATION_TABLES}
    for table in EVALUATION_TABLES:
        frame = tables[table.name]
        assert frame.schema == table.schema
        assert frame.n_unique([column.name for column in table.key]) == len(frame)
        assert frame.is_empty() == (table.name == "class_operating_characteristics")  # of two exposures
    design = tables["evaluation_design"].select("n_outcomes", "n_pairs", "folds", "replicates", "notes")
    assert design.row(0) == (12, 24, 2, 2, "")
    assert_corrected(tables)


def test_correction_restores_coverage_and_removes_the_error(tables):
    errors = tables["estimation_error"].filter(pattern="scattered", pairs="signals")
    corrected, uncorrected = (
        errors.filter(method=name).row(0, named=True) for name in ("pairwise", "uncorrected")
    )
    assert corrected["coverage"] > 0.85 > 0.2 > uncorrected["coverage"]
    assert corrected["rmse"] < 0.2
    assert uncorrected["rmse"] == pytest.approx(0.4, abs=0.08)


def test_neither_row_order_nor_the_outcomes_of_interest_change_anything(tables):
    ratios = pl.DataFrame({"exposure_id": ["a", "b"], "outcome_id": "x", "rate_ratio": 50.0})
    steps = []
    again = evaluate(*study(shift_likelihoods(counts(), ratios).reverse()), lambda *step: steps.append(step))
    assert [name for name in tables if not again[name].equals(tables[name])] == []
    assert steps == [(done, 6) for done in range(7)]


def test_a_held_out_control_never_informs_the_bias():
    data, settings = study(ONE_LOOK)
    likelihoods, folds = plan_folds(data, settings)
    wild = folds[0].trials.head(1).with_columns(rate_ratio=50.0)

    def widths(likelihoods, fold):
        scores = score_models(likelihoods, folds[fold].monitored, folds[fold].trials, settings).scores
        others = scores.filter(method="pairwise", exposure_id="a").join(wild, on=PAIR, how="anti")
        return (others["log_rr_upper"] - others["log_rr_lower"]).mean()

    changed = shift_likelihoods(likelihoods, wild)
    assert widths(changed, 0) == pytest.approx(widths(likelihoods, 0), rel=0.03)
    assert widths(changed, 1) > 3 * widths(likelihoods, 1)


@pytest.mark.parametrize("inference", ["modular", "joint"])
def test_a_trial_is_fitted_as_the_study_itself_would_be(inference):
    data, settings = study(ONE_LOOK, model={"inference": inference})
    likelihoods, [fold, _] = plan_folds(data, settings)
    placement = {"pattern": "scattered", "replicate": 1}
    shifted = shift_likelihoods(likelihoods, fold.trials.filter(**placement))
    fit = fit_effects(
        shifted, fold.monitored, fit_bias(shifted, fold.monitored, settings), settings, "factor"
    )
    scores = score_models(likelihoods, fold.monitored, fold.trials, settings).scores
    scores = scores.filter(method="factor", **placement).sort(PAIR)
    assert (
        scores["status", "score", "log_rr"].rows()
        == fit.posterior["status", "prob_theta_positive", "theta_mean"].rows()
    )


def test_the_calibrated_test_is_the_rule_when_the_study_chooses_it():
    tables = evaluate(*study(counts(), signal={"test": "calibrated", "looks": 2, "alpha": 0.1}))
    assert_corrected(tables)
    trials = tables["evaluation_trials"].filter(method="signal_rule")
    assert trials["first_look"].is_not_null().equals(trials["highest_score"] > 0.9)
    assert "alpha = 0.1 over looks = 2" in tables["evaluation_design"]["notes"].item()
    assert text_tables.matched_power(tables).rows["Threshold"][0].startswith("alpha ")


@pytest.mark.parametrize("shape", ["comparator", "overlap"])
def test_other_counts_run_every_method(shape):
    assert_corrected(evaluate(*study(in_shape(ONE_LOOK, shape))))


@pytest.mark.parametrize("shape", ["estimate", "profile"])
def test_without_counts_maxsprt_is_left_out_with_the_reason(shape):
    tables = evaluate(*study(in_shape(ONE_LOOK, shape)))
    assert_corrected(tables, (*METHODS[:4], "calibrated_p"))
    assert (
        f"are run on counts here, and the study has {shape}s" in tables["evaluation_design"]["notes"].item()
    )


@pytest.mark.parametrize(
    "model",
    [
        {"inference": "joint"},
        {"inference": "paper"},
        {"bias": "student_t"},
        {"bias": "mixture"},
        {"rank": "auto"},
    ],
    ids=str,
)
def test_every_model_is_evaluated(model):
    assert_corrected(evaluate(*study(ONE_LOOK, model=model)))


def test_pooled_databases_are_evaluated_when_one_is_late_and_one_has_few_controls():
    databases = in_databases(one=counts(), late=counts(periods=1, seed=1), small=counts(outcomes=3, seed=2))
    tables = evaluate(*study(databases, model={"databases": "pool"}))
    assert_corrected(tables)
    assert "adds up the databases" in tables["evaluation_design"]["notes"].item()


def test_every_method_tests_against_min_rate_ratio():
    tables = evaluate(*study(ONE_LOOK, signal={"min_rate_ratio": 12.0}))
    assert set(rates_at(tables, 4).values()) == {0}


def test_more_folds_than_outcomes_hold_out_one_at_a_time_and_say_so():
    tables = evaluate(*study(counts(outcomes=6, periods=1), evaluate={"folds": 50}))
    notes = tables["evaluation_design"]["notes"].item()
    assert "There are 6 folds" in notes
    assert "rank was lowered at 100%" in notes


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [(0, "has data on 0"), (5, "has data on 5"), (9, r"folds = 2.* at most 4 controls")],
)
def test_too_few_controls_are_refused_by_name(outcomes, message):
    with pytest.raises(SettingsError, match=message):
        evaluate(*study(counts(outcomes)))


def test_too_few_replicates_to_place_every_rate_ratio_are_refused():
    design = {"folds": 6, "replicates": 1, "signal_share": 0.01, "rate_ratios": [2.0, 3.0, 4.0]}
    with pytest.raises(SettingsError, match="replicates = 1"):
        evaluate(*study(counts(6), evaluate=design))


def test_controls_known_only_by_position_are_refused_over_several_looks(reference_data):
    data = read_source(reference_data / "data/evidence-synthesis", Settings())
    with pytest.raises(InputError, match=r"ncLikelihoods\.rda: an evaluation follows each control"):
        evaluate(data, Settings())
    likelihoods, _ = plan_folds(data, parse_settings({"monitor": {"first_period": 12}}))
    assert likelihoods.height == 76


def test_with_enough_exposures_signals_are_also_shared_by_a_class():
    data, settings = study(counts(exposures="abcd", periods=1))
    tables = evaluate(data, settings)
    assert "classes drawn at random" in tables["evaluation_design"]["notes"].item()
    power = tables["class_operating_characteristics"].filter(method="signal_rule", rate_ratio=4)
    assert power["signal_rate"].item() > 0.85
    assert [each.title for each in text_tables.signal_rates(tables)][-1] == "Signals shared by a class"
