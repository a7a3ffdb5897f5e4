-- For the case series: each person's intervals, which `designs/case_series.py` collects. Days are numbered from
-- 1 January 1970.

CREATE TABLE case_stretches AS
SELECT person, band, numbered(first_day) AS first_day, numbered(last_day) AS last_day
FROM placed_days WHERE kind = $baseline AND left_out IS NULL;

-- The windows of a dose that is not monitored are no fair comparison. As kind -1, their days and events are
-- passed over.
CREATE TABLE case_windows AS
SELECT exposure, person, band, numbered(first_day) AS first_day, numbered(last_day) AS last_day,
    CASE WHEN is_monitored THEN kind ELSE -1 END AS kind, since
FROM placed_days WHERE left_out IS NULL AND (kind >= 0 OR kind = $dose_day);

CREATE VIEW case_events AS SELECT outcome, person, numbered(date) AS day, since, until FROM counted_events;

-- For each exposure, all the days of those who have days at risk, from the look that reaches the first of those.
INSERT INTO window_changes
WITH exposed AS (
    SELECT person, exposure, min(first_day) AS date FROM window_days WHERE kind = 0 GROUP BY ALL
),
alike AS (
    SELECT exposure, left_out, coalesce(look_with_day, 0) AS since, first_day, last_day, count(*) AS n
    FROM exposed LEFT JOIN calendar USING (date)
    JOIN (SELECT person, left_out, first_day, last_day FROM placed_days WHERE kind = $baseline) USING (person)
    GROUP BY ALL
)
SELECT exposure, $own_baseline, left_out, since, 0, CASE WHEN change = 1 THEN first_day ELSE last_day + 1 END,
    sum(n * change)
FROM alike, (VALUES (1), (-1)) AS changes(change)
GROUP BY ALL;

-- An event is used if it is on an unexposed day, or on a day of its own dose that is not left out.
INSERT INTO attrition
WITH last AS NOT MATERIALIZED (FROM placed_events WHERE until = $n_looks),
unused AS (
    FROM (FROM last WHERE kind = $baseline AND left_out IS NOT NULL)
    ANTI JOIN (FROM last WHERE is_monitored AND left_out IS NULL AND (kind >= 0 OR kind = $dose_day))
        USING (person, outcome, date)
)
SELECT 'events', left_out, count(*) FROM unused GROUP BY left_out
UNION ALL
SELECT 'events', NULL, count(*) - (SELECT count(*) FROM unused) FROM last WHERE kind = $baseline;
