-- The rows of an analysis that takes everyone. `subgroup.sql` gives the same for one that does not.

CREATE VIEW member_rows AS FROM joined_rows;

CREATE VIEW member_doses AS SELECT *, true AS is_in_subgroup FROM all_doses;

CREATE VIEW events AS FROM all_events;

CREATE VIEW known_events AS FROM all_known_events;

CREATE VIEW counted_events AS FROM all_counted_events;

CREATE VIEW washout_days AS
SELECT outcome, since, until, date + 1 AS first_day, least(washout_end, spell_end) AS last_day FROM known_events;

INSERT INTO attrition SELECT 'people', NULL, count(*) FROM people WHERE left_out IS NULL;
