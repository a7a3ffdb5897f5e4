-- For the self-controlled risk interval: each dose's days and events in its two windows.
--
-- A dose enters once both windows have run their full length, and only if it has days in both.

CREATE TABLE entered_doses AS
WITH days AS (
    SELECT person, exposure, dose_date AS date,
        sum(last_day + 1 - first_day) FILTER (kind = 0)::INTEGER AS risk_size,
        min(first_day) FILTER (kind = 0) AS risk_from, max(last_day) FILTER (kind = 0) AS risk_to,
        sum(last_day + 1 - first_day) FILTER (kind = 1)::INTEGER AS control_size,
        min(first_day) FILTER (kind = 1) AS control_from, max(last_day) FILTER (kind = 1) AS control_to
    FROM window_days GROUP BY ALL
)
SELECT j.* EXCLUDE (elapsed_on, left_out), days.* EXCLUDE (person, exposure, date), elapsed_on AS enters_on,
    CASE
        WHEN j.left_out IS NOT NULL THEN j.left_out
        WHEN elapsed_on > $last_day THEN 'not elapsed'
        WHEN risk_size IS NULL OR control_size IS NULL THEN 'nothing to compare'
    END::rule AS left_out
FROM judged_doses j LEFT JOIN days USING (person, exposure, date);

CREATE TABLE events_of_doses AS
SELECT e.person, outcome, e.date, kind, since, until, d.* EXCLUDE (person, date, place, is_given_together)
FROM window_events e
JOIN entered_doses d ON e.person = d.person AND e.exposure = d.exposure AND dose_date = d.date;

INSERT INTO faults
SELECT 'dose with one window', min(place), count(*)
FROM entered_doses WHERE left_out = 'nothing to compare' GROUP BY source_of(place);

INSERT INTO attrition
WITH each_event AS (
    SELECT CASE
        WHEN bool_or(left_out IS NULL) THEN NULL
        WHEN bool_or(left_out = 'not elapsed') THEN 'not elapsed'
        ELSE 'nothing to compare'
    END::rule AS left_out
    FROM events_of_doses WHERE until = $n_looks GROUP BY person, outcome, date
)
SELECT 'doses', left_out, count(*) FROM entered_doses GROUP BY left_out
UNION ALL SELECT 'events', left_out, count(*) FROM each_event GROUP BY left_out;

-- So that the sums of `window_totals.sql` tell such doses from the rest.
CREATE TABLE lone_doses AS
SELECT person, exposure, date FROM entered_doses WHERE (risk_size IS NULL) <> (control_size IS NULL);

UPDATE placed_days w SET left_out = 'nothing to compare' FROM lone_doses d
WHERE w.person = d.person AND w.exposure = d.exposure AND dose_date = d.date AND kind >= 0 AND left_out IS NULL;

UPDATE placed_events w SET left_out = 'nothing to compare' FROM lone_doses d
WHERE w.person = d.person AND w.exposure = d.exposure AND dose_date = d.date AND kind >= 0 AND left_out IS NULL;
