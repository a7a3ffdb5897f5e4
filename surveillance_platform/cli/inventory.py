"""What `surveil check` prints."""

from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from surveillance_platform.analysis.monitored import CELL, NO_DATA, bias_rows
from surveillance_platform.analysis.screening import DEGENERATE
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import counted, listed
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import OF_INTEREST


def describe_input(data: StudyData, most: int | None) -> Iterator[str]:
    """The files, what they hold together, and their problems: at most `most` lines of each."""
    files = [(f["file"], f["shapes"] or "not used", f"{f['rows']:,}") for f in data.files.to_dicts()]
    if files:
        yield from ["", *_table(("File", "Holds", "Rows"), files[:most]), *_rest(len(files), most)]
    rows = data.likelihoods
    if rows.height:
        shapes = rows["shape"].value_counts().sort("shape").iter_rows()
        databases = sorted(rows["database_id"].drop_nulls().unique())
        yield ""
        yield f"Likelihoods: {', '.join(f'{count:,} {shape}' for shape, count in shapes)}"
        yield f"Periods: {_spans(rows['period_id'])}"
        yield f"Exposures: {rows['exposure_id'].n_unique():,}"
        yield f"Outcomes: {rows['outcome_id'].n_unique():,}"
        yield from [f"Databases: {listed(databases)}"] if databases else []
    yield from ["", "Problems:" if data.issues.height else "Problems: none"]
    worst_first = data.issues.sort(pl.col("severity") == "info", "severity", maintain_order=True)
    for issue in worst_first.to_dicts()[:most]:
        row = "" if issue["row"] is None else f", row {issue['row']}"
        yield f"  {issue['severity'].replace('_', ' ')}: {issue['file']}{row}: {issue['message']}"
    yield from _rest(data.issues.height, most)


def describe_monitoring(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> Iterator[str]:
    """Each exposure's periods, and its controls and outcomes of interest at the last of them."""
    fewest = settings.monitor.min_controls
    controls = pl.concat(
        bias_rows(rows).with_columns(period_id=period) for (period,), rows in monitored.group_by("period_id")
    )
    of_interest = monitored.filter(role=OF_INTEREST)
    names = dict(data.exposure_names.iter_rows())
    lines, warnings = [], []
    groups = controls.sort("period_id").partition_by("exposure_id", "database_id", as_dict=True)
    for exposure, database in sorted(groups, key=lambda key: (id_order(str(key[0])), key[1] or "")):
        looks = groups[exposure, database]
        name = f"{names[exposure]} ({exposure})" if exposure in names else str(exposure)
        name += f" in {database}" if database else ""
        last = of_interest.filter("included", exposure_id=exposure, period_id=looks["period_id"][-1])
        n_outcomes = last["database_id"].eq_missing(database).sum()
        lines.append((name, _spans(looks["period_id"]), str(looks["n_controls"][-1]), str(n_outcomes)))
        if (few := looks.filter(pl.col("n_informative") < fewest)).height:
            warnings.append(
                f"{name} has under {fewest} controls, too few to signal, in period {_spans(few['period_id'])}"
                + (
                    "; some have too little data to count"
                    if (few["n_informative"] < few["n_controls"]).any()
                    else ""
                )
            )
    if lines:
        yield from ["", *_table(("Exposure", "Periods", "Controls", "Outcomes of interest"), lines)]
        yield "Controls and outcomes are those with data at the exposure's last period."
    else:
        warnings.append(f'no pair enters any period under rule = "{settings.monitor.rule}"')
    warnings += _gaps(data, monitored, settings)
    yield from ["", *(f"Warning: {warning}." for warning in warnings)]
    yield f"The study is valid: {counted(monitored['period_id'].n_unique(), 'period')} to fit."


def _gaps(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> Iterator[str]:
    of_interest = monitored.filter(role=OF_INTEREST)
    if of_interest.is_empty():
        yield "no outcome of interest is chosen, so only the bias is fitted; see [monitor] outcomes"
    unfitted = of_interest.filter(~pl.col("included").any().over("outcome_id"))
    for (outcome,), rows in unfitted.sort("outcome_id").group_by("outcome_id", maintain_order=True):
        reasons = [reason.replace(NO_DATA, "no data") for reason in sorted(rows["reason"].unique())]
        yield f"no data on outcome {outcome} enters any period ({'; '.join(reasons)})"
    left_out = monitored.filter(reason=DEGENERATE).sort(*CELL)
    for (database, exposure, outcome), rows in left_out.group_by(CELL, maintain_order=True):
        control = f"negative control {outcome} of exposure {exposure}{f' in {database}' if database else ''}"
        yield f"{control} is left out of period {_spans(rows['period_id'])}: {DEGENERATE}; check its data"
    known = set(data.likelihoods["outcome_id"].unique())
    controls = settings.monitor.negative_controls
    if isinstance(controls, tuple) and (absent := sorted(set(controls) - known, key=id_order)):
        yield f"there is no data on negative control {listed(absent)}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]


def _rest(count: int, most: int | None) -> list[str]:
    return [f"  and {count - most:,} more, which --all lists"] if most is not None and count > most else []


def _spans(periods: Iterable[int]) -> str:
    """Like `1-4, 7`."""
    runs: list[list[int]] = []
    for period in sorted(set(periods)):
        if runs and period == runs[-1][-1] + 1:
            runs[-1].append(period)
        else:
            runs.append([period])
    return ", ".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
