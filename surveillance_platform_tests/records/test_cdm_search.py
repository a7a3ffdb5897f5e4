"""Where the rows of an id are found in the CDM, and what follow-up its deaths leave."""

import re
import shutil
import tomllib
from datetime import date, timedelta

import duckdb
import numpy as np
import polars as pl
import psycopg
import pytest

from surveillance_platform.errors import InputError, SettingsError, SurveillanceError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records import read_study
from surveillance_platform.records.sources.cdm_tables import whole_tables
from surveillance_platform.records.sources.files import survey
from surveillance_platform.records.sources.postgres import server_tables
from surveillance_platform.study import load_study, parse_settings
from surveillance_platform_tests.postgres import postgres
from surveillance_platform_tests.records.cdm import as_cohorts, as_table, load_duckdb, load_server
from surveillance_platform_tests.records.samples import problems, read, read_plain, write

RECORDS = {"design": "scri", "end": "2021-12-31", "every": "once", "washout_days": 0}
MONITOR = {"exposures": [100], "outcomes": [300], "negative_controls": [400]}
REST = MONITOR | {"negative_controls": "rest"}
GIVEN = date(2021, 3, 1)


def rows(code, risk, control=0, first=1):
    """A row for each of so many people: 5 days after their dose, and then 35 days after it."""
    days = [GIVEN + timedelta(5)] * risk + [GIVEN + timedelta(35)] * control
    frame = pl.DataFrame({"person_id": range(first, first + len(days)), "code": code, "date": days})
    return frame.cast({"code": pl.Int64})


def vocabulary(*concepts, descendants=()):
    """Each concept is its id and its domain, and for a source concept its ICD code."""
    names = ["concept_id", "domain_id", "concept_code"]
    code = pl.col("concept_code")
    concept = pl.DataFrame([(*each, "")[:3] for each in concepts], names, orient="row").with_columns(
        concept_name=pl.format("Concept {}", "concept_id"),
        vocabulary_id=pl.when(code == "").then(pl.lit("SNOMED")).otherwise(pl.lit("ICD10CM")),
        standard_concept=pl.when(code == "").then(pl.lit("S")),
    )
    pairs = [*((each[0], each[0]) for each in concepts if len(each) == 2), *descendants]
    ancestors = pl.DataFrame(pairs, ["ancestor_concept_id", "descendant_concept_id"], orient="row")
    return {"concept": concept, "concept_ancestor": ancestors}


def conditions(*frames):
    return as_table("condition_occurrence", pl.concat(frames))


def definitions(name):
    return pl.DataFrame({"cohort_definition_id": [1], "cohort_definition_name": [name]})


DOSES = rows(100, 20).with_columns(date=GIVEN)
KNOWN = [(100, "Drug"), (300, "Condition"), (400, "Condition")]
CDM = {
    "person": DOSES.select("person_id", gender_concept_id=8532, year_of_birth=1970),
    "observation_period": DOSES.select(
        "person_id",
        observation_period_start_date=date(2019, 1, 1),
        observation_period_end_date=date(2021, 12, 31),
    ),
    "drug_exposure": as_table("drug_exposure", DOSES),
    "condition_occurrence": conditions(rows(300, 6, 2), rows(400, 3, 3)),
    **vocabulary(*KNOWN),
}
USUAL = {"300": (6, 2), "400": (3, 3)}
MINE, OTHER = (
    as_cohorts(pl.concat([rows(1, n, 1, first), rows(2, 2, 2, first)])) for n, first in ((7, 1), (4, 11))
)
COHORTS = {"exposures": [100], "outcomes": [1], "negative_controls": [2]}
OF_MINE, OF_OTHER, OF_BOTH = (
    {"1": (7, 1), "2": (2, 2)},
    {"1": (4, 1), "2": (2, 2)},
    {"1": (11, 2), "2": (4, 4)},
)


def counts(data):
    """Each outcome's events in the risk window and in the control window."""
    return {
        each: (a, b) for each, a, b in data.counts["outcome_id", "observed", "comparator_observed"].rows()
    }


def study(folder, monitor=MONITOR, records=None, **tables):
    return read(write(folder, **CDM | tables), RECORDS | (records or {}), monitor=monitor)


def each_way(folder, monitor, records=None):
    """The counts under each setting that the refusal offers."""
    records = RECORDS | (records or {})
    with pytest.raises(SettingsError) as caught:
        read(folder, records, monitor=monitor)
    lines = re.findall(r'\w+ = (?:"[^"]*"|\[[^]]*\])', str(caught.value))
    return [counts(read(folder, records | tomllib.loads(line), monitor=monitor)) for line in lines]


@pytest.fixture
def case(reference_data, tmp_path):
    def copied(name):
        (tmp_path / "inbox").mkdir()
        for path in (reference_data / "cases" / name).rglob("*.*"):
            shutil.copyfile(path, tmp_path / path.relative_to(reference_data / "cases" / name))
        return tmp_path

    return copied


def test_the_case_of_an_outcome_in_observation(case):
    assert counts(read_study(load_study(case("cdm-outcome-in-another-table"))))["2000000002"] == (24, 8)


@pytest.mark.parametrize(
    ("name", "outcome", "called", "rival"),
    [
        ("cohort-tables-merged", "1", None, "other_study_cohort.csv"),
        ("cohort-id-taken-for-concept", "101", "Myocarditis phenotype", "condition_occurrence.csv"),
    ],
)
def test_the_cases_of_cohorts_read_as_the_one_table_does(case, name, outcome, called, rival):
    folder = case(name)
    data = read_study(load_study(folder))
    assert data.attrition["events"][0] == pl.read_csv(folder / "inbox" / "cohort.csv").height
    assert dict(data.outcome_names.rows()).get(outcome) == called
    (folder / "inbox" / rival).unlink()
    assert data.likelihoods.equals(read_study(load_study(folder)).likelihoods)


def test_rows_count_once_however_they_are_spread_over_tables_and_columns(tmp_path):
    random = np.random.default_rng(3)
    kinds = ["condition_occurrence", "observation", "measurement", "procedure_occurrence", "device_exposure"]
    events = pl.concat([rows(300, 13, 5), rows(400, 8, 9), DOSES])
    # As itself, as a descendant, as a source concept, and as a descendant in both columns.
    code, source = np.array([(0, None), (1, None), (None, 0), (1, 1)], float)[random.integers(4, size=55)].T
    events = events.with_columns(
        kind=random.choice(kinds, 55),
        **{n: (pl.col("code") + v).fill_nan(0).cast(int) for n, v in (("code", code), ("source", source))},
    )
    tables = {kind: as_table(kind, own) for (kind,), own in events.group_by("kind")}
    tables = {
        k: t.with_columns(events.filter(kind=k)["source"].alias(t.columns[3])) for k, t in tables.items()
    }
    known = vocabulary(*KNOWN, descendants=[(each, each + 1) for each in (100, 300, 400)])
    data = study(tmp_path, **tables, **known, drug_exposure=None)
    assert counts(data) == {"300": (13, 5), "400": (8, 9)}
    assert data.attrition["doses", "events"].row(0) == (20, 35)
    assert not problems(data)


def test_the_rest_are_conditions_and_a_result_that_is_negative_is_no_event(tmp_path):
    tests = as_table("measurement", pl.concat([rows(300, 3, first=11), rows(500, 9), rows(400, 1, first=20)]))
    tests = tests.with_columns(value_as_concept_id=pl.Series([9189, 9191, *[None] * 11]))
    data = study(tmp_path, REST, measurement=tests)
    assert counts(data) == {"300": (8, 2), "400": (4, 3)}
    assert problems(data) == [
        ("measurement.csv", 2, "a row whose value is negative, absent or no is left out (1 row)")
    ]


def test_a_source_concept_has_its_subcodes_and_what_it_maps_to_is_no_control(tmp_path):
    coded = [(300, 700, 2, 1), (300, 701, 3, 5), (0, 701, 1, 10), (400, 710, 4, 1)]
    table = pl.concat(
        as_table("condition_occurrence", rows(code, n, first=first), source)
        for code, source, n, first in coded
    )
    icd = [(700, "Condition", "I40"), (701, "Condition", "I40.1"), (710, "Condition", "I41")]
    known = vocabulary(*KNOWN, *icd, (720, "Condition", "I51.4"))
    data = study(tmp_path, REST | {"outcomes": [700, 720]}, condition_occurrence=table, **known)
    assert counts(data) == {"700": (6, 0), "720": (0, 0), "400": (4, 0)}
    with pytest.raises(InputError, match="If it is a source concept, give the standard concept"):
        study(tmp_path, REST | {"outcomes": [700]}, **known)


def test_an_id_with_no_rows_is_monitored_only_where_its_rows_would_have_been_found(tmp_path):
    known = vocabulary(*KNOWN, (500, "Observation"), (101, "Metadata"))
    rare, others = MONITOR | {"outcomes": [500]}, as_table("observation", rows(600, 1))
    assert counts(study(tmp_path, rare, **known, observation=others))["500"] == (0, 0)
    for table, records in (
        (None, {}),
        (others.clear(), {}),
        (others, {"outcome_table": "condition_occurrence"}),
    ):
        with pytest.raises(InputError, match="they would be in the table observation"):
            study(tmp_path, rare, records, **known, observation=table)
    with pytest.raises(InputError, match="its domain is Metadata"):
        study(tmp_path, MONITOR | {"outcomes": [101]}, **known)
    assert counts(study(tmp_path, MONITOR | {"negative_controls": [400, 101]}, **known)) == USUAL


def test_an_era_table_stands_in_for_each_id_that_its_own_table_lacks(tmp_path):
    eras = as_table("condition_era", pl.concat([rows(300, 6, 2), rows(400, 9, 9)]))
    assert (
        counts(study(tmp_path, condition_occurrence=conditions(rows(400, 3, 3)), condition_era=eras)) == USUAL
    )


def test_a_procedure_ends_on_its_day(tmp_path):
    windows = {"risk_window": [1, "end+28"], "control_window": ["end+29", "end+56"]}
    given = as_table("procedure_occurrence", DOSES)
    assert counts(study(tmp_path, records=windows, drug_exposure=None, procedure_occurrence=given)) == USUAL


def test_an_id_that_is_a_cohort_and_a_concept_stops_with_settings_that_choose(tmp_path):
    write(
        tmp_path,
        **CDM,
        cohort=as_cohorts(rows(300, 9, 1)),
        observation=as_table("observation", rows(300, 1, 0, 20)),
    )
    assert each_way(tmp_path, MONITOR) == [USUAL | {"300": (9, 1)}, USUAL | {"300": (7, 2)}]


def test_a_cohort_and_concepts_may_be_monitored_together(tmp_path):
    data = study(tmp_path, MONITOR | {"outcomes": [1]}, cohort=MINE, cohort_definition=definitions("Mine"))
    assert counts(data) == {"1": (7, 1), "400": (3, 3)}
    assert data.outcome_names.rows() == [("1", "Mine"), ("400", "Concept 400")]


def write_at(folder, tables):
    for name, table in tables.items():
        (folder / "inbox" / name).parent.mkdir(parents=True, exist_ok=True)
        (table.write_parquet if name.endswith("parquet") else table.write_csv)(folder / "inbox" / name)


def test_cohort_tables_are_not_merged_unless_the_setting_lists_them(tmp_path):
    write(tmp_path, **CDM, cohort=MINE, cohort_2=OTHER)
    assert each_way(tmp_path, COHORTS) == [OF_MINE, OF_OTHER, OF_BOTH]


def test_a_table_in_several_files_is_read_whole(tmp_path):
    parts = {"cohort_1": MINE, "cohort_2": OTHER, "theirs": OTHER}
    assert counts(study(tmp_path, COHORTS, {"outcome_table": "cohort"}, **parts)) == OF_BOTH


SPLIT = [
    "cohort{}.csv",
    "mine.part{}.csv",
    "cohort/part-0000{}-c000.snappy.parquet",
    "a/year=202{}/data_0.csv",
]
APART = [
    "cohort.csv",
    "old/cohort.csv",
    "cohort_v1.csv",
    "cohort_v2.csv",
    "results.cohort.csv",
    "results.b.csv",
]


@pytest.mark.parametrize("split", SPLIT)
def test_files_are_one_table_only_as_numbered_parts_and_a_setting_names_each(split, tmp_path):
    expected = sorted([[split.format(1), split.format(2)], *([name] for name in APART)])
    write_at(tmp_path, {name: MINE for names in expected for name in names})
    files = {name: tmp_path / "inbox" / name for names in expected for name in names}
    tables, _ = survey(files, parse_settings({}), Issues())
    wholes = whole_tables(tables, "outcome_table", None)
    assert sorted([part.label for part in whole.parts] for whole in wholes) == expected
    for whole in wholes:
        assert [each.parts for each in whole_tables(tables, "outcome_table", whole.setting)] == [whole.parts]


def test_a_part_that_has_lost_its_header_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match=r"cohort_2\.csv is no cohort table"):
        study(tmp_path, COHORTS, cohort_1=MINE, cohort_2=OTHER.write_csv(include_header=False))


def test_names_come_only_from_a_cohort_tables_own_definitions(tmp_path):
    tables = {"cohort": OTHER, "cohort_definition": definitions("Other"), "mine": MINE}
    assert study(tmp_path, COHORTS, {"outcome_table": "mine"}, **tables).outcome_names.is_empty()
    data = study(tmp_path, COHORTS, {"outcome_table": "mine"}, mine_definition=definitions("Mine"))
    assert data.outcome_names.rows() == [("1", "Mine")]


def test_two_folders_with_people_are_two_cdms_unless_the_setting_lists_them(tmp_path):
    for folder, is_own in (("north", pl.col("person_id") <= 4), ("south", pl.col("person_id") > 4)):
        own = {name: table.filter(is_own) for name, table in CDM.items() if "person_id" in table.columns}
        write_at(tmp_path, {f"{folder}/{name}.csv": table for name, table in own.items()})
    write(tmp_path, **vocabulary(*KNOWN))
    halves = [{"300": (4, 0), "400": (3, 1)}, {"300": (2, 2), "400": (0, 2)}]
    assert each_way(tmp_path, MONITOR) == [*halves, USUAL]


def in_schema(schema, tables):
    return {f"{schema}.{name}": table for name, table in tables.items()}


def test_the_schemas_of_a_database_are_not_merged(tmp_path):
    second = CDM | {"condition_occurrence": conditions(rows(300, 1, 1, 15), rows(400, 1, 2, 15))}
    second["death"] = DOSES.head(9).select("person_id", death_date="date", death_type_concept_id=0)
    tables = in_schema("a", CDM) | in_schema("b", second) | {"cohort": MINE, "results.cohort": OTHER}
    tables["a.observation_period_old"] = CDM["observation_period"].with_columns(person_id=99)
    load_duckdb(tmp_path / "inbox" / "cdm.duckdb", tables)
    assert each_way(tmp_path, MONITOR) == [USUAL, {"300": (1, 1), "400": (1, 2)}]
    with pytest.raises(SettingsError, match=r'"main\.cohort" or outcome_table = "results\.cohort"'):
        read(tmp_path, RECORDS | {"cdm_schema": "a"}, monitor=COHORTS)
    data = read(tmp_path, RECORDS | {"cdm_schema": "a", "outcome_table": "results.cohort"}, monitor=COHORTS)
    assert (counts(data), data.attrition["people"][0]) == (OF_OTHER, 20)


# People 1 and 2 die before their events, and person 20 on the day of one.
DIED = pl.DataFrame({"person_id": [1, 2, 20], "death_date": [GIVEN + timedelta(n) for n in (1, 2, 40)]})
AT_NOON = DIED.select("person_id", death_datetime=pl.format("{} 12:30:00", "death_date"))
AFTER_DEATHS = {"300": (4, 2), "400": (1, 3)}
DEATHS = {
    "bare": {"death": DIED},
    "time": {"death": AT_NOON.with_columns(cause_concept_id=0)},
    "blank date": {
        "death": AT_NOON.with_columns(
            death_date=DIED["death_date"].scatter(0, None), death_type_concept_id=32817
        )
    },
    "person": {"person": CDM["person"].join(AT_NOON, on="person_id", how="left")},
}


@pytest.mark.parametrize("form", DEATHS)
def test_follow_up_ends_at_death_which_may_be_an_outcome(form, tmp_path):
    data = study(tmp_path, MONITOR | {"outcomes": [300, 4306655]}, **DEATHS[form])
    assert {k: v for k, v in counts(data).items() if k != "4306655"} == AFTER_DEATHS
    assert data.attrition["events"][0] == 14 + 3


def test_a_cause_of_death_is_an_event_and_deaths_that_cannot_be_used_are_told_of(tmp_path):
    died = DIED.tail(1).with_columns(death_type_concept_id=0, cause_concept_id=300)
    data = study(
        tmp_path,
        death=pl.concat([died, died.with_columns(person_id=19, death_date=None)], how="vertical_relaxed"),
    )
    assert data.attrition["events"][0] == 14 + 1
    assert ("death.csv", 3, "a death with no date does not end follow-up (1 row)") in problems(data)
    assert "records no death" in problems(study(tmp_path, death=died.clear()))[0][2]
    with pytest.raises(InputError, match="death_date"):
        study(tmp_path, death=died.drop("death_date"))


def test_a_bare_table_of_deaths_does_not_make_line_lists_a_cdm(tmp_path):
    assert counts(read_plain(tmp_path, death="person_id,death_date\nP72,2021-03-01\n")) == {"o": (1, 0)}


def test_a_view_of_deaths_in_a_database_file_is_not_passed_over(tmp_path):
    load_duckdb(tmp_path / "inbox" / "deaths.duckdb", {"concept": CDM["concept"]})
    with duckdb.connect(tmp_path / "inbox" / "deaths.duckdb") as connection:
        connection.execute("CREATE VIEW death AS SELECT 1 AS person_id, DATE '2021-03-02' AS death_date")
    with pytest.raises(InputError, match="would be the CDM's table death"):
        study(tmp_path)


@pytest.fixture(scope="module")
def owner():
    with (
        postgres("owner", "claims") as port,
        psycopg.connect(f"postgresql://owner@127.0.0.1:{port}/claims", autocommit=True) as connection,
    ):
        yield connection


@pytest.fixture
def serve(owner, monkeypatch):
    """Fills the server, and gives the settings that read it."""

    def served(tables, path="cdm"):
        owner.execute("DROP SCHEMA IF EXISTS cdm, results, vocabulary, b CASCADE")
        load_server(owner, tables)
        address = f"postgresql://reader@127.0.0.1:{owner.info.port}/claims"
        monkeypatch.setenv("CDM_URL", f"{address}?options=-csearch_path%3D{path}")
        return RECORDS | {"source": "${CDM_URL}"}

    return served


def test_on_a_server_an_empty_table_hides_nothing_and_a_schema_may_be_named(serve, tmp_path):
    empty = {name: table.clear() for name, table in {"cohort": MINE, **vocabulary(*KNOWN)}.items()}
    tables = (
        CDM
        | empty
        | in_schema("vocabulary", vocabulary(*KNOWN))
        | {"results.cohort": MINE, "b.cohort": OTHER}
    )
    tables |= {"results.cohort_definition": definitions("Mine"), "b.cohort_definition": definitions("Other")}
    data = read(tmp_path, serve(tables, "cdm,vocabulary,results"), monitor=COHORTS)
    assert counts(data) == OF_MINE
    assert (data.exposure_names.rows(), data.outcome_names.rows()) == (
        [("100", "Concept 100")],
        [("1", "Mine")],
    )
    data = read(tmp_path, serve(tables) | {"outcome_table": "B.Cohort"}, monitor=COHORTS)
    assert (counts(data), data.outcome_names.rows()) == (OF_OTHER, [("1", "Other")])
    assert each_way(tmp_path, COHORTS, serve(tables, "cdm,results,b")) == [OF_OTHER, OF_MINE, OF_BOTH]


def test_on_a_server_rows_are_found_by_their_source_concept_in_any_table(serve, tmp_path):
    # Enough rows that the question whether there are any is answered before they have all been sent.
    crowd = as_table("measurement", rows(600, 1)).sample(200_000, with_replacement=True, seed=1)
    tables = CDM | vocabulary(*KNOWN, (500, "Measurement")) | {"measurement": crowd}
    tables["observation"] = as_table("observation", rows(0, 2, 1, 15), 300)
    tables["procedure_occurrence"] = as_table("procedure_occurrence", rows(400, 1, 0, 15)).cast(pl.String)
    data = read(tmp_path, serve(tables), monitor=REST | {"outcomes": [300, 500]})
    assert counts(data) == {"300": (8, 3), "400": (4, 3), "500": (0, 0)}


def test_on_a_server_deaths_end_follow_up_and_are_never_passed_over(serve, owner, tmp_path):
    for form in ("bare", "person"):
        assert counts(read(tmp_path, serve(CDM | DEATHS[form]), monitor=MONITOR)) == AFTER_DEATHS
    for grant in ("SELECT ON b.death", "USAGE ON SCHEMA b"):
        records = serve(CDM | {"b.death": DIED}, "cdm,b")
        owner.execute(f"REVOKE {grant} FROM reader")
        with pytest.raises(SurveillanceError, match="b/death cannot be read: the user may not read it"):
            read(tmp_path, records, monitor=MONITOR)


def test_on_a_server_infinity_is_no_end_and_a_local_midnight_is_its_day(serve, owner, tmp_path):
    records = serve(CDM) | {"risk_window": [5, 5], "control_window": [35, 35]}
    owner.execute(
        "UPDATE cdm.observation_period SET observation_period_end_date = 'infinity';"
        "UPDATE cdm.observation_period SET observation_period_start_date = '-infinity' WHERE person_id = 20;"
        "ALTER TABLE cdm.condition_occurrence ALTER condition_start_date TYPE timestamptz "
        "USING condition_start_date::timestamp AT TIME ZONE 'Europe/Amsterdam'"
    )
    assert counts(read(tmp_path, records, monitor=MONITOR)) == USUAL
    with server_tables(parse_settings({"records": records})) as tables:
        [spells] = [table for table in tables if table.kind == "observation_period"]
        days = pl.concat(spells.read(["start_date", "end_date"]))
    assert (days["start_date"].min(), days["end_date"].max()) == ("0001-01-01", "9999-12-31")
