-- The vaccinated concurrent comparator: people in their risk window against those in their control window,
-- on the same day and in the same stratum.
--
-- A day and stratum is a set. Given its events, each is in the risk window with chance
-- r e^beta / (r e^beta + c), for r and c people at risk in each window. A set that lacks either drops out.

-- The people in each window, from each day on which that changes.
CREATE MACRO everyone(look, cutoff) AS TABLE
SELECT exposure, stratum, day,
    sum(sum(n * (1 - kind))) OVER so_far AS in_risk, sum(sum(n * kind)) OVER so_far AS in_control
FROM in_window WHERE since <= look AND day <= cutoff GROUP BY exposure, stratum, day
WINDOW so_far AS (PARTITION BY exposure, stratum ORDER BY day);

-- Both windows are on the same day, so late claims take the same share from each.
CREATE MACRO sets(look, cutoff, oldest) AS TABLE
WITH events AS (
    SELECT exposure, outcome, stratum, date,
        sum(CASE WHEN kind = 0 THEN n ELSE 0 END) AS risk_events,
        sum(CASE WHEN kind = 1 THEN n ELSE 0 END) AS control_events
    FROM daily_events WHERE since <= look AND look < until AND date <= cutoff GROUP BY ALL
),
washed AS (
    SELECT exposure, outcome, stratum, day,
        sum(sum(n * (1 - kind))) OVER so_far AS in_risk, sum(sum(n * kind)) OVER so_far AS in_control
    FROM in_washout WHERE since <= look AND look < until AND day <= cutoff
    GROUP BY exposure, outcome, stratum, day
    WINDOW so_far AS (PARTITION BY exposure, outcome, stratum ORDER BY day)
)
SELECT e.*, p.in_risk - coalesce(w.in_risk, 0) AS risk_size,
    p.in_control - coalesce(w.in_control, 0) AS control_size, p.in_risk::DOUBLE / p.in_control AS crude_ratio
FROM events e
ASOF JOIN everyone(look, cutoff) p ON e.exposure = p.exposure AND e.stratum = p.stratum AND e.date >= p.day
ASOF LEFT JOIN washed w
    ON e.exposure = w.exposure AND e.outcome = w.outcome AND e.stratum = w.stratum AND e.date >= w.day
WHERE risk_size > 0 AND control_size > 0;

-- The days that are compared are those with people in both windows, whether or not they are in a washout.
CREATE MACRO compared_days(look, cutoff) AS TABLE
WITH stretches AS (
    SELECT *, lead(day, 1, cutoff + 1) OVER (PARTITION BY exposure, stratum ORDER BY day) - day AS days
    FROM everyone(look, cutoff)
),
crude AS (
    SELECT exposure, sum(in_risk * days) AS all_days,
        sum(in_risk * days * (in_control > 0)::INTEGER) AS risk_days,
        sum(in_control * days * (in_risk > 0)::INTEGER) AS comparator_days
    FROM stretches GROUP BY ALL
),
washed AS (
    SELECT exposure, outcome, sum(n * (cutoff + 1 - day)) AS days
    FROM in_washout WHERE kind = 0 AND since <= look AND look < until AND day <= cutoff GROUP BY ALL
)
SELECT exposure, outcome, all_days - coalesce(days, 0) AS person_days, risk_days, comparator_days,
    risk_days AS crude_risk_days, comparator_days AS crude_comparator_days
FROM crude CROSS JOIN outcomes LEFT JOIN washed USING (exposure, outcome);

-- An event is used if it is in a set of any exposure.
INSERT INTO attrition
SELECT 'events',
    CASE WHEN NOT list_has_any(e.exposures, coalesce(s.exposures, [])) THEN 'nothing to compare' END,
    sum(n)
FROM last_events e
LEFT JOIN (
    SELECT outcome, stratum, date, list(exposure) AS exposures
    FROM sets($n_looks - 1, $last_day, $last_day) GROUP BY ALL
) s USING (outcome, stratum, date)
GROUP BY ALL;
