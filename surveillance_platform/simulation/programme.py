"""Simulated claims from a vaccination campaign, with one risk that hides in a subgroup.

Myocarditis is twenty times as common in men aged 12 to 29, in the week after their second dose, and all of
that excess falls on days 2 to 5. Nothing else is caused by the vaccine. Diagnoses are ICD-10 codes, each with
a care setting. The patients and their biases are those of `patients.py`.
"""

from pathlib import Path

import numpy as np
import polars as pl

from surveillance_platform.simulation.folder import write_folder
from surveillance_platform.simulation.patients import Population, records_toml, simulate_patients

CAMPAIGN = Population(patients=200_000, exposures=1, outcomes=2, looks=8, uptake=0.7, rate_ratios=(1.0,))
VACCINE = "Mockrix"
MYOCARDITIS, SYNCOPE = ("I40.1", "I40.8", "I40.9", "I51.4"), "R55"
CONTROLS = (
    *("B07.0", "B35.1", "D22.5", "E55.9", "H00.0", "H25.9", "H52.1", "H61.2", "H65.9", "J34.2"),
    *("K02.9", "K40.9", "K42.9", "K64.9", "K80.2", "L57.0", "L60.0", "L70.0", "L72.0", "L84"),
    *("M20.1", "M67.4", "M72.2", "N20.0", "N40.0", "S61.0", "S82.6", "S93.4", "T15.0", "T23.0"),
)
RATE_RATIO, WEEK, ONSET = 20, 7, (2, 5)
_RATES = 0.001, 0.008  # of myocarditis in a year: in others, and in young men
_SETTINGS = ("inpatient", "emergency", "outpatient")


def write_programme(population: Population, folder: Path) -> None:
    people, doses, events = simulate_patients(population)
    random = np.random.default_rng([population.seed, 1])
    codes = dict(zip(population.outcome_ids[1:], (SYNCOPE, *CONTROLS), strict=True))
    others = events.with_columns(pl.col("outcome_id").replace_strict(codes, default=None)).drop_nulls()
    own = _myocarditis(people, doses, population, random)
    events = pl.concat([own, others.select(own.columns)]).sort("date", "person_id", "outcome_id")
    frames = {
        "people": people,
        "doses": doses.with_columns(exposure_id=pl.lit(VACCINE)),
        "diagnoses": events.with_columns(
            setting=pl.Series(random.choice(_SETTINGS, len(events), p=(0.6, 0.3, 0.1)))
        ),
    }
    toml = records_toml(population, "historical", outcomes=["I40", "I51.4", SYNCOPE])
    write_folder({f"inbox/{name}.csv": rows for name, rows in frames.items()}, toml, folder)


def _myocarditis(
    people: pl.DataFrame, doses: pl.DataFrame, population: Population, random: np.random.Generator
) -> pl.DataFrame:
    """Its background events, by thinning, and those that second doses add."""
    age_is = (pl.col("birth_date").dt.offset_by(f"{years}y") <= pl.col("date") for years in (12, 30))
    is_young_man = (pl.col("sex") == "M") & next(age_is) & ~next(age_is)
    spells = people.with_columns(
        pl.col("end_date").fill_null(population.end).clip(upper_bound=population.end)
    )

    def drawn(rows: pl.DataFrame, means: np.ndarray, first: pl.Expr, days: pl.Expr) -> pl.DataFrame:
        rows = rows[np.repeat(np.arange(len(rows)), random.poisson(means))]
        return rows.with_columns(
            date=first + pl.duration(days=(days * pl.Series(random.random(len(rows)))).floor().cast(pl.Int64))
        )

    observed = (pl.col("end_date") - pl.col("start_date")).dt.total_days() + 1
    years = spells.select(observed).to_series().to_numpy() / 365.25
    usual = drawn(spells, _RATES[1] * years, pl.col("start_date"), observed)
    usual = usual.filter(is_young_man | pl.Series(random.random(len(usual)) < _RATES[0] / _RATES[1]))
    at_risk = doses.filter(dose=2).join(spells, on="person_id", maintain_order="left").filter(is_young_man)
    excess = np.full(len(at_risk), (RATE_RATIO - 1) * _RATES[1] * WEEK / 365.25)
    caused = drawn(
        at_risk, excess, pl.col("date") + pl.duration(days=ONSET[0]), pl.lit(ONSET[1] - ONSET[0] + 1)
    )
    rows = pl.concat([usual, caused.select(usual.columns)]).filter(pl.col("date") <= pl.col("end_date"))
    code = pl.Series("outcome_id", random.choice(MYOCARDITIS, len(rows)))
    return rows.select("person_id", code, "date", recorded_date="date")
