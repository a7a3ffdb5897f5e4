"""Building `Likelihoods` from counts, estimates and profiles, and copying or subsetting them."""

import math
from functools import lru_cache

import numpy as np

from surveillance_platform.inference.arrays import Floats, Integers, full
from surveillance_platform.inference.likelihood.forms import Likelihoods, Splines
from surveillance_platform.inference.likelihood.overlaps import NO_OVERLAPS, index_overlaps, starts_of
from surveillance_platform.inference.likelihood.profiles import Spline, interpolate
from surveillance_platform.inference.likelihood.terms import (
    CURVATURE,
    N_TERMS,
    RATE,
    SLOPE,
    TRIALS,
    binomial_terms,
    count_terms,
    estimate_terms,
)

_MASKED_GRID = np.linspace(-8.0, 8.0, 65)
_LONGEST_CACHED = 200  # points of a profile
_MOST_CACHED = 2**15  # profiles: enough for a backfill of a dozen analyses, at a few kB each


class LikelihoodBuilder:
    """Collects the likelihoods of `size` cells. A cell that is given none stays flat."""

    def __init__(self, size: int) -> None:
        self._terms = full((N_TERMS, size))
        self._splines: dict[int, Spline] = {}
        self._patterns: dict[tuple[int, ...], tuple[float, float]] = {}

    def add_counts(self, cells: Integers, observed: Floats, expected: Floats) -> None:
        self._terms[:, cells] = count_terms(observed, expected)

    def add_comparisons(
        self, cells: Integers, observed: Floats, comparator: Floats, time_ratio: Floats
    ) -> None:
        """The binomial likelihood of `observed`, given its sum with the comparator's count."""
        self._terms[:, cells] = binomial_terms(observed, observed + comparator, np.log(time_ratio))

    def add_estimates(self, cells: Integers, estimate: Floats, standard_error: Floats) -> None:
        self._terms[:, cells] = estimate_terms(estimate, standard_error)

    def add_profile(self, cell: int, points: Floats, values: Floats, slopes: Floats | None = None) -> None:
        given = (
            None if each is None else np.asarray(each, np.float64).tobytes()
            for each in (points, values, slopes)
        )
        is_short = len(points) <= _LONGEST_CACHED
        self._terms[:, cell], spline = (_interpolate if is_short else _interpolate.__wrapped__)(*given)
        if spline is not None:
            self._splines[cell] = spline

    def add_masked_count(self, cell: int, possible: Floats, expected: float) -> None:
        """The chance that a Poisson count is any of the `possible` ones."""
        log_mean = _MASKED_GRID[:, None] + np.log(possible.mean() + 0.5)
        log_chances = possible * log_mean - np.exp(log_mean) - _log_factorial(possible)
        self._add_sum(cell, log_mean[:, 0] - np.log(expected), log_chances, possible - np.exp(log_mean))

    def add_masked_comparison(
        self, cell: int, possible: Floats, comparator: Floats, time_ratio: float
    ) -> None:
        """The binomial likelihood, summed over the counts that are possible in each group."""
        observed, others = (counts.ravel() for counts in np.meshgrid(possible, comparator))
        log_odds = _MASKED_GRID[:, None] + np.log((observed.mean() + 0.5) / (others.mean() + 0.5))
        trials, log_share = observed + others, -np.logaddexp(0.0, -log_odds)
        log_ways = _log_factorial(trials) - _log_factorial(observed) - _log_factorial(others)
        log_chances = log_ways + trials * log_share - others * log_odds
        slopes = observed - trials * np.exp(log_share)
        self._add_sum(cell, log_odds[:, 0] - np.log(time_ratio), log_chances, slopes)

    def _add_sum(self, cell: int, points: Floats, log_chances: Floats, slopes: Floats) -> None:
        highest = log_chances.max(axis=1)
        chances = np.exp(log_chances - highest[:, None])
        whole = chances.sum(axis=1)
        self.add_profile(cell, points, highest + np.log(whole), (chances * slopes).sum(axis=1) / whole)

    def add_pattern(self, cells: tuple[int, ...], observed: float, expected: float) -> None:
        """Add the person-time in which exactly these cells' exposures were present. Repeats are ignored."""
        self._patterns[tuple(sorted(cells))] = observed, expected

    def build(self) -> Likelihoods:
        terms = full(self._terms.shape, self._terms)
        for cells, (observed, expected) in sorted(self._patterns.items()):
            terms[SLOPE, list(cells)] += observed
            if len(cells) == 1:
                terms[RATE, cells[0]] = expected
        overlaps = index_overlaps(self._patterns, terms[SLOPE]) if self._patterns else NO_OVERLAPS
        return Likelihoods(terms, bool(terms[TRIALS].any()), _pack(self._splines), overlaps)


@lru_cache(maxsize=_MOST_CACHED)
def _interpolate(points: bytes, values: bytes, slopes: bytes | None) -> tuple[Floats, Spline | None]:
    """`interpolate`, cached because a period's estimates, tests and fits each build its likelihoods."""
    return interpolate(
        np.frombuffer(points), np.frombuffer(values), np.frombuffer(slopes) if slopes else None
    )


def _log_factorial(counts: Floats) -> Floats:
    return np.array([math.lgamma(count + 1) for count in counts.tolist()])


def _pack(by_cell: dict[int, Spline]) -> Splines:
    cells = sorted(by_cell)
    splines = [by_cell[cell] for cell in cells]
    starts = starts_of(np.array([len(spline.knots) for spline in splines], np.int64))
    shortcuts = [start + _shortcuts(spline.knots) for start, spline in zip(starts, splines, strict=False)]
    return Splines(
        cells=np.array(cells, np.int64),
        starts=starts,
        knots=np.concatenate([np.empty(0), *(spline.knots for spline in splines)]),
        cubics=np.concatenate([np.empty((0, 4)), *(spline.cubics for spline in splines)]),
        shortcuts=np.concatenate([np.empty(0, np.int64), *shortcuts]),
        tails=np.array([spline.tails for spline in splines], np.float64).reshape(-1, 2, N_TERMS),
    )


def _shortcuts(knots: Floats) -> Integers:
    steps = np.linspace(knots[0], knots[-1], len(knots))
    return np.minimum(np.searchsorted(knots, steps, side="right") - 1, len(knots) - 2)


_NO_SPLINES = _pack({})


def flat_likelihoods(size: int) -> Likelihoods:
    return Likelihoods(full((N_TERMS, size)), False, _NO_SPLINES, NO_OVERLAPS)


def copied(likelihoods: Likelihoods) -> Likelihoods:
    """A copy whose closed forms `subtract_parabolas` may overwrite. The knots and cubics are shared."""
    splines = likelihoods.splines._replace(tails=likelihoods.splines.tails.copy())
    return likelihoods._replace(terms=full(likelihoods.terms.shape, likelihoods.terms), splines=splines)


def subtract_parabolas(
    likelihoods: Likelihoods, linear_term: Floats, precision: Floats, out: Likelihoods
) -> None:
    """Write to `out` each log likelihood less the parabola linear_term * x - precision * x^2 / 2."""
    splines = likelihoods.splines
    for term, taken in ((SLOPE, linear_term), (CURVATURE, precision)):
        np.subtract(likelihoods.terms[term], taken, out=out.terms[term])
        if len(splines.cells):
            out.splines.tails[:, :, term] = splines.tails[:, :, term] - taken[splines.cells, None]


def select_cells(likelihoods: Likelihoods, cells: Integers) -> Likelihoods:
    """The likelihoods of these cells alone. They must not overlap."""
    splines, place = likelihoods.splines, {cell: index for index, cell in enumerate(cells.tolist())}
    kept = {
        place[cell]: Spline(splines.knots[first:last], splines.cubics[first:last], tails)
        for cell, first, last, tails in zip(
            splines.cells.tolist(), splines.starts, splines.starts[1:], splines.tails, strict=False
        )
        if cell in place
    }
    terms = full((N_TERMS, len(cells)), likelihoods.terms[:, cells])
    return Likelihoods(terms, likelihoods.any_trials, _pack(kept), NO_OVERLAPS)
