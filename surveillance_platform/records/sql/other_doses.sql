-- A window's days are left out where another dose could explain what happens on them: on that dose's own day,
-- and in its risk window. Two things are no reason to leave out a day at risk:
--
--   * The risk window of an exposure that was given on the same day as this one. They cannot be told apart.
--   * The day of a refill, which carries an exposure on without a break.

CREATE TABLE exposed_days AS
WITH overlaps_of AS (
    SELECT w.rowid AS window_id, w.person, w.exposure, w.kind, w.first_day AS opens, w.last_day AS closes,
        d.date, d.first_day, d.last_day, d.is_refill, d.date IS DISTINCT FROM w.dose_date AS is_other_day
    FROM observed_days w
    JOIN (SELECT * REPLACE (greatest(date, last_day) AS last_day) FROM dose_windows WHERE kind = 0) d
        ON w.person = d.person AND d.date <= w.last_day AND w.first_day <= d.last_day
    WHERE d.exposure <> w.exposure OR d.date <> w.dose_date
),
reasons AS (
    SELECT window_id, opens, closes, date AS first_day, date AS last_day, 'dose day'::rule AS left_out
    FROM overlaps_of WHERE is_other_day AND NOT (kind = 0 AND is_refill)
    UNION ALL
    SELECT window_id, opens, closes, first_day, last_day, 'exposed'::rule
    FROM overlaps_of o
    ANTI JOIN given_together t ON kind = 0 AND o.person = t.person AND o.exposure = t.exposure AND o.date = t.date
)
SELECT window_id, greatest(first_day, opens) AS first_day, least(last_day, closes) AS last_day, left_out
FROM reasons WHERE greatest(first_day, opens) <= least(last_day, closes);

-- Each window in pieces: before each run of exposed days, that run itself, and after the last.
CREATE TABLE placed_days AS
WITH in_order AS MATERIALIZED (
    SELECT *, max(last_day) OVER (
        PARTITION BY window_id ORDER BY first_day, left_out, last_day
        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ) + 1 AS resumes
    FROM exposed_days
),
pieces AS (
    SELECT window_id, resumes AS first_day, first_day - 1 AS last_day, NULL::rule AS left_out FROM in_order
    UNION ALL SELECT window_id, greatest(first_day, resumes), last_day, left_out FROM in_order
    UNION ALL SELECT window_id, max(last_day) + 1, NULL, NULL FROM exposed_days GROUP BY window_id
)
SELECT * FROM (
    SELECT w.* REPLACE (coalesce(p.first_day, w.first_day) AS first_day, coalesce(p.last_day, w.last_day) AS last_day),
        left_out
    FROM observed_days w LEFT JOIN pieces p ON w.rowid = window_id
)
WHERE first_day <= last_day AND (left_out IS NULL OR kind >= 0 OR $is_case_series AND kind = $baseline);

DROP TABLE exposed_days;
DROP TABLE observed_days;

-- The days that the design compares.
CREATE VIEW window_days AS FROM placed_days WHERE kind >= 0 AND left_out IS NULL;
