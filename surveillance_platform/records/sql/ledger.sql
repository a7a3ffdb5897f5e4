-- What is left out of the records, and what is odd in them. `attrition.py` has the words for each.

-- People, doses and events, by the rule that leaves them out. Those that are used have none.
CREATE TABLE attrition (what VARCHAR, left_out rule, n BIGINT);

-- Counted in rows.
CREATE TABLE faults (fault VARCHAR, first_place BIGINT, n BIGINT);
