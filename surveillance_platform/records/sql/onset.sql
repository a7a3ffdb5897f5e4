-- The people and the events on each day since a monitored dose, up to `$cutoff` and as the look `$look` knows them.

CREATE TABLE known_events AS FROM known_events SEMI JOIN followed USING (outcome);

-- A dose's days end before the next dose of any exposure, and start once an earlier one's risk window has ended.
CREATE TABLE runs AS
WITH mixed AS MATERIALIZED (
    SELECT person FROM doses WHERE $n_exposures > 1 GROUP BY person HAVING min(exposure) < max(exposure)
),
others AS (
    SELECT d.person, d.exposure, d.date, min(o.date) FILTER (o.date > d.date) AS next_other,
        max(o.last_day) FILTER (o.date < d.date) AS exposed_to
    FROM (FROM doses SEMI JOIN mixed USING (person)) d
    JOIN (FROM dose_windows WHERE kind = 0) o ON d.person = o.person AND d.exposure <> o.exposure
    WHERE o.date <= d.date + $onset_to AND greatest(o.date, o.last_day) > d.date
    GROUP BY ALL
)
SELECT person, cell, date AS dose_date, greatest(date + $onset_from, exposed_to + 1, first_day) AS opens,
    least(date + $onset_to, next_date - 1, next_other - 1, spell_end, $cutoff, last_day) AS closes
FROM doses LEFT JOIN others USING (person, exposure, date) JOIN stretches USING (person)
WHERE is_monitored AND opens <= closes;

-- A row with an outcome takes out the days of its washout, in the designs that do so.
INSERT INTO onset_runs
SELECT cell, -1, numbered(dose_date), opens - dose_date, closes - dose_date, n
FROM (SELECT cell, dose_date, opens, closes, count(*) AS n FROM runs GROUP BY ALL)
UNION ALL
SELECT cell, outcome, numbered(dose_date), greatest(opens, date + 1) - dose_date,
    least(closes, washout_end) - dose_date, -count(*)
FROM runs r JOIN known_events e ON r.person = e.person AND date < closes AND opens <= washout_end
WHERE NOT $is_self_controlled AND date < washout_end AND since <= $look AND $look < until
GROUP BY ALL;

INSERT INTO onset_events
SELECT cell, outcome, date - dose_date, count(*)
FROM runs r JOIN known_events e ON r.person = e.person AND date >= opens AND date <= closes
WHERE is_after_run_in AND NOT is_in_washout AND since <= $look AND $look < until
GROUP BY ALL;
