-- Everyone's days in `history`, as the control window of an exposure numbered -1.

INSERT INTO doses_by_strata
SELECT strata, min(place), count(*)
FROM (SELECT person, exposure, dose_date, place, list(stratum) AS strata FROM window_days GROUP BY ALL)
GROUP BY strata, source_of(place);

INSERT INTO window_days BY NAME
SELECT person, -1 AS exposure, 1 AS kind, true AS is_monitored, band, stratum, 0 AS since,
    greatest(first_day, $history_start) AS first_day, least(last_day, $history_end) AS last_day
FROM stretches
WHERE first_day <= $history_end AND last_day >= $history_start;
