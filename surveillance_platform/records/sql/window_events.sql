-- The events that fall in a window. One event may be in a window of each exposure.

-- `taken_in` is the first look whose days reach the event.
CREATE TABLE placed_events AS
SELECT e.person, outcome, e.date, spell_end, exposure, cell, dose_date, is_monitored, kind, stratum, left_out, elapsed,
    greatest(e.since, w.since) AS since, until, coalesce(look_with_day, 0)::SMALLINT AS taken_in
FROM counted_events e
JOIN placed_days w ON e.person = w.person AND e.date >= first_day AND e.date <= last_day
LEFT JOIN calendar ON calendar.date = e.date
WHERE w.since < until AND e.date >= (SELECT min(first_day) FROM placed_days);

CREATE VIEW window_events AS FROM placed_events WHERE kind >= 0 AND left_out IS NULL;
