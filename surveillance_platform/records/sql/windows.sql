-- The days of each dose's windows. No day is in two windows of one exposure:
--
--   * A window that starts on or after the day of its dose ends early at the end of the spell, and where the
--     next dose starts the first of its own such windows, `first_offset` days after it.
--   * A window that starts before its dose starts late, once the previous dose's windows have ended. A look
--     knows of it only if it knows of the dose.
--
-- `window_settings` has a row for each window. `kind` 0 is the risk window, and the design's others follow it.
-- Those under 0 serve the diagnostics, and may share days with the design's; `windows.py` names them.

CREATE MACRO day_of(date, end_date, from_end, days) AS CASE WHEN from_end THEN end_date ELSE date END + days;

-- A window would run to `last_day` if the spell lasted. `elapsed_on` is the last day of all of a dose's windows.
CREATE VIEW dose_windows AS
SELECT person, exposure, cell, date, place, is_monitored, kind, spell_end, first_days < 0 AS is_before_dose,
    coalesce(date <= previous_end_date + 1, false) AS is_refill,
    greatest(date + last_offset, end_date + end_offset) AS elapsed_on,
    CASE
        WHEN first_days >= 0 OR previous_date IS NULL THEN day_of(date, end_date, first_from_end, first_days)
        ELSE greatest(
            date + first_days,
            least(date + first_offset, greatest(previous_date + last_offset, previous_end_date + end_offset) + 1)
        )
    END AS first_day,
    CASE
        WHEN first_days < 0 THEN date + last_days
        ELSE least(day_of(date, end_date, last_from_end, last_days), next_date + first_offset - 1)
    END AS last_day
FROM doses, window_settings;

-- Of those days, the ones that count, with their stratum. They hold from the look `since`, and the dose's
-- windows have run their course by the look `elapsed`. `other_doses.sql` then says which are `left_out`.
CREATE TABLE placed_days AS
WITH windows AS (
    SELECT w.* REPLACE (CASE WHEN is_before_dose THEN last_day ELSE least(last_day, spell_end) END AS last_day),
        CASE WHEN is_before_dose THEN coalesce(given.look_with_day, 0) ELSE 0 END AS since,
        CASE WHEN elapsed_on > $last_day THEN $n_looks ELSE coalesce(ended.look_with_day, 0) END AS elapsed
    FROM dose_windows w
    LEFT JOIN calendar given ON given.date = w.date
    LEFT JOIN calendar ended ON ended.date = elapsed_on
    WHERE w.date <= $last_day AND (is_monitored OR $is_case_series AND kind > 0)
)
SELECT w.person, exposure, cell, date AS dose_date, place, is_monitored, kind, band, stratum, since::SMALLINT AS since,
    elapsed::SMALLINT AS elapsed, NULL::rule AS left_out,
    greatest(w.first_day, s.first_day) AS first_day, least(w.last_day, s.last_day) AS last_day
FROM windows w
JOIN stretches s ON w.person = s.person AND w.first_day <= s.last_day AND s.first_day <= w.last_day
WHERE w.first_day <= w.last_day;

-- Everyone's days in `history`, or in a case series' baseline, are a window of an exposure numbered -1.
INSERT INTO placed_days BY NAME
SELECT person, -1 AS exposure, true AS is_monitored, kind, band, stratum, 0 AS since, 0 AS elapsed,
    greatest(s.first_day, w.first_day) AS first_day, least(s.last_day, w.last_day) AS last_day
FROM stretches s, common_windows w
WHERE s.first_day <= w.last_day AND w.first_day <= s.last_day;

-- A dose is counted as given if it is monitored, and its risk window reaches the days that count.
CREATE VIEW judged_doses AS
SELECT person, exposure, cell, date, place, together.person IS NOT NULL AS is_given_together,
    greatest(date + last_offset, end_date + end_offset) AS elapsed_on,
    CASE
        WHEN NOT is_in_subgroup THEN 'subgroup'
        WHEN NOT is_monitored THEN 'not monitored'
        WHEN date > (SELECT max(cutoff) FROM looks) THEN 'after the last look'
        WHEN day_of(date, end_date, last_from_end, last_days) >= counts_from THEN NULL
        WHEN is_observed THEN 'run-in'
        ELSE 'outside observation'
    END::rule AS left_out
FROM doses LEFT JOIN given_together together USING (person, exposure, date), window_settings
WHERE kind = 0;
