"""Classes from line lists, definitions and a CDM's ancestors."""

import polars as pl
import psycopg
import pytest

from surveillance_platform.errors import SettingsError
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.postgres import postgres
from surveillance_platform_tests.records.cdm import as_cdm, load_server, with_concept_ids
from surveillance_platform_tests.records.samples import (
    PLAIN,
    problems,
    random_records,
    read,
    read_plain,
    refusal,
    write,
)
from surveillance_platform_tests.small_study import query, surveil, update

MONTHLY = {"every": "month", "risk_window": [1, 5], "control_window": [6, 10]}
MONITOR = {"exposures": [100, 200], "outcomes": [300], "negative_controls": [400]}
VOCABULARY = {
    1: ("Coxibs", "ATC", "M01AH"),
    2: ("Acetic acid derivatives", "ATC", "M01AB"),
    3: ("Other dermatologicals", "ATC", "D11AX"),
    4: ("Combinations of analgesics", "ATC", "A01AA"),
    5: ("Antiinflammatory products", "ATC", "M01A"),
    6: ("Near", "CVX", "6"),
    7: ("Nearest", "CVX", "7"),
    100: ("Drug a", "CVX", "207"),
    200: ("Drug b", "CVX", "208"),
}


def classes(data):
    return data.classes["exposure_id", "period_id", "exposure_class"].rows()


def doses(*rows, heading="Vaccine class"):
    return "\n".join([f"person_id,exposure_id,date,{heading}", *rows, ""])


@pytest.mark.parametrize("heading", ["Vaccine class", "exposure_class", "ATC4 class"])
def test_a_doses_class_holds_from_the_period_of_its_date(tmp_path, heading):
    given = ["P71,v,2021-01-10,N/A", "P72,v,2021-02-20,mRNA", "P71,v,2021-02-01,mrna ", "P71,v,2021-03-01,x"]
    given += ["P72,v,2021-04-01,not yet", "P72,w,2021-01-05,", ",,,x"]
    data = read_plain(tmp_path, MONTHLY, exposures=doses(*given, heading=heading))
    assert classes(data) == [("v", 202102, "mRNA"), ("v", 202103, "x")]
    assert data.columns.filter(heading=heading)["read_as"].item() == "exposure_class"


def test_each_numbered_dose_has_its_own_class(tmp_path):
    wide = "person_id,vaccine_1,date_1,vaccine_class_1,vaccine_2,date_2,vaccine_class_2\n"
    data = read_plain(tmp_path, exposures=wide + "P71,v,2021-01-10,1.0,w,2021-02-25,2\n")
    assert classes(data) == [("v", 20210331, "1"), ("w", 20210331, "2")]


def test_a_column_of_classes_may_still_be_the_exposure(tmp_path):
    given = "person_id,date,Drug class\nP71,2021-01-10,statin\n"
    data = read_plain(tmp_path, None, {"input": {"columns": {"exposure_id": "Drug class"}}}, exposures=given)
    assert (data.exposure_ids, classes(data)) == ({"statin"}, [])


def test_a_definition_takes_the_class_of_its_doses_or_states_its_own(tmp_path):
    def defined(**keys):
        return {"exposures": {"both": {"codes": ["v", "w"], **keys}}}

    same, mixed = (doses("P71,v,2021-01-10,x", f"P72,w,2021-01-20,{each}") for each in ("X", "P73"))
    assert classes(read_plain(tmp_path, None, defined(), exposures=same)) == [("both", 20210331, "X")]
    message = refusal(tmp_path, None, defined(), exposures=mixed)
    assert message.startswith("exposures.csv, row 3: its exposure has another class in period 20210331 in ")
    assert "give its definition an exposure_class" in message
    for text, expected in (("z", [("both", None, "z")]), ("none", [])):
        assert classes(read_plain(tmp_path, None, defined(exposure_class=text), exposures=mixed)) == expected
    with pytest.raises(SettingsError, match="only an exposure has a class"):
        parse_settings({"records": PLAIN, "outcomes": {"o": {"exposure_class": "x"}}})


def test_a_list_beside_the_records_gives_classes_and_a_misspelling_is_warned_of(tmp_path):
    assert classes(read_plain(tmp_path, names="vaccine,vaccine class\nv,x\n")) == [("v", None, "x")]
    warning = "names.csv", 2, "exposure V has a class and no data; if it is v, write it so"
    assert warning in problems(read_plain(tmp_path, names="vaccine,vaccine class\nV,x\n"))


def cdm(of_a, of_b, b_from="2020-01-01"):
    """Two drugs, each with its ancestors and their levels."""
    tables = as_cdm(with_concept_ids(random_records(4)))
    links = [(*row, int(row[0] != row[1])) for row in tables["concept_ancestor"].rows()]
    links += [(each, drug, n) for drug, own in ((100, of_a), (200, of_b)) for each, n in own.items()]
    names = [*tables["concept_ancestor"].columns, "min_levels_of_separation"]
    concepts = [(each, *fields) for each, fields in VOCABULARY.items()]
    is_early = pl.col("drug_exposure_start_date") < pl.lit(b_from).str.to_date()
    return tables | {
        "drug_exposure": tables["drug_exposure"].remove(is_early, pl.col("drug_concept_id") >= 200),
        "concept_ancestor": pl.DataFrame(links, names, orient="row"),
        "concept": pl.DataFrame(concepts, [*tables["concept"].columns, "concept_code"], orient="row"),
    }


def read_cdm(folder, tables, **sections):
    records = PLAIN | MONTHLY | {"start": "2021-01-01", "run_in_days": 0}
    return read(write(folder, **tables), records, **{"monitor": MONITOR} | sections)


ANCESTRIES = {
    "one subgroup each": ({1: 3, 5: 4, 6: 1}, {2: 3, 5: 4, 6: 1}, ["M01AH", "M01AB"]),
    "a subgroup of combinations": ({1: 2, 4: 2}, {2: 2, 4: 2}, ["M01AH", "M01AB"]),
    "several subgroups, one shared": ({3: 2, 2: 2}, {2: 2}, ["M01AB", "M01AB"]),
    "several subgroups, none shared": ({3: 2, 2: 2}, {1: 2}, ["M01AH"]),
    "the nearest shared ancestor": ({6: 2, 7: 1}, {6: 2, 7: 1}, ["7", "7"]),
    "a nearer one that is not shared": ({6: 2, 7: 1}, {6: 2}, ["6", "6"]),
    "a distant ancestor": ({6: 3}, {6: 3}, []),
    "an ancestor that concept lacks": ({99: 1}, {99: 1}, []),
}


@pytest.mark.parametrize(("of_a", "of_b", "expected"), ANCESTRIES.values(), ids=ANCESTRIES)
def test_a_cdm_gives_the_atc_subgroup_or_the_nearest_shared_ancestor(tmp_path, of_a, of_b, expected):
    found = read_cdm(tmp_path, cdm(of_a, of_b)).classes
    assert found["exposure_class"].str.extract(r"\((.*)\)").to_list() == expected


def test_a_later_drug_changes_no_earlier_class(tmp_path):
    data = read_cdm(tmp_path, cdm({6: 1}, {6: 1}, b_from="2021-03-01"))
    assert classes(data) == [("100", 202103, "Near (6)"), ("200", 202103, "Near (6)")]


def test_a_cdm_with_no_ancestors_has_no_classes(tmp_path):
    tables = cdm({1: 2}, {1: 2})
    for links in (None, tables["concept_ancestor"].clear()):
        assert classes(read_cdm(tmp_path, tables | {"concept_ancestor": links})) == []


def test_definitions_have_the_ancestors_of_all_their_codes_and_what_is_given_wins(tmp_path):
    def found(tables, **defined):
        data = read_cdm(tmp_path, tables, exposures=defined, monitor=MONITOR | {"exposures": [*defined]})
        return {exposure: name for exposure, _, name in classes(data)}

    alike, coxibs = cdm({1: 2}, {1: 2}), "Coxibs (M01AH)"
    a, b = {"codes": [100]}, {"codes": [208], "vocabulary": "CVX"}
    assert found(alike, a=a, b=b) == {"a": coxibs, "b": coxibs}
    assert found(alike, both={"codes": [100, 200]}) == {"both": coxibs}
    assert found(cdm({1: 2}, {2: 2}), both={"codes": [100, 200]}) == {}
    listed = alike | {"names": "exposure_id,exposure_class\na,x\nb,x\n"}
    assert found(listed, a=a, b=b | {"exposure_class": "y"}) == {"a": "x", "b": "y"}


def test_a_server_gives_classes_and_a_run_sees_its_vocabulary_change(tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text(
        'preset = "original"\n[records]\nsource = "${CDM_URL}"\ndesign = "scri"\nend = 2021-03-31\n'
        'every = "once"\nrun_in_days = 0\n[monitor]\nexposures = [100, 200]\noutcomes = [300]\n'
        "negative_controls = [400]\n[sampler]\nchains = 2\ndraws = 200\n"
    )
    (tmp_path / "inbox").mkdir()
    with postgres("owner", "claims") as port:
        monkeypatch.setenv(
            "CDM_URL", f"postgresql://reader@127.0.0.1:{port}/claims?options=-csearch_path%3Dcdm"
        )
        with psycopg.connect(f"postgresql://owner@127.0.0.1:{port}/claims", autocommit=True) as connection:
            load_server(connection, cdm({1: 2}, {}))
            shown = "  Class Coxibs (M01AH), from concept_ancestor: Drug a\n  No class: Drug b\n"
            assert shown in surveil("check", tmp_path).stdout
            update(tmp_path)
            connection.execute("INSERT INTO cdm.concept_ancestor VALUES (1, 200, 2)")
        said = surveil("run", tmp_path).stderr
    assert "the class of 200 changed from unset to Coxibs (M01AH)" in said
    assert query(tmp_path, "SELECT DISTINCT exposure_class FROM monitored_set").item() == "Coxibs (M01AH)"
