"""Each change to a study's folder must recompute all that depends on it, and nothing else."""

import os
import shutil
from contextlib import closing

import polars as pl
import pytest

from surveillance_platform.pipeline.assets import OF_A_PERIOD
from surveillance_platform.pipeline.ops import materialize
from surveillance_platform.store.study_store import Store
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.small_study import (
    CONTROLS,
    configure,
    counts,
    create,
    differing,
    fitted_by,
    land,
    published,
    query,
    surveil,
    update,
)

BOTH = ("factor", "pairwise")
ALL = ("bias", *BOTH)


def each(periods, computations):
    return {(period, name) for period in periods for name in computations}


def fit(folder):
    """Refresh the periods with no Dagster run. Returns what was sampled, and the periods' tables."""
    with closing(Store(folder)) as store:
        earlier = len(store.warehouse.read(TABLES["fits"]))
        for asset in OF_A_PERIOD:
            materialize(store, asset, list(store.input.steps))
        fits = store.warehouse.read(TABLES["fits"])[earlier:]["period_id", "computation"].rows()
        sampled = {(period, name) for period, name in fits if name in ALL or name.startswith("rank")}
        return sampled, {
            name: store.warehouse.read(table) for name, table in TABLES.items() if table.partitioned
        }


def one_more_event(outcome):
    return counts(2).with_columns(pl.col("observed") + (pl.col("outcome_id") == outcome))


def setting(**sections):
    return lambda folder: configure(folder, **sections)


def rewrite(folder):
    """The same data, in another order and another file."""
    shutil.rmtree(folder / "inbox")
    (folder / "inbox").mkdir()
    pl.concat([counts(2), counts(1)]).reverse().write_parquet(folder / "inbox" / "all.parquet")


def correct_in_disguise(folder):
    """A correction that keeps the file's size and modification time."""
    before = (folder / "inbox" / "period_2.csv").stat()
    path = land(folder, 2, one_more_event("rash"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


CHANGES = {
    "same data in another file": (rewrite, set()),
    "threshold": (setting(signal={"threshold": 0.9}), set()),
    "min_controls, still met": (setting(monitor={"min_controls": 6}), set()),
    "an outcome with no role": (lambda folder: land(folder, 2, one_more_event("spare")), set()),
    "an outcome of interest": (correct_in_disguise, each([2], BOTH)),
    "a control": (lambda folder: land(folder, 2, one_more_event("c0")), each([2], ALL)),
    "a new period": (lambda folder: land(folder, 3), each([3], ALL)),
    "a further outcome": (setting(monitor={"outcomes": ["fever", "rash", "spare"]}), each([1, 2], BOTH)),
    "one control fewer": (setting(monitor={"negative_controls": CONTROLS[1:]}), each([1, 2], ALL)),
    "rank": (setting(model={"rank": 1}), each([1, 2], ["factor"])),
    "learned rank": (
        setting(model={"rank": "auto", "sensitivity_ranks": [1]}),
        each([1, 2], ["factor", "rank 1"]),
    ),
    "a sensitivity rank": (setting(model={"sensitivity_ranks": [1, 2]}), each([1, 2], ["rank 1"])),
    "pairwise prior": (setting(priors={"pairwise_sd": 0.5}), each([1, 2], ["pairwise"])),
    "joint inference": (setting(model={"inference": "joint"}), each([1, 2], BOTH)),
    "bias family": (setting(model={"bias": "mixture"}), each([1, 2], ALL)),
    "seed": (setting(sampler={"seed": 2}), each([1, 2], ALL)),
}


@pytest.mark.parametrize(("change", "expected"), CHANGES.values(), ids=CHANGES)
def test_a_change_refits_just_what_depends_on_it_and_gives_what_a_fresh_study_would(small, change, expected):
    change(small)
    sampled, tables = fit(small)
    assert sampled == expected
    shutil.rmtree(small / ".surveil")
    (small / "results.duckdb").unlink()
    assert differing(tables, fit(small)[1]) == []


def test_an_edited_class_is_scored_again_and_reported_but_nothing_is_sampled(small):
    def run():
        last = query(small, "SELECT max(fit_id) FROM fits").item()
        said = update(small).stderr
        return said, {*query(small, f"SELECT period_id, computation FROM fits WHERE fit_id > {last}").rows()}

    for old, new in (("unset", "x"), ("x", "y")):
        (small / "inbox" / "classes.csv").write_text(f"drug,drug class\na,{new}\n")
        said, computed = run()
        assert computed == each([1, 2], ["pairs", "scores"])
        assert f"the class of a changed from {old} to {new}, so published periods were tested again" in said
    land(small, 3, counts(3).with_columns(drug_class=pl.lit("y")))
    said, computed = run()
    assert "class" not in said and {period for period, _ in computed} <= {3, None}
    assert query(small, "FROM study_changes WHERE kind = 'class'")["new_value"].to_list() == ["x", "y"]


def test_a_rank_that_is_no_longer_asked_for_leaves_no_rows(small):
    configure(small, model={"sensitivity_ranks": [1]})
    assert set(fit(small)[1]["rank_sensitivity"]["rank"]) == {1, 2}
    configure(small)
    sampled, tables = fit(small)
    assert (sampled, set(tables["rank_sensitivity"]["rank"])) == (set(), {2})
    configure(small, model={"sensitivity_ranks": [1]})
    assert fit(small)[0] == each([1, 2], ["rank 1"])
    configure(small, model={"sensitivity_ranks": [1, 3]})
    assert fit(small)[0] == each([1, 2], ["rank 3"])


def test_under_the_fixed_rule_a_new_period_can_change_earlier_ones(tmp_path):
    folder = create(tmp_path, periods=[1], monitor={"rule": "fixed"})
    fit(folder)
    land(folder, 2)
    assert fit(folder)[0] == each([2], ALL)
    land(folder, 3, counts(3).filter(pl.col("outcome_id") != "c0"))
    sampled, tables = fit(folder)
    assert sampled == each([1, 2, 3], ALL)
    assert set(tables["bias_posterior"]["n_controls"]) == {len(CONTROLS) - 1}


def test_a_late_database_changes_only_the_periods_that_carry_its_report(tmp_path):
    def report(database, period):
        rows = counts(period, 1 + (database == "y")).with_columns(database_id=pl.lit(database))
        rows.write_csv(tmp_path / "inbox" / f"{database}_{period}.csv")

    create(tmp_path, periods=[], model={"databases": "pool"})
    for database, period in [("x", 1), ("x", 2), ("x", 3), ("y", 1)]:
        report(database, period)
    carried = fit(tmp_path)[1]["database_effects"].filter(database_id="y")
    assert set(carried["period_id"]) == {1, 2, 3}
    report("y", 2)
    assert fit(tmp_path)[0] == each([2, 3], ALL)


def test_a_second_run_fits_and_writes_nothing(small):
    files = [small / "results.duckdb", small / "report.html"]
    before = [path.stat().st_mtime_ns for path in files]
    assert "Nothing to fit" in surveil("run", small).stderr
    assert [path.stat().st_mtime_ns for path in files] == before


def test_a_removed_period_leaves_no_row_but_its_record(small, small_original):
    (small / "inbox" / "period_2.csv").unlink()
    assert fitted_by(small, lambda: update(small)) == set()
    tables = published(small)
    assert [name for name, rows in tables.items() if 2 in rows.get_column("period_id", default=[])] == []
    assert tables["factor_posterior"].equals(
        published(small_original)["factor_posterior"].filter(period_id=1)
    )
    assert tables["input_files"]["file"].to_list() == ["period_1.csv"]
    assert query(small, "FROM fits WHERE period_id = 2").height > 0
