-- The case series for each level of the subgroups, as if only its doses were monitored.

CREATE TABLE case_events AS SELECT e.* REPLACE (own AS outcome) FROM case_events e JOIN followed USING (outcome);

CREATE TABLE case_stretches AS FROM case_stretches SEMI JOIN case_events USING (person);

CREATE TABLE case_windows AS
SELECT exposure * $n_levels + level AS exposure, person, band, numbered(first_day) AS first_day,
    numbered(last_day) AS last_day, CASE WHEN is_monitored AND holds THEN kind ELSE -1 END AS kind, since
FROM (FROM placed_days SEMI JOIN case_events USING (person)) w
JOIN levels ON levels.cell = w.cell % $n_cells
WHERE left_out IS NULL AND (kind > 0 OR holds AND kind IN (0, $dose_day));
