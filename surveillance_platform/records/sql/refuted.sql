-- An event that chart review has refuted never happened, so it starts no washout. These events hide the cohort's,
-- and `washouts.sql` is run on them again.

CREATE TABLE all_events AS
WITH refuted AS (
    SELECT person, outcome, date FROM people JOIN reviews ON loosened(person_id) = id WHERE NOT is_confirmed
)
SELECT e.* REPLACE (coalesce(left_out, CASE WHEN r.person IS NOT NULL THEN 'refuted'::rule END) AS left_out)
FROM all_events e LEFT JOIN refuted r USING (person, outcome, date);

INSERT INTO attrition
SELECT 'events', 'refuted'::rule, count(*) FROM all_events WHERE left_out = 'refuted'
UNION ALL
SELECT 'events', 'washout'::rule, -count(*)
FROM all_known_events WHERE is_after_run_in AND is_in_washout AND until = $n_looks;
