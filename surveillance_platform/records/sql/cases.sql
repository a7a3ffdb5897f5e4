-- The events of `$listed` outcomes that the design or its diagnostics use, up to the look `$look`. These rows are
-- people: they stay in memory, unless `surveil cases` writes them. History and a baseline have the exposure -1.
--
-- `look` is the first at which an event counts. One that never does is listed if it was refuted, or if it follows
-- a listed event, since it will count if that one is refuted.

WITH counted AS (
    SELECT person, outcome, date, min(since) AS counts_from
    FROM counted_events WHERE outcome IN $listed AND since <= $look GROUP BY ALL
)
SELECT person_id, exposure, e.outcome, e.date, dose_date, is_confirmed,
    CASE
        WHEN w.left_out IS NOT NULL OR kind < 0 AND kind NOT IN ($baseline, $dose_day) THEN 'other'
        WHEN kind = 0 THEN 'risk'
        ELSE 'comparison'
    END AS "window",
    CASE WHEN counts_from IS NOT NULL THEN greatest(counts_from, w.since, look_with_day) END::INTEGER AS look,
    counts_from IS NULL AND e.left_out IS NULL AS is_repeat
FROM (FROM all_events WHERE outcome IN $listed AND (left_out IS NULL OR left_out = 'refuted')) e
JOIN placed_days w ON e.person = w.person AND e.date >= first_day AND e.date <= last_day
JOIN people ON people.person = e.person
LEFT JOIN counted c ON c.person = e.person AND c.outcome = e.outcome AND c.date = e.date
LEFT JOIN reviews r ON id = loosened(person_id) AND r.outcome = e.outcome AND r.date = e.date
LEFT JOIN calendar ON calendar.date = e.date
WHERE greatest(e.since, w.since, look_with_day) <= $look AND is_monitored AND (exposure >= 0 OR w.left_out IS NULL)
QUALIFY bool_or(NOT is_repeat) OVER (PARTITION BY e.person, e.outcome ORDER BY e.date);
