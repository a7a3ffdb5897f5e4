-- For the historical comparator: the strata that each dose's days fall in, as some may have no history.

INSERT INTO doses_by_strata
SELECT strata, min(place), count(*)
FROM (
    SELECT person, exposure, dose_date, place, list(stratum) AS strata
    FROM window_days WHERE exposure >= 0 GROUP BY ALL
)
GROUP BY strata, source_of(place);

-- By month, the people who enter and leave each outcome's washout. They are not at risk of it.
INSERT INTO washout_changes
WITH daily AS (
    SELECT outcome, CASE WHEN change = 1 THEN first_day ELSE last_day + 1 END AS date, since, until, sum(change) AS n
    FROM washout_days, (VALUES (1), (-1)) AS changes(change)
    WHERE first_day <= last_day
    GROUP BY ALL
)
SELECT outcome, date_trunc('month', date), greatest(since, look_with_day), until, sum(n)
FROM daily LEFT JOIN calendar USING (date) WHERE date <= $last_day GROUP BY ALL;
