"""What is assumed of one pair, and what its power is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.errors import SettingsError
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.study.settings import SignalSettings

RATE_RATIOS, BIAS_SD, CONTROLS, POWER = (1.5, 2.0, 4.0), 0.2, 30, 0.8  # the defaults
FEWEST_EXPECTED, MOST_EXPECTED = 1e-9, 1e8
MOST_RATIO, MOST_LOOKS, MOST_CONTROLS, MOST_BIAS = 1_000, 10_000, 1_000, 1.0
STUDIES = 20_000  # so the standard error of a power is at most 0.35 points
SEED = 1


@dataclass(frozen=True)
class Design:
    """One pair's study, under no effect and before any bias.

    `expected` is the cumulative count among the exposed at each look. A comparator, if there is one, expects
    `comparator_ratio` times as many; with `has_fixed_totals`, the looks fall when both groups together have
    just the events that they expect. Each of `controls` is a control's expected count over the pair's. The
    log bias of the pair, and of each control, is drawn once from N(0, bias_sd^2).
    """

    expected: tuple[float, ...]
    signal: SignalSettings
    bias_sd: float
    controls: tuple[float, ...]
    comparator_ratio: float | None = None
    has_fixed_totals: bool = False
    critical_value: float | None = None

    def __post_init__(self) -> None:
        if self.signal.test == "probability":
            raise SettingsError(
                'test = "probability" has no boundary to plan with. Use "calibrated" or "maxsprt", or '
                "measure the rule with `surveil evaluate` once there are data"
            )
        if len(self.expected) > MOST_LOOKS or len(self.controls) > MOST_CONTROLS:
            raise SettingsError(f"a plan has at most {MOST_LOOKS:,} looks and {MOST_CONTROLS:,} controls")
        if not FEWEST_EXPECTED <= self.expected[-1] <= MOST_EXPECTED:
            raise SettingsError(
                f"the last expected count must be from {FEWEST_EXPECTED:g} to {MOST_EXPECTED:,.0f}"
            )
        if not 0 <= self.bias_sd <= MOST_BIAS:
            raise SettingsError(f"the SD of the bias is on the log scale, from 0 to {MOST_BIAS:g}, like 0.2")
        if self.comparator_ratio is not None and not 1 / MOST_RATIO <= self.comparator_ratio <= MOST_RATIO:
            raise SettingsError(f"the comparator ratio must be from {1 / MOST_RATIO:g} to {MOST_RATIO:,}")

    @property
    def begun(self) -> Self:
        """Without the looks before any event is expected. They have no data, and spend no alpha."""
        return replace(self, expected=tuple(filter(None, self.expected)))

    def of_size(self, size: float) -> Self:
        """The same study, with every count scaled so that the pair's last look expects `size`."""
        return replace(self, expected=tuple(size * (each / self.expected[-1]) for each in self.expected))


class Rule(NamedTuple):
    """A design's test.

    `signals(look, observed, others)` says which studies signal at a look, numbered from 0, given their
    cumulative events among the exposed and in the comparator. Their controls follow from their places in
    those arrays. `boundaries` has the median score, or MaxSPRT's critical value, that each look asks for.
    """

    signals: Callable[[int, Floats, Floats], NDArray[np.bool_]]
    boundaries: Floats


def checked_ratios(rate_ratios: Floats) -> list[float]:
    """The distinct rate ratios, in order."""
    if not ((rate_ratios >= 1 / MOST_RATIO) & (rate_ratios <= MOST_RATIO)).all():
        raise SettingsError(f"a rate ratio must be from {1 / MOST_RATIO:g} to {MOST_RATIO:,}")
    return np.unique(rate_ratios).tolist()
