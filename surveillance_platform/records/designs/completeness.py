"""The share of each outcome's events that a look can know of, by how long ago they happened.

A look sees only the delays that are short enough to have ended. The estimate that allows for this is a
product of hazards in reverse time, as for any right-truncated data. Let n_k events have been recorded after
k days, of N_k that were recorded within k days and happened at least k days ago. The share that is
recorded within d days is then the product over k > d of 1 - n_k / N_k.
"""

from dataclasses import dataclass

import numpy as np

from surveillance_platform.records.designs.profiles import Profile, interpolated
from surveillance_platform.records.looks import Look
from surveillance_platform.records.workspace import Sums, day_number

HORIZON = 730
"""A look learns from the events of so many days, and takes older days as complete."""
_PRIOR_EVENTS = 0.5  # added to each N_k, so that a few events cannot give a share of 0


@dataclass(frozen=True)
class Completeness:
    """By outcome, for the days from `oldest` to the look's cutoff. Earlier days are complete.

    `variances` has the variance that each day's hazard adds to the log share of that day and all later ones.
    """

    oldest: int
    shares: np.ndarray
    variances: np.ndarray

    @property
    def n_days(self) -> int:
        return self.shares.shape[1]

    def missed(self, outcomes: np.ndarray, days: np.ndarray) -> np.ndarray:
        """How many days' worth of events are still to be recorded, from each day to the cutoff."""
        from_each = np.pad((1 - self.shares)[:, ::-1].cumsum(axis=1), ((0, 0), (1, 0)))
        return from_each[outcomes, (self.oldest + self.n_days - days).clip(0, self.n_days)]

    def ratio_variance(self, risk_days: np.ndarray, other_days: np.ndarray) -> np.ndarray:
        """By outcome: the variance of the log ratio of two windows' complete days (delta method).

        Both arguments are days by time slot, whose last slots are this object's days.
        """

        def share_from_each_day(days: np.ndarray) -> np.ndarray:
            older, recent = np.split(days, [len(days) - self.n_days])
            later = (self.shares * recent)[:, ::-1].cumsum(axis=1)[:, ::-1]
            return later / np.maximum(older.sum() + later[:, :1], 1e-300)

        gaps = share_from_each_day(risk_days) - share_from_each_day(other_days)
        return (gaps**2 * self.variances).sum(axis=1)


def completeness_at(delays: Sums, number: int, look: Look, n_outcomes: int) -> Completeness:
    """Estimate completeness at one look. In `delays`, the rows that count events by day have delay -1."""
    end, cutoff, known = day_number(look.last_day), day_number(look.cutoff), delays.known_at(number)
    of_delays, of_days = known.where(known["delay"] >= 0), known.where(known["delay"] < 0)
    longest = max(int(of_delays["delay"].max(initial=0)), end - cutoff)
    shape = (n_outcomes, longest + 1)
    recorded = of_delays.tally(shape, of_delays["outcome"], of_delays["delay"])
    of_days = of_days.where(end - of_days["day"] <= longest)
    by_age = of_days.tally(shape, of_days["outcome"], end - of_days["day"])
    eligible = recorded.cumsum(axis=1) - (by_age.cumsum(axis=1) - by_age) + _PRIOR_EVENTS
    # From the longest delay down, so that the hazard at k days stands at the day k - 1 days before the end.
    recorded, eligible = (each[:, longest : end - cutoff : -1] for each in (recorded, eligible))
    shares = (1 - recorded / eligible).cumprod(axis=1)
    return Completeness(end - longest + 1, shares, recorded / (eligible * (eligible - recorded)))


def widened(profile: Profile, variance: float) -> Profile:
    """The profile likelihood if the log ratio of its days has a normal error of this variance.

    Profiling that error out moves a point with gradient g by -g times the variance, and lowers it by half of
    g^2 times the variance.
    """
    if variance < 1e-9:
        return profile
    points, slopes = profile.point, profile.gradient
    moved = points - variance * slopes, profile.value - variance * slopes**2 / 2, slopes
    value, gradient = interpolated(*moved, points)
    return profile._replace(value=value, gradient=gradient)
