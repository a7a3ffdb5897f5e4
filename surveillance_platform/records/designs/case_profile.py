"""The profile likelihood of one pair in the case series.

The log likelihood is the sum over cases of sum(n_k log rate_k) - N log sum(t_k rate_k). A rate is the product
of one for the window, one for the band of age and one for the season. It is concave in their logs, so at each
log rate ratio of the risk window, Newton's method finds the others.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from surveillance_platform.errors import SurveillanceError
from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.records.designs.case_kernels import sum_cases
from surveillance_platform.records.designs.profiles import interpolated

_POINTS = GRID[::2]
_FAR = 200.0  # a profile stops once it is this far below its peak, as each point is a pass over the cases
_TOLERANCE = 1e-9  # for each event, on what a further step would gain
_NO_RATE = -40.0  # a log rate that takes the risk window's days out
_LONGEST_STEP, _MOST_STEPS, _SLOW = 2.0, 200, 0.01


@dataclass
class Cases:
    """One pair's cases at one look, in the arrays that `tabulate` fills."""

    counts: np.ndarray
    cases: np.ndarray
    cells: np.ndarray
    days: np.ndarray


@cache
def _levels(n_bands: int, n_windows: int, n_seasons: int) -> np.ndarray:
    """For each band, window and season in turn, a row that marks its window, its band and its season."""
    band, window, season = np.indices((n_bands, n_windows, n_seasons)).reshape(3, -1)
    return np.hstack([np.eye(n_windows)[window], np.eye(n_bands)[band], np.eye(n_seasons)[season]])


class _Likelihood:
    """A function of `logs`, each level's log rate. The first is the risk window's; the baseline's is 0."""

    def __init__(self, data: Cases) -> None:
        self.data, self.levels = data, _levels(*data.counts.shape)
        self.n_windows = data.counts.shape[1]
        bands, windows = np.divmod(np.arange(len(data.counts) * self.n_windows), self.n_windows)
        self.places = np.column_stack([windows, self.n_windows + bands])  # of each cell's two levels
        self.events = data.counts.ravel() @ self.levels
        is_fixed = np.isin(np.arange(len(self.events)), (0, self.n_windows - 1))
        # A level with no events is best at a rate of 0, whatever the others are.
        self.is_open = (self.events > 0) | is_fixed
        self.free = np.flatnonzero((self.events > 0) & ~is_fixed)
        self.tolerance = _TOLERANCE * data.counts.sum()

    def rates(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates by cell and by season."""
        rates = np.exp(logs) * self.is_open
        return rates[self.places].prod(axis=1), rates[-self.data.counts.shape[2] :]

    def at(self, logs: np.ndarray, information: np.ndarray | None) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the score, and the information, which is worked out unless one is given."""
        data, (by_cell, by_season) = self.data, self.rates(logs)
        weighted = np.zeros((len(by_cell), len(by_season)))
        shares = np.zeros((len(data.cases) if information is None else 0, len(logs)))
        total = sum_cases(
            data.cases, data.cells, data.days, by_cell, by_season, self.places, weighted, shares
        )
        fitted = (weighted * by_cell[:, None] * by_season).ravel()
        if information is None:
            information = (self.levels.T * fitted) @ self.levels - shares.T @ shares
        return self.events @ logs - total, self.events - fitted @ self.levels, information

    def profiled(self, logs: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """Maximise over all log rates but the first, by Newton's method.

        Returns the maximum, its slope in the first, the maximising `logs`, and their slopes in the first.
        """
        free, last_gain = self.free, np.inf
        value, score, information = self.at(logs, None)
        for _ in range(_MOST_STEPS):
            # Only ratios of rates matter, so the information is singular but for this ridge.
            ridge = np.eye(len(free)) * 0.1 * self.tolerance
            wanted = np.column_stack([score[free], -information[free, 0]])
            step, drift = np.zeros((2, len(logs)))
            step[free], drift[free] = np.linalg.solve(information[np.ix_(free, free)] + ridge, wanted).T
            gain = score @ step / 2
            # With fresh information, the gain is known but for a part of the order of the step.
            error = gain * min(1.0, np.abs(step).max()) if last_gain == np.inf else gain
            if error < self.tolerance:
                return value + gain, score[0] - information[0] @ step, logs + step.clip(-1, 1), drift
            if not np.isfinite(value + gain):
                break
            step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
            kept, last_gain = None if gain > _SLOW * last_gain else information, gain
            while not (trial := self.at(logs + step, kept))[0] > value - self.tolerance:
                step /= 2
            logs, (value, score, information) = logs + step, trial
        raise SurveillanceError("the case series did not converge; use wider bands of age, or no season")

    def expected(self, logs: np.ndarray) -> tuple[float, float]:
        """Events in the risk windows, at each case's own rate on its other days; and those days' events."""
        data = self.data
        by_cell, by_season = self.rates(np.append(0.0, logs[1:]))
        mass = np.einsum("rs,s->r", data.days, by_season) * by_cell[data.cells]
        is_risk, starts = data.cells % self.n_windows == 0, np.append(0, data.cases[:-1, 0])
        risk, other = (np.add.reduceat(mass * chosen, starts) for chosen in (is_risk, ~is_risk))
        events = data.cases[:, 1] - data.cases[:, 2]
        return float((events * risk / np.where(events > 0, other, 1.0)).sum()), float(events[risk > 0].sum())


class _Comparison(_Likelihood):
    """The likelihood of the events outside the risk window, with a unit normal prior on each log rate."""

    def __init__(self, data: Cases) -> None:
        counts, cases = data.counts.copy(), data.cases.copy()
        counts[:, 0], cases[:, 1], cases[:, 2] = 0, cases[:, 1] - cases[:, 2], 0
        super().__init__(replace(data, counts=counts, cases=cases))
        self.is_open = np.ones_like(self.is_open)
        self.free = np.setdiff1d(np.arange(len(self.events)), (0, self.n_windows - 1))

    def at(self, logs: np.ndarray, information: np.ndarray | None) -> tuple[float, np.ndarray, np.ndarray]:
        value, score, found = super().at(logs, information)
        found = found + np.eye(len(logs)) if information is None else found
        return value - logs[1:] @ logs[1:] / 2, score - logs, found


def comparison(data: Cases, start: np.ndarray | None) -> tuple[float, float, np.ndarray]:
    """Fit the events outside the risk window, starting from the log rates `start`.

    Returns their number, the events that they alone predict in the risk window, and the fitted log rates.
    """
    likelihood = _Comparison(data)
    logs = np.append(_NO_RATE, np.zeros(len(likelihood.events) - 1)) if start is None else start
    if not data.counts[:, 1:].any():
        return 0.0, 0.0, logs
    logs = likelihood.profiled(logs)[2]
    expected, events = likelihood.expected(logs)
    return events, expected, logs


def case_profile(data: Cases, start: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The events expected, and the profile's points, values and gradients. `start` is the `comparison`'s."""
    likelihood = _Likelihood(data)
    found = {0.0: likelihood.profiled(np.append(0.0, start[1:]))}
    rising, falling = _POINTS[_POINTS > 0], _POINTS[_POINTS < 0][::-1]
    for points in (rising, falling) if found[0.0][1] > 0 else (falling, rising):
        last = 0.0
        for point in points:
            *_, logs, drift = found[last]
            start = logs + np.clip(drift, -1, 1) * (point - last)
            found[point], last = likelihood.profiled(np.append(point, start[1:])), point
            if found[point][0] < max(each[0] for each in found.values()) - _FAR:
                break
    point = np.array(sorted(found))
    value, gradient = (np.array([found[each][part] for each in point]) for part in (0, 1))
    top, observed = value.argmax(), likelihood.events[0]
    if observed and 0 < top < len(point) - 1:  # so that observed over expected is the estimated rate ratio
        near = np.linspace(point[top - 1], point[top + 1], 201)
        peak = np.interp(0, -interpolated(point, value, gradient, near)[1], near)
        return observed / np.exp(peak), point, value, gradient
    return likelihood.expected(found[point[top]][2])[0], point, value, gradient
