"""The arrays that hold the log likelihoods of a set of cells, and their evaluation in compiled code.

Every cell has the closed form of `terms.py`. A profile that no closed form fits adds a spline. Cells whose
exposures overlap share further terms, which are in `overlaps`.
"""

from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.arrays import Floats, Indices, Integers
from surveillance_platform.inference.jit.intrinsics import part
from surveillance_platform.inference.jit.kernels import inline, kernel, step
from surveillance_platform.inference.jit.references import by_reference
from surveillance_platform.inference.likelihood.terms import (
    CONSTANT,
    CURVATURE,
    LOG_ODDS,
    RATE,
    SLOPE,
    TRIALS,
)
from surveillance_platform.inference.vector_math import exp, softplus


class Splines(NamedTuple):
    """Piecewise cubics, each added to one cell's closed form between its first and last knot."""

    cells: Integers
    starts: Integers  # spline s has knots[starts[s]:starts[s + 1]]
    knots: Floats
    cubics: Floats  # knot, power: the cubic in (x - knot) that holds up to the next knot
    shortcuts: Integers  # like knots, for even steps over the range: the last knot at or before each step
    tails: Floats  # spline, side, term: the closed forms that replace the cell's beyond the knots


class Overlaps(NamedTuple):
    """Person-time under several exposures. Each pattern of them adds -expected * exp(the sum of its betas).

    A pattern has an entry under each of its cells, which lists the others.
    """

    starts: Indices  # cell c has the entries starts[c]:starts[c + 1]
    expected: Floats  # entry
    other_starts: Indices  # entry e has the other cells others[other_starts[e]:other_starts[e + 1]]
    others: Indices
    partners: Integers  # each two cells that share most of their events
    partner_events: Floats  # the events that tell those two apart


class Likelihoods(NamedTuple):
    terms: Floats  # term, cell
    any_trials: bool
    splines: Splines
    overlaps: Overlaps


@inline
def closed_form(terms: Floats, x: float) -> float:
    value = terms[CONSTANT] + x * (terms[SLOPE] - 0.5 * terms[CURVATURE] * x) - terms[RATE] * exp(x)
    return value - terms[TRIALS] * softplus(x + terms[LOG_ODDS]) if terms[TRIALS] != 0.0 else value


@step
def _add_splines(splines: Splines, first_cell: int, beta: Floats, out: Floats) -> None:
    knots, cubics, low, high = splines.knots, splines.cubics, 0, len(splines.cells) if first_cell else 0
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if splines.cells[middle] < first_cell else (low, middle)
    for spline in range(low, len(splines.cells)):
        cell = splines.cells[spline] - first_cell
        if cell >= len(beta):
            break
        first, last = splines.starts[spline], splines.starts[spline + 1] - 1
        x = beta[cell]
        if knots[first] < x < knots[last]:
            place = (x - knots[first]) / (knots[last] - knots[first])
            knot = splines.shortcuts[first + int(place * (last - first))]
            while knots[knot + 1] < x:
                knot += 1
            gap = x - knots[knot]
            out[cell] += cubics[knot, 0] + gap * (
                cubics[knot, 1] + gap * (cubics[knot, 2] + gap * cubics[knot, 3])
            )
        else:
            out[cell] = closed_form(splines.tails[spline, 0 if x <= knots[first] else 1], x)


@step
def evaluate_from(likelihoods: Likelihoods, first: int, beta: Floats, out: Floats) -> None:
    """As `evaluate`, for the `len(beta)` cells that start at index `first`."""
    terms = likelihoods.terms
    slope = part(terms[SLOPE], first, len(beta))
    rate = part(terms[RATE], first, len(beta))
    curvature = part(terms[CURVATURE], first, len(beta))
    for cell in range(len(beta)):
        x = beta[cell]
        out[cell] = x * (slope[cell] - 0.5 * curvature[cell] * x) - rate[cell] * exp(x)
    if likelihoods.any_trials:
        trials, log_odds = part(terms[TRIALS], first, len(beta)), part(terms[LOG_ODDS], first, len(beta))
        for cell in range(len(beta)):
            out[cell] -= trials[cell] * softplus(beta[cell] + log_odds[cell])
    if len(likelihoods.splines.cells):
        _add_splines(likelihoods.splines, first, beta, out)


@inline
def evaluate(likelihoods: Likelihoods, beta: Floats, out: Floats) -> None:
    """Write each cell's log likelihood at its beta, without the terms that overlapping cells share."""
    evaluate_from(likelihoods, 0, beta, out)


@kernel
def _evaluate_rows(likelihoods: Likelihoods, betas: Floats, out: Floats) -> None:
    for row in range(len(betas)):
        evaluate(likelihoods, betas[row], out[row])


def log_likelihood(likelihoods: Likelihoods, beta: Floats) -> Floats:
    """Each cell's log likelihood, up to a constant. The last axis of `beta` runs over cells."""
    shape = np.broadcast_shapes(np.shape(beta), likelihoods.terms.shape[1:])
    betas, out = np.empty(shape), np.empty(shape)
    betas[...] = beta
    if out.size:
        _evaluate_rows(by_reference(likelihoods), betas.reshape(-1, shape[-1]), out.reshape(-1, shape[-1]))
    return out
