"""The likelihood of sets whose events each fall in a risk window or in its comparison.

At a log rate ratio x, a set with n of its N events in the risk window, and a ratio q of sizes, gives
n (x + log q) - N log(1 + q e^x).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.records.designs.profile import Profile
from surveillance_platform.records.looks import Look
from surveillance_platform.records.workspace import Workspace


def set_profiles(workspace: Workspace, looks: Sequence[Look]) -> Iterator[Profile]:
    """Of each pair that has a set with an event."""
    for number, look in enumerate(looks):
        sets = workspace.run("sets", look=number, cutoff=look.cutoff)
        pairs = sets["exposure", "outcome"].to_struct().rle().struct.unnest()
        names = ("ratio", "risk_events", "control_events", "comparator_expected")
        columns = [sets[name].to_numpy() for name in names]
        for (size, pair), stop in zip(pairs.iter_rows(), pairs["len"].cum_sum(), strict=True):
            ratio, risk, control, crude = (column[stop - size : stop] for column in columns)
            odds, events = ratio[:, None] * np.exp(GRID), (risk + control)[:, None]
            value = risk.sum() * GRID - (events * np.log1p(odds)).sum(axis=0)
            gradient = risk.sum() - (events * (odds / (1 + odds))).sum(axis=0)
            counts = (risk.sum(), (control * ratio).sum(), control.sum(), crude.sum())
            yield Profile(number, pair["exposure"], pair["outcome"], *counts, GRID, value, gradient)
