-- Each dose once, and its place in the person's series.

-- Rows with the same person, exposure and date are one dose. A blank end date is one still to come.
CREATE TABLE dose_records AS
SELECT person, exposure, code, date, place, dose,
    CASE WHEN $needs_end_date THEN coalesce(end_date, DATE '2999-12-31') ELSE date END AS end_date,
    $needs_end_date AND end_date IS NULL AS is_unended,
    CASE
        WHEN person IS NULL THEN 'unknown person'
        WHEN left_out IN ('unknown person', 'never observed', 'no birth date') THEN left_out
        WHEN $needs_end_date AND end_date < date THEN 'ends before it starts'
    END::rule AS left_out
FROM dose_rows LEFT JOIN (SELECT person_id, person, left_out FROM people) USING (person_id);

-- A dose belongs to the spell that it falls in or, failing that, to the person's next.
CREATE TABLE all_doses AS
WITH distinct_doses AS (
    SELECT person, exposure, date, max(end_date) AS end_date, list(dose) FILTER (dose IS NOT NULL) AS numbers,
        min(place) AS place, count(*)::INTEGER - 1 AS repeats
    FROM dose_records WHERE left_out IS NULL
    GROUP BY person, exposure, date
),
in_spells AS (
    SELECT d.*, s.end_date AS spell_end, s.first_day AS counts_from,
        coalesce(s.start_date <= date, false) AS is_observed
    FROM distinct_doses d
    LEFT JOIN (
        SELECT *, lag(end_date, 1, DATE '-infinity') OVER (PARTITION BY person ORDER BY end_date) AS previous_end
        FROM spells
    ) s ON d.person = s.person AND d.date > previous_end AND d.date <= s.end_date
),
in_series AS (
    SELECT *, lag(date) OVER in_order AS previous_date, lead(date) OVER in_order AS next_date,
        max(end_date) OVER (in_order ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS previous_end_date
    FROM in_spells
    WINDOW in_order AS (PARTITION BY person, exposure ORDER BY date)
)
-- A short supply within a longer one does not end it.
SELECT * REPLACE (greatest(end_date, previous_end_date) AS end_date) FROM in_series;

-- The doses that share their day with a dose of another exposure.
CREATE TABLE given_together AS
SELECT person, exposure, date
FROM all_doses SEMI JOIN (SELECT person, date FROM all_doses GROUP BY ALL HAVING count(*) > 1) USING (person, date);

-- Of the rows of one dose, only those that also share a code are a fault.
INSERT INTO faults
WITH copies AS (
    SELECT max(place) AS place, count(*) - 1 AS n
    FROM dose_records SEMI JOIN (FROM all_doses WHERE repeats > 0) USING (person, exposure, date)
    WHERE left_out IS NULL GROUP BY person, exposure, date, code
)
SELECT fault, min(place), sum(n)
FROM (
    SELECT 'dose of an unknown person' AS fault, place, 1 AS n FROM dose_records WHERE left_out = 'unknown person'
    UNION ALL SELECT 'dose ends before it starts', place, 1 FROM dose_records WHERE end_date < date
    UNION ALL SELECT 'dose has no end', place, 1 FROM dose_records WHERE is_unended
    UNION ALL SELECT 'repeated dose', place, n FROM copies WHERE n > 0
    UNION ALL SELECT 'dose outside observation', place, 1 FROM all_doses WHERE NOT is_observed
    UNION ALL SELECT 'dose outside observation', place, 1 FROM dose_records WHERE left_out = 'never observed'
)
GROUP BY fault, source_of(place);

INSERT INTO attrition
SELECT 'doses', left_out, count(*) FROM dose_records WHERE left_out IS NOT NULL GROUP BY left_out
UNION ALL SELECT 'doses', 'repeated'::rule, sum(repeats) FROM all_doses;
