"""Which pairs enter each period's fit."""

from collections.abc import Iterable, Sequence

import polars as pl

from surveillance_platform.analysis.roles import check_analyses, check_roles, screen_controls, with_roles
from surveillance_platform.errors import InputError, NoDataError, SettingsError
from surveillance_platform.inputs import StudyData
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables import LOOK
from surveillance_platform.tables.declaration import ANALYSIS, EXPOSURE_CLASS
from surveillance_platform.tables.inputs import (
    CONTROL,
    DEGENERATE,
    MONITORED_SET,
    OF_INTEREST,
    PAIR_COUNTS,
    POSITIVE,
)

CELL = ["database_id", "exposure_id", "outcome_id"]
HAS_DATA = "has data"
NO_DATA = "no data in this period"
CALIBRATES = "it calibrates the intervals alone"
_DATED = 10_000  # a longer id of a period holds a date
_LISTED = ["period_id", *CELL, "role", "informative", "true_effect_size", "reported_period_id"]


def monitored_sets(data: StudyData, settings: Settings) -> pl.DataFrame:
    """The monitored set of every period in the study's range."""
    if data.likelihoods.is_empty():
        return MONITORED_SET.empty()
    check_roles(data, settings.monitor)
    return _sets(data, settings)


def period_tables(data: StudyData, settings: Settings, periods: Sequence[int]) -> dict[str, pl.DataFrame]:
    """These periods' rows of `likelihoods`, `monitored_set` and `pair_counts`. Call `require_data` first."""
    monitored, likelihoods = _sets(data, settings, periods), _rows_fitted(data.likelihoods, periods, settings)
    counts = _summed_counts(_rows_fitted(data.counts, periods, settings))
    counts = _with_overlaps_as_fitted(counts, likelihoods, monitored)
    return {"likelihoods": likelihoods, "monitored_set": monitored, "pair_counts": counts}


def _sets(data: StudyData, settings: Settings, periods: Sequence[int] | None = None) -> pl.DataFrame:
    monitor, cells = settings.monitor, _cells_in_range(data.likelihoods, data, settings, periods)
    with_data = screen_controls(with_roles(cells, data.flags, monitor))
    _check_overlaps(with_data)
    listed = pl.DataFrame({"outcome_id": monitor.outcomes or ()}, {"outcome_id": pl.String})
    outcomes = pl.concat(
        [
            with_data.filter(role=OF_INTEREST).select("period_id", "outcome_id"),
            cells.select("period_id").unique().join(listed, how="cross"),
        ]
    ).unique()
    matrix = cells.select("period_id", "exposure_id").unique().join(outcomes, on="period_id")
    absent = with_roles(matrix.join(cells, on=LOOK, how="anti"), data.flags, monitor)
    reason = (
        pl.when("degenerate")
        .then(pl.lit(DEGENERATE))
        .when(role=POSITIVE)
        .then(pl.lit(CALIBRATES))
        .otherwise(pl.lit(HAS_DATA))
    )
    pairs = pl.concat(
        [
            with_data.select(*_LISTED, reason=reason),
            absent.filter(role=OF_INTEREST).select(*LOOK, "role", reason=pl.lit(NO_DATA)),
        ],
        how="diagonal",
    )
    pairs = with_classes(_as_analyses_ask(pairs, data.comparisons, settings), data)
    if monitor.rule != "available":
        every_period = _cells_in_range(data.likelihoods.select("period_id", *CELL), data, settings)
        pairs = _apply_rule(pairs, every_period, monitor.rule)
    return MONITORED_SET.conform(pairs.with_columns(included=pl.col("reason") == HAS_DATA))


def _as_analyses_ask(pairs: pl.DataFrame, comparisons: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Add each comparison's relatives, and drop the outcomes of interest that its analysis does not list."""
    columns = comparisons.select("exposure_id", "analysis_id", "pair_exposure_id", "wider_exposure_id")
    is_unasked = (
        pl.col("analysis_id").eq_missing(each.name) & ~pl.col("outcome_id").is_in(each.outcomes)
        for each in settings.analyses
        if each.outcomes is not None
    )
    return (
        pairs.join(columns, on="exposure_id", how="left")
        .with_columns(pl.coalesce("pair_exposure_id", "exposure_id"))
        .remove(pl.any_horizontal(False, *is_unasked), role=OF_INTEREST)
    )


def with_classes(pairs: pl.DataFrame, data: StudyData) -> pl.DataFrame:
    """Add the class that each comparison's target has in each period."""
    look, name = ["period_id", "exposure_id"], EXPOSURE_CLASS.name
    if data.classes.is_empty():
        return pairs.with_columns(pl.lit(None, pl.String).alias(name))
    given = data.classes.select(name, target_id="exposure_id", since="period_id")
    classes = (
        pairs.select(look)
        .unique()
        .join(data.comparisons.select("exposure_id", "target_id"), on="exposure_id", how="left")
        .with_columns(pl.coalesce("target_id", "exposure_id"))
        .join(given, on="target_id")
        .remove(pl.col("since") > pl.col("period_id"))
        .group_by(look)
        .agg(pl.col(name).sort_by("since").last())
    )
    return pairs.join(classes, on=look, how="left", maintain_order="left")


def sets_to_fit(data: StudyData, study: Study) -> pl.DataFrame:
    """As `monitored_sets`, for a study that must have something to fit."""
    require_data(data, study)
    if (monitored := _sets(data, study.settings)).is_empty():
        raise nothing_asked_for(study)
    of_interest = monitored.filter("included", role=OF_INTEREST)
    require_counts(data.likelihoods.join(of_interest, on=LOOK, how="semi"), data.counts, study.settings)
    return monitored


def require_counts(likelihoods: pl.DataFrame, counts: pl.DataFrame, settings: Settings) -> None:
    """Under MaxSPRT, refuse an estimate, and a profile that has no count of events beside it."""
    if settings.corrected:
        return
    profiles = likelihoods.filter(shape="profile").join(counts.drop_nulls("observed"), on=LOOK, how="anti")
    if len(lacking := pl.concat([likelihoods.filter(shape="estimate"), profiles])):
        exposure, outcome, shape = lacking["exposure_id", "outcome_id", "shape"].row(0)
        raise SettingsError(
            f'[signal] test = "maxsprt" needs counts of events, and the input has only the {shape} of '
            f'exposure {exposure}, outcome {outcome}. Give its counts, or use test = "calibrated"'
        )


def require_data(data: StudyData, study: Study) -> None:
    """Refuse a study with no likelihood, or with roles that cannot be told."""
    if data.likelihoods.is_empty():
        raise NoDataError(f"{study.inbox} holds no data to fit")
    check_roles(data, study.settings.monitor)
    check_analyses(data, study.settings)
    _check_first_periods(max(data.likelihoods["period_id"]), study.settings)


def _check_first_periods(last: int, settings: Settings) -> None:
    """Refuse a `from_period` in another form than the periods', which would hold always or never."""
    written = [("amendments", each.from_period) for each in settings.amendments]
    for section, first in [*written, *(("analyses", each.from_period) for each in settings.analyses)]:
        if first is not None and max(first, last) > _DATED and len(str(first)) != len(str(last)):
            raise SettingsError(
                f"[[{section}]] has from_period = {first}, but the study's periods have ids like {last}"
            )


def nothing_asked_for(study: Study) -> NoDataError:
    hint = (
        "; a study with [scan] must still list an outcome or a control there" if study.settings.scan else ""
    )
    return NoDataError(f"{study.inbox} holds no data for the periods and pairs that [monitor] asks for{hint}")


def periods_in_range(periods: Iterable[int], settings: Settings) -> list[int]:
    first, last = settings.monitor.first_period, settings.monitor.last_period
    return [each for each in periods if (first is None or each >= first) and (last is None or each <= last)]


def period_likelihoods(likelihoods: pl.DataFrame, period: int, settings: Settings) -> pl.DataFrame:
    """The likelihoods that a period is fitted on.

    When databases are pooled, one that is late gives its latest report, and one that is late for a single
    exposure gives its latest report on that exposure.
    """
    if not settings.pooled:
        return _unpooled(likelihoods.filter(period_id=period))
    when = pl.col("period_id")
    latest = likelihoods.filter(when <= period).filter(when == when.max().over("database_id", "exposure_id"))
    current = latest.filter(when == when.max().over("database_id"))["exposure_id"].unique()
    kept = latest.filter(pl.col("exposure_id").is_in(current.implode()))
    return kept.with_columns(period_id=pl.lit(period, pl.Int64)).sort(CELL)


def period_counts(counts: pl.DataFrame, period: int, settings: Settings) -> pl.DataFrame:
    """One period's rows of `pair_counts`. A sum over databases is known only if each one's part is."""
    return _summed_counts(period_likelihoods(counts, period, settings))


def _summed_counts(rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.with_columns(pl.col("observed_max").fill_null(pl.col("observed")))
    amounts = (pl.col(column.name) for column in PAIR_COUNTS.values if column.name != "doubt")
    sums = (pl.when(~amount.has_nulls()).then(amount.sum()) for amount in amounts)
    doubt = pl.concat_str("doubt", pl.format(" in database {}", "database_id").fill_null("")).min()
    is_masked = pl.col("observed_max") > pl.col("observed")
    summed = rows.group_by(LOOK).agg(*sums, doubt)
    return PAIR_COUNTS.conform(summed.with_columns(pl.when(is_masked).then("observed_max")))


def _with_overlaps_as_fitted(
    counts: pl.DataFrame, likelihoods: pl.DataFrame, monitored: pl.DataFrame
) -> pl.DataFrame:
    """`pair_counts`, less the time under an exposure that is not monitored, which the fit leaves out too."""
    if (rows := likelihoods.filter(shape="overlap")).is_empty():
        return counts
    outcome = ["period_id", "database_id", "outcome_id"]
    fitted = monitored.filter("included").group_by(outcome).agg(fitted="exposure_id")
    patterns = rows.join(fitted, on=outcome, nulls_equal=True).select(*LOOK, "fitted", "patterns")
    patterns = (
        patterns.filter(pl.col("fitted").list.contains(pl.col("exposure_id")))
        .explode("patterns")
        .unnest("patterns")
    )
    is_kept = pl.col("exposure_ids").list.set_difference("fitted").list.len() == 0
    sums = patterns.group_by(LOOK).agg(
        pl.col("observed", "expected").filter(is_kept).sum(), is_whole=is_kept.all()
    )
    return counts.update(sums.filter(~pl.col("is_whole")).drop("is_whole"), on=LOOK)


def by_analysis(monitored: pl.DataFrame) -> list[pl.DataFrame]:
    """The rows of each analysis. A pair's analyses share their events, so no model may take two of them."""
    analyses = monitored.select(ANALYSIS.fill_null("")).to_series()
    return [monitored.filter(analyses == each) for each in analyses.unique().sort()]


def entering(monitored: pl.DataFrame) -> pl.DataFrame:
    """The rows that a fit reports on: those included, and the pairs of interest that it can only predict."""
    return monitored.filter(pl.col("included") | (pl.col("reason") == NO_DATA))


def included_likelihoods(likelihoods: pl.DataFrame, monitored: pl.DataFrame, role: str) -> pl.DataFrame:
    """Of one period's likelihoods, those that enter the fit in this role, in the order of their ids."""
    included = monitored.filter("included", role=role).select(CELL)
    return likelihoods.join(included, on=CELL, how="semi", nulls_equal=True).sort(CELL)


def bias_rows(monitored: pl.DataFrame, *by: str) -> pl.DataFrame:
    """Each database and exposure that needs a bias distribution, with its numbers of controls.

    `monitored` is of one period, or else `by` is "period_id".
    """
    rows, exposure = (
        monitored.filter("included").group_by(*by, "database_id", "exposure_id"),
        [*by, "exposure_id"],
    )
    counted = rows.agg(
        n_controls=(pl.col("role") == CONTROL).sum(), n_informative=pl.col("informative").sum()
    )
    predicted_only = entering(monitored).select(exposure).unique().join(counted, on=exposure, how="anti")
    every = pl.concat([counted, predicted_only], how="diagonal")
    counts = pl.col("n_controls", "n_informative").fill_null(0).cast(pl.Int64)
    return every.with_columns(counts).sort(*by, "database_id", "exposure_id")


def _cells_in_range(
    cells: pl.DataFrame, data: StudyData, settings: Settings, periods: Sequence[int] | None = None
) -> pl.DataFrame:
    """The rows of the monitored exposures, in these periods or in the study's whole range."""
    exposures = settings.monitor.exposures
    is_monitored = pl.col("exposure_id").is_in(data.exposures_of(exposures or ())) | (exposures is None)
    present = cells.select(pl.col("period_id").filter(is_monitored).unique())["period_id"]
    wanted = [p for p in periods_in_range(present, settings) if periods is None or p in periods]
    cells = cells.with_columns(reported_period_id="period_id")
    return _rows_fitted(cells, wanted, settings, is_monitored)


def _rows_fitted(
    rows: pl.DataFrame, periods: Sequence[int], settings: Settings, *conditions: pl.Expr
) -> pl.DataFrame:
    """As `period_likelihoods`, for several periods, from the rows that meet the `conditions`."""
    if not settings.pooled:
        return _unpooled(rows.filter(pl.col("period_id").is_in(periods), *conditions))
    rows = rows.filter(True, *conditions)
    return pl.concat([rows.clear(), *(period_likelihoods(rows, period, settings) for period in periods)])


def _unpooled(likelihoods: pl.DataFrame) -> pl.DataFrame:
    return likelihoods.with_columns(database_id=pl.lit(None, pl.String))


def _check_overlaps(pairs: pl.DataFrame) -> None:
    overlapping = pairs.filter(shape="overlap")
    mixed = overlapping.filter(pl.col("role").n_unique().over("period_id", "database_id", "outcome_id") > 1)
    if not mixed.is_empty():
        raise InputError(
            f"outcome {mixed['outcome_id'].sort()[0]} is a control for one exposure and of interest for "
            "another, but those exposures overlap; give it one role in [monitor]"
        )


def _apply_rule(pairs: pl.DataFrame, cells: pl.DataFrame, rule: str) -> pl.DataFrame:
    """`common` and `fixed`: keep the exposures of every period, then the outcomes that they all have."""
    exposure, n_periods = pl.col("exposure_id"), cells["period_id"].n_unique()
    lasting = cells.filter(pl.col("period_id").n_unique().over("exposure_id") == n_periods)
    exposures = lasting["exposure_id"].unique()
    shared = lasting.filter(exposure.n_unique().over("period_id", "outcome_id") == len(exposures))
    reason = "not every exposure has this outcome"
    if rule == "fixed":
        shared = shared.filter(pl.col("period_id").n_unique().over("outcome_id") == n_periods)
        reason += " in every period"
    marked = shared.select("period_id", "outcome_id").unique().with_columns(shared=True)
    return pairs.join(marked, on=["period_id", "outcome_id"], how="left").with_columns(
        reason=pl.when(~exposure.is_in(exposures.implode()))
        .then(pl.lit("the exposure is not in every period"))
        .when(pl.col("shared").is_null())
        .then(pl.lit(reason))
        .otherwise("reason")
    )
