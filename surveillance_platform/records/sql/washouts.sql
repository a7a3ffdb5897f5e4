-- The events that count, which are those in no other's washout.

-- A late event may put another in its washout, so a person's events of one outcome are listed afresh from each
-- look that learns of one. Every event starts a washout, even one that is within another's or within the run-in.
CREATE TABLE all_known_events AS
WITH observed AS (
    SELECT person, outcome, date, spell_end, since, left_out IS NULL AS is_after_run_in
    FROM all_events WHERE (left_out IS NULL OR left_out = 'run-in') AND NOT is_alone
),
versions AS (
    SELECT person, outcome, since,
        lead(since, 1, $n_looks) OVER (PARTITION BY person, outcome ORDER BY since) AS until
    FROM (SELECT DISTINCT person, outcome, since FROM observed WHERE since > 0)
),
listed AS (
    SELECT e.* REPLACE (v.since AS since), until
    FROM observed e JOIN versions v USING (person, outcome) WHERE e.since <= v.since
    UNION ALL
    SELECT e.*, coalesce(first_late, $n_looks)
    FROM observed e
    LEFT JOIN (SELECT person, outcome, min(since) AS first_late FROM versions GROUP BY ALL) USING (person, outcome)
    WHERE since = 0
)
SELECT person, outcome, date, spell_end, since, until::SMALLINT AS until, is_after_run_in,
    coalesce(date - lag(date) OVER in_order <= washout_days, false) AS is_in_washout,
    least(date + washout_days, lead(date) OVER in_order) AS washout_end
FROM listed JOIN washouts USING (outcome)
WINDOW in_order AS (PARTITION BY person, outcome, since ORDER BY date);

INSERT INTO all_known_events
SELECT person, outcome, date, spell_end, since, $n_looks, left_out IS NULL, false, date + washout_days
FROM all_events JOIN washouts USING (outcome) WHERE (left_out IS NULL OR left_out = 'run-in') AND is_alone;

CREATE VIEW all_counted_events AS
SELECT person, outcome, date, spell_end, since, until
FROM all_known_events WHERE is_after_run_in AND NOT is_in_washout;

INSERT INTO attrition
SELECT 'events', 'washout', count(*)
FROM all_known_events WHERE is_after_run_in AND is_in_washout AND until = $n_looks;
