"""`scan`: one tree scan, from Python, with no Dagster and no study folder."""

import sys
from collections.abc import Iterable, Sequence
from functools import partial

import polars as pl

from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs import Source
from surveillance_platform.inputs.columns import FILE
from surveillance_platform.inputs.issues import counted, refuse
from surveillance_platform.inputs.study_data import UNLIMITED
from surveillance_platform.records.progress import showing_progress
from surveillance_platform.scanning.cells import cases_by_day, counts_of
from surveillance_platform.scanning.files import read_data, read_tree
from surveillance_platform.scanning.naming import Nodes
from surveillance_platform.scanning.scans import CountScan, DayScan, Plan, Scan
from surveillance_platform.scanning.tree import Placed, Tree, under_prefixes, within
from surveillance_platform.study import parse_settings
from surveillance_platform.study.settings import ScanSettings

_KINDS = ("day", "comparator_observed", "expected", "population")
_TIMES = ("person_time", "comparator_person_time")
_YES, _NO = ("1", "1.0", "true", "t", "yes", "y"), ("0", "0.0", "false", "f", "no", "n", "", "na")


def scan(
    data: Source,
    tree: Source = "codes",
    replicates: int = 9999,
    calibrated: bool = True,
    *,
    negative_controls: Iterable[int | str] = (),
    days: Sequence[int] | None = None,
    conditional: bool | None = None,
    probability: float | None = None,
    alpha: float = 0.05,
    seed: int = 1,
) -> pl.DataFrame:
    """Test every branch of a tree for an excess of cases. Returns a row for each node, the strongest first.

    Args:
        data: A frame or a file for one exposure, with `outcome_id`, `observed`, and one of: `expected` or
            `population`, for a Poisson scan; `comparator_observed`, for a binomial one; or `day`.
        tree: "codes", for each ICD code under its prefixes; or a frame or file of `outcome_id`, `parent_id`.
        replicates: Simulated data sets, from which the p-values come.
        calibrated: Correct for bias. False gives the classic tree scan.
        negative_controls: Nodes that are known to have no effect. A column `negative_control` adds to them.
        days: The first and last day that were observed. Default: those of the first and last case.
        conditional: Poisson: scale `expected` to the total of cases, as a `population` always is. Days:
            share them as all cases do, which is the default for several codes, and not evenly.
        probability: Binomial: the chance that a case is in the risk window. Default: from `person_time` and
            `comparator_person_time`; or else a half.
        alpha: The chance that a tree with no effect has any `alert`.
        seed: Of the replicates.

    Raises:
        SettingsError: An argument is wrong.
        InputError: The data or the tree cannot be used.
    """
    controls = [negative_controls] if isinstance(negative_controls, str) else list(negative_controls)
    sections = {
        "scan": {"replicates": replicates, "calibrated": calibrated},
        "monitor": {"negative_controls": controls},
        "signal": {"alpha": alpha},
        "sampler": {"seed": seed},
    }
    settings, rows = parse_settings(sections, "scan"), read_data(data)
    kind = _kind(rows, days, conditional, probability)
    placed = _placed(rows, tree)
    cells = _cells(rows, kind, probability).with_columns(pl.col("outcome_id").replace(placed.nodes))
    if kind != "day":
        refuse(rows, ~cells["outcome_id"].is_first_distinct(), "{outcome_id} has a second row; add them up")
    nodes = Tree.of(placed.links, cells["outcome_id"].unique().sort())
    null = {
        placed.nodes.get(each, each)
        for each in (*(settings.monitor.negative_controls or ()), *_flagged(rows))
    }
    if null and not nodes.ids.is_in([*null]).any():
        raise SettingsError("scan: none of negative_controls is a node of the tree; give their ids")
    with showing_progress("Scan", partial(print, file=sys.stderr)) as progress:
        plan = Plan(
            nodes, nodes.covered_by(null) if calibrated else None, int(replicates), int(seed), progress
        )
        found: Scan
        if kind == "day":
            first, last = _range(rows, days)
            is_uniform = len(nodes.codes) == 1 if conditional is None else not conditional
            found = DayScan(plan, cases_by_day(cells, nodes, first, last), first, is_uniform)
        else:
            found = CountScan(plan, counts_of(cells, nodes), bool(conditional) or kind == "population")
    result = Nodes(nodes, [found], alpha).frame()
    of_one_kind = {"first_day": "day", "last_day": "day", "comparator_observed": "comparator_observed"}
    return result.drop(name for name, own in of_one_kind.items() if own != kind)


def _kind(rows: pl.DataFrame, days: object, conditional: bool | None, probability: float | None) -> str:
    """The column that says which scan this is. Refuses an argument that this scan would not use."""
    kinds = [name for name in _KINDS if name in rows]
    if len(kinds) != 1 and kinds != ["expected", "population"]:
        raise InputError(f"{rows[FILE][0]} must have one, and only one, of the columns {', '.join(_KINDS)}")
    kind, is_binomial = kinds[0], kinds[0] == "comparator_observed"
    unused = {
        "days": days is not None and kind != "day",
        "probability": probability is not None and (not is_binomial or _TIMES[1] in rows),
        "conditional": (is_binomial and conditional) or (kind == "population" and conditional is False),
    }
    if name := next((name for name, is_unused in unused.items() if is_unused), None):
        raise SettingsError(f"scan: {name} does not apply to data with these columns; leave it out")
    if probability is not None and not 0 < probability < 1:
        raise SettingsError("scan: probability must be between 0 and 1")
    return kind


def _placed(rows: pl.DataFrame, tree: Source) -> Placed:
    ids = rows["outcome_id"].unique().to_list()
    if isinstance(tree, str) and tree in ("codes", "cdm"):
        if tree == "cdm":
            raise SettingsError(
                'scan: tree = "cdm" is for a study; here, give a table of outcome_id, parent_id'
            )
        return under_prefixes(ids, None)
    placed = within(ids, read_tree(tree))
    is_outside = rows["outcome_id"].is_in(placed.outside)
    cases = counted(int(rows["observed"].filter(is_outside).sum()), "case")
    refuse(
        rows, is_outside, f"{{outcome_id}} is not in the tree ({cases} in all); add it there, with its parent"
    )
    return placed


def _cells(rows: pl.DataFrame, kind: str, probability: float | None) -> pl.DataFrame:
    observed, day = pl.col("observed"), pl.lit(None, pl.Int64)
    if kind == "day":
        return rows.select("outcome_id", "observed", "day")
    if kind != "comparator_observed":
        refuse(rows, (rows[kind] == 0) & (rows["observed"] > 0), f"it has cases, and its {kind} is 0")
        return rows.select("outcome_id", observed, expected=kind, trials=UNLIMITED, day=day)
    share = pl.lit(probability or 0.5)
    if given := [name for name in _TIMES if name in rows]:
        if len(given) == 1 and probability is None:
            raise InputError(f"{rows[FILE][0]} must have both {' and '.join(_TIMES)}; or give probability")
        if len(given) == 2:
            refuse(rows, rows[_TIMES[0]] * rows[_TIMES[1]] == 0, "a window has no person-time; leave it out")
            share = pl.col(_TIMES[0]) / pl.sum_horizontal(_TIMES)
    trials = observed + pl.col(kind)
    return rows.select("outcome_id", observed, expected=trials * share, trials=trials, day=day)


def _flagged(rows: pl.DataFrame) -> list[str]:
    if "negative_control" not in rows:
        return []
    flags = rows["negative_control"].cast(pl.String).fill_null("").str.strip_chars().str.to_lowercase()
    refuse(rows, ~flags.is_in([*_YES, *_NO]), "negative_control {negative_control} is neither yes nor no")
    return rows["outcome_id"].filter(flags.is_in(_YES)).to_list()


def _range(rows: pl.DataFrame, days: Sequence[int] | None) -> tuple[int, int]:
    given = [int(end(rows["day"])) for end in (min, max)] if days is None else list(days)
    try:
        ScanSettings.model_validate({"days": given})
    except ValueError:
        raise SettingsError(
            f"scan: days cannot be {given}; give a first and last day like days=(1, 56), from 0 to 365"
        ) from None
    first, last = map(int, given)
    refuse(
        rows, ~rows["day"].is_between(first, last), f"day {{day}} is not within days={given}; leave it out"
    )
    if not rows["observed"].sum():
        raise InputError(f"{rows[FILE][0]} has no case")
    return first, last
