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

CREATE TABLE doses AS
SELECT * EXCLUDE (numbers, repeats),
    is_in_subgroup AND date >= $start
        AND ($chosen_doses IS NULL OR coalesce(list_has_any(numbers, $chosen_doses::INTEGER[]), false)) AS is_monitored
FROM member_doses;
