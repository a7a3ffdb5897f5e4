"""The reference studies whose trouble lies in their kind of file."""

import numpy as np
import pytest

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import read_inbox
from surveillance_platform.records import read_study
from surveillance_platform.study import load_study
from surveillance_platform_tests.inputs.test_reference_cases import cases, study  # noqa: F401


@pytest.fixture
def load(study):  # noqa: F811
    return lambda name: load_study(study(name))


@pytest.mark.parametrize(
    ("name", "outcome"),
    [("timestamps-move-back-a-day", "anaphylaxis"), ("sqlite-cdm-dates-refused", "314383")],
)
def test_the_events_of_both_windows(load, name, outcome):
    rows = read_study(load(name)).counts.filter(outcome_id=outcome)
    assert rows["observed", "comparator_observed"].rows() == [(24, 8)]


def test_athena_and_duckdb_give_the_same_records(load):
    athena, duck = (read_study(load(name)) for name in ("athena-quotes", "duckdb-schema-named-as-file"))
    assert athena.likelihoods.equals(duck.likelihoods)
    assert dict(athena.outcome_names.rows())["800001"] == "Myocarditis"


def test_periods(load):
    assert read_inbox(load("excel-day-numbers-as-periods")).periods["period_id"].to_list() == [
        20210331,
        20210430,
    ]
    assert read_inbox(load("stata-date-format")).periods["period_id"].to_list() == [
        20210101,
        20210201,
        20210301,
    ]


def test_faulty_cells_of_excel(load):
    with pytest.raises(InputError, match=r"people\.xlsx, row 2.*end_date is not a date"):
        read_study(load("excel-error-end-date"))
    with pytest.raises(InputError, match=r"c\.xlsx, row 2.*open and save the file in Excel"):
        read_inbox(load("excel-uncalculated-formulas"))


def test_grids(load):
    rows = read_inbox(load("r-grid-profiles-refused")).likelihoods.filter(outcome_id="myocarditis")
    peaks = [points[np.argmax(values)] for points, values in rows["point", "value"].rows()]
    assert peaks == pytest.approx([0.7, 0.7])
