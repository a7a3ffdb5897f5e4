-- Each person's birth date and sex, for the subgroups. Where their rows disagree, it is unknown.

CREATE TABLE traits AS
WITH agreed AS (
    SELECT person_id, CASE WHEN min(day) = max(day) THEN min(day) END AS born,
        CASE WHEN min(sex) = max(sex) THEN min(sex) END AS sex
    FROM staged_traits LEFT JOIN dates ON number = birth_date GROUP BY person_id
)
SELECT person, coalesce(birth_date, born) AS birth_date, coalesce(sex, 0) AS sex
FROM people LEFT JOIN agreed USING (person_id);
