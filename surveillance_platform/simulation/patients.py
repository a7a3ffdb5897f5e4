"""Simulated patient records with known effects and realistic biases, and a study folder that holds them.

Each patient has one spell of observation, and may take each vaccine, in two doses, during a campaign that
starts in January 2021. Events are a Poisson process for each outcome, drawn by thinning.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.errors import UsageError
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inputs.truth import EFFECTS_FILE
from surveillance_platform.simulation.folder import write_folder

USUAL_BIASES = ("age", "season", "trend", "healthy", "late")
BIASES = (*USUAL_BIASES, "deaths", "brands", "dose_day")
START = date(2021, 1, 1)
RISK_WINDOW = (1, 28)
_FIRST_DAY = -1096  # 1 January 2018; days are counted from `START`
_WELL_DAYS = 14
_NEVER = 10**6
_OTHER_BRAND_DAYS = 28  # after a first dose, for the half who change brand
_DEATH_RATE = 0.1  # a year, from other causes than the outcomes
# Every fifth outcome may be fatal. It is then so many times rarer, and this share of its events kills.
_FATAL_EVERY, _FATAL_RARITY, _FATAL_SHARE = 5, 4, 0.5

_CUTS = "age_cuts = [18, 40, 65]"
DESIGNS = {
    "historical": ("history = [2019-01-01, 2019-12-31]", 'strata = ["age", "sex"]', _CUTS),
    "scri": ("control_window = [29, 56]",),
    "concurrent": ("control_window = [29, 56]", 'strata = ["age", "sex"]', _CUTS),
    "sccs": ("other_windows = [[-30, -1]]", _CUTS, 'season = "month"'),
}


@dataclass(frozen=True)
class Population:
    """`uptake` is the chance of taking each vaccine, and `rate` an outcome's usual events per person-year."""

    seed: int = 1
    patients: int = 50_000
    exposures: int = 2
    controls: int = 30
    outcomes: int = 3
    looks: int = 12
    biases: tuple[str, ...] = USUAL_BIASES
    uptake: float = 0.35
    rate: float = 0.02
    rate_ratios: tuple[float, ...] = (3.0, 2.0, 1.5)

    def __post_init__(self) -> None:
        for name in ("seed", "patients", "exposures", "controls", "outcomes", "looks"):
            if (value := getattr(self, name)) < (least := 0 if name in ("seed", "controls") else 1):
                raise UsageError(f"--{name} must be a number of at least {least}, not {value}")
        if self.looks > 60:
            raise UsageError(f"--looks are months from {START}, and cannot be more than 60")
        if unknown := [name for name in self.biases if name not in BIASES]:
            raise UsageError(f"--biases has {unknown[0]}; it takes none, or any of {','.join(BIASES)}")
        if "brands" in self.biases and self.exposures < 2:
            raise UsageError("--biases brands needs --exposures of at least 2")

    @property
    def end(self) -> date:
        years, months = divmod(self.looks, 12)
        return date(START.year + years, months + 1, 1) - timedelta(days=1)

    @property
    def exposure_ids(self) -> list[str]:
        return [f"vaccine_{number + 1}" for number in range(self.exposures)]

    @property
    def outcome_ids(self) -> list[str]:
        """Those of interest, and then the controls."""
        kinds = {"outcome": self.outcomes, "control": self.controls}
        return [f"{kind}_{number + 1}" for kind, size in kinds.items() for number in range(size)]

    def log_rate_ratios(self) -> Floats:
        """By exposure and outcome. Each vaccine raises the outcome of its own number, if there is one."""
        effects = np.zeros((self.exposures, self.outcomes + self.controls))
        for number in range(min(self.exposures, self.outcomes)):
            effects[number, number] = np.log(self.rate_ratios[number % len(self.rate_ratios)])
        return effects


class Patients(NamedTuple):
    people: pl.DataFrame
    exposures: pl.DataFrame
    events: pl.DataFrame


class _Cohort(NamedTuple):
    first: Integers
    last: Integers
    age: Floats  # at `START`, in steps of 20 years from 45
    frailty: Floats
    doses: Integers  # by exposure, dose and person


class _Events(NamedTuple):
    person: Integers
    day: Integers
    recorded: Integers


def simulate_patients(population: Population) -> Patients:
    random, size = np.random.default_rng(population.seed), population.patients
    n_days = (population.end - START).days + 1
    birth = -random.integers(5 * 365, 85 * 365, size)
    first = np.where(random.random(size) < 0.85, _FIRST_DAY, random.integers(_FIRST_DAY, n_days, size))
    last = np.where(random.random(size) < 0.85, _NEVER, random.integers(first, n_days))
    age, frailty = (-birth / 365.25 - 45) / 20, random.normal(size=size)

    leaning = 0.8 * age * ("age" in population.biases) - 0.8 * frailty * ("healthy" in population.biases)
    chance = 1 / (1 + (1 / population.uptake - 1) * np.exp(-leaning))
    shape = (population.exposures, size)
    # The old come first.
    opening = (n_days * random.beta(2, 3 + (age + 2) * ("age" in population.biases), shape)).astype(np.int64)
    # A second dose that comes sooner puts its day in the first's control window.
    second = opening + random.integers(70, 100, shape) - 41 * ("dose_day" in population.biases)
    doses = np.where((random.random(shape) < chance)[:, None], np.stack([opening, second], axis=1), _NEVER)
    if "brands" in population.biases:
        doses = _with_mixed_brands(doses, random)
    doses[(doses < first) | (doses > last) | (doses >= n_days)] = _NEVER
    cohort = _Cohort(first, np.minimum(last, n_days - 1), age, frailty, doses)
    people = pl.DataFrame(
        {
            "person_id": np.arange(size) + 1,
            "birth_date": _dates(birth),
            "sex": pl.Series(["F", "M"]).gather(random.integers(0, 2, size)),
            "start_date": _dates(first),
            "end_date": _dates(np.minimum(last, n_days)).set(pl.Series(last == _NEVER), None),
        }
    )
    effects, streams = population.log_rate_ratios().T, random.spawn(len(population.outcome_ids))
    rates = np.full(len(effects), population.rate)
    rates[::_FATAL_EVERY] /= _FATAL_RARITY if "deaths" in population.biases else 1
    events = [_events(population, cohort, n_days, *own) for own in zip(rates, effects, streams, strict=True)]
    death = np.full(size, _NEVER)
    if "deaths" in population.biases:  # the spell stays open, as a registration often does
        death = _deaths(cohort, events[::_FATAL_EVERY], random)
        people = people.with_columns(death_date=_dates(death).set(pl.Series(death == _NEVER), None))

    exposure, dose, person = np.nonzero(is_given := (doses < _NEVER) & (doses <= death))
    exposures = {
        "person_id": person + 1,
        "exposure_id": pl.Series(population.exposure_ids).gather(exposure),
        "date": _dates(doses[is_given]),
        "dose": np.minimum(dose + 1, 2),
    }
    rows = (
        _recorded(own, outcome, death, n_days)
        for outcome, own in zip(population.outcome_ids, events, strict=True)
    )
    unused = [] if "late" in population.biases else ["recorded_date"]
    return Patients(people, pl.DataFrame(exposures), pl.concat(rows).drop(unused))


def _with_mixed_brands(doses: Integers, random: np.random.Generator) -> Integers:
    """Switch half of the second doses to the next vaccine, which needs a third slot on the dose axis."""
    changes = random.random(doses[:, 0].shape) < 0.5
    other = np.roll(np.where(changes, doses[:, 0] + _OTHER_BRAND_DAYS, _NEVER), 1, axis=0)
    return np.stack([doses[:, 0], np.where(changes, _NEVER, doses[:, 1]), other], axis=1)


def _deaths(cohort: _Cohort, fatal: list[_Events], random: np.random.Generator) -> Integers:
    """Each person's day of death, from a fatal event or from any other cause."""
    death = cohort.first + random.exponential(365.25 / _DEATH_RATE, len(cohort.first)).astype(np.int64)
    for events in fatal:
        is_fatal = random.random(len(events.day)) < _FATAL_SHARE
        delay = random.geometric(0.3, is_fatal.sum()) - 1
        np.minimum.at(death, events.person[is_fatal], events.day[is_fatal] + delay)
    return np.where(death <= cohort.last, death, _NEVER)


def _recorded(events: _Events, outcome: str, death: Integers, n_days: int) -> pl.DataFrame:
    kept = (events.recorded < n_days) & (events.day <= death[events.person])
    rows = {
        "person_id": events.person[kept] + 1,
        "outcome_id": outcome,
        "date": _dates(events.day[kept]),
        "recorded_date": _dates(events.recorded[kept]),
    }
    return pl.DataFrame(rows).unique(["person_id", "date"], keep="first", maintain_order=True)


def _events(
    population: Population,
    cohort: _Cohort,
    n_days: int,
    rate: float,
    effects: Floats,
    random: np.random.Generator,
) -> _Events:
    """Draw one outcome's events. The strength of each bias is drawn separately for each outcome."""
    has = {name: name in population.biases for name in BIASES}
    base = rate / 365.25 * random.lognormal(0, 0.4)
    by_age = has["age"] * random.normal(0.4, 0.3)
    swing, peak = has["season"] * random.uniform(0, 0.6), random.normal(15, 45)
    trend = has["trend"] * random.normal(0.1, 0.15)  # a year
    by_frailty, wellness = random.uniform(0.1, 0.7), has["healthy"] * random.uniform(0, 0.6)
    delay = has["late"] * random.uniform(10, 90)

    days = np.arange(_FIRST_DAY, n_days)
    by_day = swing * np.cos(2 * np.pi * (days - peak) / 365.25) + (trend + by_age / 20) * days / 365.25
    most = by_day.max() + effects.clip(0).sum()
    by_person = np.exp(by_age * cohort.age + by_frailty * cohort.frailty + most)
    candidates = random.poisson(base * by_person * (cohort.last - cohort.first + 1))
    person = np.repeat(np.arange(population.patients), candidates)
    day = random.integers(cohort.first[person], cohort.last[person] + 1)
    log_rate, late = by_day[day - _FIRST_DAY], np.flatnonzero(day >= 0)
    since = day[late] - cohort.doses[:, :, person[late]]
    log_rate[late] += effects @ ((since >= RISK_WINDOW[0]) & (since <= RISK_WINDOW[1])).any(axis=1)
    # People take a vaccine when they are well.
    log_rate[late] -= wellness * (np.abs(since) <= _WELL_DAYS).any(axis=(0, 1))
    recorded = day + random.exponential(delay, len(day)).astype(np.int64)
    kept = random.random(len(day)) < np.exp(log_rate - most)
    person, day, recorded = person[kept], day[kept], recorded[kept]
    if has["dose_day"]:  # a visit for a dose brings other complaints to light
        *_, who = given = np.nonzero(cohort.doses < _NEVER)
        usual = base * by_person[who] * np.exp(by_day[cohort.doses[given] - _FIRST_DAY] - most)
        found = random.random(len(who)) < usual * random.uniform(10, 50)
        when = cohort.doses[given][found]
        waits = random.exponential(delay, len(when)).astype(np.int64)
        person, day, recorded = (
            np.append(person, who[found]),
            np.append(day, when),
            np.append(recorded, when + waits),
        )
    return _Events(person, day, recorded)


def _dates(days: Integers) -> pl.Series:
    return pl.Series(np.datetime64(START) + days)


def records_toml(population: Population, design: str, outcomes: Sequence[str] = ()) -> str:
    biases = ", ".join(population.biases) or "none"
    lines = [
        f'description = "Simulated patients, with seed {population.seed}. Their biases: {biases}."',
        'preset = "robust"',
        "\n[records]",
        f'design = "{design}"',
        f"start = {START}",
        f"end = {population.end}",
        f"risk_window = {list(RISK_WINDOW)}",
        *DESIGNS[design],
        "washout_days = 0  # the simulated events recur independently",
        "\n[monitor]",
        f"outcomes = {json.dumps(outcomes or population.outcome_ids[: population.outcomes])}",
        'negative_controls = "rest"',
        "\n[signal]",
        f"looks = {population.looks}",
    ]
    return "\n".join([*lines, ""])


def write_records_study(population: Population, design: str, folder: Path) -> None:
    pairs = pl.DataFrame({"exposure_id": population.exposure_ids}).join(
        pl.DataFrame({"outcome_id": population.outcome_ids}), how="cross", maintain_order="left_right"
    )
    frames = {f"inbox/{name}.csv": rows for name, rows in simulate_patients(population)._asdict().items()}
    frames[EFFECTS_FILE] = pairs.with_columns(theta=population.log_rate_ratios().ravel())
    write_folder(frames, records_toml(population, design), folder)
