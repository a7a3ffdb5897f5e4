-- For the scan: every code's new events in each dose's two windows, and on each day since the dose.

-- As in `events.sql`, an event is known from the look `since`.
CREATE TABLE every_event AS
SELECT person, outcome, e.date,
    min(CASE
        WHEN recorded_date > $last_recorded THEN $n_looks
        WHEN recording.previous_cutoff >= e.date THEN recording.look
        ELSE 0
    END) AS since
FROM dated_events e JOIN scanned USING (code) JOIN people USING (person_id)
LEFT JOIN death_records USING (person_id)
LEFT JOIN calendar recording ON recording.date = recorded_date
WHERE e.date <= coalesce(death_date, e.date)
GROUP BY ALL;

-- One illness often has several codes and visits, which would pass for a cluster. So an event is new only `until`
-- a look knows of another of its family: in the washout before it, or on its day with a lower code.
CREATE TABLE new_events AS
WITH by_family AS (
    SELECT person, outcome, date, since, least(min(since) OVER earlier, min(since) OVER that_day, $n_looks) AS until
    FROM every_event JOIN families USING (outcome)
    WINDOW
        earlier AS (
            PARTITION BY person, family ORDER BY numbered(date) RANGE BETWEEN $scan_washout PRECEDING AND 1 PRECEDING
        ),
        that_day AS (
            PARTITION BY person, family, date ORDER BY outcome ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        )
)
SELECT person, outcome, date, since, min(until) AS until FROM by_family GROUP BY ALL;

-- A dose enters once both windows have run their course, if it has days in both.
CREATE TABLE used_events AS
WITH sizes AS (
    SELECT person, exposure, dose_date,
        sum(last_day + 1 - first_day) FILTER (kind = 0) / sum(last_day + 1 - first_day) AS risk_share
    FROM window_days GROUP BY ALL
)
SELECT e.person, outcome, date, w.exposure, greatest(e.since, w.since, elapsed) AS since, until,
    NULL::INTEGER AS day, kind = 0 AS is_at_risk, risk_share
FROM new_events e
JOIN window_days w ON e.person = w.person AND date >= first_day AND date <= last_day
JOIN sizes s ON s.person = w.person AND s.exposure = w.exposure AND s.dose_date = w.dose_date
WHERE risk_share < 1;

-- An event's day is counted from the latest dose of any exposure, once the whole range of days has passed.
INSERT INTO used_events
WITH runs AS (
    SELECT person, exposure, date AS dose_date, is_monitored, counts_from, spell_end,
        min(date) OVER (PARTITION BY person ORDER BY numbered(date) RANGE BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING)
            AS next_dose
    FROM doses WHERE $scan_to IS NOT NULL
)
SELECT e.person, outcome, e.date, exposure, greatest(since, look_with_day), until, e.date - dose_date, true, 0
FROM new_events e
JOIN runs r ON e.person = r.person AND e.date >= dose_date + $scan_from::INTEGER
    AND e.date <= least(dose_date + $scan_to::INTEGER, next_dose - 1, spell_end)
LEFT JOIN calendar ON calendar.date = dose_date + $scan_to::INTEGER
WHERE is_monitored AND counts_from <= dose_date + $scan_from::INTEGER AND dose_date + $scan_to::INTEGER <= $last_day;

INSERT INTO diagnoses
SELECT exposure, outcome, since, until, day, is_at_risk, risk_share, count(*)
FROM used_events WHERE since < until GROUP BY ALL;

INSERT INTO fates SELECT
    (SELECT count(*) FROM new_events),
    (SELECT count(*) FROM new_events WHERE until = $n_looks),
    (SELECT count(DISTINCT (person, outcome, date)) FROM used_events WHERE since < until AND until = $n_looks);
