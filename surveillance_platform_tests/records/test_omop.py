"""The OMOP CDM, in files and on a real PostgreSQL server."""

import polars as pl
import psycopg
import pytest

from surveillance_platform.errors import InputError, SettingsError, SurveillanceError
from surveillance_platform.records.sources import postgres as source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.postgres import postgres
from surveillance_platform_tests.records.cdm import MONITOR, as_cdm, load_server, with_concept_ids
from surveillance_platform_tests.records.samples import problems, random_records, read, write
from surveillance_platform_tests.serving.deployment import free_port
from surveillance_platform_tests.small_study import query, surveil, update

RECORDS = {
    "design": "sccs",
    "start": "2021-01-01",
    "end": "2021-03-31",
    "run_in_days": 30,
    "washout_days": 20,
}
RECORDS |= {"history": ["2020-09-01", "2020-11-30"], "strata": ["age", "sex"], "age_cuts": [18, 41]}
RECORDS |= {"risk_window": [1, "end+5"], "control_window": ["end+6", "end+20"]}
ON_SERVER = {"source": "${CDM_URL}"}


@pytest.fixture(scope="module")
def lists():
    return with_concept_ids(random_records(4))


@pytest.fixture(scope="module")
def server(lists):
    with postgres("owner", "claims") as port:
        with psycopg.connect(f"postgresql://owner@127.0.0.1:{port}/claims", autocommit=True) as connection:
            load_server(connection, as_cdm(lists))
            connection.execute("ALTER ROLE reader SET DateStyle = 'SQL, DMY'")
        yield f"postgresql://reader:hunter2@127.0.0.1:{port}/claims?options=-csearch_path%3Dcdm"


@pytest.mark.parametrize("design", ["historical", "scri", "concurrent", "sccs"])
def test_line_lists_cdm_files_and_postgresql_give_the_same(design, lists, server, tmp_path, monkeypatch):
    monkeypatch.setenv("CDM_URL", server)
    records = RECORDS | {"design": design}
    plain = read(write(tmp_path / "lists", **lists), records, monitor=MONITOR)
    files = read(write(tmp_path / "files", **as_cdm(lists)), records, monitor=MONITOR)
    served = read(tmp_path, records | ON_SERVER, monitor=MONITOR)
    assert plain.counts["observed"].sum() > 10
    for data in (files, served):
        for name in ("likelihoods", "counts", "attrition"):
            assert getattr(data, name).equals(getattr(plain, name))
        assert data.outcome_names.rows() == [("300", "Concept x"), ("400", "Concept y")]
    assert {row for _, row, _ in problems(served)} == {None}


def test_a_server_gives_the_scan_what_files_do(lists, server, tmp_path, monkeypatch):
    monkeypatch.setenv("CDM_URL", server)
    records, sections = RECORDS | {"design": "scri"}, {"monitor": MONITOR, "scan": {"days": [1, 14]}}
    files = read(write(tmp_path / "files", **as_cdm(lists)), records, **sections)
    served = read(tmp_path, records | ON_SERVER, **sections)
    assert {*served.diagnoses["outcome_id"]} == {"300", "301", "400", "401", "999"}
    assert served.diagnoses.equals(files.diagnoses) and served.links.equals(files.links)


def test_a_server_gets_the_counted_warnings_that_files_do(lists, server, tmp_path, monkeypatch):
    monkeypatch.setenv("CDM_URL", server)
    records = RECORDS | {"design": "historical", "history": ["2020-08-25", "2020-09-05"], "run_in_days": 125}
    files = read(write(tmp_path / "files", **as_cdm(lists)), records, monitor=MONITOR)
    served = read(tmp_path, records | ON_SERVER, monitor=MONITOR)
    of_files, of_server = (sorted(message for *_, message in problems(data)) for data in (files, served))
    assert any("no history" in message for message in of_files)
    assert of_server == of_files


def test_the_server_is_only_read_and_sends_only_the_concepts_needed(lists, server, monkeypatch):
    monkeypatch.setenv(
        "CDM_URL", server.replace("reader", "owner").replace("postgresql", "postgresql+psycopg2")
    )
    with source.server_tables(parse_settings({"records": RECORDS | ON_SERVER})) as tables:
        [table] = [table for table in tables if table.kind == "condition_occurrence"]
        sent = pl.concat(table.fetch({1: "code"}, ("code", ["300", "301", "x'; --"])))
        assert sent.height == lists["events"].filter(outcome_id=300).height
        with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
            table.fetch.args[0].execute("DELETE FROM person")


def test_a_server_that_cannot_be_read_is_explained_without_its_address(server, tmp_path, monkeypatch):
    closed = f"postgresql://reader:hunter2@127.0.0.1:{free_port()}/claims"
    causes = {
        "": "that environment variable is not set",
        closed: "no server answers there",
        server.replace("/claims", "/other"): "it has no such database",
        server.replace("reader", "stranger"): "it refused the user or the password",
        server.partition("?")[0]: "shows no table of the CDM",
        "reader:hunter2": "that is no address",
    }
    for address, cause in causes.items():
        monkeypatch.setenv("CDM_URL", address)
        with pytest.raises(SurveillanceError, match=cause) as caught:
            read(tmp_path, RECORDS | ON_SERVER, monitor=MONITOR)
        assert not any(
            secret in str(caught.value) for secret in ("hunter2", "127.0.0.1", "reader", "stranger")
        )


def test_eras_or_a_cohort_table_stand_in_and_a_setting_chooses(lists, tmp_path):
    cdm, plain = as_cdm(lists), read(write(tmp_path / "lists", **lists), RECORDS, monitor=MONITOR)
    eras = {
        "drug_era": cdm["drug_exposure"].rename(lambda name: name.replace("exposure", "era")),
        "condition_era": cdm["condition_occurrence"].rename(
            {"condition_start_date": "condition_era_start_date"}
        ),
        "drug_exposure": cdm["drug_exposure"].clear(),
        "condition_occurrence": cdm["condition_occurrence"].head(40),
    }
    data = read(write(tmp_path, **cdm | eras), RECORDS | {"outcome_table": "condition_era"}, monitor=MONITOR)
    assert data.likelihoods.equals(plain.likelihoods)

    names = ["subject_id", "cohort_definition_id", "cohort_start_date", "cohort_end_date"]
    rows = [lists["exposures"], lists["events"].with_columns(end_date="date")]
    cohort = pl.concat(each.rename(dict(zip(each.columns, names, strict=True))) for each in rows)
    folder = write(
        tmp_path / "cohorts", my_cohorts=cohort, **{n: cdm[n] for n in ("person", "observation_period")}
    )
    data = read(folder, RECORDS, monitor=MONITOR | {"negative_controls": "rest"})
    assert data.likelihoods.equals(plain.likelihoods)
    with pytest.raises(SettingsError, match="must say which of the cohorts are exposures"):
        read(folder, RECORDS)
    with pytest.raises(SettingsError, match="the tables that it can be are: my_cohorts"):
        read(folder, RECORDS | {"exposure_table": "drug_era"}, monitor=MONITOR)


def test_a_relative_of_an_outcome_of_interest_is_never_one_of_the_rest(lists, tmp_path):
    write(tmp_path, **as_cdm(lists))
    data = read(tmp_path, RECORDS, monitor=MONITOR | {"negative_controls": "rest"})
    assert data.outcome_ids == {"300", "400", "401", "999"}
    data = read(tmp_path, RECORDS, monitor=MONITOR | {"negative_controls": [301]})
    assert any("negative control 301 shares events" in message for *_, message in problems(data))
    with pytest.raises(SettingsError, match=r"exposures lists what is in no record: 102 \(nearest"):
        read(tmp_path, RECORDS, monitor=MONITOR | {"exposures": [100, 102]})
    with pytest.raises(InputError, match="give one form or the other"):
        read(write(tmp_path, events=lists["events"]), RECORDS, monitor=MONITOR)


def test_the_whole_of_cdm_5_4_is_read_from_its_zip(reference_data, tmp_path):
    path = reference_data / "data" / "omop" / "Synthea27NjParquet_5.4.zip"
    records = {"design": "scri", "every": "once", "source": str(path)}
    data = read(tmp_path, records, monitor={"exposures": [19073183], "negative_controls": "rest"})
    assert data.attrition["people", "events"].row(0) == (28, 472)  # 470 conditions, and 2 causes of death
    assert "amoxicillin" in data.exposure_names["exposure_name"].item().lower()


def test_gibleed_runs_to_a_report(reference_data, tmp_path):
    folder = tmp_path / "gibleed"
    assert (
        "patient records"
        in surveil("init", folder, "--from", reference_data / "data" / "omop" / "gibleed").output
    )
    text = (folder / "study.toml").read_text().replace("#   192671,", "192671,")
    (folder / "study.toml").write_text(text.replace("[monitor]", "[monitor]\nexposures = [1118084, 1124300]"))
    update(folder)
    signals = query(folder, "SELECT exposure_id, outcome_id FROM signals WHERE active ORDER BY ALL")
    assert signals.rows() == [("1118084", "192671"), ("1124300", "192671")]
    ratios = "SELECT rate_ratio / exp(log_rr) FROM pair_findings NATURAL JOIN pair_estimates"
    assert query(folder, ratios).to_series().is_between(0.5, 3).all()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(
        words in page
        for words in ("celecoxib", "Gastrointestinal hemorrhage", "Not among the people", "2,649")
    )
