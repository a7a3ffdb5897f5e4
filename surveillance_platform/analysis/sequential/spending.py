"""How alpha is spent over a pair's looks, under the plan and its amendments.

`planned` is the number of looks, or None for an open-ended plan. By look k, a plan of n looks has spent the
share f(k) = k / n. An open-ended one spends 85% evenly over twelve looks, and has spent 1 - 0.15 * 12 / k by
a later look k.

An amendment takes over after a pair's look j, when it has spent s. With the new alpha and the new f:

    spent(k) = s + (alpha - s) * (f(k) - f(j)) / (1 - f(j))

If s has reached alpha, that would end all testing and so hide any later risk. The later looks then spend
alpha * (f(k) - f(j)) all the same, and the study warns that its alpha is overspent.
"""

from typing import NamedTuple, Self

import numpy as np

from surveillance_platform.analysis.sequential.batch import Batch
from surveillance_platform.inference.arrays import Floats, Integers

_OPEN_LOOKS, _OPEN_SHARE = 12, 0.85
_DECIMALS = 10


def share_spent(looks: Integers, planned: int | None) -> Floats:
    """The share of alpha that may be spent by each of these looks."""
    if planned:
        return np.minimum(looks / planned, 1.0)
    later = 1 - (1 - _OPEN_SHARE) * _OPEN_LOOKS / np.maximum(looks, _OPEN_LOOKS)
    return np.minimum(_OPEN_SHARE * looks / _OPEN_LOOKS, later)


def stages(looks: Integers, planned: int | None) -> tuple[Integers, Integers, Floats]:
    """For a test that needs a last look: the first and last look of each one's stage, and the stage's share.

    An open-ended plan has the stages 1 to 12, 13 to 24, 25 to 48 and so on. Any other is one stage.
    """
    if planned:
        return np.ones_like(looks), np.maximum(looks, planned), np.ones(len(looks))
    lasts = _OPEN_LOOKS << np.ceil(np.log2(np.maximum(looks / _OPEN_LOOKS, 1))).astype(np.int64)
    before = np.where(lasts > _OPEN_LOOKS, lasts // 2, 0)
    return before + 1, lasts, share_spent(lasts, None) - share_spent(before, None)


class Spending(NamedTuple):
    """The plan of each row of a batch: its pair had spent `before` by the look `after`, and has `left`."""

    planned: int | None
    after: Integers
    before: Floats
    left: Floats

    @classmethod
    def of(cls, batch: Batch, name: str, alpha: float, planned: int | None) -> Self:
        """`name` is that of a state variable, which the caller keeps at what each pair has spent."""
        after, before, left = (batch.state(f"{name} {part}")[batch.pairs] for part in cls._fields[1:])
        left = np.where(np.isnan(left), alpha, left)
        return cls(planned, np.nan_to_num(after).astype(np.int64), np.nan_to_num(before), left)

    def by(self, looks: Integers) -> Floats:
        """What may be spent by each row's look."""
        then, now = (share_spent(each, self.planned) for each in (self.after, looks))
        part = np.divide(now - then, 1 - then, out=(looks > self.after) * 1.0, where=then < 1)
        return self.before + self.left * part

    def stages(self, looks: Integers) -> tuple[Integers, Integers]:
        """The look before each row's stage, and the stage's last. An amendment starts a new stage."""
        firsts, lasts, _ = stages(looks, self.planned)
        return np.maximum(firsts - 1, self.after), lasts


def amend(batch: Batch, name: str, alpha: float, planned: int | None) -> None:
    """Start a new plan for each pair that has been tested, unless it has neither alpha nor looks left."""
    after, before = batch.state("tested look"), batch.state(name)
    left = (alpha - before).round(_DECIMALS)
    left = np.where(left > 0, left, alpha * (1 - share_spent(np.nan_to_num(after).astype(np.int64), planned)))
    for part, values in zip(Spending._fields[1:], (after, before, left), strict=True):
        np.copyto(batch.state(f"{name} {part}"), values, where=(left > 0) & ~np.isnan(before))
