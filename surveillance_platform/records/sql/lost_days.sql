-- The days that a dose's risk window, and the window after it, would have had if the spell had lasted, for the
-- doses with an event in either.

INSERT INTO lost_days
WITH cut_short AS (
    SELECT person, exposure, dose_date AS date, outcome, min(greatest(since, taken_in, elapsed)) AS since, until
    FROM placed_events
    WHERE kind IN (0, $after) AND is_monitored AND spell_end < $last_day
        AND (left_out IS NULL OR left_out = 'nothing to compare')
    GROUP BY ALL
)
SELECT exposure, kind, outcome, since, until, greatest(first_day, spell_end + 1), least(last_day, $last_day), count(*)
FROM cut_short JOIN dose_windows USING (person, exposure, date)
WHERE kind IN (0, $after) AND last_day > spell_end
GROUP BY ALL;
