-- The self-controlled case series: a case's risk windows against all the case's other observed days.
--
-- `designs/case_profile.py` has the likelihood. The days at risk are those of all the exposed, cases or not.

CREATE MACRO person_days(look, cutoff) AS TABLE
WITH exposed AS (
    SELECT exposure, sum(n * (least(last_day, cutoff) + 1 - first_day)) AS person_days
    FROM risk_windows WHERE first_day <= cutoff GROUP BY ALL
)
SELECT exposure, outcome, person_days FROM exposed, outcomes;
