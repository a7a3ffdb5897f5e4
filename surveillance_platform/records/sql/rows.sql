-- A batch of the records in one form, whether they came as line lists or as the CDM.
--
-- Dates were staged as numbers, which `dates` explains. `exposure_codes` and `outcome_codes` say which monitored
-- ids a row's own id counts as: in the CDM, a concept counts as each monitored concept that it descends from.

CREATE VIEW deaths AS
SELECT person_id, min(day) AS death_date FROM staged_deaths JOIN dates ON number = death_date GROUP BY person_id;

-- Observation ends at death, whatever the spell says.
CREATE VIEW spell_rows AS
SELECT person_id, bucket, place, started.day AS start_date,
    least(ended.day, death_date, DATE '2999-12-31') AS end_date, born.day AS birth_date, stratum
FROM staged_spells s
LEFT JOIN deaths USING (person_id)
JOIN dates started ON started.number = s.start_date
LEFT JOIN dates ended ON ended.number = s.end_date
LEFT JOIN dates born ON born.number = s.birth_date;

CREATE VIEW person_rows AS  -- the CDM's table of persons; empty for line lists
SELECT person_id, bucket, place, born.day AS birth_date, stratum
FROM staged_persons p
LEFT JOIN dates born ON born.number = p.birth_date;

CREATE VIEW dose_rows AS
SELECT person_id, place, exposure, given.day AS date, ended.day AS end_date, dose
FROM staged_doses d
JOIN exposure_codes USING (code)
JOIN dates given ON given.number = d.date
LEFT JOIN dates ended ON ended.number = d.end_date;

CREATE VIEW event_rows AS
SELECT person_id, place, outcome, happened.day AS date, recorded.day AS recorded_date
FROM staged_events e
JOIN outcome_codes USING (code)
JOIN dates happened ON happened.number = e.date
LEFT JOIN dates recorded ON recorded.number = e.recorded_date;
