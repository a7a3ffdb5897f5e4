"""Tables of how the results came to be."""

import polars as pl

from surveillance_platform.tables.declaration import INTEGER, NUMBER, PERIOD, TEXT, Column, Table

CURRENT = "current"
STALE = "stale"
MISSING = "missing"

FITS = Table(
    "fits",
    "Each computation that was stored, with what is needed to repeat it. Append-only.",
    key=(Column("fit_id", INTEGER, "The computation's place in the record, from 1."),),
    values=(
        Column("asset", TEXT, "The table that it wrote."),
        Column("period_id", INTEGER, "The period; null for a table over all periods."),
        Column("computation", TEXT, "What was computed, such as `bias`, `factor`, `pairwise` or `rank 3`."),
        Column("input_hash", TEXT, "Hash of all that the result depends on: data, settings and version."),
        Column("settings", TEXT, "The study's settings at that time, as JSON."),
        Column("seed", INTEGER, "The seed of every random number."),
        Column("version", TEXT, "The platform's version."),
        Column("computed_at", pl.Datetime("us"), "When it ended, in UTC."),
        Column("seconds", NUMBER, "How long it took. Tables written by one computation repeat its time."),
        Column("notes", TEXT, "What it had to change, such as a rank that was lowered: one sentence a line."),
    ),
    partitioned=False,
)

PERIODS = Table(
    "periods",
    "Each period of the study, and whether its results matched the inbox and settings when published.",
    key=(PERIOD,),
    values=(
        Column(
            "status",
            TEXT,
            f"`{CURRENT}`. Only when some periods were run and not others: `{STALE}` for results of "
            f"earlier input or settings, `{MISSING}` for none.",
        ),
        Column("label", TEXT, "The period as the input writes it; null if it gives none."),
        Column("end_date", pl.Date(), "Its last day, where the input gives or implies one."),
    ),
    partitioned=False,
)

STUDY_SETTINGS = Table(
    "study_settings",
    "One row: the settings that these results were published under.",
    key=(Column("name", TEXT, "The study's name."),),
    values=(
        Column("settings", TEXT, "All of `study.toml` but `[notify]`, defaults included, as JSON."),
        Column("version", TEXT, "The platform's version."),
        Column("files", TEXT, "Each input file's SHA-256, as JSON."),
        Column("study_period_id", INTEGER, "The study's latest period under them."),
        Column("classes", TEXT, "Each exposure's classes, with the period from which each held, as JSON."),
    ),
    partitioned=False,
)

SETTING, CLASS, FILE, RELEASE = "setting", "class", "file", "release"

STUDY_CHANGES = Table(
    "study_changes",
    "Each change of settings, input or release since the study's first run. Append-only.",
    key=(Column("change_id", INTEGER, "The change's place in the record, from 1."),),
    values=(
        Column("recorded_at", pl.Datetime("us"), "When a run first judged the signals under it, in UTC."),
        Column("study_period_id", INTEGER, "The study's latest period at that time."),
        Column("kind", TEXT, f"`{SETTING}`, `{CLASS}`, `{FILE}` or `{RELEASE}`."),
        Column("subject", TEXT, "The key, as `[signal] alpha`, whose class, or the file."),
        Column("old_value", TEXT, "A setting as JSON, a class, a file's SHA-256 or a version; or null."),
        Column("new_value", TEXT, "The same, after the change."),
    ),
    partitioned=False,
)
