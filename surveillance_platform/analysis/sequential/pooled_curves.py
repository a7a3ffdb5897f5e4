"""Several databases' curves for a pair, as one curve of its effect plus the bias that they share.

    bias[d, o] = centre[d] + shared[o] + own[d, o],   own ~ N(0, own_sd[d]^2)

Each database's centre and own bias are taken out of its likelihood, and the results are multiplied. The
controls are pooled in the same way, and the test is calibrated on them. So the estimates here only set the
databases' weights: a poor one costs power, and leaves the false alarms as they are.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.analysis.sequential.curves import GRID, gaussian_approximations, profile_out_bias
from surveillance_platform.analysis.sequential.null_bias import NullBias
from surveillance_platform.inference.arrays import Floats, Integers

_ITERATIONS = 100
_LIMIT_DROP = 3.09**2 / 2
_PRIOR_CONTROLS = 4.0  # each own variance leans to the databases' mean, as if by this many more controls


class Cells(NamedTuple):
    """Curves, each with the number of its database and of its outcome."""

    curves: Floats
    databases: Integers
    outcomes: Integers


class Pooling(NamedTuple):
    """The centre and the SD of each database's own bias."""

    centres: Floats
    own_sds: Floats

    def pool(self, cells: Cells) -> Floats:
        """One curve for each outcome."""
        pooled = np.zeros((cells.outcomes.max(initial=-1) + 1, len(GRID)))
        for outcomes, curves in self._each(cells):
            pooled[outcomes] += curves
        return pooled

    def highest_alone(self, cells: Cells) -> Floats:
        """For each outcome: the highest 99.9% lower limit of any one database, on the pooled scale."""
        highest = np.full(cells.outcomes.max(initial=-1) + 1, GRID[0])
        for outcomes, curves in self._each(cells):
            is_plausible = curves > curves.max(axis=1, keepdims=True) - _LIMIT_DROP
            highest[outcomes] = np.maximum(highest[outcomes], GRID[is_plausible.argmax(axis=1)])
        return highest

    def _each(self, cells: Cells) -> Iterator[tuple[Integers, Floats]]:
        for database, (centre, sd) in enumerate(zip(self.centres, self.own_sds, strict=True)):
            own = cells.databases == database
            yield cells.outcomes[own], profile_out_bias(cells.curves[own], centre, sd)


def learn_pooling(controls: Cells, nulls: Sequence[NullBias], is_assumed: NDArray[np.bool_]) -> Pooling:
    """Fit by expectation-maximisation on Gaussian approximations. `nulls` are those of each database alone.

    A database whose bias `is_assumed` has too few controls to show in the pooled ones. So unless that is true
    of them all, the whole of its bias counts as its own.
    """
    centres = np.array([null.centre for null in nulls])
    linear_term, precision, has_data = np.zeros((3, len(nulls), controls.outcomes.max(initial=0) + 1))
    for database, null in enumerate(nulls):
        own = controls.databases == database
        place = database, controls.outcomes[own]
        linear_term[place], precision[place] = gaussian_approximations(
            controls.curves[own], null.centre, 2 * null.sd
        )
        has_data[place] = 1.0
    linear_term -= precision * centres[:, None]
    own_variance = np.array([[null.sd**2 / 2] for null in nulls])
    shared_variance = own_variance.mean()
    for _ in range(_ITERATIONS):
        shrinkage = 1 / (1 + precision * own_variance)
        shared_error = 1 / (1 / shared_variance + (shrinkage * precision).sum(axis=0))
        shared = shared_error * (shrinkage * linear_term).sum(axis=0)
        gain = own_variance * shrinkage
        squares = gain**2 * ((linear_term - precision * shared) ** 2 + precision**2 * shared_error) + gain
        total = (has_data * squares).sum(axis=1, keepdims=True) + _PRIOR_CONTROLS * own_variance.mean()
        own_variance = total / (has_data.sum(axis=1, keepdims=True) + _PRIOR_CONTROLS)
        shared_variance = (shared**2 + shared_error).mean()
    sds = np.where(is_assumed & ~is_assumed.all(), [null.sd for null in nulls], np.sqrt(own_variance[:, 0]))
    return Pooling(centres - centres.mean(), sds)
