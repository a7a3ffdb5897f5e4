-- Who is in the study, when each is observed, and in which stratum.

-- People are numbered by their ids, so that sums over them depend on neither the order of rows nor the batches.
CREATE TABLE people AS
WITH every_row AS (
    SELECT person_id, bucket, place, birth_date, NOT $is_cdm AS is_listed, NULL AS stratum,
        CASE WHEN start_date <= end_date THEN start_date END AS start_date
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
        WHEN min(start_date) IS NULL THEN 'never observed'
        WHEN $needs_age AND min(birth_date) IS NULL THEN 'no birth date'
    END::rule AS left_out
FROM every_row
GROUP BY bucket, person_id;

-- Each row of observation, beside how far the person's earlier rows reach.
CREATE TABLE ordered_rows AS
SELECT person, r.place, start_date, end_date, coalesce(r.stratum, people.stratum, 0) AS stratum,
    max(end_date) OVER earlier AS covered_to,
    arg_max(coalesce(r.stratum, people.stratum, 0), end_date) OVER earlier AS earlier_stratum
FROM spell_rows r JOIN people USING (person_id)
WHERE left_out IS NULL AND start_date <= end_date
WINDOW earlier AS (
    PARTITION BY person ORDER BY start_date, end_date, r.place ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
);

INSERT INTO faults
SELECT fault, min(place), count(*)
FROM (
    SELECT 'spell of an unknown person' AS fault, r.place
    FROM spell_rows r JOIN people USING (person_id) WHERE left_out = 'unknown person'
    UNION ALL SELECT 'spell ends before it starts', place FROM spell_rows WHERE end_date < start_date
    UNION ALL SELECT 'no birth date', last_place FROM people WHERE left_out = 'no birth date'
    UNION ALL SELECT 'person in conflict', last_place FROM people WHERE is_in_conflict
    UNION ALL SELECT 'born after observation starts', last_place FROM people WHERE is_born_late
    UNION ALL
    SELECT CASE WHEN stratum = earlier_stratum THEN 'spells overlap' ELSE 'strata overlap' END, place
    FROM ordered_rows WHERE start_date <= covered_to
)
GROUP BY fault, source_of(place);

-- Rows that overlap or follow on without a gap are one spell. Each keeps the days that no earlier row has.
CREATE TABLE joined_rows AS
SELECT person, stratum, greatest(start_date, covered_to + 1) AS start_date, end_date,
    max(CASE WHEN covered_to IS NULL OR start_date > covered_to + 1 THEN start_date END)
        OVER (PARTITION BY person ORDER BY end_date) AS spell_start
FROM ordered_rows
WHERE covered_to IS NULL OR end_date > covered_to;

-- A spell's days count from `first_day`, after the run-in.
CREATE TABLE spells AS
SELECT person, spell_start AS start_date, spell_start + $run_in_days AS first_day, max(end_date) AS end_date
FROM joined_rows
GROUP BY person, spell_start;

-- The days that count, up to the last look, cut wherever a person's stratum or band of age changes. A band
-- starts on a birthday; for one born on 29 February, that is the 28th in other years.
CREATE TABLE stretches AS
SELECT * FROM (
    SELECT person, band, (joined_rows.stratum * $n_bands + band)::INTEGER AS stratum,
        greatest(start_date, spell_start + $run_in_days, (birth_date + to_years(from_years))::DATE + from_days)
            AS first_day,
        least(end_date, $last_day, (birth_date + to_years(to_years))::DATE + to_days - 1) AS last_day
    FROM joined_rows JOIN people USING (person), age_bands
)
WHERE first_day <= last_day;

UPDATE people SET left_out = CASE WHEN has_run_in THEN 'after the last look' ELSE 'run-in' END
FROM (SELECT person, bool_or(first_day <= end_date) AS has_run_in FROM spells GROUP BY person) observed
WHERE people.person = observed.person AND people.person NOT IN (SELECT person FROM stretches);

INSERT INTO attrition SELECT 'people', left_out, count(*) FROM people GROUP BY left_out;
