-- The historical comparator: the risk window against everyone's days in `history`, in the same stratum.
--
-- A stratum is a set. Given its events, each is in the risk window with chance r e^beta / (r e^beta + c), for
-- r days at risk in the window and c in history. So a thin history gives a wide interval.

CREATE MACRO strata(look, cutoff) AS TABLE
WITH events AS (
    SELECT exposure, outcome, stratum, sum(n) AS events
    FROM daily_events WHERE since <= look AND look < until AND date <= cutoff GROUP BY ALL
),
totals AS (FROM days_at_risk(look, cutoff) LEFT JOIN events USING (exposure, outcome, stratum))
SELECT r.exposure, outcome, stratum, r.days AS risk_size, c.days AS control_size,
    r.crude_days / c.crude_days AS crude_ratio,
    coalesce(r.events, 0) AS risk_events, coalesce(c.events, 0) AS control_events
FROM totals r JOIN totals c USING (outcome, stratum)
WHERE r.exposure >= 0 AND c.exposure = -1 AND r.days > 0 AND c.days > 0;

CREATE MACRO sets(look, cutoff) AS TABLE FROM strata(look, cutoff) WHERE risk_events + control_events > 0;

CREATE MACRO person_days(look, cutoff) AS TABLE
SELECT exposure, outcome, sum(risk_size) AS person_days FROM strata(look, cutoff) GROUP BY ALL;

CREATE MACRO time_ratios(look, cutoff) AS TABLE
WITH everyone AS (SELECT DISTINCT exposure, stratum, crude_days AS days FROM days_at_risk(look, cutoff))
SELECT r.exposure, sum(r.days) / sum(c.days) AS time_ratio
FROM everyone r JOIN everyone c USING (stratum)
WHERE r.exposure >= 0 AND c.exposure = -1 AND r.days > 0 AND c.days > 0
GROUP BY ALL;

-- An event is used if it is in a set of any exposure.
INSERT INTO attrition
SELECT 'events',
    CASE WHEN NOT list_has_any(e.exposures, coalesce(s.exposures, [])) THEN 'nothing to compare' END,
    sum(n)
FROM last_events e
LEFT JOIN (
    SELECT outcome, stratum, list(exposure) || [-1] AS exposures FROM sets($n_looks - 1, $last_day) GROUP BY ALL
) s USING (outcome, stratum)
GROUP BY ALL;

INSERT INTO faults
WITH history AS (SELECT list(DISTINCT stratum) AS known FROM in_window WHERE exposure = -1)
SELECT CASE WHEN known IS NULL THEN 'no history' ELSE 'stratum with no history' END, first_place, n
FROM doses_by_strata, history
WHERE known IS NULL OR NOT list_has_all(known, strata);
