-- The self-controlled risk interval: a dose's risk window against its own control window.
--
-- A dose is a set. Given its events, each is in the risk window with chance r e^beta / (r e^beta + c), for its
-- r risk days and c control days. Where claims are late, each is scaled by that window's mean completeness.

CREATE OR REPLACE TABLE dose_events AS SELECT * EXCLUDE n, sum(n)::INTEGER AS n FROM dose_events GROUP BY ALL;

CREATE MACRO mean_completeness(first_day, last_day, missed_from_first, missed_after_last) AS
    1 - (coalesce(missed_from_first, 0) - coalesce(missed_after_last, 0)) / (last_day + 1 - first_day);

CREATE MACRO sets(look, cutoff, oldest) AS TABLE
WITH weighed AS (
    SELECT exposure, e.outcome, kind, n, risk_size, control_size,
        mean_completeness(risk_from, risk_to, a.missed, b.missed)
            / mean_completeness(control_from, control_to, c.missed, d.missed) AS completeness
    FROM dose_events e
    LEFT JOIN unrecorded a ON a.outcome = e.outcome AND a.day = greatest(risk_from, oldest)
    LEFT JOIN unrecorded b ON b.outcome = e.outcome AND b.day = greatest(risk_to + 1, oldest)
    LEFT JOIN unrecorded c ON c.outcome = e.outcome AND c.day = greatest(control_from, oldest)
    LEFT JOIN unrecorded d ON d.outcome = e.outcome AND d.day = greatest(control_to + 1, oldest)
    WHERE since <= look AND look < until AND enters_on <= cutoff
)
-- Three decimals of the logarithm are plenty, and let sets add up.
SELECT exposure, outcome, risk_size * exp(round(ln(completeness), 3)) AS risk_size, control_size,
    risk_size * exp(round(ln(completeness), 3)) / control_size AS crude_ratio,
    n * (1 - kind) AS risk_events, n * kind AS control_events
FROM weighed;
