"""Every key of `study.toml`, with its default and its meaning."""

from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    Field,
    StrictBool,
    StrictStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from surveillance_platform.study.analysis_settings import OF_THE_WHOLE_STUDY, Analysis
from surveillance_platform.study.definitions import ExposureDefinition, OutcomeDefinition
from surveillance_platform.study.input_settings import InputSettings
from surveillance_platform.study.presets import with_preset
from surveillance_platform.study.records_settings import RecordsSettings
from surveillance_platform.study.section import Count, Id, Integer, Positive, Probability, Section
from surveillance_platform.study.signal_settings import Amendment, SignalSettings


class EvaluateSettings(Section):
    """How to measure false alarms and power."""

    folds: Annotated[Integer, Field(ge=2)] = Field(
        default=5, description="Groups of negative control outcomes, each held out in turn."
    )
    rate_ratios: tuple[Annotated[Positive, Field(gt=1, le=100)], ...] = Field(
        default=(1.5, 2.0, 4.0), description="The sizes of the true signals."
    )
    signal_share: Annotated[Probability, Field(ge=0.01, le=0.5)] = Field(
        default=0.25, description="The share of held-out pairs that are true signals in one replicate."
    )
    replicates: Count | None = Field(
        default=None,
        description="Placements of the signals. Default: enough to give each pair each rate ratio once.",
    )
    false_alarm_rate: Probability = Field(
        default=0.05, description="The false-alarm rate, over all periods, to find a threshold for."
    )
    alpha: Annotated[Probability, Field(ge=1e-6, le=0.5)] = Field(
        default=0.05, description="The type 1 error that MaxSPRT and the calibrated p-value are set to."
    )

    @field_validator("rate_ratios")
    @classmethod
    def _in_order(cls, rate_ratios: tuple[float, ...]) -> tuple[float, ...]:
        if not rate_ratios:
            raise ValueError("give at least one rate ratio")
        return tuple(sorted(set(rate_ratios)))


class MonitorSettings(Section):
    """Which pairs to monitor."""

    outcomes: tuple[Id, ...] | None = Field(
        default=None, description="Outcomes of interest. Required unless the input flags them."
    )
    negative_controls: tuple[Id, ...] | Literal["rest"] | None = Field(
        default=None,
        description='A list, which may be empty, or `"rest"` for every other outcome. Required unless the '
        "input flags them.",
    )
    exposures: tuple[Id, ...] | None = Field(
        default=None, description="Exposures to monitor. Default: those that are defined, or else all."
    )
    first_period: Integer | None = Field(
        default=None, description="First period to fit. Default: the first to land."
    )
    last_period: Integer | None = Field(
        default=None, description="Last period to fit. Default: the last to land."
    )
    rule: Literal["available", "common", "fixed"] = Field(
        default="available", description='Which pairs enter a period: `"available"`, `"common"` or `"fixed"`.'
    )
    min_controls: Count = Field(
        default=5,
        description="With fewer informative controls, an exposure's bias is marked as assumed.",
    )

    @field_validator("outcomes", "negative_controls", "exposures")
    @classmethod
    def _in_order(cls, ids: Any) -> Any:
        return tuple(sorted(set(ids))) if isinstance(ids, tuple) else ids

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if isinstance(self.negative_controls, tuple):
            both = sorted(set(self.outcomes or ()) & set(self.negative_controls))
            if both:
                raise ValueError(f"both outcomes and negative_controls list {', '.join(both)}")
        if self.exposures == ():
            raise ValueError("exposures is empty; leave it out to monitor all")
        first, last = self.first_period, self.last_period
        if first is not None and last is not None and first > last:
            raise ValueError(f"first_period ({first}) is after last_period ({last})")
        return self


class ModelSettings(Section):
    """Which model to fit."""

    inference: Literal["modular", "joint", "paper"] = Field(
        default="modular", description='`"modular"`, `"joint"` or `"paper"`.'
    )
    rank: Count | Literal["auto"] = Field(
        default="auto", description='Number of latent factors, or `"auto"` to learn it.'
    )
    sensitivity_ranks: tuple[Count, ...] = Field(
        default=(), description="Further ranks to fit, for comparison."
    )
    bias: Literal["normal", "student_t", "mixture"] = Field(
        default="student_t", description='The family of the bias: `"normal"`, `"student_t"` or `"mixture"`.'
    )
    databases: Literal["single", "pool"] = Field(
        default="single", description='`"pool"` shares theta across databases, each with its own bias.'
    )
    shared_bias: StrictBool | None = Field(
        default=True,
        description="Learn how far an outcome's bias is common to databases and exposures. "
        'Under `"original"`: only when several databases are pooled.',
    )

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the bias can have heavy tails, so that a large true effect could be mistaken for bias."""
        return self.bias != "normal" or bool(self.shared_bias)

    def shares_bias(self, n_databases: int) -> bool:
        return n_databases > 1 if self.shared_bias is None else self.shared_bias

    @model_validator(mode="after")
    def _supported(self) -> Self:
        extensions = {
            f'bias = "{self.bias}"': self.bias != "normal",
            'rank = "auto"': self.rank == "auto",
            'databases = "pool"': self.databases == "pool",
            "shared_bias = true": self.shared_bias,
        }
        chosen = [name for name, is_chosen in extensions.items() if is_chosen]
        if chosen and self.inference != "modular":
            raise ValueError(
                f'inference = "{self.inference}" does not support {" or ".join(chosen)}; use "modular"'
            )
        return self


class PriorSettings(Section):
    """The priors, on the scale of the log rate ratio."""

    mu_sd: Positive = Field(default=0.5, description="SD of the normal prior on mu, the centre of the bias.")
    tau2_shape: Positive = Field(default=2.5, description="Shape of the inverse-gamma prior on tau squared.")
    tau2_scale: Positive = Field(default=0.06, description="Scale of the inverse-gamma prior on tau squared.")
    tau_sd: Positive | None = Field(
        default=0.5, description="Scale of a half-normal prior on tau, which replaces the inverse-gamma one."
    )
    exposure_factor_sd: Positive = Field(default=1.0, description="SD of each entry of the exposure factors.")
    outcome_factor_sd: Positive = Field(default=1.0, description="SD of each entry of the outcome factors.")
    pairwise_sd: Positive = Field(
        default=1.0,
        description="Scales theta's prior in the pairwise model, and a learned rank's own terms.",
    )
    bias_df: Annotated[Count, Field(le=30)] = Field(
        default=4, description='Degrees of freedom under `bias = "student_t"`.'
    )
    database_sd: Positive = Field(
        default=0.25, description="Scale of the half-normal prior on the spread between databases."
    )
    shared_sd: Positive = Field(
        default=0.25, description="SD of the normal prior on each loading of shared bias."
    )


class SamplerSettings(Section):
    """How long to sample."""

    chains: Count = Field(default=4, description="Independent chains; they run in parallel.")
    draws: Annotated[Integer, Field(ge=8)] | None = Field(
        default=None, description="Draws kept per chain. Default: 2000, or 4000 under `paper`."
    )
    warmup: Annotated[Integer, Field(ge=40)] | None = Field(
        default=None, description="Iterations dropped per chain. Default: 400, or 1000 under `paper`."
    )
    max_draws: Count | None = Field(
        default=None,
        description="Cap on a chain that is run longer. Default: 32 times `draws`, and at least 64000; "
        "but under the robust preset, no more than makes 400 million draws over all the pairs.",
    )
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = Field(
        default=1, description="Seed of every random number."
    )
    bias_step: Positive = Field(
        default=0.63, description="`paper` only: random-walk step of a control's bias."
    )
    exposure_factor_step: Positive = Field(
        default=0.19, description="`paper` only: step of an exposure factor."
    )
    outcome_factor_step: Positive = Field(
        default=0.33, description="`paper` only: step of an outcome factor."
    )
    pairwise_step: Positive = Field(
        default=1.0, description="`paper` only: step of theta in the pairwise model."
    )


class ScanSettings(Section):
    """A scan of every diagnosis, for harms that the study does not list."""

    tree: Annotated[StrictStr, Field(min_length=1)] | None = Field(
        default=None,
        description='`"codes"`, for each ICD code under its prefixes; `"cdm"`, for `concept_ancestor`; or a '
        'file of `outcome_id` and `parent_id`, by its path from the study\'s folder. Default: `"cdm"` for a '
        'CDM, and otherwise `"codes"`.',
    )
    days: tuple[Integer, Integer] | None = Field(
        default=None,
        description="Patient records: also scan windows within this first and last day since the dose.",
    )
    replicates: Annotated[Integer, Field(ge=19, le=1_000_000)] = Field(
        default=9999, description="Simulated data sets, from which the p-values come."
    )
    calibrated: StrictBool = Field(
        default=True, description="Correct for bias. `false` gives the classic tree scan, which does not."
    )

    @field_validator("days")
    @classmethod
    def _has_windows(cls, days: tuple[int, int] | None) -> tuple[int, int] | None:
        n_days = days[1] + 1 - days[0] if days else 0
        if days and (days[0] < 0 or days[1] > 365 or n_days < 4 or 5 * (n_days // 2) < days[1]):
            raise ValueError(
                "it is a first and a last day from 0 to 365, like [1, 56]. A window lasts at most half the "
                "range, and at least 2 days and a fifth of its last day's number, which must be possible"
            )
        return days

    @property
    def file(self) -> str | None:
        return None if self.tree in ("codes", "cdm") else self.tree


class ScheduleSettings(Section):
    """When to backfill whatever is missing, failed or stale."""

    cron: StrictStr = Field(default="0 2 * * *", description="A cron expression, in UTC.")
    settle_seconds: Count = Field(
        default=10, description="How often the sensor polls, and how long a file must hold still to be read."
    )


class NotifySettings(Section):
    """Whom to tell."""

    urls: tuple[StrictStr, ...] = Field(
        default=(),
        repr=False,
        description="Apprise addresses. `${NAME}` stands for that environment variable.",
    )
    overdue_days: Annotated[Positive, Field(le=36_500)] | None = Field(
        default=None, description="Data is overdue when no new period has arrived for this long."
    )
    min_count: Annotated[Integer, Field(ge=0)] = Field(
        default=5, description="A message masks counts of events under this. 0 masks none."
    )


class ComputeSettings(Section):
    """Where fits run."""

    scheduler: StrictStr | None = Field(
        default=None, description="Address of a Dask scheduler, `tcp://host:port`. Default: this machine."
    )

    @field_validator("scheduler")
    @classmethod
    def _has_no_login(cls, address: str | None) -> str | None:
        if "@" in (address or ""):
            raise ValueError("Dask takes no login, and the settings are published; write tcp://host:port")
        return address


class RunLength(NamedTuple):
    """The sampler's settings with their defaults filled in."""

    chains: int
    draws: int
    warmup: int
    max_draws: int
    seed: int
    most_pair_draws: int | None


def _with_sound_design(analysis: Analysis) -> Analysis:
    if analysis.design is None:
        raise ValueError("design is required, here or under [records]")
    analysis.check_design()
    return analysis


def _with_inherited_keys(values: Any) -> Any:
    """Fill each analysis from `[records]`, and each amendment from the rule before it."""

    def are_tables(entries: Any) -> bool:
        return isinstance(entries, list | tuple) and all(isinstance(each, dict) for each in entries)

    if not isinstance(values, dict):
        return values
    records, analyses = values.get("records", {}), values.get("analyses")
    if analyses and are_tables([records]) and are_tables(analyses):
        first = {"design": analyses[0].get("design") or "scri"}  # it marks a study of records
        values = values | {"records": first | records, "analyses": [records | each for each in analyses]}
    rule, amendments = values.get("signal", {}), values.get("amendments")
    if amendments and are_tables([rule]) and are_tables(amendments):
        filled = []
        for each in amendments:
            filled.append(rule | each)
            rule = rule | {key: value for key, value in each.items() if key in SignalSettings.model_fields}
        values = values | {"amendments": filled}
    return values


class Settings(Section):
    """The whole of `study.toml`."""

    name: Annotated[StrictStr, Field(min_length=1)] | None = Field(
        default=None, description="The study's name. Default: the folder's name."
    )
    description: StrictStr | None = Field(default=None, description="A line shown under the report's title.")
    preset: Literal["robust", "original"] = Field(
        default="robust",
        description='Defaults for other keys: `"robust"` for real use, or the paper\'s `"original"`.',
    )
    input: InputSettings = InputSettings()
    analyses: tuple[Annotated[Analysis, AfterValidator(_with_sound_design)], ...] = ()
    records: RecordsSettings = RecordsSettings()
    outcomes: dict[Id, OutcomeDefinition] = Field(default_factory=dict)
    exposures: dict[Id, ExposureDefinition] = Field(default_factory=dict)
    monitor: MonitorSettings = MonitorSettings()
    model: ModelSettings = ModelSettings()
    priors: PriorSettings = PriorSettings()
    sampler: SamplerSettings = SamplerSettings()
    signal: SignalSettings = Field(default=SignalSettings(), validate_default=True)
    amendments: tuple[Amendment, ...] = ()
    scan: ScanSettings | None = None
    evaluate: EvaluateSettings = EvaluateSettings()
    schedule: ScheduleSettings = ScheduleSettings()
    compute: ComputeSettings = ComputeSettings()
    notify: NotifySettings = Field(default=NotifySettings(), exclude=True)  # never stored: it has secrets

    @model_validator(mode="before")
    @classmethod
    def _preset_defaults(cls, values: Any) -> Any:
        return _with_inherited_keys(with_preset(values))

    @field_validator("records")
    @classmethod
    def _sound_records(cls, records: RecordsSettings, info: ValidationInfo) -> RecordsSettings:
        records.check_source()
        if records.design and info.data.get("analyses") == ():
            records.check_design()
        return records

    @field_validator("amendments")
    @classmethod
    def _in_order(cls, amendments: tuple[Amendment, ...]) -> tuple[Amendment, ...]:
        if any(one.from_period >= later.from_period for one, later in pairwise(amendments)):
            raise ValueError("write them in order of from_period, with one for each period")
        return amendments

    @model_validator(mode="after")
    def _analyses_agree(self) -> Self:
        names = [each.name.casefold() for each in self.analyses]
        for each in self.analyses:
            where = f'[[analyses]] "{each.name}"'
            if names.count(each.name.casefold()) > 1:
                raise ValueError(f"{where}: another analysis has that name")
            if own := [key for key in OF_THE_WHOLE_STUDY if getattr(each, key) != getattr(self.records, key)]:
                raise ValueError(f"{where}: {own[0]} holds for the whole study, so write it under [records]")
            if self.monitor.rule != "available" and (each.outcomes, each.from_period) != (None, None):
                raise ValueError(f'{where}: outcomes and from_period need [monitor] rule = "available"')
        return self

    @model_validator(mode="after")
    def _defines_only_records(self) -> Self:
        if (self.outcomes or self.exposures) and self.records.design is None:
            raise ValueError(
                f"[{'outcomes' if self.outcomes else 'exposures'}.NAME] chooses rows of patient records, and "
                "the study has no [records]. Counts cannot be joined by their codes, since one patient may "
                "be in several: remove the definitions, and list the input's own ids under [monitor]"
            )
        return self

    @model_validator(mode="after")
    def _scans_what_it_has(self) -> Self:
        if self.scan and self.records.design is None and (self.scan.days or self.scan.tree == "cdm"):
            key = "days" if self.scan.days else 'tree = "cdm"'
            raise ValueError(f"[scan] {key} needs patient records, and the study has no [records]; remove it")
        return self

    @field_validator("signal")
    @classmethod
    def _once_is_one_look(cls, signal: SignalSettings, info: ValidationInfo) -> SignalSettings:
        is_once = "records" in info.data and info.data["records"].every == "once"
        return signal.for_one_look() if is_once else signal

    @field_validator("priors")
    @classmethod
    def _paper_keeps_its_prior(cls, priors: PriorSettings, info: ValidationInfo) -> PriorSettings:
        if priors.tau_sd and "model" in info.data and info.data["model"].inference == "paper":
            raise ValueError('inference = "paper" does not support tau_sd; use tau2_shape and tau2_scale')
        return priors

    @property
    def designs(self) -> dict[str | None, RecordsSettings]:
        """Each analysis of a study of records, by its name. With no `[[analyses]]` there is one, unnamed."""
        return {each.name: each for each in self.analyses} or {None: self.records}

    @property
    def code_files(self) -> list[str]:
        """The files of codes that the definitions name, and the scan's tree."""
        definitions = [*self.outcomes.values(), *self.exposures.values()]
        tree = [self.scan.file] if self.scan and self.scan.file else []
        return sorted({*tree, *(file for each in definitions for file in each.files)})

    def signal_at(self, period: int | None) -> SignalSettings:
        """The rule that is in force at a period."""
        begun = [each for each in self.amendments if period is not None and each.from_period <= period]
        return begun[-1].rule if begun else self.signal

    def at(self, period: int) -> Self:
        """The settings as one period sees them: `signal` is the rule in force, and nothing amends it."""
        return self.model_copy(update={"signal": self.signal_at(period), "amendments": ()})

    @property
    def tested(self) -> bool:
        """Whether a sequential test raises the signals, and not the probability rule."""
        return self.signal.test != "probability"

    @property
    def corrected(self) -> bool:
        """Whether signals and rate ratios allow for bias."""
        return self.signal.test != "maxsprt"

    @property
    def pooled(self) -> bool:
        """Whether several databases may report on one pair."""
        return self.model.databases == "pool"

    @property
    def run_length(self) -> RunLength:
        """How long to sample. Under `paper` inference, a chain is never extended."""
        sampler, is_paper = self.sampler, self.model.inference == "paper"
        draws = sampler.draws or (4000 if is_paper else 2000)
        most = draws if is_paper else max(draws, sampler.max_draws or max(32 * draws, 64_000))
        budget = 400_000_000 if self.preset == "robust" and sampler.max_draws is None else None
        return RunLength(
            sampler.chains, draws, sampler.warmup or (1000 if is_paper else 400), most, sampler.seed, budget
        )
