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
    cells = rows.with_columns(cell=pl.col("row").cast(pl.Int64) * shape[1] + pl.col("column"))
    has_data = np.zeros(shape)
    has_data.flat[cells["cell"].to_numpy()] = 1.0
    return build_likelihoods(cells, has_data.size), has_data


def build_likelihoods(rows: pl.DataFrame, size: int) -> Likelihoods:
    """Of `size` cells, from one period's rows of `likelihoods`, each with the `cell` that it fills."""
    builder = LikelihoodBuilder(size)
    masked = pl.col("observed_max").is_not_null() | pl.col("comparator_observed_max").is_not_null()
    for (shape, is_masked), group in rows.with_columns(masked=masked).group_by("shape", "masked"):
        cells = group["cell"].to_numpy()
        if is_masked or shape == "profile":
            for row in _rows(group):
                _add_row(builder, row)
        elif shape == "counts":
            builder.add_counts(cells, *_arrays(group, "observed", "expected"))
        elif shape == "comparator":
            ratio = pl.col("person_time") / pl.col("comparator_person_time")
            builder.add_comparisons(cells, *_arrays(group, "observed", "comparator_observed", ratio))
        elif shape == "estimate":
            builder.add_estimates(cells, *_arrays(group, "log_rr", "se_log_rr"))
        elif shape == "overlap":
            _add_patterns(builder, group)
        else:
            raise InputError(f"unknown shape of likelihood: {shape}")
    return builder.build()


def _arrays(frame: pl.DataFrame, *columns: str | pl.Expr) -> list[Floats]:
    return [column.to_numpy() for column in frame.select(columns)]


def _rows(frame: pl.DataFrame) -> list[dict[str, Any]]:
    """As `iter_rows`, with a profile's lists as arrays."""
    lists = ("point", "value", "gradient")
    rows = frame.drop(*lists, "patterns").to_dicts()
    for name in lists:
        lengths = frame[name].list.len().fill_null(0).to_numpy()
        values = frame[name].filter(lengths > 0).explode().to_numpy()
        for row, end, length in zip(rows, lengths.cumsum().tolist(), lengths.tolist(), strict=True):
            row[name] = values[end - length : end] if length else None
    return rows


def _add_row(builder: LikelihoodBuilder, row: Mapping[str, Any]) -> None:
    if row["shape"] == "counts":
        builder.add_masked_count(row["cell"], _possible(row, "observed"), row["expected"])
    elif row["shape"] == "comparator":
        ratio = row["person_time"] / row["comparator_person_time"]
        builder.add_masked_comparison(
            row["cell"], _possible(row, "observed"), _possible(row, "comparator_observed"), ratio
        )
    else:
        try:
            builder.add_profile(row["cell"], row["point"], row["value"], row["gradient"])
        except ValueError as error:
            pair = f"exposure {row['exposure_id']}, outcome {row['outcome_id']}, period {row['period_id']}"
            raise InputError(f"the profile of {pair} cannot be used: {error}") from None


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
