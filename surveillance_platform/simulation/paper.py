"""The simulation of Pan and Bu: patients with overlapping exposures, and Poisson counts per person-day."""

import json
from dataclasses import dataclass, fields
from itertools import compress, pairwise

import numpy as np
import polars as pl

from surveillance_platform.errors import UsageError
from surveillance_platform.simulation.design import Design, flag
from surveillance_platform.simulation.folder import SimulatedStudy, Truth

_TRIES_AT_ONE_LENGTH = 200
_TRIES = 2_000

_MOST_EVENTS = 1e12

_TOML = """\
# Every number in this study is simulated. truth/ holds the true effects, which no model reads.
# surveil simulate DIR {flags}
description = "Simulated data: the design of Pan and Bu; {design.patients} patients, seed {design.seed}."
preset = "original"

[monitor]
outcomes = {outcomes}
negative_controls = "rest"

[model]
inference = "modular"   # "paper" runs the paper's own algorithm; "joint" samples its full posterior
rank = {design.rank}

[sampler]
# The authors' random-walk steps for this simulation. Only `paper` inference uses them.
bias_step = 0.08
exposure_factor_step = 0.10
outcome_factor_step = 0.05
"""


@dataclass(frozen=True)
class Windows:
    """By patient, then exposure: the first day exposed, from 0, and the day after the last.

    Both are 0 for an exposure that the patient does not have.
    """

    start: np.ndarray
    end: np.ndarray

    def person_days(self, first_day: int, end_day: int) -> tuple[np.ndarray, np.ndarray]:
        """Each set of simultaneous exposures in those days, as a row of booleans, and its person-days."""
        day = np.arange(first_day, end_day)[:, None, None]
        exposed = ((self.start <= day) & (day < self.end)).reshape(-1, self.start.shape[1])
        return np.unique(exposed[exposed.any(axis=1)], axis=0, return_counts=True)


def draw_windows(
    random: np.random.Generator, patients: int, exposures: int, days: int, shortest: int, longest: int
) -> Windows:
    """Give each patient from one to all of the exposures. Windows may overlap, but none contains another."""
    how_many = random.integers(1, exposures, patients, endpoint=True)
    has = random.permuted(np.arange(exposures) < how_many[:, None], axis=1)
    start, end = np.zeros((2, patients, exposures), dtype=np.int64)
    for exposure in range(exposures):
        waiting = np.flatnonzero(has[:, exposure])
        length = random.integers(shortest, longest, patients, endpoint=True)
        for attempt in range(_TRIES):
            if attempt >= _TRIES_AT_ONE_LENGTH:
                length[waiting] = random.integers(shortest, longest, len(waiting), endpoint=True)
            first = random.integers(0, days - length[waiting], endpoint=True)
            after = first + length[waiting]
            # One window contains another unless it both starts and ends on the same side of it.
            sides = (first[:, None] - start[waiting]) * (after[:, None] - end[waiting])
            fits = ((sides > 0) | (end[waiting] == 0)).all(axis=1)
            start[waiting[fits], exposure], end[waiting[fits], exposure] = first[fits], after[fits]
            waiting = waiting[~fits]
            if not len(waiting):
                break
        else:
            raise UsageError(
                f"{days} days cannot hold {exposures} windows of {shortest} to {longest} days "
                "with none inside another; raise --days"
            )
    return Windows(start, end)


def simulate_paper(design: Design) -> SimulatedStudy:
    """One study. The truth has its own random numbers, so more patients or looks leave it the same."""
    for_truth, for_windows, for_counts = np.random.default_rng(design.seed).spawn(3)
    exposures = _named("E", "Exposure", design.exposures)
    of_interest = _named("OOI", "Outcome", design.outcomes)
    outcomes = of_interest | _named("NC", "Control", design.controls)
    truth = _draw_truth(for_truth, design, list(exposures), list(outcomes))
    windows = draw_windows(
        for_windows, design.patients, design.exposures, design.days, design.min_window, design.max_window
    )
    flags = " ".join(f"{flag(size.name)} {getattr(design, size.name)}" for size in fields(design))
    return SimulatedStudy(
        toml=_TOML.format(flags=flags, design=design, outcomes=json.dumps(list(of_interest))),
        counts=_draw_counts(for_counts, design, windows, truth),
        exposure_names=pl.DataFrame(list(exposures.items()), ["exposure_id", "exposure_name"], orient="row"),
        outcome_names=pl.DataFrame(list(outcomes.items()), ["outcome_id", "outcome_name"], orient="row"),
        true_effects=truth.effects_table(),
        true_bias=truth.bias_table(),
    )


def _named(prefix: str, word: str, count: int) -> dict[str, str]:
    return {f"{prefix}{number:0{len(str(count))}}": f"{word} {number}" for number in range(1, count + 1)}


def _draw_truth(
    random: np.random.Generator, design: Design, exposures: list[str], outcomes: list[str]
) -> Truth:
    mu = random.normal(0, design.mu_sd, design.exposures)
    tau = random.uniform(design.min_tau, design.max_tau, design.exposures)
    bias = random.normal(mu[:, None], tau[:, None], (design.exposures, len(outcomes)))
    exposure_factors = random.normal(0, design.effect_size, (design.exposures, design.rank))
    outcome_factors = random.normal(0, design.effect_size, (design.rank, design.outcomes))
    theta = np.pad(exposure_factors @ outcome_factors, ((0, 0), (0, design.controls)))
    return Truth(exposures, outcomes, mu, tau, theta, bias)


def _draw_counts(random: np.random.Generator, design: Design, windows: Windows, truth: Truth) -> pl.DataFrame:
    """Cumulative counts for each set of simultaneous exposures.

    A person-day's count is Poisson with mean `baseline_rate * exp(x'beta)`. Days with the same exposures x
    share that mean, so their total is drawn at once. Unexposed days say nothing of beta and are left out.
    """
    totals: dict[str, np.ndarray] = {}  # Person-days, then each outcome's events.
    looks = []
    ends = [look * design.days // design.looks for look in range(design.looks + 1)]
    for period, (first_day, end_day) in enumerate(pairwise(ends), start=1):
        patterns, person_days = windows.person_days(first_day, end_day)
        log_mean = np.log(design.baseline_rate * person_days)[:, None] + patterns @ truth.beta
        if (log_mean > np.log(_MOST_EVENTS)).any():
            raise UsageError(
                f"these sizes give over {_MOST_EVENTS:.0e} events in one period; "
                "lower --effect-size, --mu-sd, --max-tau or --baseline-rate"
            )
        added = np.column_stack([person_days, random.poisson(np.exp(log_mean))])
        for pattern, row in zip(patterns, added, strict=True):
            ids = ";".join(compress(truth.exposure_ids, pattern))
            totals[ids] = totals.get(ids, 0) + row
        if totals:
            looks.append(_look(period, totals, truth, design.baseline_rate))
    return pl.concat(looks)


def _look(period: int, totals: dict[str, np.ndarray], truth: Truth, baseline_rate: float) -> pl.DataFrame:
    patterns = sorted(totals)
    rows = np.array([totals[pattern] for pattern in patterns])
    return pl.DataFrame(
        {
            "exposure_ids": np.repeat(patterns, len(truth.outcome_ids)),
            "outcome_id": np.tile(truth.outcome_ids, len(patterns)),
            "period_id": np.full(rows[:, 1:].size, period),
            "observed": rows[:, 1:].ravel(),
            "expected": np.repeat(rows[:, 0] * float(baseline_rate), len(truth.outcome_ids)),
        }
    )
