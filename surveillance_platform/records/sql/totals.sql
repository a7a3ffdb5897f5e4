-- Records are worked on in batches of whole people. These tables are all that is kept of a batch, and they hold
-- only sums over people. A row may recur in another batch; its `n` then adds up.
--
-- Exposures, outcomes, strata and looks are numbers. A window's `kind` is 0 for the risk window. A row with
-- `since` and `until` holds from the look `since`, up to but not at the look `until`.

CREATE TABLE daily_doses (exposure INTEGER, enters_on DATE, n BIGINT, given_together BIGINT);

-- For late claims and the diagnostics. The SQL that fills each table says what it holds.
CREATE TABLE window_changes (
    exposure INTEGER, kind TINYINT, left_out rule, since SMALLINT, elapsed SMALLINT, day DATE, n BIGINT
);
CREATE TABLE window_counts (
    exposure INTEGER, kind TINYINT, left_out rule, outcome INTEGER, since SMALLINT, elapsed SMALLINT,
    until SMALLINT, n BIGINT
);
CREATE TABLE delays (outcome INTEGER, since SMALLINT, until SMALLINT, delay INTEGER, day DATE, n BIGINT);
CREATE TABLE baseline_changes (stratum INTEGER, day DATE, n BIGINT);
CREATE TABLE baseline_counts (outcome INTEGER, stratum INTEGER, month DATE, since SMALLINT, until SMALLINT, n BIGINT);
CREATE TABLE washout_changes (outcome INTEGER, month DATE, since SMALLINT, until SMALLINT, n BIGINT);
CREATE TABLE last_days (outcome INTEGER, since SMALLINT, until SMALLINT, days INTEGER, is_last BOOLEAN, n BIGINT);
CREATE TABLE lost_days (
    exposure INTEGER, kind TINYINT, outcome INTEGER, since SMALLINT, until SMALLINT, first_day DATE, last_day DATE,
    n BIGINT
);
CREATE TABLE people_counts (since SMALLINT, n BIGINT);
CREATE TABLE case_counts (outcome INTEGER, since SMALLINT, until SMALLINT, n BIGINT);

-- At the look in hand: how many days' worth of each outcome's events, from `day` to the cutoff, are still to be
-- recorded. Days before `oldest` lack none.
CREATE TABLE unrecorded (outcome INTEGER, day DATE, missed DOUBLE);

-- For the historical and the concurrent comparator.
CREATE TABLE in_window (exposure INTEGER, kind TINYINT, stratum INTEGER, since SMALLINT, day DATE, n INTEGER);
CREATE TABLE in_washout (
    exposure INTEGER, kind TINYINT, outcome INTEGER, stratum INTEGER, since SMALLINT, until SMALLINT, day DATE,
    n INTEGER
);
CREATE TABLE daily_events (
    exposure INTEGER, kind TINYINT, outcome INTEGER, stratum INTEGER, date DATE, since SMALLINT, until SMALLINT,
    n INTEGER
);
CREATE TABLE last_events (outcome INTEGER, stratum INTEGER, date DATE, exposures INTEGER[], n INTEGER);
CREATE TABLE doses_by_strata (strata INTEGER[], first_place BIGINT, n BIGINT);

-- For the self-controlled risk interval.
CREATE TABLE dose_events (
    exposure INTEGER, kind TINYINT, outcome INTEGER, since SMALLINT, until SMALLINT, enters_on DATE,
    risk_size INTEGER, risk_from DATE, risk_to DATE, control_size INTEGER, control_from DATE, control_to DATE,
    n INTEGER
);

-- For following a signal up. Here days count from the dose.
CREATE TABLE onset_runs (
    cell INTEGER, outcome INTEGER, dose_date INTEGER, first_day INTEGER, last_day INTEGER, n BIGINT
);
CREATE TABLE onset_events (cell INTEGER, outcome INTEGER, day INTEGER, n BIGINT);
