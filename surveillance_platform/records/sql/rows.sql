-- A batch of the records in one form, whether they came as line lists or as the CDM.
--
-- Dates were staged as numbers, which `dates` explains; a placeholder has no day. `exposure_codes` and
-- `outcome_codes` say which monitored ids a row's own id counts as: its own, and any that it descends from.

-- Of several dates of death the first counts, and one with a day wins over a month alone.
CREATE TABLE death_records AS
SELECT person_id, coalesce(min(day) FILTER (NOT is_doubtful), min(day)) AS death_date, max(place) AS place,
    bool_and(is_doubtful) AS is_month,
    count(DISTINCT day) FILTER (NOT is_doubtful) > 1 OR count(DISTINCT last_day(day)) > 1 AS is_in_conflict
FROM staged_deaths JOIN dates ON number = death_date
WHERE day IS NOT NULL
GROUP BY person_id;

-- A month stands for its 15th, unless the person has a later dose or event in it.
UPDATE death_records SET death_date = last_seen
FROM (
    SELECT person_id, max(day) AS last_seen
    FROM (SELECT person_id, date FROM staged_doses UNION ALL SELECT person_id, date FROM staged_events)
    JOIN (FROM death_records WHERE is_month) USING (person_id)
    JOIN dates ON number = date
    WHERE day BETWEEN death_date AND last_day(death_date)
    GROUP BY person_id
) seen
WHERE death_records.person_id = seen.person_id;

-- Observation ends at death, whatever the spell says. A start that was a placeholder is an assumed one.
CREATE VIEW spell_rows AS
SELECT person_id, bucket, s.place,
    CASE WHEN started.is_doubtful THEN least(started.day, ended.day, death_date) ELSE started.day END AS start_date,
    least(ended.day, death_date, DATE '2999-12-31') AS end_date, born.day AS birth_date, stratum,
    started.is_doubtful AS is_start_assumed, death_date
FROM staged_spells s
LEFT JOIN death_records USING (person_id)
JOIN dates started ON started.number = s.start_date
LEFT JOIN dates ended ON ended.number = s.end_date
LEFT JOIN dates born ON born.number = s.birth_date;

CREATE VIEW person_rows AS  -- the CDM's table of persons, or a line list's demographics
SELECT person_id, bucket, place, born.day AS birth_date, stratum
FROM staged_persons p
LEFT JOIN dates born ON born.number = p.birth_date;

CREATE VIEW all_dose_rows AS
SELECT person_id, place, exposure, code, given.day AS date, ended.day AS end_date, dose
FROM staged_doses d
JOIN exposure_codes USING (code)
JOIN dates given ON given.number = d.date
LEFT JOIN dates ended ON ended.number = d.end_date;

-- A stray date of recording that is a year or more after the event is mistyped, and must not hide the event.
CREATE VIEW dated_events AS
SELECT person_id, place, code, happened.day AS date,
    CASE WHEN NOT recorded.is_doubtful OR recorded.day - happened.day < 365 THEN recorded.day END AS recorded_date
FROM staged_events e
JOIN dates happened ON happened.number = e.date
LEFT JOIN dates recorded ON recorded.number = e.recorded_date;

CREATE VIEW all_event_rows AS FROM dated_events JOIN outcome_codes USING (code);

-- The rows that cannot have happened: they have no day, or one after the person's death. `people.sql` counts them.
CREATE VIEW impossible_rows AS
WITH every_row AS NOT MATERIALIZED (
    SELECT 'dose' AS what, person_id, place, date FROM all_dose_rows
    UNION ALL SELECT 'event', person_id, place, date FROM all_event_rows
)
SELECT what, place, 'no date' AS why FROM every_row WHERE date IS NULL
UNION ALL
SELECT what, r.place, 'after death' FROM every_row r JOIN death_records USING (person_id) WHERE date > death_date;

CREATE VIEW dose_rows AS
SELECT r.* FROM all_dose_rows r LEFT JOIN death_records USING (person_id) WHERE date <= coalesce(death_date, date);

CREATE VIEW event_rows AS
SELECT r.* FROM all_event_rows r LEFT JOIN death_records USING (person_id) WHERE date <= coalesce(death_date, date);
