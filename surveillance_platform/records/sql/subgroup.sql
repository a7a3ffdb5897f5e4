-- The rows of an analysis that takes a subgroup, which `people` chooses by age and by the people's columns.
--
-- A dose is the subgroup's if the person is in it on that day. Its windows then run in full, so a person's days
-- count from `$days_before` they reach the youngest age until `$days_after` they leave the oldest.

CREATE TABLE member_rows AS
WITH aged AS (
    SELECT r.*,
        CASE WHEN $youngest IS NOT NULL THEN (birth_date + to_years($youngest))::DATE END AS comes_of_age,
        CASE WHEN $oldest IS NOT NULL THEN (birth_date + to_years($oldest + 1))::DATE - 1 END AS last_of_age
    FROM joined_rows r SEMI JOIN strata USING (stratum)
),
cut AS (
    SELECT person, birth_date, stratum, spell_start,
        greatest(dosed_from, comes_of_age, DATE '-infinity') AS dosed_from,
        least(CASE WHEN is_last THEN DATE 'infinity' ELSE aged.end_date END, last_of_age) AS dosed_to,
        greatest(start_date, comes_of_age - $days_before) AS start_date,
        least(end_date, last_of_age + $days_after) AS end_date
    FROM aged
)
FROM cut WHERE start_date <= end_date;

-- A member's other doses stay, as the days after them are no fair comparison.
CREATE VIEW member_doses AS
SELECT d.*, r.person IS NOT NULL AS is_in_subgroup
FROM (FROM all_doses SEMI JOIN member_rows USING (person)) d
LEFT JOIN member_rows r ON d.person = r.person AND date >= dosed_from AND date <= dosed_to;

CREATE VIEW events AS
FROM all_events e SEMI JOIN member_rows r ON e.person = r.person AND date >= start_date AND date <= end_date;

-- An event from before a person joined may still start a washout.
CREATE TABLE known_events AS FROM all_known_events SEMI JOIN member_rows USING (person);

CREATE TABLE counted_events AS
SELECT e.person, outcome, date, spell_end, since, until
FROM known_events e SEMI JOIN member_rows r ON e.person = r.person AND date >= start_date AND date <= end_date
WHERE is_after_run_in AND NOT is_in_washout;

CREATE VIEW washout_days AS
SELECT outcome, since, until, greatest(date + 1, start_date) AS first_day,
    least(washout_end, spell_end, end_date) AS last_day
FROM known_events JOIN member_rows USING (person);

INSERT INTO attrition
WITH counted AS (
    SELECT 'people' AS what, (SELECT count(*) FROM people WHERE left_out IS NULL) AS everyone, count(DISTINCT person) AS own
    FROM member_rows WHERE greatest(start_date, spell_start + $run_in_days, $first_day) <= least(end_date, $last_day)
    UNION ALL
    SELECT 'events', (SELECT count(*) FROM all_counted_events WHERE until = $n_looks), count(*)
    FROM counted_events WHERE until = $n_looks
    UNION ALL
    SELECT 'doses', (SELECT count(*) FROM all_doses), count(*) FROM all_doses SEMI JOIN member_rows USING (person)
)
SELECT what, 'subgroup'::rule, everyone - own FROM counted
UNION ALL SELECT what, NULL, own FROM counted WHERE what = 'people';
