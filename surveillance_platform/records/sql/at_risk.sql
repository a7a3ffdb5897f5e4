-- How many people are at risk of each outcome on each day, in each window and stratum, and their events.

-- People come on the first day of a window and go on the day after its last, so the number on any day is the
-- sum of the changes up to it.
INSERT INTO in_window
SELECT exposure, kind, stratum, since, CASE WHEN change = 1 THEN first_day ELSE last_day + 1 END, sum(change)
FROM window_days, (VALUES (1), (-1)) AS changes(change)
GROUP BY ALL;

-- The same for those of them who are in the washout of an outcome, and so are not at risk of it.
INSERT INTO in_washout
WITH overlap AS (
    SELECT exposure, kind, outcome, stratum, greatest(w.since, e.since) AS since, until,
        greatest(first_day, e.date + 1) AS first_day, least(last_day, washout_end) AS last_day
    FROM window_days w
    JOIN known_events e ON w.person = e.person AND e.date < last_day AND first_day <= washout_end
    WHERE e.date < washout_end
)
SELECT exposure, kind, outcome, stratum,
    -- If no earlier look reaches these days, they may as well hold from the first, and more rows add up.
    CASE WHEN list_extract($cutoffs, overlap.since) >= first_day THEN overlap.since ELSE 0 END, until,
    CASE WHEN change = 1 THEN first_day ELSE last_day + 1 END, sum(change)
FROM overlap, (VALUES (1), (-1)) AS changes(change)
GROUP BY ALL;

INSERT INTO daily_events
SELECT exposure, kind, outcome, stratum, date, since, until, count(*) FROM window_events GROUP BY ALL;

-- For the attrition: each event of the last look once, with the exposures whose windows it is in.
INSERT INTO last_events
SELECT outcome, stratum, date, exposures, count(*)
FROM (
    SELECT person, outcome, stratum, date, list(exposure) AS exposures
    FROM window_events WHERE until = $n_looks GROUP BY ALL
)
GROUP BY ALL;
