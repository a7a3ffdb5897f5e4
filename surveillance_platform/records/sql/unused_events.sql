-- For the attrition, in any design but the case series: the events that are in no window that is compared.

INSERT INTO attrition
WITH placed AS (
    SELECT CASE WHEN bool_and(left_out IS NOT NULL) THEN min(left_out) END AS left_out
    FROM placed_events WHERE kind >= 0 AND until = $n_looks GROUP BY person, outcome, date
)
SELECT 'events', left_out, count(*) FROM placed WHERE left_out IS NOT NULL GROUP BY left_out
UNION ALL
SELECT 'events', 'in no window'::rule, count(*) - (SELECT count(*) FROM placed)
FROM counted_events WHERE until = $n_looks;
