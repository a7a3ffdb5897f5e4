"""Whether a design's assumptions hold for each pair at one look. docs/designs.md gives each rule.

They are modelled on those of OHDSI's SelfControlledCaseSeries. A diagnostic fails only on evidence, so with
no data it passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from surveillance_platform.records import windows
from surveillance_platform.records.designs.margins import ALONE, EXPOSED, KEPT, Margins, days_between
from surveillance_platform.study.records_settings import RecordsSettings

_Z = 1.96
_MONTHS_IN = {"month": 1, "quarter": 3, None: 12}
_TAIL = 0.025  # of a 95% interval
_NEAR_1, _LAST_DAYS_RATIO, _LAST_DAYS = 1.25, 2.0, 30
_RARE, _FATAL, _LEAST_COMPARED = 0.1, 0.05, 0.25
_DOSE_DAY_TAIL = 0.01
_FEW_DAYS = 300  # at risk, as of a campaign's first ten doses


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


class Diagnostic(NamedTuple):
    """Arrays by pair, or that broadcast to it. `value` is NaN where there is no data."""

    name: str
    value: np.ndarray
    passed: np.ndarray


def of_last_days(margins: Margins) -> tuple[Diagnostic, Diagnostic]:
    """The diagnostics of events near the end of observation.

    The first is the Mantel-Haenszel rate ratio of a case's last 30 days. The second is the excess in those
    days, as a share of all events. An outcome that fails the second is compared in its planned windows.
    """
    rows = margins.known("last_days")
    rows = rows.where(rows["days"] > _LAST_DAYS)
    is_last, share = rows["is_last"], _LAST_DAYS / rows["days"]

    def total(each: np.ndarray | float) -> np.ndarray:
        return rows.tally(margins.shape[1:], rows["outcome"], each=each)

    events = total(1.0)
    low, high = (total(_raised(share, ratio)) / events for ratio in (1 / _LAST_DAYS_RATIO, _LAST_DAYS_RATIO))
    too_many, too_few = _is_too_many(total(is_last), events, high), _is_too_few(total(is_last), events, low)
    value = total(is_last * (1 - share)) / total((1 - is_last) * share)
    fatal = (total(is_last) * (1 - 1 / value)).clip(0) / _counted_events(margins)
    return (
        Diagnostic("end_of_observation", value, ~(too_many | too_few)),
        Diagnostic("fatal_share", fatal, ~(too_many & (fatal >= _FATAL))),
    )


def _counted_events(margins: Margins) -> np.ndarray:
    cases = margins.known("case_counts")
    return cases.tally(margins.shape[1:], cases["outcome"])


def of_own_days(
    margins: Margins, settings: RecordsSettings, is_first_only: np.ndarray
) -> Iterator[Diagnostic]:
    """The other diagnostics of the self-controlled designs. `is_first_only` is by outcome."""
    if windows.compares_days_before_dose(settings):
        yield _pre_exposure(margins)
    if is_first_only.any():
        share = _counted_events(margins) / margins.known("people_counts")["n"].sum()
        share[~is_first_only] = np.nan
        yield Diagnostic("rare_outcome", share, ~(share >= _RARE))


def _pre_exposure(margins: Margins) -> Diagnostic:
    """Compare the 30 days before a dose with days on both sides, so that a steady trend cancels."""
    kinds = windows.BEFORE, windows.EARLIER, windows.AFTER
    counts = np.array([margins.events(kind) for kind in kinds])
    sizes = np.array([margins.complete_days(margins.days(kind)) for kind in kinds])
    events, others, days, other_days = counts[0], counts[1:].sum(axis=0), sizes[0], sizes[1:].sum(axis=0)
    share = days / (days + other_days)
    too_many = _is_too_many(events, events + others, _raised(share, _NEAR_1))
    too_few = _is_too_few(events, events + others, _raised(share, 1 / _NEAR_1))
    return Diagnostic("pre_exposure", (events / days) / (others / other_days), ~(too_many | too_few))


def of_calendar_time(
    margins: Margins, settings: RecordsSettings, risk_days: np.ndarray, other_days: np.ndarray
) -> Iterator[Diagnostic]:
    """The diagnostics of calendar time. The days are those compared, by exposure and time slot."""
    monthly = monthly_events(margins, settings)
    shift = monthly.shift(margins.by_month(risk_days), margins.by_month(other_days), _NEAR_1)
    yield Diagnostic("time_trend", *shift)
    if settings.design == "sccs":
        yield Diagnostic("time_stability", *monthly.spread(_NEAR_1))


def of_days_left_out(margins: Margins, elapsed: bool, rate_ratios: np.ndarray) -> Iterator[Diagnostic]:
    """Whether a harm may lie in the days at risk that are not compared.

    On days that another exposure shares, the rate may be raised by the highest of the other exposures'
    `rate_ratios`, which are by pair.
    """
    kept, shared, alone = (margins.days(windows.RISK, [why], elapsed) for why in (KEPT, EXPOSED, ALONE))
    days = (kept + shared + alone).sum(axis=1, keepdims=True)
    share = kept.sum(axis=1, keepdims=True) / days
    yield Diagnostic("days_compared", share, (share >= _LEAST_COMPARED) | (days < _FEW_DAYS))
    kept, shared, alone = map(margins.complete_days, (kept, shared, alone))
    others, events = (margins.events(windows.RISK, why, elapsed) for why in ([KEPT], [EXPOSED, ALONE]))
    second, first = np.sort(np.vstack([rate_ratios, np.ones((2, margins.shape[1]))]), axis=0)[-2:]
    allowed = _NEAR_1 * (alone + shared * np.where(rate_ratios == first, second, first))
    too_many = _is_too_many(events, events + others, allowed / (allowed + kept))
    yield Diagnostic("events_left_out", (events / (shared + alone)) / (others / kept), ~too_many)


def crowded_dose_days(margins: Margins) -> np.ndarray:
    """By pair: whether day 0 has a higher rate than unexposed days, so must leave the baseline."""
    counts, events = margins.known("baseline_counts"), margins.events(windows.DOSE_DAY)
    days = margins.complete_days(margins.days(windows.DOSE_DAY))
    other_days = margins.complete_days(margins.baseline_days)
    others = counts.tally(margins.shape[1:], counts["outcome"])
    return _is_too_many(events, events + others, days / (days + other_days), _DOSE_DAY_TAIL)


def _raised(share: np.ndarray, ratio: float) -> np.ndarray:
    """The share of events on this share of the days, if their rate is `ratio` times the rest's."""
    return share * ratio / (share * ratio + 1 - share)


def _is_too_many(count: np.ndarray, total: np.ndarray, chance: np.ndarray, tail: float = _TAIL) -> np.ndarray:
    """By the exact binomial test. With the mean of unequal chances it is conservative."""
    return bdtrc(count - 1, total.astype(int), chance) < tail


def _is_too_few(count: np.ndarray, total: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return bdtr(count, total.astype(int), chance) < _TAIL
