"""Readable views over the tables."""

from dataclasses import dataclass

from surveillance_platform.tables import effects, findings
from surveillance_platform.tables.declaration import (
    EXPOSURE,
    INTEGER,
    MODEL,
    NUMBER,
    OUTCOME,
    TEXT,
    Column,
    Table,
)


@dataclass(frozen=True)
class View:
    """A query whose result is declared as `table`."""

    table: Table
    query: str


def _latest(model: str) -> str:
    """A join and not a window, which would hold every period's rows in memory."""
    return f"""
        SELECT '{model}' AS model, * FROM {model}_posterior SEMI JOIN (
            SELECT
                exposure_id, outcome_id,
                coalesce(max(period_id) FILTER (status <> 'no_data'), max(period_id)) AS period_id
            FROM {model}_posterior GROUP BY exposure_id, outcome_id
        ) USING (exposure_id, outcome_id, period_id)
    """


_POSTERIOR = {column.name: column for column in effects.PAIRWISE_POSTERIOR.columns}

LATEST_EFFECTS = View(
    Table(
        "latest_effects",
        "Each model's posterior at each pair's latest period with data: by name, and as rate ratios.",
        key=(EXPOSURE, OUTCOME, MODEL),
        values=(
            Column("exposure_name", TEXT, "The exposure's name, or its id if it has none."),
            Column("outcome_name", TEXT, "The outcome's name, or its id if it has none."),
            Column("period_id", INTEGER, "The pair's latest period with data; if it has none, its last."),
            _POSTERIOR["status"],
            Column("rate_ratio", NUMBER, "Posterior median of the rate ratio, corrected for bias."),
            Column("rate_ratio_lower", NUMBER, "Its 2.5% quantile."),
            Column("rate_ratio_upper", NUMBER, "Its 97.5% quantile."),
            _POSTERIOR["prob_theta_positive"],
            Column("uncorrected_rate_ratio", NUMBER, "Median of the rate ratio with the bias still in it."),
            Column("uncorrected_rate_ratio_lower", NUMBER, "Its 2.5% quantile."),
            Column("uncorrected_rate_ratio_upper", NUMBER, "Its 97.5% quantile."),
            _POSTERIOR["prob_beta_positive"],
        ),
        partitioned=False,
    ),
    query=f"""
        SELECT
            exposure_id, outcome_id, model,
            coalesce(exposure_name, exposure_id) AS exposure_name,
            coalesce(outcome_name, outcome_id) AS outcome_name,
            period_id, status,
            exp(theta_median) AS rate_ratio,
            exp(theta_lower) AS rate_ratio_lower,
            exp(theta_upper) AS rate_ratio_upper,
            prob_theta_positive,
            exp(beta_median) AS uncorrected_rate_ratio,
            exp(beta_lower) AS uncorrected_rate_ratio_lower,
            exp(beta_upper) AS uncorrected_rate_ratio_upper,
            prob_beta_positive
        FROM ({_latest("factor")} UNION ALL BY NAME {_latest("pairwise")})
        LEFT JOIN exposure_names USING (exposure_id)
        LEFT JOIN outcome_names USING (outcome_id)
        ORDER BY exposure_id, outcome_id, model
    """,
)


def _ratio(column: str) -> str:
    """As the report writes it."""
    return f"""CASE
        WHEN isinf({column}) THEN '∞'
        WHEN {column} < 0.1 OR {column} >= 1e5 THEN format('{{:.2g}}', {column})
        WHEN {column} < 10 THEN format('{{:.2f}}', {column})
        WHEN {column} < 100 THEN format('{{:.1f}}', {column})
        ELSE format('{{:,}}', round_even({column}, 0)::BIGINT)
    END"""


OVERVIEW = View(
    Table(
        "overview",
        "Each pair at its latest period, in its lead analysis, signals first. It fits in a terminal.",
        key=(),
        values=(
            Column("exposure", TEXT, "Its name, or its id if it has none."),
            Column("outcome", TEXT, "The same."),
            Column("period", TEXT, "The pair's latest period with data, as the input writes it."),
            Column("rate_ratio", TEXT, "As in `pair_findings`, with its 95% interval."),
            Column("finding", TEXT, "As in `pair_findings`, which has the numbers."),
            Column("review", TEXT, "As in `pair_findings`; blank if there is nothing to review."),
        ),
        partitioned=False,
    ),
    query=f"""
        SELECT
            exposure_name AS exposure, outcome_name AS outcome,
            coalesce(label, e.period_id::VARCHAR) AS period,
            {_ratio("f.rate_ratio")} || ' (' || {_ratio("f.rate_ratio_lower")} || '-'
                || {_ratio("f.rate_ratio_upper")} || ')' AS rate_ratio,
            f.finding,
            coalesce(review, '') AS review
        FROM latest_effects e
        LEFT JOIN pair_findings f USING (exposure_id, outcome_id)
        LEFT JOIN signals USING (exposure_id, outcome_id)
        LEFT JOIN periods ON periods.period_id = e.period_id
        WHERE e.model = 'pairwise' AND f.is_lead IS NOT FALSE
        ORDER BY
            CASE
                WHEN coalesce(review, '') IN {findings.CLOSING} THEN 2
                WHEN active OR review IS NOT NULL THEN 0
                WHEN f.finding = '{findings.ATTENTION}' OR active IS NOT NULL THEN 1
                ELSE 3
            END,
            list_position({list(findings.FINDINGS)}, f.finding), f.score DESC, exposure_id, outcome_id
    """,
)

VIEWS = {view.table.name: view for view in (LATEST_EFFECTS, OVERVIEW)}
