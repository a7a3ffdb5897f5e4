"""An exposure's class, from the input to the monitored set."""

from dataclasses import replace

import polars as pl
import pytest

from surveillance_platform.analysis.monitored import monitored_sets
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.inputs.samples import counts, long, packed, refusal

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
