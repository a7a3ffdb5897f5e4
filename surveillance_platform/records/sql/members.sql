-- An analysis' days and doses, among the people whom it takes.

-- The days that count, up to the last look, cut wherever a person's stratum or band of age changes. A band
-- starts on a birthday; for one born on 29 February, that is the 28th in other years. The records' strata are by
-- every column that any analysis reads, and `strata` gives this analysis' `own` for each.
CREATE TABLE stretches AS
SELECT * FROM (
    SELECT person, band, (own * $n_bands + band)::INTEGER AS stratum,
        greatest(
            start_date, spell_start + $run_in_days, $first_day, (birth_date + to_years(from_years))::DATE + from_days
        ) AS first_day,
        least(end_date, $last_day, (birth_date + to_years(to_years))::DATE + to_days - 1) AS last_day
    FROM member_rows JOIN strata USING (stratum), age_bands
)
WHERE first_day <= last_day;

-- The subgroups have bands of age of their own, numbered from 1.
CREATE TABLE subgroup_ages AS
SELECT birth_date, band + 1 AS age,
    greatest(birth_date, (birth_date + to_years(from_years))::DATE + from_days) AS first_day,
    coalesce((birth_date + to_years(to_years))::DATE + to_days - 1, DATE '2999-12-31') AS last_day
FROM (SELECT DISTINCT birth_date FROM traits WHERE birth_date IS NOT NULL), subgroup_bands;

-- A dose's `cell` stands for its exposure and its levels of dose, age and sex. The level 0 is unknown.
CREATE TABLE doses AS
SELECT d.* EXCLUDE (numbers, repeats),
    (((exposure * $n_doses + CASE WHEN list_min(numbers) = list_max(numbers) THEN numbers[1] + 1 ELSE 0 END)
        * $n_ages + coalesce(age, 0)) * $n_sexes + sex)::INTEGER AS cell,
    is_in_subgroup AND date >= $start
        AND ($chosen_doses IS NULL OR coalesce(list_has_any(numbers, $chosen_doses::INTEGER[]), false)) AS is_monitored
FROM member_doses d JOIN traits t USING (person)
LEFT JOIN subgroup_ages a ON a.birth_date = t.birth_date AND date >= a.first_day AND date <= a.last_day;
