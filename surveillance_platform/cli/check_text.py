"""What `surveil check` prints: the files, their problems, and what was understood from them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import exp

import polars as pl

from surveillance_platform.analysis.monitored import CELL, NO_DATA, bias_rows
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.columns import CLASS, CURVES, letters
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import counted, listed
from surveillance_platform.inputs.rows.selection import where_line
from surveillance_platform.inputs.shapes.profiles import grid_end
from surveillance_platform.inputs.study_data import NO_OUTCOME
from surveillance_platform.report.period_text import consecutive_runs, period_labels
from surveillance_platform.report.results import analysis_lines
from surveillance_platform.report.signal_text import amendment_lines
from surveillance_platform.study import Settings
from surveillance_platform.study.analysis_settings import wider_analysis
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.declaration import ANALYSIS
from surveillance_platform.tables.inputs import CONTROL, DEGENERATE, OF_INTEREST

_FEW = 8


def describe_files(data: StudyData, most: int | None) -> Iterator[str]:
    files = [(f["file"], f["shapes"] or "not used", f"{f['rows']:,}") for f in data.files.to_dicts()]
    if files:
        yield from ["", *_table(("File", "Holds", "Rows"), files[:most]), *_rest(len(files), most)]


def describe_data(data: StudyData, settings: Settings, most: int | None) -> Iterator[str]:
    """The likelihoods, periods, comparisons and events, and how the columns were taken."""
    rows = data.likelihoods
    if rows.is_empty():
        return
    shapes = rows["shape"].value_counts().sort("shape").iter_rows()
    yield from ["", "What was understood"]
    yield f"Likelihoods: {', '.join(f'{count:,} {shape}' for shape, count in shapes)}"
    yield f"Periods: {_periods(data.periods)}"
    yield from [] if settings.input.cumulative else ["  Counts are per period, and are added up over them."]
    yield from [f"Rows kept: {where_line(settings.input.where)}"] if settings.input.where else []
    yield f"Exposures: {rows['exposure_id'].n_unique():,}"
    yield from _classes(data, most)
    yield f"Outcomes: {rows['outcome_id'].n_unique():,}"
    if databases := sorted(rows["database_id"].drop_nulls().unique(), key=id_order):
        yield f"Databases: {listed(databases)}"
    fitted = data.comparisons.join(rows, on="exposure_id", how="semi", maintain_order="left")
    yield from (
        f"Analysis: {line}" for line in analysis_lines(fitted, dict(data.exposure_names.rows()), most)
    )
    for each in settings.analyses:
        if wider := wider_analysis(each, settings.analyses):
            yield f"Bias: {each.name} draws on {wider.name}"
    labels = period_labels(data.periods)
    yield from amendment_lines(settings, lambda period: labels.get(period, f"period {period}"))
    repeated = data.flags.filter(role=NO_OUTCOME)
    counts = data.counts.join(repeated, on="outcome_id", how="anti")
    for name in settings.designs:  # they overlap, so their events do not add up
        if name is None:
            yield f"Events: {_events(counts)}"
        elif len(own := counts.join(fitted.filter(analysis_id=name), on="exposure_id", how="semi")):
            yield f"Events in {name}: {_events(own)}"
    yield from _columns(data.columns, most)
    for (analysis,), own in data.attrition.group_by("analysis_id", maintain_order=True):
        rules = [(rule, *(f"{count:,}" for count in counts)) for _, _, rule, *counts in own.rows()]
        title = "Read, left out and used" + (f", in analysis {analysis}" if analysis else "")
        yield from ["", *_table((title, "People", "Doses", "Events"), rules)]
    yield from [""] if data.attrition.height else []


def _periods(periods: pl.DataFrame) -> str:
    ids, labels, last_day = periods["period_id"], periods["label"].to_list(), periods["end_date"][-1]
    ending = f"; the last ends on {last_day:%d %B %Y}".replace(" 0", " ") if last_day else ""
    if None in labels or labels == ids.cast(pl.String).to_list():
        return _ranges(ids) + ending
    shown = labels if len(labels) <= _FEW else [*labels[:4], "...", *labels[-2:]]
    return f"{', '.join(shown)} ({len(labels):,} in this order, as period_id {ids[0]} to {ids[-1]}{ending})"


def _classes(data: StudyData, most: int | None) -> Iterator[str]:
    """Each class with its exposures, and since when, if that is not their first period."""
    firsts = data.likelihoods.group_by("exposure_id").agg(first=pl.col("period_id").min())
    firsts = firsts.join(data.comparisons, on="exposure_id", how="left")
    firsts = firsts.group_by(pl.coalesce("target_id", "exposure_id")).agg(pl.col("first").min())
    starts, names, labels = dict(firsts.rows()), dict(data.exposure_names.rows()), period_labels(data.periods)
    members = defaultdict(list)
    for each, period, name, ancestor in data.classes["exposure_id", "period_id", CLASS, "ancestor_id"].rows():
        if each in starts:
            is_late = period is not None and period > starts[each]
            since = f" from {labels.get(period, f'period {period}')}" if is_late else ""
            members[name + (", from concept_ancestor" if ancestor else "")].append(
                names.get(each, each) + since
            )
    if members:
        lacking = sorted(starts.keys() - {*data.classes["exposure_id"]}, key=id_order)
        for name in sorted(members)[:most]:
            yield f"  Class {name}: {listed(members[name], _FEW if most else len(members[name]))}"
        yield from _rest(len(members), most)
        yield from [f"  No class: {listed([names.get(e, e) for e in lacking], _FEW)}"] if lacking else []


def _events(counts: pl.DataFrame) -> str:
    latest = counts.filter(
        pl.col("period_id") == pl.col("period_id").max().over("database_id", "exposure_id", "outcome_id")
    )
    known = latest.drop_nulls("observed")
    if known.is_empty():
        return "not given, as the input holds no counts"
    least, most = known["observed"].sum(), known["observed_max"].fill_null(known["observed"]).sum()
    parts = [f"{least:,.0f}{f' to {most:,.0f}' if most != least else ''} observed"]
    parts += [] if known["expected"].has_nulls() else [f"{known['expected'].sum():,.1f} expected"]
    pairs = (
        "all pairs"
        if known.height == latest.height
        else f"the {known.height:,} of {latest.height:,} pairs with counts"
    )
    return f"{' and '.join(parts)}, over {pairs}, each at its last period"


def _columns(columns: pl.DataFrame, most: int | None) -> Iterator[str]:
    meanings = columns.drop_nulls()["heading", "read_as"].unique(maintain_order=True).rows()
    meanings = [
        (text, name) for text, name in meanings if letters(text) != letters(name) and name not in CURVES
    ]
    if renamed := [f"{heading} as {name}" for heading, name in meanings]:
        yield f"Columns read: {', '.join(renamed)}"
    files = defaultdict(list)
    unused = columns.filter(pl.col("read_as").is_null()).group_by("file", maintain_order=True).agg("heading")
    for file, headings in unused.iter_rows():
        files[listed(headings, most or len(headings))].append(file)
    yield f"Columns not used:{'' if files else ' none'}"
    for headings, own in [*files.items()][:most]:
        others = f" and {counted(len(own) - 1, 'other table')}" if len(own) > 1 else ""
        yield f"  {headings} (in {own[0]}{others})"
    yield from _rest(len(files), most)


def describe_monitoring(data: StudyData, monitored: pl.DataFrame, most: int | None) -> Iterator[str]:
    """The outcomes in each role; and each exposure's periods, with its outcomes at the last of them."""
    names = dict(data.outcome_names.iter_rows())
    roles = {"Negative controls": CONTROL, "Outcomes of interest": OF_INTEREST}
    groups = {title: {*monitored.filter(role=role)["outcome_id"]} for title, role in roles.items()}
    if others := {*data.likelihoods["outcome_id"].unique()} - {*monitored["outcome_id"].unique()}:
        groups["Not monitored"] = others
    for title, ids in groups.items():
        shown = [f"{names[each]} ({each})" if each in names else each for each in sorted(ids, key=id_order)]
        yield f"{title}: {len(ids):,}" + (f" ({listed(shown, _FEW if most else len(shown))})" if ids else "")
    of_interest, lines = monitored.filter("included", role=OF_INTEREST), []
    for name, looks in _exposure_looks(data, monitored):
        last = of_interest.join(
            looks.tail(1), on=["period_id", "database_id", "exposure_id"], nulls_equal=True
        )
        lines.append((name, _ranges(looks["period_id"]), str(looks["n_controls"][-1]), str(last.height)))
    if lines:
        yield from ["", *_table(("Exposure", "Periods", "Controls", "Outcomes of interest"), lines)]
        yield "Controls and outcomes are those with data at the exposure's last period."
    yield from ["", f"The study is valid: {counted(monitored['period_id'].n_unique(), 'period')} to fit."]


def _exposure_looks(data: StudyData, monitored: pl.DataFrame) -> Iterator[tuple[str, pl.DataFrame]]:
    """The name of each exposure in each database, with its `bias_rows` in order of period."""
    controls = pl.concat(
        bias_rows(rows).with_columns(period_id=pl.lit(period, pl.Int64))
        for (period,), rows in monitored.group_by("period_id")
    )
    names = dict(data.exposure_names.iter_rows())
    of_analyses = {*data.comparisons.filter(ANALYSIS != "")["exposure_id"]}
    groups = controls.sort("period_id").partition_by("exposure_id", "database_id", as_dict=True)
    for exposure, database in sorted(groups, key=lambda key: (id_order(str(key[0])), id_order(key[1] or ""))):
        name = names.get(exposure, str(exposure))
        name += f" ({exposure})" if exposure in names and exposure not in of_analyses else ""
        yield name + (f" in {database}" if database else ""), groups[exposure, database]


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]


def _rest(count: int, most: int | None) -> list[str]:
    return [f"  and {count - most:,} more, which --all lists"] if most is not None and count > most else []


def _ranges(periods: Iterable[int]) -> str:
    """Periods as ranges, like `1-4, 7`; or, if that list would be long, their number, first and last."""
    runs = consecutive_runs(ids := set(periods))
    if len(runs) > _FEW:
        return f"{len(ids):,} from {min(ids)} to {max(ids)}"
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def describe_problems(data: StudyData, warnings: list[str], most: int | None) -> Iterator[str]:
    """Notes on what was repaired, and then the problems: at most `most` lines of each kind."""
    is_note = pl.col("severity") == "info"
    notes, problems = (
        data.issues.filter(is_note),
        data.issues.filter(~is_note).sort("severity", maintain_order=True),
    )
    yield from ["", "Notes:", *_issues(notes, most)] if notes.height else []
    yield from [
        "",
        "Problems:" if problems.height or warnings else "Problems: none",
        *_issues(problems, most),
    ]
    yield from [*(f"Warning: {warning}." for warning in warnings[:most]), *_rest(len(warnings), most)]


def _issues(issues: pl.DataFrame, most: int | None) -> Iterator[str]:
    for issue in issues[:most].iter_rows(named=True):
        row = "" if issue["row"] is None else f", row {issue['row']}"
        yield f"  {issue['severity'].replace('_', ' ')}: {issue['file']}{row}: {issue['message']}"
    yield from _rest(issues.height, most)


def monitoring_warnings(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> list[str]:
    return [*_on_controls(data, monitored, settings), *_on_outcomes(data, monitored, settings)]


def _on_controls(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> Iterator[str]:
    fewest = settings.monitor.min_controls
    controlled = data.comparisons.join(monitored.filter(role=CONTROL), on="exposure_id", how="semi")
    for name, looks in _exposure_looks(data, monitored):
        if (few := looks.filter(pl.col("n_informative") < fewest)).is_empty() or not settings.corrected:
            continue
        own = data.comparisons.filter(exposure_id=looks["exposure_id"][0])
        if own["wider_exposure_id"].count():  # it draws on that one's bias, whose own lack is warned of
            continue
        when = _ranges(few["period_id"])
        warning = f"{name} has under {fewest} controls in period {when}, so its bias is assumed, not measured"
        if (few["n_informative"] < few["n_controls"]).any():
            warning += "; some have too little data to count"
        siblings = controlled.join(own, on="target_id").filter(
            pl.col("exposure_id") != looks["exposure_id"][0]
        )
        if siblings.height and not looks["n_controls"].sum():
            warning += (
                f"; it is {own['description'][0]}, and all the controls of exposure {own['target_id'][0]} "
                f"are of another comparison ({'; '.join(siblings['description'].drop_nulls().sort())}), "
                "whose bias may differ"
            )
        yield warning
    left_out = monitored.filter(reason=DEGENERATE).sort(*CELL)
    for (database, exposure, outcome), rows in left_out.group_by(CELL, maintain_order=True):
        control = f"negative control {outcome} of exposure {exposure}{f' in {database}' if database else ''}"
        yield f"{control} is left out of period {_ranges(rows['period_id'])}: {DEGENERATE}; check its data"
    known = set(data.likelihoods["outcome_id"].unique())
    controls = settings.monitor.negative_controls
    if isinstance(controls, tuple) and (absent := sorted(set(controls) - known, key=id_order)):
        yield f"there is no data on negative control {listed(absent)}"


def _on_outcomes(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> Iterator[str]:
    if not monitored["included"].any():
        yield f'no pair enters any period under rule = "{settings.monitor.rule}"'
    of_interest = monitored.filter(role=OF_INTEREST)
    if of_interest.is_empty():
        yield "no outcome of interest is chosen, so only the bias is fitted; see [monitor] outcomes"
    unfitted = of_interest.filter(~pl.col("included").any().over("outcome_id"))
    for (outcome,), rows in unfitted.sort("outcome_id").group_by("outcome_id", maintain_order=True):
        reasons = [reason.replace(NO_DATA, "no data") for reason in sorted(rows["reason"].unique())]
        yield f"no data on outcome {outcome} enters any period ({'; '.join(reasons)})"
    own = data.likelihoods.join(of_interest, on=LOOK, how="semi")
    latest = own.filter(pl.col("period_id") == pl.col("period_id").max().over(CELL)).with_columns(
        end=grid_end()
    )
    beyond = latest.filter(pl.col("end") > 0).unique(PAIR, keep="first").sort(PAIR)
    for exposure, outcome, end in beyond.select(*PAIR, "end").iter_rows():
        yield (
            f"the profile of outcome {outcome} with exposure {exposure} still rises where its grid ends: its "
            f"own rate ratio is over {exp(end):.3g}"
        )
