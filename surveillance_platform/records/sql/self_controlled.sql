-- What the self-controlled designs assume of an outcome: that it is rare, and that it does not end observation.

INSERT INTO people_counts
SELECT coalesce(look_with_day, 0), count(*)
FROM (SELECT min(first_day) AS date FROM stretches GROUP BY person) LEFT JOIN calendar USING (date)
GROUP BY ALL;

INSERT INTO case_counts
SELECT outcome, greatest(since, look_with_day), until, sum(n)
FROM (SELECT outcome, date, since, until, count(*) AS n FROM counted_events GROUP BY ALL)
LEFT JOIN calendar USING (date)
GROUP BY ALL;

-- The events of spells that have ended, by whether they fall in the last 30 of their `days`. Those are the days
-- in the spell's last stratum and band of age, since the extract of events began. A look knows of an end once
-- it reaches the next day, as an extract cuts every open spell at its own end.
INSERT INTO last_days
SELECT outcome, greatest(since, look_with_day), until, last_day + 1 - greatest(first_day, $first_event),
    e.date > last_day - 30, count(*)
FROM counted_events e
JOIN stretches s ON e.person = s.person AND spell_end = last_day AND e.date >= first_day
LEFT JOIN calendar ON calendar.date = spell_end + 1
WHERE spell_end < $last_day
GROUP BY ALL;
