-- The events that fall in a window. One event may be in a window of each exposure.

CREATE TABLE window_events AS
SELECT e.person, outcome, date, exposure, dose_date, kind, stratum, greatest(e.since, w.since) AS since, until
FROM counted_events e JOIN window_days w ON e.person = w.person AND date >= first_day AND date <= last_day
WHERE w.since < until;

INSERT INTO attrition
SELECT 'events', 'in no window', count(*)
FROM counted_events ANTI JOIN window_events USING (person, outcome, date, until)
WHERE until = $n_looks;
