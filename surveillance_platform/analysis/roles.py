"""Which pairs are negative controls or of interest, and which controls are uninformative or degenerate.

Roles come from the settings and the input's flags. Controls are screened by their 95% likelihood intervals,
in plain NumPy, because `surveil check` and the sensor must not load Numba.
"""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError, SettingsError, UsageError
from surveillance_platform.inference.likelihood.terms import (
    INTERVAL_DROP,
    binomial_terms,
    count_terms,
    estimate_terms,
    values_at,
)
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.study_data import NO_CONTROL
from surveillance_platform.study import Settings
from surveillance_platform.study.settings import MonitorSettings
from surveillance_platform.study.validation import near_miss, nearest
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.inputs import CONTROL, DEGENERATE_RATIO, OF_INTEREST, POSITIVE

RULED_OUT = 10
_ROW = ["period_id", "database_id", "exposure_id"]


def check_roles(data: StudyData, monitor: MonitorSettings) -> None:
    """Refuse ids that are in no file, and a study that does not say which outcomes play which role."""
    _check_known(
        monitor.outcomes or (), data.outcome_ids.union(data.likelihoods["outcome_id"].unique()), "outcomes"
    )
    _check_known(
        monitor.exposures or (),
        data.exposure_ids.union(data.likelihoods["exposure_id"].unique()),
        "exposures",
    )
    chosen = {*(monitor.outcomes or ()), *data.roles["outcome_id"]}
    could_be_controls = not chosen.issuperset(data.likelihoods["outcome_id"].unique())
    if monitor.negative_controls is None and CONTROL not in data.roles["role"] and could_be_controls:
        raise SettingsError(
            "[monitor] negative_controls is required, as the input flags none: "
            'give a list, "rest" for every outcome that is not of interest, or [] if there are none'
        )
    pairs = with_roles(data.likelihoods.select(*PAIR, "shape").unique(), data.flags, monitor)
    if monitor.outcomes is None and OF_INTEREST not in pairs["role"]:
        raise _nothing_of_interest(data)
    _refuse_control_exposures(pairs.filter(pl.col("shape") != "overlap"))


def check_analyses(data: StudyData, settings: Settings) -> None:
    """Refuse an analysis that lists an outcome which is not of interest, and an outcome that none tests."""
    if all(each.outcomes is None for each in settings.analyses):
        return
    pairs = with_roles(data.likelihoods.select(PAIR).unique(), data.flags, settings.monitor)
    of_interest = {*pairs.filter(role=OF_INTEREST)["outcome_id"]}
    untested = set(of_interest)
    for each in settings.analyses:
        if unknown := sorted({*(each.outcomes or ())} - of_interest):
            raise SettingsError(
                f'[[analyses]] "{each.name}" lists {unknown[0]}{near_miss(unknown[0], of_interest)}, which '
                "is no outcome of interest; add it to [monitor] outcomes"
            )
        untested -= of_interest if each.outcomes is None else {*each.outcomes}
    if untested:
        raise SettingsError(
            f"no analysis tests the outcome of interest {listed(sorted(untested))}; add it to the "
            "outcomes of one of the [[analyses]]"
        )


def _nothing_of_interest(data: StudyData) -> UsageError:
    flagged = data.roles.filter(role=OF_INTEREST)["outcome_id"].unique().sort().to_list()
    names_one = pl.col("message").str.extract(", outcome (.*?), period ").is_in(flagged)
    if (left_out := data.issues.filter(names_one, severity="left_out")).is_empty():
        return SettingsError("[monitor] outcomes is required, as the input flags no outcome of interest")
    file, message = left_out["file", "message"].row(0)
    return InputError(
        f"every outcome that the input flags as of interest ({listed(flagged)}) was left out. {file}: "
        f"{message}. Wait for usable data, or list the outcomes in [monitor] to fit the bias alone"
    )


def _refuse_control_exposures(pairs: pl.DataFrame) -> None:
    """Refuse a design whose controls are other exposures with the same outcome, which is not supported."""
    of_interest, controls = (pairs.filter(role=role) for role in (OF_INTEREST, CONTROL))
    if controls.is_empty() or controls.join(of_interest, on="exposure_id", how="semi").height:
        return
    if controls.join(of_interest, on="outcome_id", how="anti").is_empty():
        targets, others = (sorted({*rows["exposure_id"]}, key=id_order) for rows in (of_interest, controls))
        raise InputError(
            f"exposure {listed(targets, 5)} has no negative controls: the input's controls are other "
            f"exposures ({listed(others, 5)}) with the same outcome. Exposures as negative controls are not "
            "supported. Add negative control outcomes; or give the estimates as a table in which the two "
            "change places, with each exposure under outcome_id"
        )


def _check_known(ids: Sequence[str], known: frozenset[str], key: str) -> None:
    unknown = [f"{id_} (nearest: {nearest(id_, sorted(known))})" for id_ in ids if id_ not in known]
    if unknown:
        raise SettingsError(f"[monitor] {key} lists what is in no input file: {', '.join(unknown)}")


def with_roles(pairs: pl.DataFrame, flags: pl.DataFrame, monitor: MonitorSettings) -> pl.DataFrame:
    """The pairs that have a role, with it. A list in the settings replaces the input's flags for that role.

    `"rest"` never takes in an outcome that the input shows to be no control: its effect would pass for bias.
    A positive control keeps its `true_effect_size`, to calibrate on, unless it was chosen as of interest.
    """
    flag, outcome = pl.col("flag"), pl.col("outcome_id")
    controls = monitor.negative_controls
    if monitor.outcomes is not None:
        of_interest = outcome.is_in(monitor.outcomes)
    elif OF_INTEREST in flags["role"]:
        of_interest = flag == OF_INTEREST
    else:
        is_other = ~outcome.is_in(flags["outcome_id"].implode()) & (
            controls == () or (controls != "rest" and CONTROL in flags["role"])
        )
        of_interest = flag.eq_missing(NO_CONTROL) | is_other
    is_chosen = outcome.is_in(monitor.outcomes or []) | flag.eq_missing(OF_INTEREST)
    is_listed = outcome.is_in(controls) if isinstance(controls, tuple) else pl.lit(False)
    implied = (
        flag.fill_null(CONTROL) == CONTROL if controls == "rest" else (flag == CONTROL) & (controls is None)
    )
    role = (
        pl.when(of_interest & ~is_listed)
        .then(pl.lit(OF_INTEREST))
        .when(is_listed | implied)
        .then(pl.lit(CONTROL))
        .when(pl.col("true_effect_size").is_not_null())
        .then(pl.lit(POSITIVE))
    )
    found = _with_flags(pairs, flags).with_columns(role=role).drop_nulls("role")
    return found.with_columns(pl.when(pl.col("role") != CONTROL, ~is_chosen).then("true_effect_size")).drop(
        "flag"
    )


def _with_flags(pairs: pl.DataFrame, flags: pl.DataFrame) -> pl.DataFrame:
    """Join each pair to its flag in the input. A pair's own flag overrides one for all exposures."""
    flags = flags.rename({"role": "flag"})
    for_all = flags.filter(pl.col("exposure_id").is_null()).drop("exposure_id")
    joined = pairs.join(flags, on=PAIR, how="left").join(for_all, on="outcome_id", how="left", suffix="_all")
    names = ("flag", "true_effect_size")
    return joined.with_columns(pl.coalesce(name, f"{name}_all") for name in names).drop(
        f"{name}_all" for name in names
    )


def screen_controls(pairs: pl.DataFrame) -> pl.DataFrame:
    """Rows of `likelihoods` with a `role`, and whether each control is `informative` or `degenerate`.

    An informative control rules out a tenfold bias in at least one direction. A degenerate one rules out
    everything within 50-fold of 1, and of the informative controls' median.
    """
    is_control = pairs["role"] == CONTROL
    controls = pairs.filter(is_control)
    curves, reach = _Curves(controls), np.full(len(controls), math.log(RULED_OUT))
    informative = np.maximum(curves.drop(-reach), curves.drop(reach)) > INTERVAL_DROP
    peak, most = curves.peaks(1e-4), math.log(DEGENERATE_RATIO)
    if (is_far := np.abs(peak) > most).any():
        tempered = pl.lit(pl.Series(np.where(informative, curves.peaks(0.5), np.nan), nan_to_null=True))
        rows = controls.select(*_ROW, tempered=tempered)
        median = rows.select(pl.col("tempered").median().over(_ROW).fill_null(0.0)).to_series().to_numpy()
        nearest = np.clip(peak, np.minimum(median, 0) - most, np.maximum(median, 0) + most)
        is_far = (nearest != peak) & (curves.drop(nearest) > INTERVAL_DROP)
    screened = controls.hstack([pl.Series("informative", informative), pl.Series("degenerate", is_far)])
    return pl.concat([screened, pairs.filter(~is_control).with_columns(degenerate=False)], how="diagonal")


class _Curves:
    """The log likelihoods of some rows. A masked count is taken as the middle of its range."""

    def __init__(self, rows: pl.DataFrame) -> None:
        def middle(name: str) -> np.ndarray:
            least, most = rows[name].to_numpy(), rows[f"{name}_max"].to_numpy()
            return np.where(np.isnan(most), least, (least + most) / 2)

        self.events, self.others = middle("observed"), middle("comparator_observed")
        self.ratio = rows["person_time"].to_numpy() / rows["comparator_person_time"].to_numpy()
        self.expected, self.log_rr = rows["expected"].to_numpy(), rows["log_rr"].to_numpy()
        estimates = estimate_terms(self.log_rr, rows["se_log_rr"].to_numpy().clip(1e-100))  # or it overflows
        counts = count_terms(self.events, self.expected)
        comparisons = binomial_terms(self.events, self.events + self.others, np.log(self.ratio))
        self.terms = np.select(
            [~np.isnan(self.log_rr), ~np.isnan(self.expected)], [estimates, counts], comparisons
        )
        places = (rows["shape"] == "profile").arg_true()
        points, values = ((each.to_numpy() for each in rows[name][places]) for name in ("point", "value"))
        self.profiles = list(zip(places, points, values, strict=True))

    def peaks(self, least_events: float) -> np.ndarray:
        """Each row's maximum likelihood estimate, with a count of zero taken as `least_events`."""
        expected = _first(self.expected, np.maximum(self.others, least_events) * self.ratio)
        peaks = _first(self.log_rr, np.log(np.maximum(self.events, least_events) / expected))
        for row, points, values in self.profiles:
            peaks[row] = points[values.argmax()]
        return peaks

    def drop(self, at: np.ndarray) -> np.ndarray:
        """How far each log likelihood at `at` is below its peak. A profile is level beyond its grid."""
        with np.errstate(invalid="ignore"):  # a profile's terms are NaN
            drops = values_at(self.terms, self.peaks(1e-12)) - values_at(self.terms, at)
        for row, points, values in self.profiles:
            drops[row] = values.max() - np.interp(at[row], points, values)
        return drops


def _first(values: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)
