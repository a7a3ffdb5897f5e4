-- The days and the events of every kind of window, over all people and strata, with those that were left out.

-- People come on the first day of a window and go on the day after its last.
INSERT INTO window_changes
WITH alike AS (
    SELECT exposure, kind, left_out, since, elapsed, first_day, last_day, count(*) AS n
    FROM placed_days WHERE is_monitored AND kind <> $baseline GROUP BY ALL
)
SELECT exposure, kind, left_out, since, elapsed, CASE WHEN change = 1 THEN first_day ELSE last_day + 1 END,
    sum(n * change)
FROM alike, (VALUES (1), (-1)) AS changes(change)
GROUP BY ALL;

INSERT INTO window_counts
SELECT exposure, kind, left_out, outcome, greatest(since, taken_in), elapsed, until, count(*)
FROM placed_events WHERE is_monitored AND kind <> $baseline GROUP BY ALL;
