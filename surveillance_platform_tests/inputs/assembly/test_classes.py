"""An exposure's class, from the input to the monitored set."""

from dataclasses import replace

import polars as pl
import pytest

import surveillance_platform as sp
from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests import small_study
from surveillance_platform_tests.inputs.samples import counts, issues, long, packed, read, refusal

CLASS = "exposure_class"


def rows(exposure, period=1, table=counts, **columns):
    cells = {"exposure_id": exposure, "period_id": period, **columns}
    return table().with_columns(**{name: pl.lit(cell) for name, cell in cells.items()})


def monitored(source, **input_settings):
    roles = {"outcomes": [7], "negative_controls": "rest"}
    settings = parse_settings({"input": input_settings, "monitor": roles})
    return monitored_sets(read_source(source, settings), settings)


def classes(source, **input_settings):
    """Each exposure's class in each period, which all its rows must agree on."""
    found = monitored(source, **input_settings)["exposure_id", "period_id", CLASS].unique().sort(pl.all())
    assert not found["exposure_id", "period_id"].is_duplicated().any()
    return dict(found.group_by("exposure_id").agg(CLASS).rows())


def estimates():
    return counts().select(pl.exclude("observed", "expected"), log_rr=0.1, se_log_rr=0.2)


@pytest.mark.parametrize("table", [counts, packed, long, estimates])
def test_a_table_of_data_gives_classes(table):
    given = [rows("a", table=table, exposure_class="mRNA"), rows("b", table=table)]
    assert classes(given) == {"a": ["mRNA"], "b": [None]}


@pytest.mark.parametrize(
    "header",
    [
        "exposure_id,exposure_class",
        "Drug,Drug class",
        "vaccine name,vaccine_class",
        "target_id,ATC class",
        "exposure_id,Therapeutic class,exposure_name,notes",
    ],
)
def test_a_list_gives_classes_for_all_periods(inbox, header):
    names = f"{header}\na,mRNA{',x' * (header.count(',') - 1)}\n"
    folder = inbox({"counts.csv": pl.concat([rows("a"), rows("a", 2), rows("b", 2)]), "list.csv": names})
    assert classes(folder) == {"a": ["mRNA", "mRNA"], "b": [None]}


def test_a_class_in_data_holds_from_its_period_until_another_is_given():
    given = [rows("a"), rows("a", 2, exposure_class="mrna"), rows("a", 3), rows("a", 4, exposure_class="x")]
    given.append(rows("b", 4, exposure_class="MRNA"))
    assert classes(given) == {"a": [None, "mrna", "mrna", "x"], "b": ["mrna"]}
    for last in (1, 2, 3):
        assert monitored(given[:last]).equals(monitored(given).filter(pl.col("period_id") <= last))


def test_two_classes_at_one_time_are_refused(inbox):
    mixed = rows("a").with_columns(exposure_class=pl.Series([*"xxxyxxx"]))
    assert refusal(inbox({"counts.csv": mixed})).startswith(
        'counts.csv, row 5: exposure a has the class "y" in period 1, but "x" in counts.csv, row 2. An '
    )
    files = {"counts.csv": rows("a", exposure_class="x"), "names.csv": "drug,drug class\na,y\n"}
    assert 'names.csv, row 2: exposure a has the class "y", but "x" in counts.csv' in refusal(inbox(files))
    assert classes(inbox(files), ignore=[CLASS]) == {"a": ["y"]}


def test_classes_outlast_a_change_of_roles():
    settings = parse_settings({})
    data = read_source(rows("a", exposure_class="x", negative_control=1), settings)
    roles = data.roles.with_columns(pl.col("role").shift(fill_value="outcome_of_interest"))
    assert {*monitored_sets(replace(data, roles=roles), settings)[CLASS]} == {"x"}


def test_spellings_of_a_class_are_one_and_blanks_are_none():
    spellings = [
        "Sérum  A",
        " se\u0301rum\u00a0a.",
        "\uff33ÉRUM A\u200b",
        1,
        1.0,
        "1.0",
        "",
        "NA",
        "n/a",
        None,
    ]
    found = classes([rows(f"e{n}", exposure_class=each) for n, each in enumerate(spellings)])
    assert [found[f"e{n}"][0] for n in range(10)] == [*["Sérum  A"] * 3, *"111", *[None] * 4]


def test_each_comparison_has_its_targets_class():
    given = [rows("a", comparator_id=each, exposure_class=name) for each, name in (("c", "x"), ("d", None))]
    assert classes(given) == {"a vs c": ["x"], "a vs d": ["x"]}


def test_a_table_with_a_column_for_each_period_gives_classes():
    wide = counts().select("outcome_id", drug=pl.lit("a"), drug_class=pl.lit("x"))
    wide = wide.with_columns(observed_1=5, expected_1=4.0, observed_2=9, expected_2=8.0)
    assert classes(wide) == {"a": ["x", "x"]}


def test_overlapping_exposures_have_the_class_of_their_own_rows():
    given = [rows(each, exposure_class=name) for each, name in (("a", "x"), ("b", None), ("a;b", "y"))]
    given = pl.concat(given, how="diagonal_relaxed").rename({"exposure_id": "exposure_ids"})
    assert classes(given) == {"a": ["x"], "b": [None]}
    assert "classes are read from the rows of a single exposure" in issues(read(given), "info")[0]


def test_a_class_is_no_stratum_unless_the_settings_say_so():
    given = pl.concat([rows("a", age=age, drug_class=name) for age, name in (("old", "x"), ("young", ""))])
    assert "which differ in age. Say" in refusal(given)
    assert classes(given, strata=["age"]) == {"a": ["x"]}
    assert classes(given.drop("age"), strata=["Drug class"]) == {"a": [None]}
    assert classes(given.drop("age"), where={"drug_class": "x"}) == {"a": ["x"]}


def test_a_heading_of_classes_keeps_any_other_use():
    table = rows("a", drug_class="x", atc_class="y", **{"class": "z"})
    assert classes(table) == {"a": ["x"]}
    assert classes(table, columns={"exposure_id": "drug_class"}) == {"x": ["y"]}
    assert classes(table, ignore=["drug_class", "atc_class"]) == {"a": [None]}
    assert classes(table, columns={CLASS: "class"}) == {"a": ["z"]}


def test_rates_may_be_given_by_class():
    given = [rows(e, drug_class=c, person_years=10).drop("expected") for e, c in ("ax", "by")]
    rates = pl.DataFrame({"drug_class": ["x", "y"], "rate_per_person_year": [1, 2]})
    data = read([*given, rates.join(counts().select("outcome_id"), how="cross")])
    assert {*data.likelihoods["exposure_id", "expected"].rows()} == {("a", 10), ("b", 20)}
    assert data.classes[CLASS].to_list() == ["x", "y"]


def test_data_that_has_lost_its_outcomes_is_no_list_of_classes():
    assert "no known shape" in refusal(pl.DataFrame({"drug": ["a"], "drug_class": ["x"], "cases": [3]}))


def test_a_class_with_no_data_is_noted_and_a_misspelling_warned_of(inbox):
    names = "drug,drug class\nComirnatty,x\nSPIKEVAX,x\nVaxzevria,y\n,y\n"
    data = read(inbox({"counts.csv": pl.concat([rows("Comirnaty"), rows("Spikevax")]), "names.csv": names}))
    assert issues(data, "warning") == [
        "names.csv:2 exposure Comirnatty has a class and no data; if it is Comirnaty, write it so",
        "names.csv:3 exposure SPIKEVAX has a class and no data; if it is Spikevax, write it so",
    ]
    assert issues(data, "left_out") == ["names.csv:5 a class with no exposure is not used"]
    assert "Vaxzevria is not used" in issues(data, "info")[0]


def test_a_fit_from_a_frame_has_its_classes():
    frame = rows("a", drug_class="x")
    result = sp.fit(frame, outcomes=[7], negative_controls="rest", preset="original", chains=2, draws=200)
    assert {*result.monitored_set[CLASS]} == {"x"}


def test_check_shows_classes_and_a_summary_keeps_them(tmp_path):
    study = small_study.create(tmp_path / "site", periods=[1])
    name = pl.when(exposure_id="a").then(pl.lit("=mRNA"))
    small_study.land(study, 2, small_study.counts(2).with_columns(vaccine_class=name))
    assert "  Class =mRNA: a from period 2\n  No class: b\n" in small_study.surveil("check", study).stdout
    small_study.surveil("summarize", study, "-o", shared := tmp_path / "site.csv")
    assert read(shared).classes["exposure_id", "period_id", CLASS].rows() == [("a", 2, "=mRNA")]
