-- For the scan, windows run on past a death. Otherwise a fatal event in the risk window would leave its dose with
-- no control window, and so would never count.

CREATE VIEW died AS SELECT person, death_date FROM people JOIN death_records USING (person_id);

UPDATE stretches s SET last_day = $last_day FROM died d WHERE s.person = d.person AND last_day = death_date;

UPDATE doses SET spell_end = $last_day FROM died d WHERE doses.person = d.person AND spell_end = death_date;
