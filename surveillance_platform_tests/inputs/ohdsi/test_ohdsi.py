"""EUMAEUS, CohortMethod and SelfControlledCaseSeries exports, with the columns of their specifications."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.inputs.samples import (
    EXPECTED,
    OBSERVED,
    counts,
    issues,
    long,
    packed,
    read,
    refusal,
    zip_bytes,
)

HASH = -8123456789012345678
CONTEXT = {"analysis_id": 1, "database_id": pl.lit("CCAE")}
OUTCOME = pl.col("outcome_id")
OUTCOMES = counts().select("outcome_id")
# Outcome 2 fails diagnostics, 5 is a positive control, 6 has no role, and 7 is of interest.
EFFECT = pl.Series([1, 1, 1, 1, 2, None, None])
CURVES = long().select("outcome_id", log_rr="point", log_likelihood="value")
PEAKS = counts().select((pl.col("observed").clip(0.1) / pl.col("expected")).log()).to_series()
VERDICTS = {"unblind": (OUTCOME > 3).cast(int), "unblind_for_evidence_synthesis": (OUTCOME != 2).cast(int)}


def cohort_method(version, comparator=9):
    pair = {"target_id": 21184, "comparator_id": comparator}
    key = pair if version == 5 else {"target_comparator_id": HASH + comparator}
    files = {
        "cm_likelihood_profile.csv": CURVES.with_columns(**key, **CONTEXT),
        "cm_target_comparator_outcome.csv": OUTCOMES.with_columns(
            outcome_of_interest=(OUTCOME == 7).cast(int), true_effect_size=EFFECT, **key
        ),
        "cm_diagnostics_summary.csv": OUTCOMES.with_columns(**key, **CONTEXT, mdrr=1.5, **VERDICTS),
        "cm_result.csv": OUTCOMES.with_columns(**key, **CONTEXT, log_rr=PEAKS, se_log_rr=0.2),
        "cm_interaction_result.csv": OUTCOMES.with_columns(
            **key, **CONTEXT, interaction_covariate_id=1, log_rr=0.7, se_log_rr=0.2
        ),
        "cm_attrition.csv": OUTCOMES.with_columns(**key, **CONTEXT, exposure_id=9, subjects=-5),
        "cm_analysis.csv": 'analysis_id,description,definition\n1,Main,"{\n""a"": 1}"\n',
        "cg_cohort_definition.csv": "cohort_definition_id,cohort_name\n21184,Vaccine\n9,Other\n7,Fever\n",
    }
    if version == 6:
        files["cm_target_comparator.csv"] = pl.DataFrame({**key, **pair, "nesting_cohort_id": None})
    return files


def case_series():
    sets = OUTCOMES.with_columns(exposures_outcome_set_id=OUTCOME + 500)
    covariates = pl.DataFrame({"covariate_id": [1000, 1001, 100], "covariate_analysis_id": [1, 2, None]})
    # The other covariates have profiles too, of another curve.
    curves = CURVES.join(sets, on="outcome_id").join(covariates.select("covariate_id"), how="cross")
    curves = curves.with_columns(pl.col("log_likelihood") * (1 + (pl.col("covariate_id") != 1001)), **CONTEXT)
    files = {
        "sccs_likelihood_profile.csv": curves,
        "sccs_covariate.csv": sets.join(covariates, how="cross").with_columns(era_id=21184, **CONTEXT),
        "sccs_exposure.csv": sets.with_columns(era_id=21184, true_effect_size=EFFECT),
        "sccs_diagnostics_summary.csv": sets.with_columns(covariate_id=1001, **CONTEXT, **VERDICTS),
        "sccs_era.csv": sets.with_columns(era_id=21184, era_name=pl.lit("Vaccine"), **CONTEXT),
        "sccs_covariate_result.csv": sets.with_columns(covariate_id=1000, rr=1.2, **CONTEXT),
    }
    return {name: frame.drop("outcome_id") for name, frame in files.items()} | {
        "sccs_exposures_outcome_set.csv": sets,
        "sccs_covariate_analysis.csv": pl.DataFrame(
            {"analysis_id": 1, "covariate_analysis_id": [1, 2], "variable_of_interest": [0, 1]}
        ),
    }


def in_period(period, files):
    return {f"period_{period}/{name}": content for name, content in files.items()}


def roles(data):
    return dict(data.roles.group_by("role").agg(OUTCOME.sort().str.join()).rows())


@pytest.mark.parametrize(
    ("files", "of_interest"), [(cohort_method(5), "7"), (cohort_method(6), "7"), (case_series(), "67")]
)
@pytest.mark.parametrize("is_zipped", [False, True])
def test_an_export_gives_its_unblinded_profiles_and_roles(inbox, files, of_interest, is_zipped):
    data = read(inbox({"period_1.zip": zip_bytes(files)} if is_zipped else in_period(1, files)))
    expected = read(packed().filter(OUTCOME != 2).with_columns(**CONTEXT)).likelihoods
    assert_frame_equal(data.likelihoods, expected, check_exact=True)
    assert roles(data) == {"negative_control": "1234", "outcome_of_interest": of_interest}
    assert data.exposure_names.rows() == [("21184", "Vaccine")]
    (left_out,) = issues(data, "left_out")
    assert "outcome 2, period 1, database CCAE: left out, as it failed diagnostics" in left_out
    assert not issues(data, "warning")


@pytest.mark.parametrize("joint", ["/", "_"])
def test_diagnostics_hold_for_their_own_period(inbox, joint):
    first, second = cohort_method(6), cohort_method(6)
    diagnostics = "cm_diagnostics_summary.csv"
    second[diagnostics] = second[diagnostics].with_columns(unblind_for_evidence_synthesis=OUTCOME != 7)
    third = {"cm_likelihood_profile.csv": first["cm_likelihood_profile.csv"]}
    looks = enumerate([first, second, third], start=1)
    data = read(
        inbox({f"period_{n}{joint}{name}": table for n, files in looks for name, table in files.items()})
    )
    kept = data.likelihoods.group_by("period_id", maintain_order=True).agg(OUTCOME.str.join())
    assert kept.rows() == [(1, "134567"), (2, "123456"), (3, "1234567")]
    assert "no cm_diagnostics_summary says that it passed" in issues(data, "warning")[0]


def test_an_older_export_is_blinded_by_unblind(inbox):
    files = cohort_method(5)
    files["cm_diagnostics_summary.csv"].drop_in_place("unblind_for_evidence_synthesis")
    assert read(inbox(in_period(1, files))).likelihoods["outcome_id"].to_list() == list("4567")


def test_estimates_serve_when_the_export_has_no_profiles(inbox):
    files = cohort_method(6)
    del files["cm_likelihood_profile.csv"]
    assert read(inbox(in_period(1, files))).likelihoods["log_rr"].to_list() == [PEAKS[0], *PEAKS[2:]]


def test_an_estimate_with_no_profile_is_warned_of(inbox):
    files = cohort_method(6)
    files["cm_likelihood_profile.csv"] = files["cm_likelihood_profile.csv"].filter(OUTCOME != 7)
    (warning,) = issues(read(inbox(in_period(1, files))), "warning")
    assert warning == "period_1/cm_result.csv:8 not monitored, as the export has an estimate but no profile"


def test_an_estimate_far_from_its_profile_is_warned_of(inbox):
    files = cohort_method(6)
    files["cm_result.csv"] = files["cm_result.csv"].with_columns(log_rr=PEAKS - (OUTCOME == 7))
    (warning,) = issues(read(inbox(in_period(1, files))), "warning")
    assert warning.startswith("period_1/cm_result.csv:8 this estimate is far from the peak of its profile")


def test_an_export_from_before_version_5(inbox):
    key = {"target_id": 1, "comparator_id": 2, "analysis_id": 3, "database_id": pl.lit("CCAE")}
    files = {
        "likelihood_profile.csv": CURVES.rename({"log_rr": "log_hazard_ratio"}).with_columns(**key),
        "cohort_method_result.csv": OUTCOMES.with_columns(
            **key, rr=1.1, ci_95_lb=0.7, ci_95_ub=1.6, log_rr=PEAKS, se_log_rr=0.2, target_outcomes=-5
        ),
        "cohort_method_analysis.csv": "analysis_id,description,definition\n3,Matched,{}\n",
        "exposure_of_interest.csv": "exposure_id,exposure_name,definition\n1,New,{}\n2,Old,{}\n",
        "outcome_of_interest.csv": "outcome_id,outcome_name,definition\n7,Bleed,{}\n",
        "negative_control_outcome.csv": "outcome_id,outcome_name\n1,A\n2,B\n",
        "positive_control_outcome.csv": "outcome_id,outcome_name,exposure_id,negative_control_id,"
        "effect_size\n5,A RR 2,1,1,2\n",
        "attrition.csv": OUTCOMES.with_columns(**key, exposure_id=1, sequence_number=1, subjects=9),
        "covariate_balance.csv": OUTCOMES.with_columns(**key, covariate_id=1, std_diff_after=0.1),
        "cm_follow_up_dist.csv": OUTCOMES.with_columns(**key, target_median_days=100),
        "kaplan_meier_dist.csv": OUTCOMES.with_columns(**key, time=1, target_survival=0.9),
        "exposure_summary.csv": "database_id,exposure_id,min_date,max_date\nCCAE,1,2010-01-01,2020-01-01\n",
        "database.csv": "database_id,database_name,description,is_meta_analysis\nCCAE,Claims,Text,0\n",
    }
    data = read(inbox({"Results_CCAE.zip": zip_bytes(files)}))
    expected = read(packed().with_columns(exposure_id=1, database_id=pl.lit("CCAE"))).likelihoods
    assert_frame_equal(data.likelihoods, expected, check_exact=True)
    assert roles(data) == {"negative_control": "12", "outcome_of_interest": "7"}
    assert data.comparisons["description"].item() == "CohortMethod analysis 3 (Matched), against Old"


def test_a_strategus_folder_with_other_modules(inbox):
    files = {f"CohortMethodModule/{name}": table for name, table in cohort_method(6).items()}
    plain = read(inbox(in_period(1, files)))
    files |= {
        "CohortMethodModule/resultsDataModelSpecification.csv": "table_name,column_name\ncm_result,rr\n",
        "CohortIncidenceModule/ci_outcome_def.csv": "outcome_id,outcome_name\n7,Stroke\n",
        "CharacterizationModule/c_covariates.csv": counts(),
        "PatientLevelPredictionModule/models/model.json": "{}",
        "EvidenceSynthesisModule/es_cm_result.csv": counts(),
        "FutureModule/empty.csv": "",
    }
    for source in (in_period(1, files), {"period_1.zip": zip_bytes(files)}):
        data = read(inbox(source))
        assert data.likelihoods.equals(plain.likelihoods) and not issues(data, "warning")
        assert data.outcome_names.rows() == [("7", "Fever")]


def test_each_risk_window_of_a_case_series_is_an_exposure(inbox):
    files = case_series()
    files["sccs_covariate_analysis.csv"] = files["sccs_covariate_analysis.csv"].with_columns(
        variable_of_interest=1, covariate_analysis_name=pl.Series(["Days 1-7", "Days 8-28"])
    )
    names = dict(read(inbox(files)).exposure_names.rows())
    assert (names["21184 window 1"], names["21184 window 2"]) == (
        "Vaccine window Days 1-7",
        "Vaccine window Days 8-28",
    )


@pytest.mark.parametrize("is_adjusted", [False, True])
def test_eumaeus_estimates_are_read_by_their_counts(inbox, is_adjusted):
    crude = (pl.col("observed") / pl.col("expected")).log()
    table = counts().select(
        "exposure_id",
        "outcome_id",
        "period_id",
        method=pl.lit("HistoricalComparator"),
        **CONTEXT,
        exposure_subjects=1000,
        exposure_days=pl.col("expected") * 1000,
        exposure_outcomes="observed",
        counterfactual_days=50_000,
        counterfactual_outcomes=50,
        rr=crude.exp(),
        log_rr=pl.when(crude.is_finite()).then(crude + 0.2 * is_adjusted),
        se_log_rr=0.3,
        calibrated_log_rr=0.0,
    )
    data = read(inbox({"estimate.csv": table}))
    if is_adjusted:
        assert set(data.likelihoods["shape"]) == {"estimate"} and "adjusted" in issues(data, "warning")[0]
    else:
        assert data.likelihoods["observed"].to_list() == OBSERVED and not issues(data, "warning")
        assert data.counts["expected"].to_list() == pytest.approx(EXPECTED)


@pytest.mark.parametrize("version", [5, 6])
def test_each_comparator_makes_an_exposure(inbox, version):
    folder = inbox({f"period_1/{n}.zip": zip_bytes(cohort_method(version, comparator=n)) for n in (8, 9)})
    assert read(folder).exposure_names.filter(pl.col("exposure_id") != "21184").rows() == [
        ("21184 vs 8", "Vaccine vs 8"),
        ("21184 vs 9", "Vaccine vs Other"),
    ]
    assert read(folder, where={"comparator_id": 8, "exposure_id": 21184}).likelihoods.height == 6


@pytest.mark.parametrize(
    ("files", "name"),
    [
        (cohort_method(6), "cm_target_comparator"),
        (case_series(), "sccs_exposures_outcome_set"),
        (case_series(), "sccs_covariate"),
        (case_series(), "sccs_covariate_analysis"),
    ],
)
def test_a_missing_companion_is_named(inbox, files, name):
    rest = {file: table for file, table in files.items() if file != f"{name}.csv"}
    assert f"without the export's {name}.csv" in refusal(inbox(in_period(1, rest)))


def test_a_damaged_companion_is_refused(inbox):
    def refused(**changes):
        files = cohort_method(6) | {f"{name}.csv": table for name, table in changes.items()}
        return refusal(inbox({"period_1.zip": zip_bytes(files)}))

    lookup = "target_comparator_id,target_id,comparator_id\n1,2,3\n"
    assert f"has no row for target_comparator_id {HASH + 9}" in refused(cm_target_comparator=lookup)
    assert "cm_diagnostics_summary.csv is of no known shape" in refused(
        cm_diagnostics_summary="analysis_id,tar"
    )
    diagnostics = cohort_method(6)["cm_diagnostics_summary.csv"]
    contradicted = pl.concat(
        [diagnostics, diagnostics.with_columns(unblind_for_evidence_synthesis=pl.lit(1, int))]
    )
    assert "has different rows for one" in refused(cm_diagnostics_summary=contradicted)


def test_rest_is_warned_of_when_the_export_knows_better(inbox):
    settings = parse_settings({"monitor": {"outcomes": [7], "negative_controls": "rest"}})
    data = read_source(inbox(in_period(1, cohort_method(5))), settings)
    assert "does not count outcome 5, 6 as a control" in issues(data, "warning")[0]


def test_eumaeus_export(inbox):
    design = {**CONTEXT, "method": pl.lit("SCCS")}
    files = {
        "likelihood_profile.csv": packed().with_columns(**design),
        "estimate.csv": counts()[:, :3].with_columns(
            **design, log_rr=PEAKS, se_log_rr=1, calibrated_log_rr=1
        ),
        "negative_control_outcome.csv": OUTCOMES.with_columns(outcome_name=pl.format("Outcome {}", OUTCOME)),
        "positive_control_outcome.csv": "outcome_id,outcome_name,exposure_id,effect_size\n99,A,21184,2\n",
        "exposure.csv": "exposure_id,exposure_name,total_shots,base_exposure_id\n21184,H1N1,1,21184\n",
        "time_period.csv": "start_date,period_id,label,exposure_id\n2020-01-01,1,January,21184\n",
        "historical_rate.csv": "database_id,exposure_id,outcome_id,outcomes,days\nCCAE,21184,1,-5,100\n",
        "database.csv": "database_id,database_name\nCCAE,Claims\n",
    }
    settings = parse_settings({"monitor": {"outcomes": [7]}})
    data = read_source(inbox({"Results_CCAE.zip": zip_bytes(files)}), settings)
    assert set(data.likelihoods["shape"]) == {"profile"} and set(data.issues["severity"]) == {"info"}
    assert data.exposure_names.rows() == [("21184", "H1N1")] and data.outcome_names.height == 8
    assert monitored_sets(data, settings)["role"].to_list() == ["negative_control"] * 6 + [
        "outcome_of_interest"
    ]


def test_only_a_list_named_so_flags_controls(inbox):
    names = "outcome_id,outcome_name\n1,Fever\n"
    assert read(inbox({"negative_controls/outcomes.csv": names})).roles.is_empty()
    per_exposure = "exposureId,outcomeId\n5,1\n"
    assert read(inbox({"NegativeControls.csv": per_exposure})).roles.rows() == [
        ("5", "1", "negative_control", None)
    ]
