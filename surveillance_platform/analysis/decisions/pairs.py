"""A pair may have several analyses, each with its own `exposure_id`. It is raised, told and reviewed once."""

import polars as pl

from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import ATTENTION, BORDERLINE, NO_SIGNAL, SIGNAL

PAIR_ID = pl.coalesce("pair_exposure_id", "exposure_id")
"""The exposure's id without its analysis."""


def under_pair_ids(record: pl.DataFrame, analyses: pl.DataFrame) -> pl.DataFrame:
    """The rows, with the id of any of these `analyses` replaced by that of its pair."""
    ids = (
        analyses.select("exposure_id", pair=PAIR_ID).filter(pl.col("exposure_id") != pl.col("pair")).unique()
    )
    return record.with_columns(pl.col("exposure_id").replace(dict(ids.rows()))) if len(ids) else record


def signals_of_pairs(signals: pl.DataFrame) -> pl.DataFrame:
    """The table `signals` with one row for each pair: its first, which is `active` if any of them is."""
    rows = signals.with_columns(exposure_id=PAIR_ID).with_columns(pl.col("active").any().over(PAIR))
    return rows.sort(*PAIR, "first_period_id", maintain_order=True).unique(
        PAIR, keep="first", maintain_order=True
    )


def with_leads(findings: pl.DataFrame) -> pl.DataFrame:
    """Mark the analysis that speaks for each pair: the most urgent, and of those the strongest.

    Where none shows anything, it is the one that rules out most, which is usually the widest.
    """
    finding, has_signalled = pl.col("finding"), pl.col("first_period_id").is_not_null()
    urgency = [
        finding == SIGNAL,
        has_signalled,
        *(finding == each for each in (ATTENTION, BORDERLINE, NO_SIGNAL)),
    ]
    strength = pl.when(finding == NO_SIGNAL).then(-pl.col("ruled_out")).otherwise("score")
    ordered = findings.sort(PAIR).sort(
        *urgency, strength, descending=True, nulls_last=True, maintain_order=True
    )
    return ordered.with_columns(is_lead=pl.struct(PAIR_ID, "outcome_id").is_first_distinct())
