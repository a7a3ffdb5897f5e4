"""Named definitions, against the same study with its rows relabelled beforehand."""

from contextlib import closing

import numpy as np
import polars as pl
import psycopg
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.errors import UsageError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records import read_study, source_files
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.loader import load
from surveillance_platform.store.study_files import files_state
from surveillance_platform.study import Study, load_study, parse_settings
from surveillance_platform_tests.cli.test_init import surveil
from surveillance_platform_tests.postgres import postgres
from surveillance_platform_tests.records.cdm import (
    as_cdm,
    as_cohorts,
    as_table,
    load_server,
    with_concept_ids,
)
from surveillance_platform_tests.records.samples import day, problems, random_records, read, read_plain, write

RECORDS = {"design": "scri", "start": "2021-01-01", "end": "2021-03-31", "run_in_days": 30, "washout_days": 5}
RECORDS |= {"risk_window": [1, 10], "control_window": [11, 20], "every": "once"}
# Each code's standard concept and its source concept. 30 is the parent of 31 and 32.
CODES = {"I40.0": (31, 131), "I40.9": (32, 132), "I51.4": (33, 133), "I51.7": (34, 134), "S52.5": (50, 150)}
CODES |= {"S52.6": (51, 151), "L60.0": (60, 160)}
VACCINES = {"207": 21, "208": 22, "03": 23}
VISITS = {"inpatient": 9201, "emergency": 9203, "outpatient": 9202}
ACUTE = {"setting": ["Inpatient", "emergency"]}
DEFINED = {
    "outcomes": {
        "narrow": {"codes": ["i40*", "I514", "B33.22"], "exclude": ["I40.0"], "where": ACUTE},
        "broad": {"codes": ["I40", "I51.4"]},
        "fracture": {"codes": ["S52.*"]},
    },
    "exposures": {"mrna": {"codes": [207, 208]}},
    "monitor": {"outcomes": ["narrow", "broad"], "negative_controls": "rest"},
}
CODE, SETTING = pl.col("outcome_id"), pl.col("setting")
IS_NARROW = CODE.is_in(["I40.9", "I51.4"]) & (SETTING != "outpatient")


@pytest.fixture(scope="module")
def lists():
    tables, random = with_concept_ids(random_records(4, 120)), np.random.default_rng(1)

    def drawn(name, values):
        return pl.Series(random.choice([*values], tables[name].height))

    return tables | {
        "exposures": tables["exposures"].with_columns(exposure_id=drawn("exposures", VACCINES)),
        "events": tables["events"].with_columns(
            outcome_id=drawn("events", CODES), setting=drawn("events", VISITS)
        ),
    }


@pytest.fixture(scope="module")
def relabelled(lists, tmp_path_factory):
    rules = {"narrow": IS_NARROW, "broad": CODE.is_in(["I40.0", "I40.9", "I51.4"])}
    rules |= {"fracture": CODE.is_in(["S52.5", "S52.6"]), "L60.0": CODE == "L60.0"}
    events = [
        lists["events"].filter(rule).with_columns(outcome_id=pl.lit(name)) for name, rule in rules.items()
    ]
    doses = lists["exposures"].filter(pl.col("exposure_id") != "03").with_columns(exposure_id=pl.lit("mrna"))
    folder = write(
        tmp_path_factory.mktemp("plain"), **lists | {"events": pl.concat(events), "exposures": doses}
    )
    return lambda **records: read(folder, RECORDS | records, monitor=DEFINED["monitor"])


def same(data, expected):
    def rows(frame):
        return frame.with_columns(CODE.replace("60", "L60.0")).sort("exposure_id", "outcome_id")

    assert expected.counts["observed"].min() > 0
    assert_frame_equal(rows(data.counts), rows(expected.counts))
    assert_frame_equal(rows(data.likelihoods), rows(expected.likelihoods))


def test_definitions_give_what_relabelled_rows_give(lists, relabelled, tmp_path):
    spelled = pl.when(pl.int_range(pl.len()) % 3 == 0).then(CODE.str.replace(".", "", literal=True))
    data = read(
        write(tmp_path, **lists | {"events": lists["events"].with_columns(spelled.otherwise(CODE))}),
        RECORDS,
        **DEFINED,
    )
    same(data, relabelled())
    warnings = data.issues.filter(file="study.toml", severity="warning")["message"].to_list()
    assert warnings == [
        "[outcomes.narrow] codes: nothing matches B33.22",
        "exposure 03 is in no definition, so is not monitored; [monitor] exposures may list it",
    ]


def test_a_washout_holds_for_its_own_outcome(lists, relabelled, tmp_path):
    outcomes = DEFINED["outcomes"] | {"broad": DEFINED["outcomes"]["broad"] | {"washout_days": 90}}
    counts = read(write(tmp_path, **lists), RECORDS, **DEFINED | {"outcomes": outcomes}).counts
    short, long = relabelled().counts, relabelled(washout_days=90).counts
    assert not short.filter(CODE == "broad").equals(long.filter(CODE == "broad"))
    assert_frame_equal(
        counts, pl.concat([long.filter(CODE == "broad"), short.filter(CODE != "broad")]).sort(CODE)
    )


def cdm_of(lists):
    """A third of the conditions have no source concept, and another third no source value."""
    tables, events, third = (
        as_cdm(with_concept_ids(random_records(4, 120))),
        lists["events"],
        pl.int_range(pl.len()) % 3,
    )
    concepts = [(own[0], "Condition", "SNOMED", f"9000{own[0]}") for own in CODES.values()]
    concepts += [(own[1], "Condition", "ICD10CM", code) for code, own in CODES.items()]
    concepts += [(each, "Drug", "CVX", code) for code, each in VACCINES.items()]
    visit = SETTING.replace_strict(VISITS)
    return tables | {
        "condition_occurrence": events.select(
            "person_id",
            condition_concept_id=CODE.replace_strict({code: own[0] for code, own in CODES.items()}),
            condition_start_date="date",
            condition_source_concept_id=CODE.replace_strict({c: own[1] for c, own in CODES.items()})
            * (third > 0),
            condition_source_value=pl.when(third < 2).then(CODE.str.replace(".", "", literal=True)),
            visit_occurrence_id=pl.int_range(pl.len()),
            condition_status_concept_id=pl.when(SETTING == "outpatient").then(1).otherwise(2),
        ),
        "visit_occurrence": events.select(
            "person_id",
            visit_occurrence_id=pl.int_range(pl.len()),
            visit_concept_id=pl.when(visit == 9201)
            .then(third.replace_strict({0: 9201, 1: 8717, 2: 262}))
            .otherwise(visit),
        ),
        "drug_exposure": tables["drug_exposure"].with_columns(
            drug_concept_id=lists["exposures"]["exposure_id"].replace_strict(VACCINES)
        ),
        "concept": pl.DataFrame(
            concepts, ["concept_id", "concept_name", "vocabulary_id", "concept_code"], orient="row"
        ),
        "concept_ancestor": pl.DataFrame(
            {"ancestor_concept_id": [30, 30, 9201], "descendant_concept_id": [31, 32, 8717]}
        ),
    }


BY_SOURCE = DEFINED | {"exposures": {"mrna": {"codes": ["20*"], "vocabulary": "CVX"}}}
BY_CONCEPT = {
    "outcomes": {
        "narrow": {"codes": [30, 33], "exclude": [31], "where": {"condition_status_concept_id": 2}},
        "broad": {"codes": [30, "I51.4"]},
        "fracture": {"codes": [50, 51]},
    },
    "exposures": {"mrna": {"codes": [21, 22]}},
    "monitor": DEFINED["monitor"],
}


def test_a_cdm_in_files_and_on_a_server_gives_the_same(lists, relabelled, tmp_path, monkeypatch):
    tables, expected = cdm_of(lists), relabelled()
    with postgres("owner", "claims") as port:
        with psycopg.connect(f"postgresql://owner@127.0.0.1:{port}/claims", autocommit=True) as connection:
            load_server(connection, tables)
        monkeypatch.setenv(
            "CDM_URL", f"postgresql://reader@127.0.0.1:{port}/claims?options=-csearch_path%3Dcdm"
        )
        for sections in (BY_SOURCE, BY_CONCEPT):
            files = read(write(tmp_path / "files", **tables), RECORDS, **sections)
            served = read(tmp_path / "server", RECORDS | {"source": "${CDM_URL}"}, **sections)
            same(files, expected)
            same(served, expected)
            assert_frame_equal(files.matches, served.matches)
            assert files.matches.filter(name="narrow", rule="counted")["rows"].item() == len(
                lists["events"].filter(IS_NARROW)
            )


def loaded(folder, tables, records=None, **sections):
    """Only up to the catalogues, which is quick. Gives them, and the issues."""
    values = {
        "records": RECORDS | (records or {}),
        "monitor": {"outcomes": ["m"], "negative_controls": "rest"},
    }
    settings = parse_settings(values | sections)
    with closing(Intake(settings, Issues())) as intake:
        found = load(source_files(Study(write(folder, **tables), settings)), intake)
    return found, "\n".join(issue.message for issue in intake.issues.found)


def with_events(*codes, **columns):
    """One person, with a dose, and an event of each code."""
    events = pl.DataFrame({"person_id": "P71", "outcome_id": codes, "date": day(9), **columns})
    doses = "person_id,exposure_id,date,dose\nP71,207,2021-01-05,1\nP71,208,2021-02-05,2\n"
    return {"people": "person_id,start_date,end_date\nP71,2019-01-01,\n", "doses": doses, "events": events}


def counted(catalogue):
    return dict(catalogue.matches.filter(rule="counted")["name", "rows"].rows())


def test_a_prefix_needs_no_name_and_a_name_needs_no_codes(tmp_path):
    tables = with_events("I40.9", "I400", "I41", "gbs", "wart")
    monitor = {"outcomes": ["I40*", "gbs"], "negative_controls": ["w*"], "exposures": ["20*"]}
    found, _ = loaded(tmp_path, tables, monitor=monitor, outcomes={"gbs": {"washout_days": 0}})
    assert found.outcomes.members == {"I40*": {"I40.9", "I400"}, "gbs": {"gbs"}, "w*": {"wart"}}
    assert (found.exposures.members, found.outcomes.washouts) == ({"20*": {"207", "208"}}, {"gbs": 0})


def test_each_code_of_a_cell_is_judged_apart(tmp_path):
    tables = with_events("I40.0; I40.9", "R07.9, i40.1", "fever|I409", "I40.0; S52.5")
    outcomes = {"m": {"codes": ["I40*"], "exclude": ["I40.0"]}, "fracture": {"codes": ["S52"]}}
    found, _ = loaded(tmp_path, tables, outcomes=outcomes)
    assert counted(found.outcomes) == {"m": 3, "fracture": 1}
    assert found.outcomes.ids == ["R07.9", "fever", "fracture", "m"]


def test_a_numbered_column_tests_its_own_code(tmp_path):
    events = (
        "person_id,date,dx1,dx2,poa1,poa2\nP71,2021-01-09,I40.9,I51.4,N,Y\nP71,2021-01-19,I40.9,I51.4,Y,Y\n"
    )
    outcomes = {"m": {"codes": ["I40", "I51"], "where": {"poa1": "n", "poa2": "n"}}}
    assert counted(
        loaded(tmp_path, with_events("x") | {"events": events}, outcomes=outcomes)[0].outcomes
    ) == {"m": 1}


def test_no_control_takes_the_codes_of_an_outcome_of_interest(tmp_path):
    tables = with_events("I51.4", "I51.7", "L60.0", "S52.5")
    outcomes = {"m": {"codes": ["I51.4"]}, "heart": {"codes": ["I5*"]}, "fracture": {"codes": ["S52"]}}
    found, said = loaded(tmp_path, tables, outcomes=outcomes)
    assert found.outcomes.ids == ["L60.0", "fracture", "m"]
    assert '[outcomes.heart] is related to an outcome of interest, so "rest" leaves it out' in said
    found, said = loaded(
        tmp_path, tables, outcomes=outcomes, monitor={"outcomes": ["m"], "negative_controls": ["I51"]}
    )
    assert found.outcomes.members == {"m": {"I51.4"}, "I51": {"I51.7"}}
    assert "[outcomes.fracture] is not monitored" in said


def test_what_where_cannot_find_is_reported(tmp_path):
    tables = with_events("I40.9", "I40.9", "I40.9", setting=["IP", None, "OP"])
    found, said = loaded(
        tmp_path, tables, outcomes={"m": {"codes": ["I40"], "where": {"Setting": ["ip", "ED"]}}}
    )
    assert counted(found.outcomes) == {"m": 1}
    assert "no row that was read has the Setting ED" in said and "leaves out 1 row with no Setting" in said
    tables["more_events"] = with_events("I40.1")["events"]
    outcomes = {"m": {"codes": ["I40"], "where": {"setting": ["ip", "none"]}}}
    assert counted(loaded(tmp_path, tables, outcomes=outcomes)[0].outcomes) == {"m": 3}
    with pytest.raises(UsageError, match=r"more_events\.csv has rows of its codes and no such column"):
        loaded(tmp_path, tables, outcomes={"m": {"codes": ["I40"], "where": {"setting": "ip"}}})


def test_a_rare_outcome_may_be_empty_if_it_says_so(tmp_path):
    outcomes = {"m": {"codes": ["I40"], "allow_empty": True}, "control": {"codes": ["S52"]}}
    found, said = loaded(tmp_path, with_events("wart"), outcomes=outcomes)
    assert found.outcomes.members == {"m": set(), "wart": {"wart"}}
    assert "[outcomes.m] matches no row" in said and "[outcomes.control] matches no row" in said


M = {"m": {"codes": ["I40"]}}
OVERLAPPING = {"mrna": {"codes": [207, 208]}, "pfizer": {"codes": [208]}}


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"outcomes": {"m": {"codes": ["I41*"]}}}, "[outcomes.m] matches no row: no record has I41*"),
        ({"outcomes": {"m": {"codes": ["I40"], "where": {"setting": "ED"}}}}, "where leaves out all"),
        (
            {"outcomes": {"m": {"codes": ["I40"], "where": {"ward": "ED"}}}},
            "no table of events has that column",
        ),
        (
            {"outcomes": M | {"wart": {"codes": ["B07"]}}},
            "[outcomes.wart] has the name of an id in events.csv",
        ),
        ({"outcomes": {"m": {"codes": ["I40"], "vocabulary": "ICD10"}}}, "vocabulary is for a CDM"),
        ({"outcomes": {"m": {"codes": "I40*"}}}, 'write codes in a list, like ["I40*"]'),
        ({"outcomes": {"m": {"codes": "inbox/events.csv"}}}, "has a column of people"),
        (
            {"outcomes": M, "exposures": OVERLAPPING},
            "mrna and pfizer share doses, which would be monitored twice",
        ),
        ({"outcomes": M, "exposures": {"v": {"codes": ["2*"], "where": {"dose": 2}}}}, "cannot choose doses"),
        (
            {
                "outcomes": M | {"c": {"codes": ["I*"]}},
                "monitor": {"outcomes": ["m"], "negative_controls": ["c"]},
            },
            "[outcomes.c] is a negative control, and shares I40.9",
        ),
    ],
)
def test_what_could_hide_a_risk_is_refused(sections, said, tmp_path):
    with pytest.raises(UsageError) as caught:
        loaded(tmp_path, with_events("I40.9", "wart", setting="IP"), **sections)
    assert said in str(caught.value) and "P71" not in str(caught.value)


def test_exposures_overlap_only_on_request(tmp_path):
    monitor = {"outcomes": ["m"], "negative_controls": [], "exposures": [*OVERLAPPING]}
    found, said = loaded(tmp_path, with_events("I40"), outcomes=M, exposures=OVERLAPPING, monitor=monitor)
    assert counted(found.exposures) == {"mrna": 2, "pfizer": 1} and "are monitored under each" in said


def test_a_cdm_never_ignores_a_setting(lists, tmp_path):
    tables, conditions = cdm_of(lists), "condition_occurrence"
    for changes, where, said in [
        ({"visit_occurrence": None}, ACUTE, "needs the CDM's table visit_occurrence"),
        ({conditions: tables[conditions].drop("visit_occurrence_id")}, ACUTE, "no such column"),
        ({"visit_occurrence": tables["visit_occurrence"].clear()}, ACUTE, "where leaves out all"),
        ({}, {"setting": "hospital"}, "a setting is inpatient, outpatient, emergency or the id"),
        ({}, {"ward": "A"}, "no table of events has that column"),
    ]:
        with pytest.raises(UsageError, match=said):
            loaded(tmp_path, tables | changes, outcomes={"m": {"codes": [30], "where": where}})


def test_a_source_code_of_two_vocabularies_is_asked_about(lists, tmp_path):
    tables, size = cdm_of(lists), lists["events"].filter(CODE == "I40.9").height
    others = [(70, "Scan", "ICD10PCS", "I409ZZZ"), (71, "A drug", "ATC", "I409")]
    rows = lists["events"].head(3).select("person_id", pl.lit(70), "date")
    tables["concept"] = pl.concat(
        [tables["concept"], pl.DataFrame(others, tables["concept"].schema, orient="row")]
    )
    tables["more_drug_exposure"] = as_table("drug_exposure", rows, source=71)
    assert counted(loaded(tmp_path, tables, outcomes={"m": {"codes": ["I409*"]}})[0].outcomes) == {"m": size}
    tables["procedure_occurrence"] = as_table("procedure_occurrence", rows)
    with pytest.raises(UsageError, match=r"I409\* has rows in the vocabularies ICD10CM, ICD10PCS"):
        loaded(tmp_path, tables, outcomes={"m": {"codes": ["I409*"]}})
    outcomes = {"m": {"codes": ["I409*"], "vocabulary": "icd10cm"}}
    assert counted(loaded(tmp_path, tables, outcomes=outcomes)[0].outcomes) == {"m": size}


def test_a_definition_may_join_cohorts(lists, tmp_path):
    cohorts = as_cohorts(lists["events"].head(9).with_columns(outcome_id=1 + pl.int_range(9) % 3))
    found, _ = loaded(tmp_path, cdm_of(lists) | {"cohort": cohorts}, outcomes={"m": {"codes": [1, 2]}})
    assert (found.outcomes.ids, counted(found.outcomes)) == (["3", "m"], {"m": 6})


TOML = """
[records]
design = "scri"
end = 2021-03-31
[outcomes.myocarditis]
codes = "{}"
exclude = ["I40.0", "I40.1"]
where = {{ setting = "IP" }}
[monitor]
outcomes = ["myocarditis"]
negative_controls = "rest"
"""


@pytest.mark.parametrize("name", ["codes/myo.csv", "inbox/myo.csv"])
def test_check_shows_each_code_and_a_changed_file_of_codes_is_read_again(name, tmp_path):
    write(
        tmp_path,
        **with_events("I40.0", "I40.9", "I40.9", "I51.4", "wart", setting=["IP", "IP", "OP", "IP", "IP"]),
    )
    (tmp_path / "study.toml").write_text(TOML.format(name))
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("code,description\nI40*,Acute\nB33.22,Viral\n")
    result = surveil("check", tmp_path)
    assert (
        "Definition of outcome myocarditis: 1 row\n"
        "  I40* matches 3 rows: I40.0 (1), I40.9 (2)\n"
        "  B33.22 matched nothing\n"
        "  exclude I40.0 matches 1 row: I40.0 (1)\n"
        "  exclude I40.1 matched nothing\n"
        "  where leaves out 1 row\n"
    ) in result.stdout
    study = load_study(tmp_path)
    before, state = read_study(study, "never"), files_state(study)
    assert before.files.filter(pl.col("file").str.contains("myo"))["file", "shapes", "rows"].rows() == [
        (name, "codes", 2)
    ]
    (tmp_path / name).write_text("code,description\nI40*,Acute\nI51.4,Plain\n")
    assert files_state(study) != state
    assert read_study(study, "if_changed").matches.filter(rule="counted")["rows"].item() == 2


def test_rest_takes_no_definition_in_the_category_of_a_plain_code_of_interest(tmp_path):
    monitor = {"outcomes": ["I51.4"], "negative_controls": "rest"}
    tables = with_events("I51.4", "I51.7", "L60.0")
    found, _ = loaded(tmp_path, tables, outcomes={"large": {"codes": ["I51.7"]}}, monitor=monitor)
    assert found.outcomes.ids == ["I51.4", "L60.0"]


def test_in_a_cdm_a_definition_with_no_rows_is_refused_unless_it_may_be_empty(lists, tmp_path):
    tables = cdm_of(lists)
    with pytest.raises(UsageError, match=r"\[exposures.v\] matches no row.*vocabulary"):
        loaded(tmp_path, tables, outcomes=M, exposures={"v": {"codes": [207]}})
    found, _ = loaded(tmp_path, tables, outcomes={"m": {"codes": ["I51.9"], "allow_empty": True}})
    assert found.outcomes.ids == ["31", "32", "50", "51", "60", "m"]


@pytest.mark.parametrize("is_copied", [False, True])
def test_two_codes_of_a_definition_on_one_day_are_no_fault_but_a_copy_is(is_copied, tmp_path):
    doses = "person_id,exposure_id,date\nP71,207,2021-01-10\nP71,208,2021-01-10\n"
    events = "person_id,outcome_id,date\nP71,I40.0,2021-01-15\nP71,I51.4,2021-01-15\n"
    doses, events = (each + each.splitlines(keepends=True)[1] * is_copied for each in (doses, events))
    sections = {"outcomes": {"broad": DEFINED["outcomes"]["broad"]}, "exposures": DEFINED["exposures"]}
    data = read_plain(tmp_path, None, sections, exposures=doses, events=events + "P72,I40.0,2021-03-25\n")
    assert data.counts["observed", "doses"].rows() == [(1, 1)]
    repeats = [(file, row) for file, row, said in problems(data) if said.endswith("counted once (1 row)")]
    assert sorted(repeats) == [("events.csv", 4), ("exposures.csv", 4)] * is_copied
    assert len(problems(data)) == len(repeats)
