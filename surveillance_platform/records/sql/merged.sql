-- For the historical and the concurrent comparator, once every batch is in: the same sums in fewer rows.

CREATE OR REPLACE TABLE in_washout AS SELECT * EXCLUDE n, sum(n)::INTEGER AS n FROM in_washout GROUP BY ALL;

CREATE OR REPLACE TABLE daily_events AS SELECT * EXCLUDE n, sum(n)::INTEGER AS n FROM daily_events GROUP BY ALL;
