"""What `surveil check` finds wrong, in the files and in what they leave to monitor."""

from collections.abc import Iterator
from math import exp

import polars as pl

from surveillance_platform.analysis.monitored import CELL, NO_DATA
from surveillance_platform.cli.inventory import exposure_looks, rest, spans
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.ids import id_order
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.shapes.profiles import grid_end
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, DEGENERATE, OF_INTEREST

_PAIR = ["exposure_id", "outcome_id"]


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
    yield from [*(f"Warning: {warning}." for warning in warnings[:most]), *rest(len(warnings), most)]


def _issues(issues: pl.DataFrame, most: int | None) -> Iterator[str]:
    for issue in issues[:most].iter_rows(named=True):
        row = "" if issue["row"] is None else f", row {issue['row']}"
        yield f"  {issue['severity'].replace('_', ' ')}: {issue['file']}{row}: {issue['message']}"
    yield from rest(issues.height, most)


def monitoring_warnings(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> list[str]:
    return [*_on_controls(data, monitored, settings), *_on_outcomes(data, monitored, settings)]


def _on_controls(data: StudyData, monitored: pl.DataFrame, settings: Settings) -> Iterator[str]:
    fewest = settings.monitor.min_controls
    controlled = data.comparisons.join(monitored.filter(role=CONTROL), on="exposure_id", how="semi")
    for name, looks in exposure_looks(data, monitored):
        if (few := looks.filter(pl.col("n_informative") < fewest)).is_empty() or not settings.corrected:
            continue
        when = spans(few["period_id"])
        warning = f"{name} has under {fewest} controls in period {when}, so its bias is assumed, not measured"
        if (few["n_informative"] < few["n_controls"]).any():
            warning += "; some have too little data to count"
        own = data.comparisons.filter(exposure_id=looks["exposure_id"][0])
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
        yield f"{control} is left out of period {spans(rows['period_id'])}: {DEGENERATE}; check its data"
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
    own = data.likelihoods.join(of_interest, on=["period_id", *_PAIR], how="semi")
    latest = own.filter(pl.col("period_id") == pl.col("period_id").max().over(CELL)).with_columns(
        end=grid_end()
    )
    beyond = latest.filter(pl.col("end") > 0).unique(_PAIR, keep="first").sort(_PAIR)
    for exposure, outcome, end in beyond.select(*_PAIR, "end").iter_rows():
        yield (
            f"the profile of outcome {outcome} with exposure {exposure} still rises where its grid ends: its "
            f"own rate ratio is over {exp(end):.3g}"
        )
