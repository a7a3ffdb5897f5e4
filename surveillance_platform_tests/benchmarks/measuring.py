"""What the sampler benchmarks share: timing, spreads, and the cases."""

import os
import time
import warnings
from pathlib import Path

import numpy as np

from surveillance_platform.analysis.monitored import monitored_sets, period_likelihoods
from surveillance_platform.inputs import read_source
from surveillance_platform.study import parse_settings
from surveillance_platform_tests.fitting import REFERENCE_CASE


def timed(function, *arguments, clock=time.process_time, **keywords):
    """The seconds that a call takes, by default of CPU over all threads, and its result."""
    start = clock()
    result = function(*arguments, **keywords)
    return clock() - start, result


def spread(values, digits=1, kind="f"):
    """The median, with the least and the most."""
    form = f",.{digits}{kind}"
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def least_ess(*groups):
    """The least bulk ESS, by ArviZ, in these arrays of (series, chain, draw)."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its notice of a coming version
        import arviz  # which needs the bench extra
    return min(arviz.ess(series.astype(float), method="bulk") for draws in groups for series in draws)


def real_data(name):
    """A file of the real data, or None if SURVEIL_REFERENCE_DATA is not set."""
    folder = os.environ.get("SURVEIL_REFERENCE_DATA")
    return Path(folder, "data", name) if folder else None


def reference_period(path, seed=1, **model):
    """The likelihoods, monitored set and settings of the reference case."""
    monitor = dict(REFERENCE_CASE)
    period = monitor["last_period"] = monitor.pop("period")
    settings = parse_settings(
        {"preset": "original", "monitor": monitor, "model": model, "sampler": {"seed": seed}}
    )
    data = read_source(path, settings)
    monitored = monitored_sets(data, settings).filter(period_id=period)
    return period_likelihoods(data.likelihoods, period, settings), monitored, settings
