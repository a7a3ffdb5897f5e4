-- The sums by cell become sums by level of the subgroups. Each level of an exposure stands as an exposure of its own.
--
-- In the designs that match strata, a level's risk window is held against the comparison of the cells that share
-- its `match`: those of its own sex or age, unless the strata hold that already. A comparison is of any dose.

CREATE TABLE level_of AS
SELECT DISTINCT (exposure * $n_cells + cell)::INTEGER AS cell, kind, match,
    CASE WHEN exposure < 0 THEN -1 ELSE exposure * $n_levels + level END::INTEGER AS level
FROM levels, range(-1, $n_exposures) exposures(exposure), (VALUES (0), (1)) kinds(kind)
WHERE CASE WHEN kind = 0 THEN holds AND exposure >= 0 ELSE is_matched END;

CREATE MACRO by_level(name) AS TABLE
SELECT t.* REPLACE (level AS exposure) FROM query_table(name) t JOIN level_of l ON exposure = cell AND l.kind = 0;

CREATE MACRO by_level_and_stratum(name, n_levels) AS TABLE
SELECT * EXCLUDE n, sum(n)::INTEGER AS n
FROM (
    SELECT t.* REPLACE (level AS exposure, stratum::BIGINT * n_levels + match AS stratum)
    FROM query_table(name) t JOIN level_of l ON exposure = cell AND l.kind = t.kind
)
GROUP BY ALL;

CREATE OR REPLACE TABLE daily_doses AS FROM by_level('daily_doses');
CREATE OR REPLACE TABLE window_changes AS FROM by_level('window_changes');
CREATE OR REPLACE TABLE window_counts AS FROM by_level('window_counts');
CREATE OR REPLACE TABLE lost_days AS FROM by_level('lost_days');
CREATE OR REPLACE TABLE dose_events AS FROM by_level('dose_events');
CREATE OR REPLACE TABLE in_window AS FROM by_level_and_stratum('in_window', $n_levels);
CREATE OR REPLACE TABLE in_washout AS FROM by_level_and_stratum('in_washout', $n_levels);
CREATE OR REPLACE TABLE daily_events AS FROM by_level_and_stratum('daily_events', $n_levels);
CREATE OR REPLACE TABLE outcomes AS SELECT own AS outcome FROM followed;
DELETE FROM last_events;
