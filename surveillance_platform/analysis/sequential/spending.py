"""How a plan shares alpha among its looks. `planned` is their number, or None for an open-ended plan.

A plan of n looks spends 1 / n at each. An open-ended one spends 85% evenly over twelve looks, and has
1 - 0.15 * 12 / k spent by a later look k, so never the whole.
"""

import numpy as np

from surveillance_platform.inference.compiled import Floats, Integers

_OPEN_LOOKS, _OPEN_SHARE = 12, 0.85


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
