-- What all the other files share.

CREATE TYPE rule AS ENUM (SELECT name FROM rules ORDER BY step);

-- A row's place gives its table, and its number there.
CREATE MACRO source_of(place) AS place >> 40;

CREATE MACRO numbered(day) AS (day - DATE '1970-01-01')::INTEGER;
