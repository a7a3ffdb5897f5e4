-- A window's days are left out where another dose could explain what happens on them: on that dose's own day,
-- and in its risk window. Two things are no reason to leave out a day at risk:
--
--   * The risk window of an exposure that was given on the same day as this one. They cannot be told apart.
--   * The day of a refill, which carries an exposure on without a break.

CREATE TABLE exposed_days AS
WITH met AS MATERIALIZED (
    SELECT w.rowid AS window_id, w.person, w.exposure, w.kind, w.first_day AS opens, w.last_day AS closes,
        d.date, d.first_day, d.last_day,
        d.date IS DISTINCT FROM w.dose_date AND NOT (w.kind = 0 AND is_refill) AS loses_dose_day,
        -- Only a risk window must tell the two reasons apart. In any other, one run of days may serve for both.
        w.kind <> 0 AND d.first_day = d.date + 1 AND loses_dose_day AS is_one_run
    FROM placed_days w
    JOIN (SELECT * REPLACE (greatest(date, last_day) AS last_day) FROM dose_windows WHERE kind = 0) d
        ON w.person = d.person AND d.date <= w.last_day AND w.first_day <= d.last_day
    WHERE d.exposure <> w.exposure OR d.date <> w.dose_date
),
runs AS (
    SELECT window_id, kind, opens, closes, date AS first_day, date AS last_day,
        CASE WHEN kind = 0 THEN 'dose day' ELSE 'exposed' END::rule AS left_out
    FROM met WHERE loses_dose_day AND NOT is_one_run
    UNION ALL
    SELECT window_id, kind, opens, closes, first_day - is_one_run::INTEGER, last_day, 'exposed'::rule
    FROM met
    ANTI JOIN given_together t ON kind = 0 AND met.person = t.person AND met.exposure = t.exposure AND met.date = t.date
)
SELECT * REPLACE (greatest(first_day, opens) AS first_day, least(last_day, closes) AS last_day)
FROM runs WHERE greatest(first_day, opens) <= least(last_day, closes);

-- A window with exposed days is cut in pieces: the days before each run, the run itself, and those after the last.
CREATE TABLE pieces AS
WITH in_order AS MATERIALIZED (
    SELECT *, max(last_day) OVER (
        PARTITION BY window_id ORDER BY first_day, left_out ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ) + 1 AS resumes
    FROM exposed_days
),
cut AS (
    SELECT window_id, coalesce(resumes, opens) AS first_day, first_day - 1 AS last_day, NULL::rule AS left_out
    FROM in_order
    UNION ALL
    SELECT window_id, greatest(first_day, resumes), last_day, left_out
    FROM in_order WHERE kind >= 0 OR kind = $baseline
    UNION ALL
    SELECT window_id, max(last_day) + 1, any_value(closes), NULL FROM exposed_days GROUP BY window_id
)
FROM cut WHERE first_day <= last_day;

INSERT INTO placed_days
SELECT w.* REPLACE (p.first_day AS first_day, p.last_day AS last_day, p.left_out AS left_out)
FROM placed_days w JOIN pieces p ON w.rowid = window_id;

DELETE FROM placed_days WHERE rowid IN (SELECT window_id FROM exposed_days);

-- The days that the design compares.
CREATE VIEW window_days AS FROM placed_days WHERE kind >= 0 AND left_out IS NULL;
