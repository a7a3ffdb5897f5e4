"""Conversion of frames and settings to the arrays and named tuples that `inference` takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.likelihood.builder import LikelihoodBuilder
from surveillance_platform.inference.likelihood.forms import Likelihoods, log_likelihood
from surveillance_platform.inference.likelihood.overlaps import given_others, information_matrix
from surveillance_platform.inference.likelihood.peaks import find_joint_peaks
from surveillance_platform.inference.model import PaperSteps, Priors
from surveillance_platform.study import Settings

_MOST_MASKED = 200  # possible counts summed over; a wider range is sampled evenly
_VAGUE_SD = 10.0  # keeps the betas of overlapping exposures finite when one has no events


def priors_of(settings: Settings) -> Priors:
    return Priors(**settings.priors.model_dump())._replace(tau_sd=settings.priors.tau_sd or 0.0)


def paper_steps_of(settings: Settings) -> PaperSteps | None:
    if settings.model.inference != "paper":
        return None
    return PaperSteps._make(getattr(settings.sampler, f"{name}_step") for name in PaperSteps._fields)


def place_in_matrix(rows: pl.DataFrame, shape: tuple[int, int]) -> tuple[Likelihoods, Floats]:
    """The likelihoods and `has_data` of a matrix, from rows that give their `row` and `column` in it."""
    cells = rows["row"].to_numpy().astype(np.int64) * shape[1] + rows["column"].to_numpy()
    has_data = np.zeros(shape)
    has_data.flat[cells] = 1.0
    return build_likelihoods(rows.hstack([pl.Series("cell", cells)]), has_data.size), has_data


def build_likelihoods(rows: pl.DataFrame, size: int) -> Likelihoods:
    """Build `size` cells from one period's rows of `likelihoods`. Each row names the `cell` that it fills."""
    builder = LikelihoodBuilder(size)
    has_range = pl.any_horizontal(pl.col("observed_max", "comparator_observed_max").is_not_null())
    for (shape, is_masked), group in rows.group_by(
        "shape", masked=has_range & (pl.col("shape") != "profile")
    ):
        cells = group["cell"].to_numpy()
        if is_masked:
            for row in group.drop("point", "value", "gradient", "patterns").iter_rows(named=True):
                _add_masked(builder, row)
        elif shape == "profile":
            _add_profiles(builder, group)
        elif shape == "counts":
            builder.add_counts(cells, *_arrays(group, "observed", "expected"))
        elif shape == "comparator":
            ratio = (group["person_time"] / group["comparator_person_time"]).to_numpy()
            observed, comparator = _arrays(group, "observed", "comparator_observed")
            builder.add_comparisons(cells, observed, comparator, ratio)
        elif shape == "estimate":
            builder.add_estimates(cells, *_arrays(group, "log_rr", "se_log_rr"))
        elif shape == "overlap":
            _add_patterns(builder, group)
        else:
            raise InputError(f"unknown shape of likelihood: {shape}")
    return builder.build()


def _arrays(frame: pl.DataFrame, *columns: str) -> list[Floats]:
    return [frame[name].to_numpy() for name in columns]


def _add_profiles(builder: LikelihoodBuilder, rows: pl.DataFrame) -> None:
    profiles = zip(*(rows[name] for name in ("cell", "point", "value", "gradient")), strict=True)
    for index, (cell, points, values, slopes) in enumerate(profiles):
        try:
            builder.add_profile(
                cell, points.to_numpy(), values.to_numpy(), None if slopes is None else slopes.to_numpy()
            )
        except ValueError as error:
            row = rows.row(index, named=True)
            pair = f"exposure {row['exposure_id']}, outcome {row['outcome_id']}, period {row['period_id']}"
            raise InputError(f"the profile of {pair} cannot be used: {error}") from None


def _add_masked(builder: LikelihoodBuilder, row: Mapping[str, Any]) -> None:
    if row["shape"] == "counts":
        builder.add_masked_count(row["cell"], _possible(row, "observed"), row["expected"])
    else:
        ratio = row["person_time"] / row["comparator_person_time"]
        builder.add_masked_comparison(
            row["cell"], _possible(row, "observed"), _possible(row, "comparator_observed"), ratio
        )


def _possible(row: Mapping[str, Any], column: str) -> Floats:
    least, most = row[column], row[f"{column}_max"]
    return (
        np.array([least])
        if most is None
        else np.linspace(least, most, min(int(most - least) + 1, _MOST_MASKED))
    )


def _add_patterns(builder: LikelihoodBuilder, rows: pl.DataFrame) -> None:
    """Person-time that includes an exposure outside these rows is left out, since its effect is unknown."""
    cell_of = {
        key[1:]: key[0] for key in rows.select("cell", "database_id", "outcome_id", "exposure_id").rows()
    }
    patterns = (
        rows.select("database_id", "outcome_id", "exposure_id", "patterns")
        .explode("patterns")
        .unnest("patterns")
    )
    once = patterns.filter(pl.col("exposure_id") == pl.col("exposure_ids").list.first()).drop("exposure_id")
    for database, outcome, exposures, observed, expected in once.rows():
        keys = [(database, outcome, exposure) for exposure in exposures]
        if all(key in cell_of for key in keys):
            builder.add_pattern(tuple(cell_of[key] for key in keys), observed, expected)


def separate_likelihoods(likelihoods: pl.DataFrame) -> Likelihoods:
    """One cell for each of one period's rows. Where exposures overlap, the others are held at their peaks."""
    cells = build_likelihoods(likelihoods.with_columns(cell=pl.int_range(pl.len())), len(likelihoods))
    return given_others(cells, find_joint_peaks(cells, _VAGUE_SD)) if len(cells.overlaps.expected) else cells


def independent_shares(likelihoods: pl.DataFrame) -> Floats:
    """The share of each row's information that is left when overlapping exposures are unknown too."""
    shares = np.ones(len(likelihoods))
    if "overlap" not in likelihoods["shape"]:
        return shares
    rows = likelihoods.with_row_index("row").filter(shape="overlap").with_columns(cell=pl.int_range(pl.len()))
    cells = build_likelihoods(rows, len(rows))
    matrix = information_matrix(cells, find_joint_peaks(cells, _VAGUE_SD))
    for outcome in rows.partition_by("database_id", "outcome_id"):
        own = outcome["cell"].to_numpy()
        block = matrix[:, own][own].toarray() + np.eye(len(own)) / _VAGUE_SD**2
        shares[outcome["row"]] = 1 / (np.diag(np.linalg.inv(block)) * np.diag(block))
    return shares


def log_likelihood_at(likelihoods: pl.DataFrame, points: Floats) -> Floats:
    """Each row's log likelihood, up to a constant, as (row, point)."""
    return log_likelihood(separate_likelihoods(likelihoods), np.asarray(points, np.float64)[:, None]).T
