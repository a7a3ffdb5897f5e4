-- Everyone's unexposed days and their events, which show how each outcome's rate moves over calendar time.

INSERT INTO baseline_changes
SELECT stratum, first_day, count(*) FROM placed_days WHERE kind = $baseline AND left_out IS NULL GROUP BY ALL
UNION ALL
SELECT stratum, last_day + 1, -count(*) FROM placed_days WHERE kind = $baseline AND left_out IS NULL GROUP BY ALL;

INSERT INTO baseline_counts
SELECT outcome, stratum, date_trunc('month', date), greatest(since, taken_in), until, count(*)
FROM placed_events WHERE kind = $baseline AND left_out IS NULL GROUP BY ALL;
