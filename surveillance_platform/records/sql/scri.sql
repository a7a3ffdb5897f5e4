-- The self-controlled risk interval: a dose's risk window against its own control window.
--
-- A dose is a set. Given its events, each is in the risk window with chance r e^beta / (r e^beta + c), for its
-- r risk days and c control days.

CREATE MACRO sets(look, cutoff) AS TABLE
SELECT exposure, outcome, risk_size, control_size, risk_size::DOUBLE / control_size AS crude_ratio,
    sum(n * (1 - kind)) AS risk_events, sum(n * kind) AS control_events
FROM dose_events WHERE since <= look AND look < until AND enters_on <= cutoff GROUP BY ALL;

CREATE MACRO person_days(look, cutoff) AS TABLE
SELECT exposure, outcome, person_days
FROM (SELECT exposure, sum(risk) AS person_days FROM daily_window_days WHERE enters_on <= cutoff GROUP BY ALL)
CROSS JOIN outcomes;

CREATE MACRO time_ratios(look, cutoff) AS TABLE
SELECT exposure, sum(risk)::DOUBLE / sum(control) AS time_ratio
FROM daily_window_days WHERE enters_on <= cutoff GROUP BY ALL;
