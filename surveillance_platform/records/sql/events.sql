-- Each event once, and the looks at which it counts.

-- An event is late if a look takes in its day before it is recorded. It is then known from the look `since`.
CREATE TABLE event_records AS
SELECT person, outcome, code, e.date, recorded_date, place,
    coalesce(recorded_date < e.date, false) AS is_recorded_early,
    CASE
        WHEN recorded_date > $last_recorded THEN $n_looks
        WHEN recording.previous_cutoff >= e.date THEN recording.look
        ELSE 0
    END::SMALLINT AS since,
    CASE
        WHEN person IS NULL THEN 'unknown person'
        WHEN left_out IN ('unknown person', 'never observed', 'no birth date') THEN left_out
    END::rule AS left_out
FROM event_rows e
LEFT JOIN (SELECT person_id, person, left_out FROM people) USING (person_id)
LEFT JOIN calendar recording ON recording.date = recorded_date;

-- Most people have one row of an outcome at most. Only the others' need be compared with each other.
CREATE TABLE recurring AS
SELECT person, outcome FROM event_records WHERE left_out IS NULL GROUP BY ALL HAVING count(*) > 1;

-- Rows with the same person, outcome and date are one event. Only `copies`, which also share a code, are a fault.
CREATE TABLE all_events AS
WITH distinct_events AS (
    SELECT person, outcome, date, since, place, 0 AS repeats, 0 AS copies, recorded_date, true AS is_alone
    FROM event_records ANTI JOIN recurring USING (person, outcome) WHERE left_out IS NULL
    UNION ALL
    SELECT person, outcome, date, min(since), max(place), count(*)::INTEGER - 1, count(*) - count(DISTINCT code),
        CASE WHEN count(recorded_date) = count(*) THEN min(recorded_date) END, false
    FROM event_records SEMI JOIN recurring USING (person, outcome)
    GROUP BY person, outcome, date
)
SELECT e.*, s.end_date AS spell_end,
    CASE
        WHEN s.person IS NULL THEN 'outside observation'
        WHEN date > $last_day OR since = $n_looks THEN 'after the last look'
        WHEN date < s.first_day THEN 'run-in'
    END::rule AS left_out
FROM distinct_events e LEFT JOIN spells s ON e.person = s.person AND date >= start_date AND date <= end_date;

INSERT INTO faults
SELECT fault, min(place), sum(n)
FROM (
    SELECT 'event of an unknown person' AS fault, place, 1 AS n
    FROM event_records WHERE left_out = 'unknown person'
    UNION ALL SELECT 'recorded before it happened', place, 1 FROM event_records WHERE is_recorded_early
    UNION ALL SELECT 'repeated event', place, copies FROM all_events WHERE copies > 0
    UNION ALL SELECT 'event outside observation', place, 1 FROM all_events WHERE left_out = 'outside observation'
    UNION ALL SELECT 'event outside observation', place, 1 FROM event_records WHERE left_out = 'never observed'
)
GROUP BY fault, source_of(place);

INSERT INTO attrition
SELECT 'events', left_out, count(*) FROM event_records WHERE left_out IS NOT NULL GROUP BY left_out
UNION ALL SELECT 'events', left_out, count(*) FROM all_events WHERE left_out IS NOT NULL GROUP BY left_out
UNION ALL SELECT 'events', 'repeated'::rule, sum(repeats) FROM all_events;
