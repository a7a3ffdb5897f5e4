"""An inbox that is read a span of periods at a time gives what a reading of the whole does."""

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.monitored import monitored_sets, period_counts, period_likelihoods
from surveillance_platform.errors import InputError
from surveillance_platform.inputs import read_inbox, spans
from surveillance_platform.refresh.plan import load_plan
from surveillance_platform.study import load_study
from surveillance_platform_tests.inputs.samples import write
from surveillance_platform_tests.small_study import counts, create, land

SAME = ("roles", "other_flags", "exposure_names", "outcome_names", "comparisons", "periods", "files")
REST = '[monitor]\noutcomes = ["fever", "rash"]\nnegative_controls = "rest"\n'


@pytest.fixture(autouse=True)
def short_spans(monkeypatch):
    monkeypatch.setattr(spans, "SPAN_FILES", 2)


def assert_as_whole(folder, n_spans):
    """Returns the issues of both readings, without their places."""
    study = load_study(folder)
    whole, plan = read_inbox(study), load_plan(study)
    assert len([*(study.private / "spans").glob("*.data")]) == n_spans
    assert [name for name in SAME if not getattr(plan.outline, name).equals(getattr(whole, name))] == []
    assert (plan.outline.exposure_ids, plan.outline.outcome_ids) == (whole.exposure_ids, whole.outcome_ids)
    monitored = monitored_sets(whole, study.settings)
    assert list(plan.periods) == monitored["period_id"].unique().sort().to_list()
    for period, own in plan.periods.items():
        rows = own.rows()
        assert rows["likelihoods"].equals(period_likelihoods(whole.likelihoods, period, study.settings))
        assert rows["monitored_set"].equals(monitored.filter(period_id=period))
        assert rows["pair_counts"].equals(period_counts(whole.counts, period, study.settings))
    return [sorted(data.issues["severity", "message"].rows()) for data in (plan.outline, whole)]


def ragged_history(random):
    """Pairs and an exposure that start late, pause or stop; blanks, masks and falls; roles in the rows."""
    for period in range(1, 8):
        rows = pl.concat([counts(period), counts(period).head(11).with_columns(exposure_id=pl.lit("late"))])
        chance = pl.Series(random.random(rows.height))
        rows = rows.with_columns(
            observed=pl.when(chance < 0.04)
            .then(pl.lit("<5"))
            .when(chance > 0.08)
            .then(pl.col("observed").cast(pl.String)),
            negative_control=pl.col("outcome_id").str.starts_with("c").cast(pl.Int8),
        )
        is_absent = (pl.col("exposure_id") == "late") & (period < 4) | (pl.col("outcome_id") == "c0") & (
            period > 3
        )
        yield period, rows.filter(random.random(rows.height) > 0.15).filter(~is_absent)


@pytest.mark.parametrize("seed", range(4))
def test_a_ragged_history_reads_as_a_whole_however_it_lands(tmp_path, seed):
    write(tmp_path, {"study.toml": "", "inbox/names.csv": "outcome_id,outcome_name\nfever,Fever\n"})
    for period, rows in ragged_history(np.random.default_rng(seed)):
        rows.with_columns(period_id=pl.lit(f"0{period}/01/2025" if period < 7 else "17/01/2025")).write_csv(
            tmp_path / "inbox" / f"report {'gfedcba'[period - 1]}.csv"
        )
        if seed % 2 and period > 4:
            write(tmp_path, {"study.toml": '[input]\nperiod_format = "%d/%m/%Y"'})
            load_plan(load_study(tmp_path))
    apart, whole = assert_as_whole(tmp_path, 4)
    # A pair's falls are told once in each span, and not just once.
    assert set(whole) <= set(apart) and all("falls from" in text for _, text in set(apart) - set(whole))


def test_a_fall_is_seen_across_spans_past_an_absence_and_a_blank(tmp_path):
    create(tmp_path, periods=[1, 2, 6])
    is_rash = (pl.col("outcome_id") == "rash") & (pl.col("exposure_id") == "a")
    land(tmp_path, 3, counts(3).with_columns(pl.when(~is_rash).then("observed")))
    land(tmp_path, 4, counts(4).filter(~is_rash))
    land(tmp_path, 5, counts(5).with_columns(observed=pl.when(is_rash).then(1).otherwise("observed")))
    apart, whole = assert_as_whole(tmp_path, 3)
    assert apart == whole and "rash, period 5: the cumulative count falls" in apart[-1][1]


def renamed(old, new):
    return lambda period, rows: rows.with_columns(pl.col("outcome_id").replace(old, new(period)))


def with_total(period, rows):
    sums = rows.group_by("exposure_id", "period_id").agg(
        pl.col("observed", "expected").sum() + (period > 4) * 99
    )
    return pl.concat([rows, sums.with_columns(outcome_id=pl.lit("x"))], how="diagonal_relaxed")


LATER = {
    "a plainer spelling": (renamed("spare", lambda period: "s  p" if period < 5 else "s p"), 1),
    "an odder spelling": (renamed("spare", lambda period: "s p" if period < 5 else "s  p"), 3),
    "a lookalike": (renamed("spare", lambda period: {1: "Spare", 6: "spare"}.get(period, "other")), 3),
    "a second comparator": (lambda period, rows: rows.with_columns(comparator_id=pl.lit(period // 5)), 1),
    "a total that turns out to be none": (with_total, 1),
    "a total throughout": (lambda period, rows: with_total(0, rows), 3),
}


@pytest.mark.parametrize(("change", "n_spans"), LATER.values(), ids=LATER)
def test_a_later_period_that_changes_the_meaning_of_earlier_ones_has_all_read_together(
    tmp_path, change, n_spans
):
    write(create(tmp_path, periods=[]), {"study.toml": REST})
    for period in range(1, 7):
        land(tmp_path, period, change(period, counts(period)))
    apart, whole = assert_as_whole(tmp_path, n_spans)
    assert apart == whole


@pytest.mark.parametrize("setting", ['rule = "fixed"', "[input]\ncumulative = false"])
def test_periods_that_depend_on_each_other_are_one_span(tmp_path, setting):
    write(create(tmp_path, periods=range(1, 5)), {"study.toml": REST + setting})
    assert_as_whole(tmp_path, 1)


def test_only_the_spans_from_a_change_on_are_read_again(tmp_path, monkeypatch):
    def spans_read():
        calls, assemble = [], spans.assemble
        with monkeypatch.context() as patch:
            patch.setattr(spans, "assemble", lambda *given: calls.append(1) or assemble(*given))
            assert_as_whole(tmp_path, 3)
        return len(calls)

    create(tmp_path, periods=range(1, 6))
    assert (spans_read(), spans_read()) == (3, 0)
    land(tmp_path, 6)
    assert spans_read() == 1
    land(tmp_path, 3, counts(3, fever_ratio=1.1))
    assert spans_read() == 2


def test_an_error_is_that_of_the_whole(tmp_path):
    create(tmp_path, periods=range(1, 6))
    land(tmp_path, 6, counts(1, fever_ratio=2))
    with pytest.raises(InputError, match=r"period_1\.csv.*period_6\.csv"):
        load_plan(load_study(tmp_path))


@pytest.mark.parametrize("kept", ["plan/*", "spans/*.data", "spans/*.own", "spans/*.carried", "*/*"])
def test_whatever_is_kept_can_be_damaged(tmp_path, kept):
    study = load_study(create(tmp_path, periods=range(1, 6)))
    plan = load_plan(study)
    rows = plan.periods[3].rows()
    for path in study.private.glob(kept):
        path.write_bytes(path.read_bytes()[:200])
    land(tmp_path, 6)
    for each in (plan, load_plan(study)):
        assert all(frame.equals(rows[name]) for name, frame in each.periods[3].rows().items())
        assert each.periods[3].bias == plan.periods[3].bias


def test_rows_that_are_lost_are_never_replaced_by_those_of_other_input(tmp_path):
    study = load_study(create(tmp_path))
    plan = load_plan(study)
    land(tmp_path, 2, counts(2, fever_ratio=2))
    for path in study.private.glob("plan/*"):
        path.unlink()
    with pytest.raises(InputError, match="changed during the run"):
        plan.periods[2].rows()
