"""`expected`, from person-time or doses and a background rate, in the same row or in a table of rates."""

from dataclasses import replace

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import CLASS, DAYS_IN_YEAR, FILE, OTHER, PER_DOSE, ROW, other
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.parts import Part
from surveillance_platform.tables import LOOK, PAIR

_KEYS = (*LOOK, "database_id", "analysis_id")
_RATE = ["background_rate", "rate_days"]
# A wrong unit is out by 365 times at the least. No bias or effect moves most pairs this far.
_IMPLAUSIBLE = 20
_FEWEST_EVENTS = 5


def with_expected(data: list[Part], parts: list[Part], is_cumulative: bool, issues: Issues) -> list[Part]:
    rates = [part for part in parts if part.kind == "rates"]
    lacking = [at for at, part in enumerate(data) if part.holds == ("counts",) and not part.has("expected")]
    if all(data[at].has("background_rate") for at in lacking):
        for part in rates:
            issues.add("warning", part.label, None, "ignored: no table of counts lacks its expected events")
    elif is_cumulative:
        for part in (part for part in rates if _changes_with(part.rows)):
            message = (
                "each period's rate is applied to all person-time up to it; to apply it to its own, give "
                "counts per period, with cumulative = false under [input]"
            )
            issues.add("warning", part.label, None, message)
    data = list(data)
    for at in lacking:
        part = data[at] if data[at].has("background_rate") else _with_rates(data[at], rates)
        data[at] = replace(part, rows=_with_expected_from_rate(part, issues))
    if lacking:
        _check_units(
            pl.concat(
                data[at].rows.select(*PAIR, "observed", "expected", "rate_days", FILE) for at in lacking
            )
        )
    return data


def as_projected(part: Part, issues: Issues) -> Part:
    """A table of a projection, as counts of 0. No observed events can show that a rate's unit is wrong."""
    rows = part.rows
    refuse(
        rows, rows["expected"].is_null(), "its expected events, or what they are worked out from, are missing"
    )
    if part.has("rate_days", "person_days") and rows["rate_days"].has_nulls():
        advice = "say its unit in the heading, like background_rate_per_100k_person_years"
        is_high = rows["rate_days"].is_null() & (rows["background_rate"] >= 1)
        refuse(
            rows,
            is_high,
            f"a background rate of {{background_rate}} per person-year is implausible; {advice}",
        )
        issues.add("warning", part.label, None, f"the rate is taken as per person-year; {advice}")
    return part.with_columns(observed=pl.lit(0.0))


def joined_on(data: list[Part], rates: Part) -> set[str]:
    """The unrecognised columns, such as age group, on which a table of rates is joined to the counts."""
    shared = {name for part in data if part.has("rate_days") for name in part.rows.columns}
    return {name for name in shared.intersection(rates.rows.columns) if name.startswith(OTHER)}


def _changes_with(rates: pl.DataFrame) -> list[str]:
    return [name for name in ("period_id", "year") if name in rates.columns and rates[name].n_unique() > 1]


def _with_rates(part: Part, rates: list[Part]) -> Part:
    if not rates:
        amount = "person_time" if part.has("person_time") else "doses x risk_window_days"
        raise InputError(
            f"{part.label}: expected is missing; add that column, or a background_rate to work it out from "
            f"({amount} x rate), as a column or in a table of rates by outcome. For a comparator, add "
            "comparator_observed and comparator_person_time"
        )
    table, rows = pl.concat([each.rows for each in rates], how="diagonal"), part.rows
    if part.has(CLASS) and (by_class := other(part.headings[CLASS])) in table.columns:
        rows = rows.with_columns(pl.col(CLASS).fill_null("").alias(by_class))
    on = [name for name in table.columns if name in _KEYS or name.startswith(OTHER)]
    if "year" in _changes_with(table):
        year = pl.col("period_id").cast(pl.String).str.extract(r"^((?:19|20)\d\d)(?:\d\d){0,2}$")
        on, rows = [*on, "year"], rows if "year" in rows.columns else rows.with_columns(year=year)
    on = [name for name in on if name in rows.columns and rows[name].count()]
    spelled = {f"by {name}": pl.col(name).cast(pl.String).str.to_lowercase() for name in on}
    table = table.drop_nulls("background_rate").with_columns(**spelled).sort(FILE, ROW)
    table = table.unique([*spelled, *_RATE], keep="first", maintain_order=True)
    shown = [part.headings.get(name, name) for name in on]
    written = {
        heading
        for each in rates
        for name, heading in each.headings.items()
        if name not in (*on, "background_rate")
    }
    extra = f"; the counts lack its {listed(sorted(written))}" if written else ""
    message = f"several rates for one {', '.join(shown)} of {part.label}{extra}"
    refuse(table, table.select(*spelled).is_duplicated(), message.replace("{", "{{").replace("}", "}}"))
    rows = rows.with_columns(**spelled).join(
        table.select(*spelled, *_RATE), on=list(spelled), how="left", maintain_order="left"
    )
    if (unmatched := rows.filter(pl.col("background_rate").is_null())).height:
        row = unmatched.row(0, named=True)
        entry = ", ".join(f"{heading} {row[name]}" for heading, name in zip(shown, on, strict=True))
        raise InputError(f"{part.label}, row {row[ROW]}: {rates[0].label} has no rate for {entry}; add it")
    return replace(part, rows=rows.drop(*spelled), unused=tuple(h for h in part.unused if other(h) not in on))


def _with_expected_from_rate(part: Part, issues: Issues) -> pl.DataFrame:
    rows, days = part.rows, pl.col("rate_days")
    if (rows["rate_days"] == PER_DOSE).any():
        if "doses" not in rows.columns or not (rows["rate_days"] == PER_DOSE).all():
            raise InputError(
                f"{part.label}: a rate per dose needs a column of doses, and every rate to be so"
            )
        amount, formula = pl.col("doses"), "doses x the rate per dose"
    elif "person_days" in rows.columns:
        amount = pl.col("person_days") / days.fill_null(DAYS_IN_YEAR)
        time = "person-time" if "person_time" in rows.columns else "doses x the window"
        formula = f"{time} x the rate per person-{'day' if rows['rate_days'][0] == 1 else 'year'}"
    elif "person_time" not in rows.columns:
        raise InputError(
            f"{part.label}: expected is doses x window x rate, and the window is missing; add a column "
            "risk_window_days, or head a rate per dose like background_rate_per_100k_doses"
        )
    elif rows["rate_days"].count():
        raise InputError(
            f"{part.label}: the rate has a unit of time, but {part.headings['person_time']} does not say "
            "its own; head it person_years or person_days"
        )
    else:
        amount, formula = pl.col("person_time"), "person-time x the rate, taken to be in the same unit"
    for name in {"person_time", "doses"}.intersection(rows.columns):
        refuse(rows, rows[name] < 0, f"{name} {{{name}}} is negative")
    issues.add("info", part.label, None, f"worked out expected as {formula}")
    return rows.with_columns(expected=amount * pl.col("background_rate"))


def _check_units(rows: pl.DataFrame) -> None:
    """Refuse a rate with no stated unit if the default unit puts most pairs far from `expected`."""
    observed, expected = pl.col("observed"), pl.col("expected")
    groups = rows.filter(pl.col("rate_days").is_null(), observed >= 0, expected > 0).group_by(PAIR)
    pairs = groups.agg(observed.sum(), expected.sum(), pl.col(FILE).min())
    pairs = pairs.filter(pl.max_horizontal(observed, expected) >= _FEWEST_EVENTS)
    is_far = (observed > _IMPLAUSIBLE * expected) | (expected > _IMPLAUSIBLE * observed.clip(1))
    if 2 * pairs.filter(is_far).height > pairs.height:
        raise InputError(
            f"{pairs[FILE].sort()[0]}: the background rate gives {pairs['expected'].sum():,.4g} expected "
            f"events for {pairs['observed'].sum():,.0f} observed, so its unit is probably another; say it "
            "in the heading, like background_rate_per_100k_person_years or background_rate_per_person_day"
        )
