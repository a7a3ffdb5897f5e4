-- Doses enter on the day that they are given.

INSERT INTO daily_doses
SELECT exposure, date, count(*), count_if(is_given_together) FROM judged_doses WHERE left_out IS NULL GROUP BY ALL;

INSERT INTO attrition SELECT 'doses', left_out, count(*) FROM judged_doses GROUP BY left_out;
