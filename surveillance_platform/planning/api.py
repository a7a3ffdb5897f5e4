"""`plan`: one pair's power, from Python, with no data and no study folder."""

from numbers import Integral
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from surveillance_platform.errors import SettingsError
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.planning.design import (
    BIAS_SD,
    CONTROLS,
    MOST_CONTROLS,
    MOST_EXPECTED,
    RATE_RATIOS,
    Design,
    checked_ratios,
)
from surveillance_platform.planning.power import power_table
from surveillance_platform.study import parse_settings


def plan(
    expected: ArrayLike | None = None,
    rate_ratios: ArrayLike = RATE_RATIOS,
    *,
    test: str = "calibrated",
    bias_sd: float | None = None,
    controls: int = CONTROLS,
    control_expected: ArrayLike | None = None,
    comparator_ratio: float | None = None,
    events: ArrayLike | None = None,
    critical_value: float | None = None,
    **signal: Any,
) -> pl.DataFrame:
    """The chance that one pair has signalled by each look, at each true rate ratio.

    Args:
        expected: The cumulative events expected among the exposed at each look, if there is no effect.
        rate_ratios: The true rate ratios. At 1, the power is the chance of a false alarm.
        test: "calibrated" or "maxsprt".
        bias_sd: The SD of the log bias, of the pair and of each control. Default: 0.2, or 0 under MaxSPRT.
        controls: The number of negative controls, from which the calibrated test learns the bias.
        control_expected: The events that a control expects by the last look: one number, or one for each
            control. Default: as many as the pair.
        comparator_ratio: For a comparator or a control window, its time over the time at risk.
        events: In place of `expected`, for MaxSPRT with a comparator and no bias: looks at these cumulative
            totals of events in both groups.
        critical_value: MaxSPRT's, in place of the one that `alpha` gives.
        **signal: `alpha`, `looks`, `min_events` and `min_rate_ratio`, as under `[signal]`. By default the
            looks given are all that are planned; `looks=None` is an open-ended plan.

    Returns:
        A row for each rate ratio and look, in that order: `look`, `expected`, `rate_ratio`, `power`,
        `events_needed`, `boundary`, `mean_look_at_signal` and `mean_expected_at_signal`.

    Raises:
        SettingsError: An argument is wrong.
    """
    if (expected is None) == (events is None):
        raise SettingsError("plan: give expected, with one cumulative count for each look; or else events")
    sizes = _numbers("expected", expected) if events is None else _numbers("events", events)
    if sizes[0] < 0 or sizes[-1] == 0 or (np.diff(sizes) < 0).any():
        raise SettingsError("plan: the counts are cumulative, so must rise from 0 or more and never fall")
    ratios, is_maxsprt = checked_ratios(_numbers("rate_ratios", rate_ratios)), test == "maxsprt"
    bias_sd = (0.0 if is_maxsprt else BIAS_SD) if bias_sd is None else _number("bias_sd", bias_sd)
    ratio = None if comparator_ratio is None else _number("comparator_ratio", comparator_ratio)
    if critical_value is not None and not (is_maxsprt and _number("critical_value", critical_value) > 0):
        raise SettingsError('plan: critical_value must be over 0, and needs test="maxsprt"')
    if events is not None:
        if not is_maxsprt or bias_sd or ratio is None or ratio <= 0 or (sizes % 1).any():
            raise SettingsError(
                'plan: events takes whole numbers, with test="maxsprt", a comparator_ratio and no bias. '
                "For any other study, give expected"
            )
        sizes = sizes / (1 + ratio)
    rule = {"test": test, "looks": int(np.count_nonzero(sizes))} | signal
    rule_settings = parse_settings({"signal": rule}, "plan").signal
    shares = _control_shares(controls, control_expected, sizes[-1])
    design = Design(
        tuple(sizes.tolist()), rule_settings, bias_sd, shares, ratio, events is not None, critical_value
    )
    return power_table(design, ratios)


def _control_shares(controls: int, expected: ArrayLike | None, of_pair: float) -> tuple[float, ...]:
    if not isinstance(controls, Integral) or not 0 <= controls <= MOST_CONTROLS:
        raise SettingsError(f"plan: controls is their number, from 0 to {MOST_CONTROLS:,}")
    sizes = _numbers("control_expected", of_pair if expected is None else expected)
    is_in_range = expected is None or ((sizes > 0) & (sizes <= MOST_EXPECTED)).all()
    if len(sizes) not in (1, controls) or not is_in_range:
        raise SettingsError(
            f"plan: control_expected is one count for all, or one for each of controls={controls}, "
            f"over 0 and up to {MOST_EXPECTED:,.0f}"
        )
    return tuple((np.resize(sizes, controls) / of_pair).tolist())


def _numbers(name: str, given: Any) -> Floats:
    try:
        values = np.array(list(given) if np.iterable(given) and not isinstance(given, str) else [given])
    except ValueError:  # lists of unequal lengths
        values = np.empty(0)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise SettingsError(f"plan: {name} must hold finite numbers, and at least one")
    return values.astype(np.float64)


def _number(name: str, given: Any) -> float:
    if len(values := _numbers(name, given)) > 1:
        raise SettingsError(f"plan: {name} is one number")
    return float(values[0])
