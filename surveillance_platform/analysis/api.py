"""`fit`: one period, from Python, with no Dagster and no study folder."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import polars as pl

from surveillance_platform.analysis.fit_result import FitResult, FittedBias, History
from surveillance_platform.analysis.fits.bias_fit import fit_bias
from surveillance_platform.analysis.fits.effect_fit import fit_effects
from surveillance_platform.analysis.fits.fingerprints import bias_fingerprints
from surveillance_platform.analysis.monitored import monitored_sets, period_likelihoods, periods_in_range
from surveillance_platform.errors import InputError, SettingsError
from surveillance_platform.inputs import Source, read_source
from surveillance_platform.study import Settings, parse_settings
from surveillance_platform.study.validation import SECTIONS, nearest

__all__ = ["FitResult", "fit"]

_SECTION_OF = {
    key: section
    for section in ("input", "monitor", "model", "priors", "sampler", "signal")
    for key in SECTIONS[section].model_fields
}


def fit(
    data: Source | Sequence[Source],
    *,
    outcomes: Iterable[int | str] | None = None,
    negative_controls: Iterable[int | str] | str | None = None,
    period: int | None = None,
    bias: FittedBias | str | None = None,
    preset: str | None = None,
    **settings: Any,
) -> FitResult:
    """Fit the bias, the factor model and the pairwise model to one period.

    Args:
        data: A Polars or pandas frame, a file, a folder, or a list of them, in any shape of input.
        outcomes: The outcomes of interest. Required unless the input flags them.
        negative_controls: A list, or "rest" for all other outcomes. Required unless the input flags them.
        period: The period to fit. Default: the last.
        bias: The family of the bias ("normal", "student_t" or "mixture"), or `result.bias` of an earlier
            fit to the same controls, whose draws are then reused.
        preset: "robust", the default, or the paper's "original". It sets the defaults of other settings.
        **settings: Any key of `[input]`, `[monitor]`, `[model]`, `[priors]`, `[sampler]` or `[signal]` in
            `study.toml`, such as `rule`, `rank`, `databases`, `seed` and `alpha`. The sequential
            tests count each earlier period of the data as a look, from `first_period` on. With no `looks`,
            the plan is open-ended, or one look if there is only one period.

    Raises:
        SettingsError: An argument is wrong.
        InputError: The data cannot be used.
    """
    reused = bias if isinstance(bias, FittedBias) else None
    family = reused.settings.model.bias if reused else bias
    named = {"outcomes": outcomes, "negative_controls": negative_controls, "bias": family}
    parsed = _parse(settings | named, preset)
    read = read_source(data, parsed)
    if read.likelihoods.is_empty():
        reasons = "".join(f"\n  {message}" for message in read.issues["message"].head(5))
        raise InputError(f"the input holds no likelihood that can be fitted{reasons}")
    counts_earlier = parsed.monitor.first_period is None
    parsed, period = _with_range(parsed, period, read.likelihoods["period_id"].unique().sort().to_list())
    in_range = monitored_sets(read, parsed)
    monitored = in_range.filter(period_id=period)
    if not monitored["included"].any():
        reasons = "; ".join(monitored["reason"].unique().sort()) or "no monitored exposure has data"
        raise InputError(f"no pair enters period {period}: {reasons}")
    likelihoods = period_likelihoods(read.likelihoods, period, parsed)
    if reused is None:
        stage_1 = FittedBias(*fit_bias(likelihoods, monitored, parsed), parsed, likelihoods, monitored)
    else:
        _check_reusable(reused, likelihoods, monitored, parsed)
        stage_1 = reused
    ranks = [rank for rank in parsed.model.sensitivity_ranks if rank != parsed.model.rank]
    stage_2 = partial(fit_effects, likelihoods, monitored, stage_1.fit, parsed)
    fits = {model: stage_2(model) for model in ("factor", "pairwise")}
    others = {rank: stage_2("factor", rank).without_draws() for rank in ranks}
    history = History(read, in_range.filter(pl.col("period_id") <= period), counts_earlier)
    return FitResult(period, parsed, likelihoods, monitored, read.issues, stage_1, fits, others, history)


def _parse(arguments: Mapping[str, Any], preset: str | None) -> Settings:
    sections: dict[str, Any] = {} if preset is None else {"preset": preset}
    for key, value in arguments.items():
        if key not in _SECTION_OF:
            known = [*_SECTION_OF, "period", "preset"]
            raise SettingsError(f"fit: unknown argument {key}; did you mean {nearest(key, known)}?")
        if value is not None:
            is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
            sections.setdefault(_SECTION_OF[key], {})[key] = list(value) if is_list else value
    return parse_settings(sections, "fit")


def _with_range(settings: Settings, period: int | None, periods: list[int]) -> tuple[Settings, int]:
    first, last = settings.monitor.first_period, settings.monitor.last_period
    in_range = periods_in_range(periods, settings)
    if not in_range or (period is not None and period not in in_range):
        raise SettingsError(
            f"fit: no data for period={period}, first_period={first}, last_period={last}; "
            f"the input has the periods {', '.join(map(str, periods))}"
        )
    period = in_range[-1] if period is None else int(period)
    ends = {
        "first_period": period if first is None else first,
        "last_period": period if last is None else last,
    }
    signal = settings.signal.for_one_look() if len(in_range) == 1 else settings.signal
    update = {"monitor": settings.monitor.model_copy(update=ends), "signal": signal}
    return settings.model_copy(update=update), period


def _check_reusable(
    bias: FittedBias, likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings
) -> None:
    """Refuse stored draws unless a fresh fit would target the same posterior. Length and seed may differ."""
    model = bias.settings.model.model_copy(update={"shared_bias": settings.model.shared_bias})
    same_run = {"sampler": bias.settings.sampler, "model": model}
    now = bias_fingerprints(likelihoods, monitored, settings.model_copy(update=same_run))
    if now != bias_fingerprints(bias.likelihoods, bias.monitored, bias.settings):
        raise SettingsError(
            "fit: bias= was fitted to another period, other exposures, controls, priors or shared_bias. "
            'With negative_controls="rest", a new outcome of interest is one control fewer: '
            "list the controls to keep them the same, or leave bias= out to fit afresh"
        )
