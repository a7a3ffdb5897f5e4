"""`expected`, worked out from a background rate."""

import polars as pl
import pytest

from surveillance_platform_tests.inputs.samples import counts, issues, read, refusal

EVENTS = counts().select("exposure_id", "outcome_id", "period_id", observed=pl.lit(10))
RATES = "outcome_id,Sex,rate_per_100k_py\n" + "".join(f"{n},F,100\n{n},M,{100 * n}\n" for n in range(1, 8))


def by_sex():
    return pl.concat(
        EVENTS.with_columns(sex=pl.lit(s), person_years=n) for s, n in (("f", 1000), ("m", 3000))
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"person_time": 4000, "background_rate": 0.002},
        {"person_years": 4000, "background_rate_per_100k": 200},
        {"person_days": 1_461_000, "Baseline rate per 100,000 person-years": 200},
        {"person_days": 4_000_000, "background_rate_per_1000_person_days": 0.002},
        {"doses": 36_525, "risk_window_days": 40, "background_rate_per_100k": 200},
        {"doses": 36_525, "risk_window": "3-42", "background_rate": 0.002},
        {"Doses administered": 2_000_000, "background_rate_per_million_doses": 4},
    ],
)
def test_in_the_same_row(columns):
    data = read(EVENTS.with_columns(pl.lit(value).alias(name) for name, value in columns.items()))
    assert data.likelihoods["expected"].to_list() == pytest.approx([8] * 7)
    assert "worked out expected as" in issues(data, "info")[0] and not issues(data, "warning")


def test_from_a_table_by_stratum(inbox):
    data = read(inbox({"a.csv": by_sex(), "rates.csv": RATES}), strata=["sex"])
    assert data.likelihoods["expected"].to_list() == pytest.approx([1 + 3 * n for n in range(1, 8)])
    assert data.counts["observed", "person_days"].row(0) == (20, 4000 * 365.25)
    assert data.columns["read_as"].null_count() == 0


def test_from_a_table_by_year(inbox):
    rates = "outcome_id,year,background_rate\n1,2021,0.01\n1,2022,0.02\n"
    events = "vaccine,event,year,month,cases,person_years\nv,1,2021,12,9,1000\nv,1,2022,1,21,1000\n"
    folder = inbox({"a.csv": events, "rates.csv": rates})
    assert read(folder, cumulative=False).likelihoods["expected"].to_list() == pytest.approx([10, 30])
    assert "rate is applied to all person-time up to it" in issues(read(folder), "warning")[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": by_sex()}, "a.csv: expected is missing; add that column, or a background_rate"),
        (
            {"a.csv": by_sex(), "r.csv": RATES.replace("7,M", "8,M")},
            "r.csv has no rate for outcome_id 7, sex m",
        ),
        (
            {"a.csv": by_sex()[:7].drop("sex"), "r.csv": RATES},
            "several rates for one outcome_id of a.csv; the",
        ),
        ({"a.csv": EVENTS.with_columns(doses=9, background_rate=0.1)}, "the window is missing"),
        ({"a.csv": EVENTS.with_columns(person_time=9, background_rate_per_year=1)}, "does not say its own"),
        (
            {"a.csv": EVENTS.with_columns(person_years=4000, background_rate=200)},
            "its unit is probably another",
        ),
        ({"a.csv": EVENTS.with_columns(person_years=4000, background_rate=-1)}, "is negative"),
    ],
)
def test_what_is_missing_is_named(inbox, files, message):
    assert message in refusal(inbox(files))
