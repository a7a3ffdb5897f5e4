-- What the historical and the concurrent comparator share, once every batch is in.

CREATE OR REPLACE TABLE in_washout AS SELECT * EXCLUDE n, sum(n)::INTEGER AS n FROM in_washout GROUP BY ALL;

CREATE OR REPLACE TABLE daily_events AS SELECT * EXCLUDE n, sum(n)::INTEGER AS n FROM daily_events GROUP BY ALL;

-- The days in each window up to the look's cutoff, less those in a washout.
CREATE MACRO days_at_risk(look, cutoff) AS TABLE
WITH everyone AS (
    SELECT exposure, kind, stratum, sum(n * (cutoff + 1 - day)) AS days
    FROM in_window WHERE since <= look AND day <= cutoff GROUP BY ALL
),
washed AS (
    SELECT exposure, kind, outcome, stratum, sum(n * (cutoff + 1 - day)) AS days
    FROM in_washout WHERE since <= look AND look < until AND day <= cutoff GROUP BY ALL
)
SELECT exposure, kind, outcome, stratum, (everyone.days - coalesce(washed.days, 0))::DOUBLE AS days,
    everyone.days::DOUBLE AS crude_days
FROM everyone CROSS JOIN outcomes LEFT JOIN washed USING (exposure, kind, outcome, stratum);
