-- For the self-controlled risk interval: the doses that enter, and their events.

INSERT INTO dose_events BY NAME
SELECT * EXCLUDE (person, date, cell, left_out), count(*) AS n FROM events_of_doses WHERE left_out IS NULL GROUP BY ALL;

INSERT INTO daily_doses
SELECT exposure, enters_on, count_if(left_out IS NULL), count_if(left_out IS NULL AND is_given_together)
FROM entered_doses WHERE left_out IS NULL OR left_out = 'nothing to compare' GROUP BY ALL;
