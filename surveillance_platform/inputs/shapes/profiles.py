"""Profiles, packed or long, to sorted and finite lists of points."""

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.columns import BESIDE_PROFILE, CURVES, FILE, ROW
from surveillance_platform.inputs.issues import Issues, pair, place, refuse
from surveillance_platform.inputs.rows.values import as_lists, has_a_number
from surveillance_platform.inputs.shapes.conditional import GRID
from surveillance_platform.inputs.shapes.counts import LARGEST_LOG_RR, leave_out
from surveillance_platform.inputs.shapes.repeats import refuse_unnamed_strata, two_likelihoods

_FEWEST_POINTS = 3
_FLAT = 1e-9
_STEEP = 1.0
_LARGEST_VALUE = 1e100
# Exports round points to five decimals, and values to no fewer than three.
_POINT_ROUNDING = 2e-5
_VALUE_ROUNDING = 2e-3


def clean_packed(rows: pl.DataFrame, issues: Issues) -> pl.DataFrame:
    """Profiles that came as one row each."""
    points, values = rows["point"].list.len(), rows["value"].list.len()
    is_uneven = points != values
    if "gradient" in rows.columns:
        has_gradient = rows.select(has_a_number("gradient")).to_series()
        is_uneven |= has_gradient & (rows["gradient"].list.len() != points)
        rows = rows.with_columns(
            pl.when(has_gradient).then("gradient").otherwise(pl.col("point") * None).alias("gradient")
        )
    is_blank = ~rows.select(has_a_number("value")).to_series()
    rows = leave_out(rows.with_columns(is_uneven=is_uneven), is_blank, "every value is missing", issues)
    rows = leave_out(rows, rows["is_uneven"], "its lists are of unequal length", issues).drop("is_uneven")
    curves = [name for name in CURVES if name in rows.columns]
    rows = rows.with_row_index("profile")
    return _clean(rows, rows.select("profile", *curves).explode(curves), issues)


def clean_long(rows: pl.DataFrame, key: list[str], issues: Issues) -> pl.DataFrame:
    """Profiles that came as one row for each point, perhaps over several files."""
    curves = [name for name in CURVES if name in rows.columns]
    rows = rows.sort(FILE, ROW).with_row_index("profile")
    refuse_unnamed_strata(rows.drop_nulls("point"), [*key, "point"])
    rows = rows.with_columns(pl.col("profile").min().over(key), pl.col("database_id").max().over(key))
    profiles = rows.unique("profile", keep="first", maintain_order=True).drop(curves)
    return _clean(profiles, rows.select("profile", *curves, FILE, ROW), issues)


def _clean(profiles: pl.DataFrame, points: pl.DataFrame, issues: Issues) -> pl.DataFrame:
    """Validate and repair profiles. `profiles` has one row each, and `points` one row for each point.

    Both have the column `profile`, an index by which `profiles` is sorted.
    """
    is_finite = (points["point"].is_finite() & (points["value"].abs() < _LARGEST_VALUE)).fill_null(False)
    dropped = _counts(profiles, points["profile"].filter(~is_finite))
    if dropped.any():
        profiles, points = profiles.drop(CURVES, strict=False), points.filter(is_finite)
    if not _is_ordered(points):
        profiles = profiles.drop(CURVES, strict=False)
        points = _merge_repeats(profiles, points, issues)
    span = pl.col("value").max() - pl.col("value").min()
    summary = points.group_by("profile").agg(
        n_points=pl.len(), span=span, lowest=pl.col("point").min(), reach=pl.col("point").abs().max()
    )
    profiles = profiles.with_columns(dropped=dropped)
    profiles = profiles.join(summary, on="profile", how="left", maintain_order="left")
    if longest := profiles.drop_nulls("n_points").top_k(1, by="n_points").to_dicts():
        limits.PROFILE_POINTS.check(longest[0]["n_points"], place(longest[0]))
    refuse(profiles, profiles["reach"] > LARGEST_LOG_RR, "a point of size {reach} is no log rate ratio")

    profiles = leave_out(profiles, profiles["n_points"].is_null(), "every value is missing", issues)
    is_short = profiles["n_points"] < _FEWEST_POINTS
    profiles = leave_out(profiles, is_short, f"it has fewer than {_FEWEST_POINTS} usable points", issues)
    is_flat = profiles["span"] < _FLAT
    if (events := BESIDE_PROFILE["observed"]) in profiles.columns:  # then it is of a pair that had no events
        is_flat &= profiles[events].ne_missing(0)
    profiles = leave_out(profiles, is_flat, "its profile is flat", issues)
    message = "dropped {dropped} of its points as missing or infinite"
    issues.per_pair("warning", profiles.filter(pl.col("dropped") > 0), message)
    if profiles.height and (profiles["lowest"] > 0).all():
        message = "every point is above 0; points must be logs of the rate ratio"
        issues.per_file("warning", profiles, message)
    if profiles.height < summary.height:
        points = points.filter(pl.col("profile").is_in(profiles["profile"].implode()))

    # Packed profiles that needed no repair still have their own lists.
    absent = [name for name in CURVES if name in points.columns and name not in profiles.columns]
    curves = [as_lists(points[name], profiles["n_points"]) for name in absent]
    profiles = profiles.drop("dropped", *summary.columns[1:]).with_columns(curves)
    return _check_curves(profiles, points, issues).drop("profile")


def grid_end() -> pl.Expr:
    """The end of a profile's grid at which it is highest, and null for one that peaks within it."""
    top = pl.col("value").list.arg_max()
    end = pl.when((top == 0) | (top == pl.col("value").list.len() - 1)).then(pl.col("point").list.get(top))
    return pl.when(end.abs() < GRID[-1]).then(end)  # what is made from counts reaches as far as matters


def _warn_of_short_grids(profiles: pl.DataFrame, issues: Issues) -> None:
    """Warn of profiles that still rise steeply where they end, unless they are exactly Poisson."""
    for row in profiles.with_columns(end=grid_end()).drop_nulls("end").iter_rows(named=True):
        x, y = np.array(row["point"]), np.array(row["value"]) - max(row["value"])
        is_upper = row["end"] == x[-1]
        slopes = np.diff(y) / np.diff(x)
        basis = np.column_stack([np.ones_like(x), x, np.exp(x - x[-1])])
        misfit = np.abs(basis @ np.linalg.lstsq(basis, y)[0] - y).max()
        if (
            abs(slopes[-1 if is_upper else 0]) > _STEEP
            and misfit > _VALUE_ROUNDING + _POINT_ROUNDING * np.abs(slopes).max()
        ):
            side = "over" if is_upper else "under"
            message = (
                f"{pair(row)}: its estimate lies beyond its profile's grid, so all that is known is that the "
                f"rate ratio is {side} {np.exp(row['end']):.3g}; profile it on a wider grid"
            )
            issues.add("warning", row[FILE], row[ROW], message)


def _counts(profiles: pl.DataFrame, owners: pl.Series) -> np.ndarray:
    """How often each profile occurs among `owners`."""
    at = np.searchsorted(profiles["profile"].to_numpy(), owners.to_numpy())
    return np.bincount(at, minlength=profiles.height)


def _is_ordered(points: pl.DataFrame) -> bool:
    step = np.diff(points["profile"].to_numpy().astype(np.int64))
    return bool(((step > 0) | ((step == 0) & (np.diff(points["point"].to_numpy()) > 0))).all())


def _merge_repeats(profiles: pl.DataFrame, points: pl.DataFrame, issues: Issues) -> pl.DataFrame:
    """Sort each profile's points, and keep one of any that repeat with the same value, up to rounding."""
    is_step_back = pl.col("point").diff().over("profile") <= 0
    untidy = _counts(profiles, points.filter(is_step_back)["profile"]) > 0
    issues.per_file("info", profiles.filter(untidy), "sorted a profile's points, and merged any repeats")
    order = ["profile", *(name for name in CURVES if name in points.columns)]
    points = points.sort(order, nulls_last=True, maintain_order=True)
    is_repeat = (pl.col("profile") == pl.col("profile").shift()) & (pl.col("point").diff() == 0)
    is_repeat = is_repeat.fill_null(False)
    slope = (pl.col("value").diff() / pl.col("point").diff()).abs().over("profile")
    points = points.with_columns(is_repeat=is_repeat, slope=pl.when(~is_repeat).then(slope))
    steepest = pl.col("slope").fill_null(0).max().over("profile")
    tolerance = _VALUE_ROUNDING + _POINT_ROUNDING * steepest
    differs = points.select(pl.col("is_repeat") & (pl.col("value").diff() > tolerance)).to_series()
    if len(at := differs.arg_true()):
        first, second = points.slice(at[0] - 1, 2).to_dicts()
        profile = profiles.filter(profile=first["profile"]).row(0, named=True)
        if FILE in first:
            raise two_likelihoods(
                *sorted([profile | first, profile | second], key=lambda r: (r[FILE], r[ROW]))
            )
        raise InputError(
            f"{place(profile)}: {pair(profile)} has two different values at point {first['point']}"
        )
    return points.filter(~pl.col("is_repeat")).drop("is_repeat", "slope")


def _check_curves(profiles: pl.DataFrame, points: pl.DataFrame, issues: Issues) -> pl.DataFrame:
    """Warn of profiles that are not concave, and drop gradients that contradict their values."""
    owner, x, y = (points[name].to_numpy() for name in ("profile", "point", "value"))
    is_step = owner[1:] == owner[:-1]
    width = np.where(is_step, np.maximum(np.diff(x), 1e-100), 1.0)
    slope = np.diff(y) / width
    rounding = _VALUE_ROUNDING + _POINT_ROUNDING * np.abs(slope)
    # How far each inner point lies below the chord of its neighbours.
    sag = np.diff(slope) * width[1:] * width[:-1] / (width[1:] + width[:-1])
    sags = is_step[1:] & is_step[:-1] & (sag > np.maximum(rounding[1:], rounding[:-1]))
    is_bent = (_counts(profiles, pl.Series(owner[1:-1][sags])) > 0) | _dips(profiles)
    if FILE in points.columns and is_bent.any():
        _refuse_spliced(profiles.filter(is_bent), points)
    message = "its profile is not concave, but is used; values must be log likelihoods, not their negatives"
    issues.per_pair("warning", profiles.filter(is_bent).drop(CURVES, strict=False), message)
    _warn_of_short_grids(profiles.filter(~is_bent), issues)
    profiles = profiles.with_columns(
        doubt=pl.when(pl.Series(is_bent)).then(pl.lit("its profile is not concave"))
    )
    if "gradient" not in points.columns:
        return profiles

    gradient = points["gradient"].to_numpy()
    is_known = np.abs(gradient) < _LARGEST_VALUE
    gradient = np.where(is_known, gradient, np.nan)
    # Between two points of a concave curve, the chord's slope lies between their gradients.
    excess = np.maximum(slope - gradient[:-1], gradient[1:] - slope) * width
    is_wrong = _counts(profiles, pl.Series(owner[1:][is_step & (excess > 10 * rounding)])) > 0
    is_wrong &= ~is_bent
    has_some, lacks_some = (_counts(profiles, pl.Series(owner[mask])) > 0 for mask in (is_known, ~is_known))
    bare = profiles.drop(CURVES)
    issues.per_pair("warning", bare.filter(is_wrong), "its gradients contradict its values, and are not used")
    issues.per_pair("warning", bare.filter(has_some & lacks_some), "a gradient is missing, so none is used")
    return profiles.with_columns(
        pl.when(pl.Series(~is_wrong & ~lacks_some)).then("gradient").alias("gradient")
    )


def _dips(profiles: pl.DataFrame) -> np.ndarray:
    """Whether a profile's lowest value is inside it, which no concave curve allows."""
    values = profiles["value"].list
    ends = np.minimum(values.first().to_numpy(), values.last().to_numpy())
    return np.asarray(values.min().to_numpy() < ends - _VALUE_ROUNDING)


def _refuse_spliced(bent: pl.DataFrame, points: pl.DataFrame) -> None:
    """Points from two files that do not lie on one concave curve are two profiles, on different grids."""
    files = points.join(bent.select("profile"), on="profile", how="semi").sort("profile", FILE, ROW)
    files = files.unique(["profile", FILE], keep="first", maintain_order=True)
    if spliced := files.filter(pl.len().over("profile") > 1).head(2).to_dicts():
        profile = bent.filter(profile=spliced[0]["profile"]).row(0, named=True)
        raise two_likelihoods(profile | spliced[0], profile | spliced[1])
