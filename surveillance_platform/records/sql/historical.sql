-- The historical comparator: the risk window against everyone's days in `history`, in the same stratum.
--
-- A stratum is a set. Given its events, each is in the risk window with chance r e^beta / (r e^beta + c), for
-- r days at risk in the window and c in history. So a thin history gives a wide interval. Where claims are
-- late, r and c are less the days' worth of events that are still to be recorded.

CREATE MACRO strata(look, cutoff, oldest) AS TABLE
WITH events AS (
    SELECT exposure, outcome, stratum, sum(n) AS events
    FROM daily_events WHERE since <= look AND look < until AND date <= cutoff GROUP BY ALL
),
changes AS (
    SELECT exposure, stratum, greatest(day, oldest) AS day, sum(n) AS n
    FROM in_window WHERE since <= look AND day <= cutoff GROUP BY ALL
),
missed AS (
    SELECT exposure, outcome, stratum, sum(n * missed) AS missed FROM changes JOIN unrecorded USING (day) GROUP BY ALL
),
everyone AS (
    SELECT exposure, stratum, sum(n * (cutoff + 1 - day))::DOUBLE AS days
    FROM in_window WHERE since <= look AND day <= cutoff GROUP BY ALL
),
washed AS (
    SELECT exposure, w.outcome, stratum, sum(n * (cutoff + 1 - w.day))::DOUBLE AS days, sum(n * missed) AS missed
    FROM in_washout w LEFT JOIN unrecorded u ON u.outcome = w.outcome AND u.day = greatest(w.day, oldest)
    WHERE since <= look AND look < until AND w.day <= cutoff GROUP BY ALL
),
totals AS (
    SELECT exposure, outcome, stratum, coalesce(events, 0) AS events,
        everyone.days AS crude_days, everyone.days - coalesce(washed.days, 0) AS days,
        everyone.days - coalesce(missed.missed, 0) AS crude_size,
        crude_size - coalesce(washed.days, 0) + coalesce(washed.missed, 0) AS size
    FROM everyone CROSS JOIN outcomes
    LEFT JOIN missed USING (exposure, outcome, stratum)
    LEFT JOIN washed USING (exposure, outcome, stratum)
    LEFT JOIN events USING (exposure, outcome, stratum)
)
SELECT r.exposure, outcome, stratum, r.days AS risk_days, c.days AS control_days,
    r.crude_days AS crude_risk_days, c.crude_days AS crude_control_days,
    r.size AS risk_size, c.size AS control_size, r.crude_size / c.crude_size AS crude_ratio,
    r.events AS risk_events, c.events AS control_events
FROM totals r JOIN totals c USING (outcome, stratum)
WHERE r.exposure >= 0 AND c.exposure = -1 AND r.days > 0 AND c.days > 0;

CREATE MACRO sets(look, cutoff, oldest) AS TABLE
FROM strata(look, cutoff, oldest) WHERE risk_events + control_events > 0;

CREATE MACRO compared_days(look, cutoff) AS TABLE
SELECT exposure, outcome, sum(risk_days) AS person_days, sum(risk_days) AS risk_days,
    sum(control_days) AS comparator_days, sum(crude_risk_days) AS crude_risk_days,
    sum(crude_control_days) AS crude_comparator_days
FROM strata(look, cutoff, cutoff + 1) GROUP BY ALL;

-- An event is used if it is in a set of any exposure.
INSERT INTO attrition
SELECT 'events',
    CASE WHEN NOT list_has_any(e.exposures, coalesce(s.exposures, [])) THEN 'nothing to compare' END,
    sum(n)
FROM last_events e
LEFT JOIN (
    SELECT outcome, stratum, list(exposure) || [-1] AS exposures
    FROM sets($n_looks - 1, $last_day, $last_day) GROUP BY ALL
) s USING (outcome, stratum)
GROUP BY ALL;

INSERT INTO faults
WITH history AS (SELECT list(DISTINCT stratum) AS known FROM in_window WHERE exposure = -1)
SELECT CASE WHEN known IS NULL THEN 'no history' ELSE 'stratum with no history' END, first_place, n
FROM doses_by_strata, history
WHERE known IS NULL OR NOT list_has_all(known, strata);
