-- One look's sets, in any design but the case series. Those of a pair with the same ratio of sizes add up.
-- `crude_ratio` is the ratio with nobody in a washout, so that it holds no trace of any event.

SELECT exposure, outcome, risk_size::DOUBLE / control_size::DOUBLE AS ratio,
    sum(risk_events)::DOUBLE AS risk_events, sum(control_events)::DOUBLE AS control_events,
    sum(control_events * crude_ratio ORDER BY crude_ratio)::DOUBLE AS comparator_expected
FROM sets($look, $cutoff, $oldest)
GROUP BY ALL
ORDER BY exposure, outcome, ratio;
