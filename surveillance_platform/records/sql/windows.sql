-- The days of each dose's windows. No day is in two windows of one exposure:
--
--   * A window that starts on or after the day of its dose ends early at the end of the spell, and where the
--     next dose starts the first of its own such windows, `first_offset` days after it.
--   * A window that starts before its dose starts late, once the previous dose's windows have ended. A look
--     knows of it only if it knows of the dose.
--
-- `window_settings` has a row for each window. `kind` 0 is the risk window.

CREATE MACRO day_of(date, end_date, from_end, days) AS CASE WHEN from_end THEN end_date ELSE date END + days;

CREATE VIEW dose_windows AS
SELECT person, exposure, date, place, is_monitored, kind,
    CASE
        WHEN first_days >= 0 OR previous_date IS NULL THEN day_of(date, end_date, first_from_end, first_days)
        ELSE greatest(
            date + first_days,
            least(date + first_offset, greatest(previous_date + last_offset, previous_end_date + end_offset) + 1)
        )
    END AS first_day,
    CASE
        WHEN first_days < 0 THEN date + last_days
        ELSE least(day_of(date, end_date, last_from_end, last_days), spell_end, next_date + first_offset - 1)
    END AS last_day,
    CASE WHEN first_days < 0 THEN coalesce(look_with_day, 0) ELSE 0 END AS since
FROM doses LEFT JOIN calendar USING (date), window_settings;

-- Of those days, the ones that count, with their stratum. They hold from the look `since`.
CREATE TABLE window_days AS
SELECT w.person, exposure, date AS dose_date, place, is_monitored, kind, band, stratum, since::SMALLINT AS since,
    greatest(w.first_day, s.first_day) AS first_day, least(w.last_day, s.last_day) AS last_day
FROM dose_windows w
JOIN stretches s ON w.person = s.person AND w.first_day <= s.last_day AND s.first_day <= w.last_day
WHERE w.first_day <= w.last_day AND date <= $last_day AND (is_monitored OR $keeps_unmonitored);

-- A dose is counted as given if it is monitored, and its risk window reaches the days that count.
CREATE VIEW judged_doses AS
SELECT person, exposure, date, place,
    greatest(date + last_offset, end_date + end_offset) AS elapsed_on,
    CASE
        WHEN NOT is_monitored THEN 'not monitored'
        WHEN date > (SELECT max(cutoff) FROM looks) THEN 'after the last look'
        WHEN day_of(date, end_date, last_from_end, last_days) >= counts_from THEN NULL
        WHEN is_observed THEN 'run-in'
        ELSE 'outside observation'
    END::rule AS left_out
FROM doses, window_settings
WHERE kind = 0;
