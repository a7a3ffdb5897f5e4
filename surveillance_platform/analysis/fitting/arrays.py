"""Frames and settings, to the arrays and named tuples that the samplers take."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.likelihood.builder import LikelihoodBuilder
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import PaperSteps, Priors
from surveillance_platform.study import Settings

_MOST_MASKED = 200  # possible counts summed over; a wider range is sampled evenly


def priors_of(settings: Settings) -> Priors:
    return Priors(**settings.priors.model_dump())._replace(tau_sd=settings.priors.tau_sd or 0.0)


def paper_steps_of(settings: Settings) -> PaperSteps | None:
    if settings.model.inference != "paper":
        return None
    return PaperSteps._make(getattr(settings.sampler, f"{name}_step") for name in PaperSteps._fields)


def place_in_matrix(rows: pl.DataFrame, shape: tuple[int, int]) -> tuple[Likelihoods, Floats]:
    """The likelihoods and `has_data` of a matrix, from rows that give their `row` and `column` in it."""
    cells, has_data = (
        rows["row"].to_numpy().astype(np.int64) * shape[1] + rows["column"].to_numpy(),
        np.zeros(shape),
    )
    has_data.flat[cells] = 1.0
    return build_likelihoods(rows.hstack([pl.Series("cell", cells)]), has_data.size), has_data


def build_likelihoods(rows: pl.DataFrame, size: int) -> Likelihoods:
    """Of `size` cells, from one period's rows of `likelihoods`, each with the `cell` that it fills."""
    builder = LikelihoodBuilder(size)
    for shape, is_masked, group in _by_shape(rows):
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


def _by_shape(rows: pl.DataFrame) -> list[tuple[str, bool, pl.DataFrame]]:
    """Each shape's rows, with the masked counts apart. Most studies have one group, which needs no query."""
    shapes, maxima = set(rows["shape"].to_list()), ("observed_max", "comparator_observed_max")
    if len(shapes) < 2 and all(rows[name].null_count() == len(rows) for name in maxima):
        return [(shape, False, rows) for shape in shapes]
    masked = pl.any_horizontal(pl.col(maxima).is_not_null()) & (pl.col("shape") != "profile")
    return [(key[0], key[1], group) for key, group in rows.group_by("shape", masked=masked)]


def _arrays(frame: pl.DataFrame, *columns: str) -> list[Floats]:
    return [frame[name].to_numpy() for name in columns]


def _lists(column: pl.Series) -> list[Any]:
    """Each list as an array, or None if it is null or empty."""
    if column.null_count() == len(column):
        return [None] * len(column)
    lengths = np.nan_to_num(column.list.len().to_numpy()).astype(np.int64)
    values = (column if lengths.all() else column.filter(lengths > 0)).explode().to_numpy()
    ends = zip(lengths.cumsum().tolist(), lengths.tolist(), strict=True)
    return [values[end - length : end] if length else None for end, length in ends]


def _add_profiles(builder: LikelihoodBuilder, rows: pl.DataFrame) -> None:
    lists = (_lists(rows[name]) for name in ("point", "value", "gradient"))
    for index, profile in enumerate(zip(rows["cell"].to_list(), *lists, strict=True)):
        try:
            builder.add_profile(*profile)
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
