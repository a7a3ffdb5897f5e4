"""What `fit` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import polars as pl

from surveillance_platform.analysis.derived import rank_sensitivity
from surveillance_platform.analysis.fits.bias_fit import BiasFit
from surveillance_platform.analysis.fits.bias_scores import score_bias_families
from surveillance_platform.analysis.fits.effect_fit import EffectFit
from surveillance_platform.analysis.monitored import monitored_sets, period_counts, period_likelihoods
from surveillance_platform.analysis.sequential.alpha_shares import Shares, share_alpha
from surveillance_platform.analysis.sequential.scores import PeriodScores, score_period
from surveillance_platform.analysis.sequential.verdicts import sequential_tests
from surveillance_platform.errors import SettingsError, SurveillanceError
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inputs import StudyData
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import DEGENERATE


@dataclass(frozen=True, repr=False, eq=False)
class FittedBias:
    """Stage 1, with what it was fitted to. Pass it to `fit` as `bias` to reuse its draws."""

    posterior: pl.DataFrame
    draws: pl.DataFrame
    settings: Settings
    likelihoods: pl.DataFrame
    monitored: pl.DataFrame

    @property
    def fit(self) -> BiasFit:
        return BiasFit(self.posterior, self.draws)


class History(NamedTuple):
    """The data, and the monitored sets of the range's periods up to the one fitted."""

    data: StudyData
    monitored: pl.DataFrame
    counts_earlier: bool

    def looks(self, settings: Settings) -> pl.DataFrame:
        """Every look's monitored set. With `counts_earlier`, periods before the range are looks too."""
        if not self.counts_earlier:
            return self.monitored
        before = {
            "first_period": None,
            "last_period": self.monitored["period_id"][0] - 1,
            "rule": "available",
        }
        earlier = settings.model_copy(update={"monitor": settings.monitor.model_copy(update=before)})
        return pl.concat([monitored_sets(self.data, earlier), self.monitored])


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """One period's results. Each frame has the columns of the table of the same name."""

    period: int
    settings: Settings
    likelihoods: pl.DataFrame
    monitored_set: pl.DataFrame
    input_issues: pl.DataFrame
    bias: FittedBias
    _fits: Mapping[str, EffectFit]
    _other_ranks: Mapping[int, EffectFit]
    _history: History

    @property
    def bias_posterior(self) -> pl.DataFrame:
        return self.bias.posterior

    @property
    def bias_draws(self) -> pl.DataFrame:
        return self.bias.draws

    @property
    def factor_posterior(self) -> pl.DataFrame:
        return self._fits["factor"].posterior

    @property
    def pairwise_posterior(self) -> pl.DataFrame:
        return self._fits["pairwise"].posterior

    @property
    def rank_sensitivity(self) -> pl.DataFrame:
        others = {rank: fit.posterior for rank, fit in self._other_ranks.items()}
        return rank_sensitivity(self.factor_posterior, others, self.settings)

    @property
    def rank_posterior(self) -> pl.DataFrame:
        return self._fits["factor"].rank_posterior

    @property
    def joint_bias_posterior(self) -> pl.DataFrame:
        return pl.concat(fit.joint_bias_posterior for fit in self._fits.values())

    @property
    def database_effects(self) -> pl.DataFrame:
        return pl.concat(fit.database_effects for fit in self._fits.values())

    @property
    def database_spread(self) -> pl.DataFrame:
        return pl.concat(fit.database_spread for fit in self._fits.values())

    @cached_property
    def _bias_scores(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        return score_bias_families(self.likelihoods, self.monitored_set, self.settings)

    @property
    def control_influence(self) -> pl.DataFrame:
        return self._bias_scores[0]

    @property
    def bias_family_scores(self) -> pl.DataFrame:
        return self._bias_scores[1]

    @cached_property
    def _scores(self) -> list[PeriodScores]:
        data, settings = self._history.data, self.settings
        return [
            score_period(
                period_likelihoods(data.likelihoods, period, settings),
                rows,
                period_counts(data.counts, period, settings),
                settings,
            )
            for (period,), rows in self._history.looks(settings).group_by("period_id", maintain_order=True)
        ]

    @cached_property
    def _shares(self) -> Shares:
        scores, _, controls = map(pl.concat, zip(*self._scores, strict=True))
        return share_alpha(scores, controls)

    @property
    def related_exposures(self) -> pl.DataFrame:
        return self._shares.related.filter(self.settings.corrected)

    @cached_property
    def sequential_tests(self) -> pl.DataFrame:
        """Each pair's test and rate ratio, at each period up to this one."""
        return sequential_tests(self._shares.scores, self.settings.signal)

    @property
    def systematic_error(self) -> pl.DataFrame:
        return self._scores[-1].systematic_error

    @property
    def notes(self) -> tuple[str, ...]:
        """What was fitted otherwise than asked, such as a lowered rank or a control left out."""
        left_out = self.monitored_set.filter(reason=DEGENERATE).select("outcome_id", "exposure_id").rows()
        few = self.bias_posterior.filter(pl.col("n_informative") < self.settings.monitor.min_controls)
        return (
            *(note for fit in (*self._fits.values(), *self._other_ranks.values()) for note in fit.notes),
            *(
                f"Control {outcome} of exposure {exposure} was left out: {DEGENERATE}."
                for outcome, exposure in left_out
            ),
            *(
                f"Exposure {exposure} has too few negative controls, so its bias is assumed, not measured."
                for exposure in few["exposure_id"].unique().sort()
            ),
        )

    @property
    def exposure_ids(self) -> list[str]:
        """The exposures, in the order of the draws' third axis."""
        return self.factor_posterior["exposure_id"].unique().sort().to_list()

    @property
    def outcome_ids(self) -> list[str]:
        """The outcomes of interest, in the order of the draws' fourth axis."""
        return self.factor_posterior["outcome_id"].unique().sort().to_list()

    def theta_draws(self, model: str = "factor") -> Floats:
        """The corrected log rate ratios: chain, draw, exposure, outcome."""
        return self._fit(model).draws("theta")

    def beta_draws(self, model: str = "factor") -> Floats:
        """The log rate ratios with the bias still in them: chain, draw, exposure, outcome."""
        return self._fit(model).draws("beta")

    def to_arviz(self, model: str = "factor") -> Any:
        """One model's theta and beta for ArviZ, or with `model="bias"` stage 1's mu and tau."""
        try:
            import arviz
        except ImportError:
            raise SurveillanceError("to_arviz needs ArviZ: install the `arviz` extra") from None
        if model == "bias":
            names = pl.concat_str("database_id", "exposure_id", separator="/", ignore_nulls=True)
            coords = {"exposure": self.bias_posterior.select(names).to_series().to_list()}
            shape = len(self.bias_posterior), self.bias_draws["chain"].n_unique(), -1
            kept = self.bias_draws.filter(pl.col("draw") <= pl.col("draw").max().over("exposure_id").min())
            draws = {name: kept[name].to_numpy().reshape(shape).transpose(1, 2, 0) for name in ("mu", "tau")}
        else:
            coords = {"exposure": self.exposure_ids, "outcome": self.outcome_ids}
            draws = {"theta": self.theta_draws(model), "beta": self.beta_draws(model)}
        dims = {name: list(coords) for name in draws}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=draws, coords=coords, dims=dims)
        return arviz.from_dict({"posterior": draws}, coords=coords, dims=dims)

    def _fit(self, model: str) -> EffectFit:
        if model not in self._fits:
            raise SettingsError(f'model must be "factor" or "pairwise", not {model!r}')
        return self._fits[model]

    def __repr__(self) -> str:
        counts = self.factor_posterior["status"].value_counts().sort("status").rows()
        statuses = ", ".join(f"{count} {status}" for status, count in counts)
        shape = f"{len(self.exposure_ids)} exposures x {len(self.outcome_ids)} outcomes"
        return f"<FitResult: period {self.period}, {self.settings.model.inference}, {shape}; {statuses}>"
