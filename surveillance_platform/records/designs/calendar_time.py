"""How each outcome's rate on unexposed days moves from month to month, beyond what the design adjusts for."""

from dataclasses import dataclass

import numpy as np

from surveillance_platform.records.designs.margins import Margins, days_between
from surveillance_platform.study.records_settings import RecordsSettings

_Z = 1.96
_MONTHS_IN = {"month": 1, "quarter": 3, None: 12}


def n_seasons(settings: RecordsSettings) -> int:
    return 12 // _MONTHS_IN[settings.season]


def seasons_of(settings: RecordsSettings, days: np.ndarray) -> np.ndarray:
    """The case series' season of each numbered day."""
    return (
        days.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 // _MONTHS_IN[settings.season]
    )


@dataclass(frozen=True)
class MonthlyEvents:
    """Events by outcome and month: observed, and expected at a steady rate in each stratum and season."""

    observed: np.ndarray
    expected: np.ndarray

    def spread(self, most: float) -> tuple[np.ndarray, np.ndarray]:
        """By outcome: 1 plus the monthly rates' coefficient of variation, and if it may be within `most`.

        With a Poisson count O of mean E f, (O - E)^2 - O is an unbiased estimate of E^2 (f - 1)^2.
        """
        observed, expected, allowed = self.observed, self.expected, (most - 1) ** 2
        excess, scale = ((observed - expected) ** 2 - observed).sum(axis=1), (expected**2).sum(axis=1)
        variance = (2 * expected**2 + 4 * allowed * expected**3).sum(axis=1)
        # Two events in a month that expects next to none add 2, which is no evidence whatever the variance.
        is_stable = excess - allowed * scale <= _Z * np.sqrt(variance) + 2
        return 1 + np.sqrt(excess.clip(0) / scale), is_stable

    def shift(
        self, risk_days: np.ndarray, other_days: np.ndarray, most: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """By pair: the rate ratio that calendar time alone would give the two windows.

        Also returns whether its Fieller interval meets 1 / `most` to `most`. The days are by exposure and
        month.
        """
        is_seen = self.expected > 0
        rates = np.where(is_seen, self.observed / self.expected, 1.0)
        variances = np.where(is_seen, np.maximum(rates, 1.0) / self.expected, 0.0)
        risk, other = (days / days.sum(axis=1, keepdims=True) for days in (risk_days, other_days))
        too_high, too_low = (
            contrast @ rates.T > _Z * np.sqrt(contrast**2 @ variances.T)
            for contrast in (risk - most * other, other - most * risk)
        )
        ratios = np.where(is_seen.any(axis=1), (risk @ rates.T) / (other @ rates.T), np.nan)
        return ratios, ~(too_high | too_low)


def monthly_events(margins: Margins, settings: RecordsSettings) -> MonthlyEvents:
    changes, counts = margins.totals["baseline_changes"], margins.known("baseline_counts")
    strata, months, n_outcomes = np.unique(changes["stratum"]), margins.months, margins.shape[1]
    edges = np.append(months, margins.edges[-1])
    days = days_between(edges, changes, strata.searchsorted(changes["stratum"]), len(strata))
    observed, by_stratum = (
        counts.tally((n_outcomes, len(levels)), counts["outcome"], levels.searchsorted(counts[name]))
        for name, levels in (("month", months), ("stratum", strata))
    )
    weights = _recorded_shares(margins) * _shares_at_risk(margins, days.sum(axis=0) / np.diff(edges))
    expected = (_ratio(by_stratum, weights @ days.T) @ days) * weights
    if settings.design == "sccs" and settings.season:
        in_season = np.eye(12)[seasons_of(settings, months)]
        expected *= _ratio(observed @ in_season, expected @ in_season) @ in_season.T
    return MonthlyEvents(observed, expected)


def _recorded_shares(margins: Margins) -> np.ndarray:
    """The share of events that is recorded so far, by outcome and month."""
    late, [days] = margins.completeness, margins.baseline_days
    is_recent = margins.edges[:-1] >= late.oldest
    in_month = margins.months.searchsorted(margins.edges[:-1][is_recent], side="right") - 1
    missed = np.zeros((margins.shape[1], len(margins.months)))
    np.add.at(missed.T, in_month, ((1 - late.shares) * days[is_recent]).T)
    return 1 - _ratio(missed, margins.by_month(days))


def _shares_at_risk(margins: Margins, people: np.ndarray) -> np.ndarray:
    """By outcome and month: the share of people who are not in a washout at mid-month."""
    changes, months = margins.known("washout_changes"), margins.months
    places = changes["outcome"], months.searchsorted(changes["month"], side="right")  # 0 is before them all
    net = changes.tally((margins.shape[1], len(months) + 1), *places)
    return (1 - _ratio((net.cumsum(axis=1) - net / 2)[:, 1:], people)).clip(0.01, 1)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.where(below > 0, above / below, 0.0)
