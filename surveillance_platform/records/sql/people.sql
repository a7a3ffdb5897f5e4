-- Who is in the study, when each is observed, and in which stratum.

-- People are numbered by their ids, so that sums over them depend on neither the order of rows nor the batches.
CREATE TABLE people AS
WITH every_row AS (
    SELECT person_id, bucket, place, birth_date, NOT $needs_person_row AS is_listed, NULL AS stratum,
        start_date <= end_date AS is_observed,
        CASE WHEN start_date <= end_date AND NOT is_start_assumed THEN start_date END AS start_date
    FROM spell_rows
    UNION ALL BY NAME
    SELECT person_id, bucket, place, birth_date, true AS is_listed, stratum FROM person_rows
)
SELECT
    person_id,
    ($first_person + row_number() OVER (ORDER BY bucket, person_id) - 1)::INTEGER AS person,
    min(place) AS place,
    max(place) FILTER (is_listed) AS last_place,
    min(birth_date) AS birth_date,
    min(stratum) AS stratum,
    min(birth_date) < max(birth_date) OR min(stratum) < max(stratum) AS is_in_conflict,
    min(birth_date) > min(start_date) + 366 AS is_born_late,
    CASE
        WHEN NOT bool_or(is_listed) THEN 'unknown person'
        WHEN bool_or(is_observed) IS NOT TRUE THEN 'never observed'
        WHEN $needs_age AND min(birth_date) IS NULL THEN 'no birth date'
    END::rule AS left_out
FROM every_row
GROUP BY bucket, person_id;

-- Each row of observation, beside how far the person's earlier rows reach. A stratum is that of the row
-- together with that of the person, either of which may have none. No assumed start is before birth.
CREATE TABLE ordered_rows AS
WITH observed AS (
    SELECT person, r.place, end_date, people.birth_date,
        CASE WHEN is_start_assumed THEN least(greatest(start_date, people.birth_date), end_date) ELSE start_date END
            AS start_date,
        (coalesce(r.stratum, 0) * ($n_person_strata + 1) + coalesce(people.stratum + 1, 0))::INTEGER AS stratum
    FROM spell_rows r JOIN people USING (person_id)
    WHERE left_out IS NULL AND start_date <= end_date
)
SELECT *,
    max(end_date) OVER earlier AS covered_to,
    arg_max(stratum, end_date) OVER earlier AS earlier_stratum,
    -- A row that starts on the day that the earlier ones end takes that day from them.
    start_date = covered_to AND (end_date > start_date OR start_date > max(start_date) OVER earlier) AS takes_over
FROM observed
WINDOW earlier AS (
    PARTITION BY person ORDER BY start_date, end_date, place ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
);

-- An id without its case or leading zeros. Ids that are alike in that way are in one batch.
CREATE MACRO loosened(id) AS ltrim(lower(id), '0');

INSERT INTO faults
SELECT fault, min(place), count(*)
FROM (
    SELECT 'spell of an unknown person' AS fault, r.place
    FROM spell_rows r JOIN people USING (person_id) WHERE left_out = 'unknown person'
    UNION ALL
    SELECT CASE WHEN death_date < start_date THEN 'spell after death' ELSE 'spell ends before it starts' END, place
    FROM spell_rows WHERE end_date < start_date
    UNION ALL SELECT 'no birth date', last_place FROM people WHERE left_out = 'no birth date'
    UNION ALL SELECT 'no stratum', place FROM people WHERE $n_person_strata > 0 AND stratum IS NULL AND left_out IS NULL
    UNION ALL SELECT 'person in conflict', last_place FROM people WHERE is_in_conflict
    UNION ALL SELECT 'born after observation starts', last_place FROM people WHERE is_born_late
    UNION ALL
    SELECT 'death with no date', place
    FROM (FROM staged_deaths WHERE death_date IS NULL) ANTI JOIN death_records USING (person_id)
    UNION ALL SELECT 'two deaths', place FROM death_records WHERE is_in_conflict
    UNION ALL SELECT 'death of an unknown person', place FROM death_records ANTI JOIN staged_spells USING (person_id)
    UNION ALL
    SELECT CASE WHEN stratum = earlier_stratum THEN 'spells overlap' ELSE 'strata overlap' END, place
    FROM ordered_rows WHERE start_date <= covered_to AND NOT takes_over
    UNION ALL
    SELECT 'short gap', place FROM ordered_rows
    WHERE $gap_days = 0 AND $run_in_days > 0 AND start_date - covered_to - 1 BETWEEN 1 AND 45
        AND start_date <= $last_day
    UNION ALL
    SELECT 'id looks damaged', place
    FROM (
        SELECT person_id, place FROM staged_doses UNION ALL SELECT person_id, place FROM staged_events
        UNION ALL SELECT person_id, place FROM staged_deaths UNION ALL SELECT person_id, place FROM staged_persons
    )
    ANTI JOIN staged_spells USING (person_id)
    WHERE $checks_ids AND loosened(person_id) IN (SELECT loosened(person_id) FROM staged_spells)
)
GROUP BY fault, source_of(place);

CREATE TABLE impossible AS
SELECT what, why, min(place) AS place, count(*) AS n FROM impossible_rows GROUP BY what, why, source_of(place);
INSERT INTO faults SELECT what || ' after death', place, n FROM impossible WHERE why = 'after death';
INSERT INTO attrition SELECT what || 's', 'outside observation', n FROM impossible;

-- Rows that overlap, or follow on within `gap_days`, are one spell. Each keeps the days that no earlier row has,
-- and runs up to the next row of its spell: so a gap's days are in the stratum of the row before it. A
-- dose belongs to the row that it falls in; failing that, to the next, from its `dosed_from`; or else to the last.
CREATE TABLE joined_rows AS
WITH own_days AS (
    SELECT person, birth_date, stratum, place, end_date,
        CASE WHEN takes_over THEN start_date ELSE greatest(start_date, covered_to + 1) END AS first_day,
        coalesce(start_date > covered_to + 1 + $gap_days, true) AS starts_spell
    FROM ordered_rows
    WHERE covered_to IS NULL OR end_date > covered_to OR takes_over
)
SELECT person, birth_date, stratum, first_day AS start_date,
    CASE WHEN NOT lead(starts_spell) OVER in_order THEN lead(first_day) OVER in_order - 1 ELSE end_date END AS end_date,
    max(CASE WHEN starts_spell THEN first_day END) OVER in_order AS spell_start,
    CASE WHEN starts_spell THEN lag(own_days.end_date) OVER in_order + 1 ELSE first_day END AS dosed_from,
    lead(starts_spell) OVER in_order IS NULL AS is_last
FROM own_days
WINDOW in_order AS (PARTITION BY person ORDER BY own_days.end_date, first_day, place);

-- A spell's days count from `first_day`: after the run-in, and once the extract of events has begun.
CREATE TABLE spells AS
SELECT person, spell_start AS start_date, greatest(spell_start + $run_in_days, $first_day) AS first_day,
    max(end_date) AS end_date
FROM joined_rows
GROUP BY person, spell_start;

UPDATE people SET left_out = CASE WHEN has_run_in THEN 'after the last look' ELSE 'run-in' END
FROM (
    SELECT person, bool_or(first_day <= end_date) AS has_run_in FROM spells GROUP BY person
    HAVING NOT bool_or(first_day <= least(end_date, $last_day))
) uncounted
WHERE people.person = uncounted.person;

INSERT INTO attrition SELECT 'people', left_out, count(*) FROM people WHERE left_out IS NOT NULL GROUP BY left_out;
