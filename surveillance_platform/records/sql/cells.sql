-- A batch's windows and events again, with a `cell` in place of each exposure, and only the outcomes that are
-- followed up. These hide the analysis' own, so that the design's SQL gives its sums by cell.

CREATE TABLE cell_days AS
SELECT person, cell AS exposure, is_monitored, kind, stratum, left_out, 0 AS since,
    CASE WHEN elapsed > $look THEN $n_looks ELSE 0 END AS elapsed, first_day, last_day,
    kind = 0 OR $is_self_controlled AS is_totalled
FROM placed_days WHERE exposure >= 0 AND since <= $look AND is_monitored AND (kind >= 0 OR kind IN ($after, $dose_day));

-- The designs that match strata count their comparison in `at_risk.sql`, and need no other total of it.
CREATE VIEW placed_days AS FROM cell_days WHERE is_totalled;

-- History has no dose. Its cells are negative, and go by the age on each day, unless the strata already do.
CREATE TABLE history_days AS
SELECT person, (coalesce(age, 0) * $n_sexes + sex - $n_cells)::INTEGER AS exposure, kind, stratum, since,
    greatest(w.first_day, a.first_day) AS first_day, least(w.last_day, a.last_day) AS last_day
FROM (FROM window_days WHERE exposure < 0) w JOIN traits t USING (person)
LEFT JOIN (FROM subgroup_ages WHERE $n_bands = 1) a
    ON a.birth_date = t.birth_date AND a.first_day <= w.last_day AND w.first_day <= a.last_day;

CREATE VIEW window_days AS FROM cell_days WHERE kind >= 0 AND left_out IS NULL UNION ALL BY NAME FROM history_days;

CREATE TABLE placed_events AS
WITH own AS MATERIALIZED (FROM placed_events SEMI JOIN followed USING (outcome))
SELECT e.* REPLACE (h.exposure AS exposure)
FROM own e JOIN history_days h ON e.person = h.person AND date >= first_day AND date <= last_day
UNION ALL SELECT * REPLACE (cell AS exposure) FROM own WHERE exposure >= 0;

CREATE VIEW window_events AS FROM placed_events WHERE kind >= 0 AND left_out IS NULL;
