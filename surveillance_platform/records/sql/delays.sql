-- How long events take to be recorded. A look uses those that it knows of from the `$horizon` days up to its end.
--
-- Events from before the first was recorded are a backlog, whose delays say nothing of today's.

CREATE TABLE delayed AS
SELECT outcome, e.date AS day, greatest(recorded_date - e.date, 0)::INTEGER AS delay,
    greatest(since, taken.look_with_day) AS since,
    CASE WHEN e.date + $horizon >= $last_recorded THEN $n_looks ELSE expired.look END AS until
FROM events e
LEFT JOIN calendar taken ON taken.date = e.date
LEFT JOIN calendar expired ON expired.date = e.date + $horizon + 1
WHERE recorded_date IS NOT NULL AND (left_out IS NULL OR left_out = 'run-in')
    AND e.date >= greatest($first_recorded, $first_look_end - $horizon);

-- Each is counted twice: once by its delay, and once by its day.
INSERT INTO delays
SELECT outcome, since, until, delay, NULL, count(*) FROM delayed GROUP BY ALL
UNION ALL
SELECT outcome, since, until, NULL, day, count(*) FROM delayed GROUP BY ALL;
