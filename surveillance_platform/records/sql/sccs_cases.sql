-- For the case series: each person's intervals, which `designs/case_series.py` collects. Days are numbered from
-- 1 January 1970.

CREATE MACRO numbered(day) AS (day - DATE '1970-01-01')::INTEGER;

CREATE VIEW case_stretches AS
SELECT person, band, numbered(first_day) AS first_day, numbered(last_day) AS last_day FROM stretches;

-- The windows of a dose that is not monitored are neither at risk nor a fair comparison. As kind -1, their
-- days and events are passed over.
CREATE VIEW case_windows AS
SELECT exposure, person, band, numbered(first_day) AS first_day, numbered(last_day) AS last_day,
    CASE WHEN is_monitored THEN kind ELSE -1 END AS kind, since
FROM window_days;

CREATE VIEW case_events AS SELECT outcome, person, numbered(date) AS day, since, until FROM counted_events;

INSERT INTO risk_windows
SELECT exposure, first_day, last_day, count(*) FROM window_days WHERE kind = 0 AND is_monitored GROUP BY ALL;

INSERT INTO attrition SELECT 'events', NULL, count(*) FROM counted_events WHERE until = $n_looks;
