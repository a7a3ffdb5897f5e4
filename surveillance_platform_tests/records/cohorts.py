"""Seeded cohorts whose rates are set day by day, and what a design makes of them."""

from datetime import date

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform_tests.records.samples import ORIGIN, read

DESIGNS = ("historical", "scri", "concurrent", "sccs")
DAYS = np.arange(-180, 365)
RECORDS = {"every": "once", "start": ORIGIN, "end": date(2021, 12, 31), "run_in_days": 0, "washout_days": 0}
RECORDS |= {"history": [date(2020, 7, 5), date(2020, 12, 31)]}
NEVER = 10**5


def dates(days):
    return pl.Series(np.datetime64(ORIGIN) + np.asarray(days))


def within(doses, first=1, last=28):
    """By person and day."""
    return (DAYS - doses[:, None] >= first) & (DAYS - doses[:, None] <= last)


class Cohort:
    """Everyone is observed on all of `DAYS`, up to `end`. `first` is a day for each person's first dose."""

    def __init__(self, size=6000, seed=1):
        self.random, self.size = np.random.default_rng(seed), size
        self.first, self.end = self.random.integers(0, 270, size), np.full(size, DAYS[-1])
        self.doses, self.events = [], {}

    def draw(self, outcome, ratio=1.0, rate=1e-3):
        """Gives the people and days of the events. `ratio` is by person and day, or broadcasts to that."""
        person, at = np.nonzero(self.random.random((self.size, len(DAYS)), np.float32) < rate * ratio)
        self.events[outcome] = person, DAYS[at]
        return self.events[outcome]

    def save(self, folder, delays=None, people=slice(None)):
        """`delays` has the mean days to record each outcome. Only these `people` are in the extract."""
        ids = np.arange(self.size)
        spells = {"person_id": ids, "start_date": dates(ids * 0 + DAYS[0]), "end_date": dates(self.end)}
        doses = [
            pl.DataFrame({"person_id": ids, "exposure_id": name, "date": dates(days)}).filter(
                days <= self.end
            )
            for name, days in self.doses
        ]
        events = []
        for name, (person, day) in self.events.items():
            recorded = day + self.random.exponential((delays or {}).get(name, 0), len(day)).astype(int)
            rows = {"person_id": person, "outcome_id": name, "date": dates(day)}
            rows |= {"recorded_date": dates(recorded)} if delays else {}
            events.append(pl.DataFrame(rows).filter((day <= self.end[person]) & (recorded <= DAYS[-1])))
        (folder / "inbox").mkdir(parents=True, exist_ok=True)
        tables = {"people": pl.DataFrame(spells), "doses": pl.concat(doses), "events": pl.concat(events)}
        for name, rows in tables.items():
            kept = rows.filter(pl.col("person_id").is_in(ids[people].tolist()))
            kept.write_parquet(folder / "inbox" / f"{name}.parquet")
        return folder


def pairs_of(data):
    """Each pair's counts at the last period, with its own estimate, its interval and what it `fails`."""
    last = {"period_id": data.periods["period_id"][-1]}
    rows = estimate_pairs(data.likelihoods.filter(**last)).join(
        data.counts, on=["period_id", "exposure_id", "outcome_id"]
    )
    failed = data.diagnostics.filter(~pl.col("passed"), **last)
    rows = rows.with_columns(
        ratio=pl.col("log_rr").exp(), lower=pl.col("log_rr_lower").exp(), upper=pl.col("log_rr_upper").exp()
    )
    return {
        (row["exposure_id"], row["outcome_id"]): row
        | {
            "fails": {
                *failed.filter(exposure_id=row["exposure_id"], outcome_id=row["outcome_id"])["diagnostic"]
            }
        }
        for row in rows.to_dicts()
    }


def analysed(folder, design, **records):
    return pairs_of(read(folder, RECORDS | {"design": design} | records))


def is_near(row, truth):
    """Within three standard errors, which must be small enough to tell."""
    return abs(row["log_rr"] - np.log(truth)) < 3 * row["se_log_rr"] < 0.45
