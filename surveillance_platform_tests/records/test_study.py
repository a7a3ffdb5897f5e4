"""A study of records, from the command line and unattended."""

import json
import shutil
import zipfile
from datetime import date

import dagster as dg
import duckdb
import polars as pl
import psycopg
import pytest

from surveillance_platform.inputs.columns import COUNTS
from surveillance_platform.pipeline.dagster_internals import open_instance
from surveillance_platform.records import read_study
from surveillance_platform.records import summary as summarising
from surveillance_platform.serving.instance import instance_home
from surveillance_platform.simulation.patients import Population, simulate_patients
from surveillance_platform.study import load_study
from surveillance_platform_tests.pipeline.daemon import Daemon, asked
from surveillance_platform_tests.postgres import postgres
from surveillance_platform_tests.records.cdm import load_server
from surveillance_platform_tests.records.samples import write
from surveillance_platform_tests.small_study import configure, fitted_by, query, surveil

MARK = "zq-patient"
RECORDS = {"design": "historical", "history": ["2019-01-01", "2019-12-31"], "washout_days": 0}
MONITOR = {"outcomes": ["outcome_1"], "negative_controls": "rest"}


@pytest.fixture(scope="module")
def patients():
    population = Population(patients=3000, exposures=1, controls=6, outcomes=1, looks=3, biases=(), rate=0.2)
    return simulate_patients(population)._asdict()


def extract(patients, last):
    """As of this day, with ids that are easy to search for."""
    tables = {
        name: rows.filter(pl.col("date") <= last) for name, rows in patients.items() if name != "people"
    }
    people = patients["people"].filter(pl.col("start_date") <= last)
    tables["people"] = people.with_columns(pl.col("end_date").fill_null(last).clip(upper_bound=last))
    return {
        name: rows.with_columns(person_id=pl.format(f"{MARK}{{}}", "person_id"))
        for name, rows in tables.items()
    }


@pytest.fixture(scope="module")
def original(patients, tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("records") / "study", **extract(patients, date(2021, 2, 28)))
    write(folder, names="outcome_id,outcome_name\nunseen,Very rare\n")
    configure(folder, records=RECORDS, monitor=MONITOR | {"outcomes": ["outcome_1", "unseen"]})
    surveil("run", folder)
    return folder


@pytest.fixture
def study(original, tmp_path):
    return shutil.copytree(original, tmp_path / "study")


def refitted(folder, action):
    return {period for period, _ in fitted_by(folder, action)}


def test_a_new_extract_refits_only_the_looks_that_it_changes_and_says_which(patients, study):
    tables, runs = extract(patients, date(2021, 3, 31)), []
    dose = tables["exposures"].filter(pl.col("date").is_between(date(2021, 2, 2), date(2021, 2, 9)))
    late = dose.select("person_id", outcome_id=pl.lit("control_1"), date=date(2021, 2, 20))
    write(study, **tables | {"events": pl.concat([tables["events"], late.head(20)]).reverse()})
    assert refitted(study, lambda: runs.append(surveil("run", study))) == {202102, 202103}
    assert "The likelihoods have changed since the last fit of period 2021-02." in runs[0].stderr
    assert "there is no event in either group: Very rare with vaccine_1." in runs[0].stdout
    assert query(study, "SELECT label FROM periods")["label"].to_list() == ["2021-01", "2021-02", "2021-03"]
    assert query(study, "SELECT outcome_id FROM signals WHERE active").item() == "outcome_1"
    assert "Records read, left out and used" in (study / "report.html").read_text(encoding="utf-8")


def stored_bytes(folder):
    """All that is written outside the inbox, with what is compressed opened."""
    for path in (path for path in folder.rglob("*") if path.is_file() and "inbox" not in path.parts):
        yield path.read_bytes()
        if path.suffix == ".duckdb":
            with duckdb.connect(path, read_only=True) as connection:
                for schema, name in connection.sql(
                    "SELECT schema_name, table_name FROM duckdb_tables()"
                ).fetchall():
                    yield repr(connection.sql(f'FROM {schema}."{name}"').fetchall()).encode()
        elif zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                frames = (archive.read(name) for name in archive.namelist() if "." not in name)
                yield from (pl.read_ipc(frame).write_json().encode() for frame in frames)


def test_the_sensor_has_a_run_read_a_new_extract_and_no_person_reaches_a_result_or_a_log(
    patients, study, monkeypatch
):
    tables = extract(patients, date(2021, 3, 31))
    with open_instance(instance_home(study)) as instance:
        daemon = Daemon(study, instance)
        graph = daemon.definitions.resolve_asset_graph()
        upstream = graph.get_ancestor_asset_keys(dg.AssetKey(["small", "likelihoods"]))
        assert {key.path[1] for key in upstream} == {
            "patient_records",
            "record_summary",
            "study_folder",
            "period_input",
        }

        write(study, **tables | {"events": tables["events"].write_csv() + f"2021-03-01,outcome_1,{MARK}1\n"})
        tick = daemon.settle()
        assert asked(tick) == ["small_read_records"]
        failed = daemon.launch(tick, raise_on_error=False)
        [check] = failed.get_asset_check_evaluations()
        assert not failed.success and "events.csv, row" in check.metadata["error"].value
        assert "did not succeed" in daemon.tick().skip_message

        write(study, **tables | {"events": tables["events"].write_csv() + f"{MARK}0,outcome_1,2021-03-01\n"})
        assert refitted(study, lambda: daemon.launch(daemon.settle())) == set()
        monkeypatch.delattr(summarising, "summarise")  # what follows must not read them again
        tick = daemon.tick()
        assert asked(tick) == ["202103"]
        assert refitted(study, lambda: daemon.launch(tick)) == {202103}
        assert daemon.tick().skip_message == "Everything is current."
    said = surveil("check", study).output
    assert "not among the people is left out (1 row)" in said and MARK not in said
    assert not any(MARK.encode() in content for content in stored_bytes(study))


def test_the_schedule_looks_at_a_server_whose_address_is_never_stored(patients, tmp_path, monkeypatch):
    number = pl.col("outcome_id").rank("dense").cast(pl.Int64)
    cdm = {
        "person": patients["people"].select("person_id", gender_concept_id=0, year_of_birth=1970),
        "observation_period": patients["people"].select(
            "person_id", observation_period_start_date="start_date", observation_period_end_date="end_date"
        ),
        "drug_era": patients["exposures"].select("person_id", drug_concept_id=9, drug_era_start_date="date"),
        "condition_era": patients["events"].select(
            "person_id", condition_concept_id=number, condition_era_start_date="date"
        ),
    }
    records = RECORDS | {"source": "${CDM_URL}", "end": "2021-02-28"}
    configure(write(tmp_path), records=records, monitor={"outcomes": [7], "negative_controls": "rest"})
    with postgres("owner", "claims") as port, open_instance(instance_home(tmp_path)) as instance:
        monkeypatch.setenv(
            "CDM_URL",
            f"postgresql://reader:hunter2@127.0.0.1:{port}/claims?options=-csearch_path%3Dcdm",
        )
        with psycopg.connect(f"postgresql://owner@127.0.0.1:{port}/claims", autocommit=True) as connection:
            load_server(connection, cdm)
            surveil("run", tmp_path)
            daemon = Daemon(tmp_path, instance)
            connection.execute(
                "DELETE FROM cdm.condition_era WHERE condition_era_start_date::text LIKE '2021-02-1%'"
            )
            assert daemon.settle().skip_message == "Everything is current."
            daemon.launch(daemon.scheduled())
            assert refitted(tmp_path, lambda: daemon.launch(daemon.tick())) == {202102}
            assert daemon.tick().skip_message == "Everything is current."

            connection.execute("REVOKE SELECT ON cdm.drug_era FROM reader")
        assert not daemon.launch(daemon.scheduled(), raise_on_error=False).success
        assert asked(daemon.tick()) == ["small_read_records"]  # and not the last reading's results
        assert (
            "drug_era cannot be read: the user may not read it" in surveil("run", tmp_path, status=1).output
        )
    assert not any(
        secret in content for content in stored_bytes(tmp_path) for secret in (b"hunter2", b"127.0.0.1")
    )


def test_sites_share_summaries_that_another_study_pools(tmp_path):
    pooled = write(tmp_path / "pooled")
    for seed, (site, name) in enumerate({"north": "north.csv", "south": "south.parquet"}.items()):
        sizes = ("--patients", 2500, "--controls", 8, "--looks", 4, "--seed", seed, "--design", "scri")
        surveil("simulate", tmp_path / site, "--records", *sizes)
        surveil("summarize", tmp_path / site, "-o", pooled / "inbox" / name)
    shared = pl.read_csv(pooled / "inbox" / "north.csv", infer_schema=False)
    assert {"0", "<5"} <= {*shared["observed"]} and not {*shared["observed"], *shared["expected"]} & {
        *"1234",
        "1.0",
    }

    (pooled / "study.toml").write_text('[model]\ndatabases = "pool"')
    data, own = (read_study(load_study(folder)) for folder in (pooled, tmp_path / "north"))
    is_exact = ~own.counts.select(pl.any_horizontal(pl.col(COUNTS).is_between(1, 4))).to_series()
    sent, kept = (
        rows.drop("database_id") for rows in (data.likelihoods.filter(database_id="north"), own.likelihoods)
    )
    assert (sent["value"] == kept["value"]).equals(is_exact, check_names=False) and is_exact.any()
    assert sent.filter(is_exact).equals(kept.filter(is_exact))
    assert data.periods.equals(own.periods) and {*data.issues["severity"]} <= {"info"}
    counts, is_small = data.counts.filter(database_id="north"), own.counts["observed"].is_between(1, 4)
    assert counts.filter(is_small)["observed", "observed_max"].unique().rows() == [(1, 4)]
    assert counts.filter(~is_small)["observed", "doses"].equals(
        own.counts.filter(~is_small)["observed", "doses"]
    )
    assert "Negative controls: 8" in surveil("check", pooled).output
    for inside in ("inbox/mine.csv", "study.toml"):
        assert "name another place" in surveil("summarize", pooled, "-o", pooled / inside, status=2).output


def test_a_summary_of_counts_masks_them_and_keeps_every_shape(tmp_path):
    key = "exposure_id,outcome_id,age"
    tables = {
        "counts": f"{key},observed,expected\n"
        "a,1,x,3,2\na,1,y,0,1\na,2,x,7,2\na,3,x,<5,1\na,3,y,20,9\na,4,x,<11,2\n",
        "compared": f"{key},observed,person_time,comparator_observed,comparator_person_time\n"
        "a,5,x,8,10,2,20\n",
        "estimates": "exposure_id,outcome_id,log_rr,se_log_rr\na,6,0.5,0.25\n",
    }
    configure(
        write(tmp_path / "site", **tables), input={"strata": ["age"]}, monitor=MONITOR | {"outcomes": [1]}
    )
    surveil("summarize", tmp_path / "site", "-o", tmp_path / "pooled" / "inbox" / "site.csv", "--site", "S")
    (tmp_path / "pooled" / "study.toml").touch()
    rows = read_study(load_study(tmp_path / "pooled")).likelihoods
    assert rows["shape", "observed", "observed_max", "comparator_observed_max", "log_rr"].rows() == [
        ("counts", 1, 4, None, None),
        ("counts", 7, None, None, None),
        ("profile", None, None, None, None),
        ("counts", 1, 10, None, None),
        ("comparator", 8, None, 4, None),
        ("estimate", None, None, None, 0.5),
    ]
    assert rows["point"][2][rows["value"][2].arg_max()] == 0.75  # near log(22.5 / 10)


def test_init_proposes_records_and_a_study_without_them_says_so(patients, tmp_path):
    source = write(tmp_path / "source", **extract(patients, date(2021, 3, 31)))
    configure(source, monitor=MONITOR)
    assert "holds patient records" in surveil("check", source, status=2).output
    assert MARK not in surveil("init", tmp_path / "new", "--from", source / "inbox").output
    records = json.loads(load_study(tmp_path / "new").settings.records.model_dump_json(exclude_defaults=True))
    assert records == {"design": "sccs", "start": "2021-01-01", "age_cuts": [18, 40, 65], "season": "month"}
    assert "The study is valid: 3 periods to fit." in surveil("check", tmp_path / "new").output


def test_simulated_records_are_seeded_and_keep_their_truth_apart(tmp_path):
    for name in ("one", "two"):
        surveil("simulate", tmp_path / name, "--records", "--patients", 300, "--biases", "age,late")
    assert len({(tmp_path / name / "inbox" / "events.csv").read_bytes() for name in ("one", "two")}) == 1
    truth = pl.read_csv(tmp_path / "one" / "truth" / "effects.csv").filter(pl.col("theta") != 0)
    assert truth.with_columns(pl.col("theta").exp().round(6)).rows() == [
        ("vaccine_1", "outcome_1", 3),
        ("vaccine_2", "outcome_2", 2),
    ]
    for wrong in (["--records", "--days", 9], ["--design", "sccs"], ["--records", "--biases", "luck"]):
        assert wrong[-2] in surveil("simulate", tmp_path / "three", *wrong, status=2).output
