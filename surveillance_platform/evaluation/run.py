"""A whole evaluation: from a study's data to the tables of `tables.evaluation`."""

from collections.abc import Callable, Iterator
from itertools import count, product

import polars as pl

from surveillance_platform.analysis.compute import Result, map_tasks
from surveillance_platform.analysis.monitored import by_analysis
from surveillance_platform.analysis.sequential.maxsprt_counts import WITHOUT_COUNTS
from surveillance_platform.evaluation import summaries
from surveillance_platform.evaluation.baselines import (
    maxsprt_notes,
    score_calibrated_p,
    score_maxsprt,
    score_uncorrected,
    why_no_maxsprt,
)
from surveillance_platform.evaluation.holdout import Fold, plan_folds
from surveillance_platform.evaluation.provenance import provenance
from surveillance_platform.evaluation.scores import trial_results
from surveillance_platform.evaluation.study_methods import ModelScores, score_calibrated_test, score_models
from surveillance_platform.evaluation.summaries import match_false_alarms
from surveillance_platform.inputs import StudyData
from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables import evaluation as tables
from surveillance_platform.version import VERSION

Progress = Callable[[int, int], None]


def evaluate(
    data: StudyData, settings: Settings, progress: Progress = lambda done, total: None
) -> dict[str, pl.DataFrame]:
    """Compute each evaluation table, by name. `progress` is called with the steps done and their total."""
    likelihoods, folds = plan_folds(data, settings)
    trials = pl.concat(fold.trials for fold in folds)
    no_maxsprt = why_no_maxsprt(likelihoods)
    model_tasks = _model_tasks(likelihoods, folds, settings)
    maxsprt_tasks = [] if no_maxsprt else [(likelihoods, fold.trials, settings) for fold in folds]
    test_tasks = [(likelihoods, data.counts, fold, settings) for fold in folds if settings.tested]
    total, done = len(model_tasks) + len(maxsprt_tasks) + len(test_tasks), count(1)

    def run(function: Callable[..., Result], tasks: list[tuple]) -> Iterator[Result]:
        for result in map_tasks(function, tasks, settings.compute):
            progress(next(done), total)
            yield result

    progress(0, total)
    fits = list(run(score_models, model_tasks))
    scores = [fit.scores for fit in fits]
    scores += [score_uncorrected(likelihoods, trials, settings), *run(score_maxsprt, maxsprt_tasks)]
    scores += run(score_calibrated_test, test_tasks)
    if likelihoods["shape"].is_in(WITHOUT_COUNTS).any():
        scores.append(score_calibrated_p(likelihoods, trials, settings))

    looks = likelihoods.select("exposure_id", "period_id").unique()
    looks = looks.with_columns(look=pl.col("period_id").rank("dense").over("exposure_id"))
    results = trial_results(pl.concat(scores), looks, settings)
    notes = [no_maxsprt] if no_maxsprt else maxsprt_notes(likelihoods)
    has_analyses = len(by_analysis(data.comparisons)) > 1
    notes += _notes(likelihoods, trials, settings, has_analyses) + _rank_notes(fits)
    converged = [each for fit in fits for each in fit.converged]
    design = {
        "version": VERSION,
        "first_period_id": looks["period_id"].min(),
        "last_period_id": looks["period_id"].max(),
        "n_outcomes": trials["outcome_id"].n_unique(),
        "n_pairs": trials.n_unique(PAIR),
        "folds": trials["fold"].n_unique(),
        "replicates": trials["replicate"].n_unique(),
        "n_fits": len(converged),
        "n_not_converged": converged.count(False),
        "notes": "\n".join(notes),
    } | provenance(data.files, settings)
    frames = {
        tables.EVALUATION_TRIALS: tables.EVALUATION_TRIALS.conform(results),
        tables.ESTIMATION_ERROR: summaries.estimation_error(results),
        tables.TIME_TO_SIGNAL: summaries.time_to_signal(results, looks["look"].n_unique()),
        tables.CONTROL_CALIBRATION: summaries.control_calibration(results),
        tables.EVALUATION_DESIGN: tables.EVALUATION_DESIGN.conform(pl.DataFrame([design])),
    }
    matched = match_false_alarms(results, settings.evaluate.false_alarm_rate, settings.sampler.seed)
    rates = {
        name: summaries.operating_characteristics(results, each)
        for each, (name, _) in tables.PATTERNS.items()
    }
    return rates | {table.name: frame for table, frame in frames.items()} | matched


def _model_tasks(likelihoods: pl.DataFrame, folds: list[Fold], settings: Settings) -> list[tuple]:
    """The arguments of `score_models` for each fold, period and analysis."""
    tasks = []
    for fold, ((period,), rows) in product(
        folds, likelihoods.partition_by("period_id", as_dict=True).items()
    ):
        for monitored in by_analysis(fold.monitored.filter(period_id=period)):
            trials = fold.trials.join(monitored, on="exposure_id", how="semi", maintain_order="left")
            if rows.join(trials, on=PAIR, how="semi").height:
                tasks.append((rows, monitored, trials, settings))
    return tasks


def _rank_notes(fits: list[ModelScores]) -> list[str]:
    lowered = sum(fit.rank_was_lowered for fit in fits) / len(fits)
    note = (
        f"The rank was lowered at {lowered:.0%} of the folds' periods, to what the held-out matrix can hold."
    )
    return [note] if lowered else []


def _notes(
    likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings, has_analyses: bool
) -> list[str]:
    folds, least = trials["fold"].n_unique(), settings.signal.min_rate_ratio
    test = "the calibrated test" if settings.corrected else "MaxSPRT"
    plan = f"looks = {settings.signal.looks}" if settings.signal.looks else "an open-ended plan"
    of_class = trials.filter(pattern=tables.CLASS)
    notes = {
        "No two exposures are given one class, so the signals shared by a class use classes drawn at random. "
        "The test is not told them.": of_class["is_drawn"].any(),
        f"There are {folds} folds, one for each control outcome.": folds < settings.evaluate.folds,
        f"Every method tests for a rate ratio over {least:g}.": least != 1,
        f"signal_rule is {test}, with alpha = {settings.signal.alpha:g} over {plan}.": settings.tested,
        "Each analysis is measured as if it were its pair's only one, with the whole of alpha.": has_analyses,
        "The rule is that of [signal], without its amendments.": bool(settings.amendments),
        "calibrated_p makes no allowance for testing at several periods.": (
            likelihoods["shape"].is_in(WITHOUT_COUNTS).any() and likelihoods["period_id"].n_unique() > 1
        ),
        "Under joint inference a held-out pair moves the bias as any outcome of interest does, "
        "but never as a control.": settings.model.inference == "joint",
        "The baselines take each exposure's total counts, and ignore that exposures overlap.": (
            (likelihoods["shape"] == "overlap").any()
        ),
    }
    return [note for note, holds in notes.items() if holds]
