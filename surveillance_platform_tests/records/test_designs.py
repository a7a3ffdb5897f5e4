"""Each design against independent answers: published ones, a day-by-day computation, and its coverage."""

import tomllib
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform.records import read_study
from surveillance_platform.records.designs import pair_rows
from surveillance_platform.records.sources import spool
from surveillance_platform.simulation.patients import Population, simulate_patients, write_records_study
from surveillance_platform.study import Study, parse_settings
from surveillance_platform_tests.records.day_by_day import Look
from surveillance_platform_tests.records.samples import day, random_records, read, read_plain, write
from surveillance_platform_tests.sequential_studies import rows_of_data

DESIGNS = ("historical", "scri", "concurrent", "sccs")
# Risk window, control window, and the case series' other windows.
WINDOWS = [
    ([1, 14], [15, 28], [[-10, -1]]),
    ([0, 6], [-20, -8], [[-9, -3], [7, 20]]),
    ([8, 14], [1, 7], [[0, 7], [15, 21]]),
    ([1, "end+2"], ["end+3", "end+12"], [[-14, 0], ["end+3", "end+9"]]),
    ([3, 20], [-12, 1], []),
    ([0, "end"], [-15, -1], [[-15, -1]]),
]


def random_settings(design, seed):
    random = np.random.default_rng([seed, 1])
    risk, control, others = WINDOWS[seed % len(WINDOWS)]
    every, end = [("month", day(89)), ("month", day(75)), ("week", day(86))][seed % 5 % 3]
    settings = {
        **{"design": design, "start": day(0), "end": end, "every": every},
        **{"risk_window": risk, "control_window": control, "other_windows": others},
        **{"history": [day(-120), day(-30)], "strata": ["age", "sex"]},
        **{"run_in_days": int(random.choice([0, 30, 90])), "lag_days": int(random.choice([0, 0, 6, 33]))},
    }
    settings |= [{"age_cuts": [18, 41]}, {"age_cuts_days": [400, 6600]}, {"strata": ["sex"]}][seed // 2 % 3]
    settings |= [{}, {"washout_days": 0}, {"washout_days": 20}, {"washout_days": 45}][seed % 4]
    settings |= [{"season": "month"}, {}, {"season": "quarter"}][seed % 3]
    return settings | ({"doses": [1, 3]} if seed % 7 == 2 else {})


def with_deaths_and_crowded_doses(tables, seed):
    """Some people die, mostly of the outcome `z`. Some get both exposures on one day, and `y` then."""
    random, people, doses = np.random.default_rng([seed, 2]), tables["people"], tables["exposures"]
    starts = people.group_by("person_id").agg(pl.col("start_date").max()).sort("person_id").rows()
    deaths = {
        who: max(start, day(random.integers(-10, 85))) for who, start in starts if random.random() < 0.4
    }
    together = doses.filter(pl.col("person_id") % 5 == 0, exposure_id="a").with_columns(
        exposure_id=pl.lit("b")
    )
    events = [(who, "z", died - timedelta(int(random.integers(3))), None) for who, died in deaths.items()]
    events += [
        (who, "z", day(random.integers(0, 80)), day(82)) for who in range(0, 70, 9) if who not in deaths
    ]
    events += [(who, "y", given, None) for who, given in doses["person_id", "date"].rows() if who % 3 == 0]
    return {
        "people": people.with_columns(death_date=pl.col("person_id").replace_strict(deaths, default=None)),
        "exposures": pl.concat([doses, together]),
        "events": pl.concat([tables["events"], pl.DataFrame(events, tables["events"].schema, orient="row")]),
    }


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_agrees_with_a_day_by_day_computation(design, seed, tmp_path, monkeypatch):
    tables, settings = (
        with_deaths_and_crowded_doses(random_records(seed), seed),
        random_settings(design, seed),
    )
    variances = {}  # `widened` has a test of its own; here each profile is held to its exact form
    monkeypatch.setattr(
        pair_rows, "widened", lambda each, variance: variances.update({each[:3]: variance}) or each
    )
    data = read(write(tmp_path, **tables), settings)
    rows = data.likelihoods.drop("observed", "expected").join(
        data.counts, on=["period_id", "exposure_id", "outcome_id"]
    )
    informative = planned = 0
    for period, _, last_day in data.periods.tail(2).rows():
        look = Look(tables, settings, last_day)
        for exposure, outcome in ("ax", "by", "az"):
            answer = look.answer(exposure, outcome)
            pair = {"period_id": period, "exposure_id": exposure, "outcome_id": outcome}
            found = rows.filter(**pair).to_dicts()
            assert found or not answer.doses
            for row in found:
                assert (row["observed"], row["doses"]) == (answer.observed, answer.doses)
                assert row["person_days"] == answer.person_days
                assert answer.risk_days in (None, row["risk_days"])
                assert answer.left_out in (None, (row["risk_days_left_out"], row["comparator_days_left_out"]))
                assert answer.expected is None or row["expected"] == pytest.approx(answer.expected, abs=1e-6)
                at = [place for place, point in enumerate(row["point"]) if point in (-8, -2, 0, 0.5, 3)]
                points, values, slopes = (np.array(row[name])[at] for name in ("point", "value", "gradient"))
                exact, above = (np.array([*map(answer.log_likelihood, points + step)]) for step in (0, 1e-3))
                assert values - values[0] == pytest.approx(exact - exact[0], abs=1e-5)
                assert slopes == pytest.approx((above - exact) / 1e-3, abs=0.01)
                if np.ptp(values) > 1:
                    number = max(key[0] for key in variances) - (period != data.periods["period_id"][-1])
                    key = number, "ab".index(exposure), "xyz".index(outcome)
                    assert variances[key] == pytest.approx(answer.variance)
                    informative, planned = informative + 1, planned + answer.is_planned
                for value in data.diagnostics.filter(**pair, diagnostic="end_of_observation")["value"]:
                    ratio = look.last_days_ratio(outcome)[0]
                    assert (np.nan if value is None else value) == pytest.approx(ratio, nan_ok=True)
    assert informative
    assert planned or design not in ("scri", "sccs") or seed not in (0, 2)
    read_in, *rest = data.attrition.select("people", "doses", "events").rows()
    assert read_in == (
        tables["people"]["person_id"].n_unique(),
        tables["exposures"].height,
        tables["events"].height,
    )
    assert tuple(np.sum(rest, axis=0)) == read_in


@pytest.mark.parametrize("design", DESIGNS)
def test_results_depend_on_neither_the_order_of_rows_nor_the_batches(design, tmp_path, monkeypatch):
    tables, settings = random_records(2), random_settings(design, 2)
    whole = read(write(tmp_path / "whole", **tables), settings)
    monkeypatch.setattr(spool, "ROWS_IN_BATCH", 300)
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 1000)
    parts = read(
        write(tmp_path / "parts", **{name: rows.reverse() for name, rows in tables.items()}), settings
    )
    for name in ("likelihoods", "counts", "attrition"):
        assert getattr(parts, name).equals(getattr(whole, name))
    assert sorted(parts.issues["message"]) == sorted(whole.issues["message"])


@pytest.mark.parametrize("design", DESIGNS)
def test_a_later_extract_leaves_earlier_looks_exactly_as_they_were(design, tmp_path):
    tables, settings, last = random_records(0), random_settings(design, 1) | {"end": day(89)}, day(58)
    known = {
        "people": tables["people"]
        .filter(pl.col("start_date") <= last)
        .with_columns(pl.col("end_date").fill_null(last).clip(upper_bound=last)),
        "exposures": tables["exposures"].filter(pl.col("date") <= last),
        "events": tables["events"].filter(pl.max_horizontal("date", "recorded_date") <= last),
    }
    earlier = read(write(tmp_path / "earlier", **known), settings | {"end": None})
    later = read(write(tmp_path / "later", **tables), settings)
    assert earlier.periods["label"].to_list() == ["2021-01", "2021-02"]
    assert later.likelihoods.filter(pl.col("period_id") < 202103).equals(earlier.likelihoods)
    assert later.counts.filter(pl.col("period_id") < 202103).equals(earlier.counts)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_pair_with_no_events_keeps_its_row(design, tmp_path):
    events = "person_id,outcome_id,date\nP71,o,2021-01-15\nP71,past,2020-03-01\nP72,never,2019-02-01\n"
    data = read_plain(tmp_path, {"design": design, "history": ["2020-01-01", "2020-12-31"]}, events=events)
    rows = {row["outcome_id"]: row for row in data.likelihoods.to_dicts()}
    assert data.counts.filter(outcome_id="never")["observed", "expected", "doses"].rows() == [(0, 0, 2)]
    assert set(rows["never"]["value"]) == {0}
    # An event in history and none since tells against a risk.
    assert (rows["past"]["value"][-1] < -1) == (design in ("historical", "sccs"))


@pytest.mark.parametrize(
    ("name", "settings", "known"),
    [
        ("meningitis", {"risk_window": [15, 35], "age_cuts_days": [548]}, ("12.037", "3.03", "53.9")),
        (
            "itp",
            {
                "risk_window": [15, 28],
                "other_windows": [[0, 14], [29, 42]],
                "age_cuts_days": [427, 488, 549, 610, 671],
            },
            ("5.954", "2.38", "13.6"),
        ),
    ],
)
def test_the_published_case_series_give_their_known_answers(name, settings, known, reference_data, tmp_path):
    source = str(reference_data / "data" / "sccs-examples" / name)
    settings = settings | {"design": "sccs", "every": "once", "run_in_days": 0, "washout_days": 0}
    estimates = estimate_pairs(read(tmp_path, settings | {"source": source}).likelihoods)
    ratio, lower, upper = np.exp(estimates["log_rr", "log_rr_lower", "log_rr_upper"].row(0))
    assert (f"{ratio:.3f}", f"{lower:.2f}", f"{upper:.1f}") == known


class Varied(Population):
    def log_rate_ratios(self):
        return np.log(np.resize([1, 1, 0.6, 2, 4], (1, self.outcomes + self.controls)))


@pytest.fixture(scope="module")
def unbiased(tmp_path_factory):
    population = Varied(
        patients=4000, exposures=1, controls=0, outcomes=1000, biases=(), uptake=0.8, rate=0.03
    )
    folder = write(tmp_path_factory.mktemp("unbiased"), **simulate_patients(population)._asdict())
    return folder, pl.DataFrame(
        {"outcome_id": population.outcome_ids, "theta": population.log_rate_ratios()[0]}
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_cover_95_percent_where_nothing_biases_them(design, unbiased):
    folder, truth = unbiased
    settings = {"design": design, "every": "once", "end": date(2021, 12, 31), "washout_days": 0}
    settings |= {"history": ["2019-01-01", "2019-03-31"], "strata": ["age", "sex"], "age_cuts": [40]}
    rows = estimate_pairs(read(folder, settings | {"season": "quarter"}).likelihoods).join(
        truth, on="outcome_id"
    )
    ends = pl.col("log_rr_lower").fill_null(-np.inf), pl.col("log_rr_upper").fill_null(np.inf)
    assert rows.height == 1000
    assert rows.select(pl.col("theta").is_between(*ends).mean()).item() == pytest.approx(
        0.95, abs=0.021
    )  # 3 SE
    assert rows.select((ends[1] - ends[0]).median()).item() < 2


@pytest.mark.parametrize("design", DESIGNS)
def test_maxsprt_runs_on_records_and_finds_a_planted_risk(tmp_path, design):
    population = Population(patients=4000, exposures=1, controls=4, outcomes=1, looks=5, biases=(), rate=0.2)
    write_records_study(population, design, tmp_path)
    values = tomllib.loads((tmp_path / "study.toml").read_text())
    values["monitor"] = {"negative_controls": []}
    settings = parse_settings(values | {"signal": {"test": "maxsprt", "alpha": 0.01, "min_events": 3}})
    last = rows_of_data(read_study(Study(tmp_path, settings)), settings).unique("outcome_id", keep="last")
    assert last.filter("signal")["outcome_id"].to_list() == ["outcome_1"]
    assert last["critical_value"].is_between(2, 7).all()
