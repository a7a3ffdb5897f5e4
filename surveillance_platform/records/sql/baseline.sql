-- Everyone's days and events, but for those from a dose to the end of its risk window. They show how each
-- outcome's rate moves over calendar time, from the day `$compared_from`, before which the design uses none.
-- Chart review covers only some of these days, so its verdicts are not used here.

-- Each dose keeps the days that no earlier dose of the person has.
CREATE TABLE after_doses AS
SELECT * FROM (
    SELECT person, last_day, greatest(date, max(last_day) OVER earlier + 1) AS first_day
    FROM (SELECT person, date, greatest(date, last_day) AS last_day FROM dose_windows WHERE kind = 0)
    WINDOW earlier AS (PARTITION BY person ORDER BY date ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
)
WHERE first_day <= last_day;

INSERT INTO baseline_changes
WITH runs AS (
    SELECT stratum, first_day, last_day, count(*) AS n FROM stretches GROUP BY ALL
    UNION ALL
    SELECT stratum, greatest(s.first_day, d.first_day), least(s.last_day, d.last_day), -count(*)
    FROM after_doses d
    JOIN stretches s ON s.person = d.person AND s.first_day <= d.last_day AND d.first_day <= s.last_day
    GROUP BY ALL
)
SELECT stratum, greatest(CASE WHEN change = 1 THEN first_day ELSE last_day + 1 END, $compared_from), sum(n * change)
FROM runs, (VALUES (1), (-1)) AS changes(change)
GROUP BY ALL;

INSERT INTO baseline_counts
SELECT outcome, stratum, date_trunc('month', date), greatest(since, look_with_day), until, count(*)
FROM events_as_recorded e
ANTI JOIN after_doses d ON e.person = d.person AND date >= d.first_day AND date <= d.last_day
JOIN stretches s ON e.person = s.person AND date >= s.first_day AND date <= s.last_day
LEFT JOIN calendar USING (date)
WHERE date >= $compared_from
GROUP BY ALL;
