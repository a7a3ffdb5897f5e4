"""What a study's folder asks for at this moment: its settings, its input, and the pairs of each period."""

from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from surveillance_platform.analysis.fitting.fingerprints import (
    bias_fingerprint,
    effects_fingerprint,
    frame_hash,
)
from surveillance_platform.analysis.monitored import period_counts, period_likelihoods, sets_to_fit
from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.truth import read_truth
from surveillance_platform.records.reading import When, read_study
from surveillance_platform.study import Settings, Study


@dataclass(frozen=True)
class PeriodPlan:
    """The rows that one period is fitted on, and the fingerprints that follow from them."""

    settings: Settings
    likelihoods: pl.DataFrame
    monitored: pl.DataFrame
    counts: pl.DataFrame
    _effects: dict[tuple[str, int | None], str] = field(default_factory=dict, init=False)

    def rows(self) -> dict[str, pl.DataFrame]:
        return {"likelihoods": self.likelihoods, "monitored_set": self.monitored, "pair_counts": self.counts}

    @cached_property
    def counts_hash(self) -> str:
        return frame_hash(self.counts)

    @cached_property
    def likelihoods_hash(self) -> str:
        return frame_hash(self.likelihoods)

    @cached_property
    def monitored_hash(self) -> str:
        return frame_hash(self.monitored)

    @cached_property
    def bias(self) -> str:
        return bias_fingerprint(self.likelihoods, self.monitored, self.settings)

    def effects(self, model: str, rank: int | None = None) -> str:
        if (model, rank) not in self._effects:
            rows = (self.likelihoods, self.monitored)
            self._effects[model, rank] = effects_fingerprint(*rows, self.bias, self.settings, model, rank)
        return self._effects[model, rank]


@dataclass(frozen=True)
class Plan:
    """`periods` is in rising order, and never empty."""

    study: Study
    data: StudyData
    truth: dict[str, pl.DataFrame]
    periods: dict[int, PeriodPlan]

    @property
    def settings(self) -> Settings:
        return self.study.settings

    @property
    def names(self) -> dict[str, pl.DataFrame]:
        return {"exposure_names": self.data.exposure_names, "outcome_names": self.data.outcome_names}


def load_plan(study: Study, reads_records: When = "now") -> Plan:
    """Read and validate all that the user wrote, before anything stored is touched."""
    settings = study.settings
    data = read_study(study, reads_records)
    by_period = sets_to_fit(data, study).partition_by("period_id", as_dict=True)
    periods = {
        period: PeriodPlan(
            settings,
            period_likelihoods(data.likelihoods, period, settings),
            monitored,
            period_counts(data.counts, period, settings),
        )
        for (period,), monitored in sorted(by_period.items())
    }
    return Plan(study, data, read_truth(study), periods)
