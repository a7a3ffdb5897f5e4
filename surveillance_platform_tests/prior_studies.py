"""Studies drawn from the model's own prior, with their truth. No code is shared with the samplers."""

from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.inference import model as constants


class PriorStudy(NamedTuple):
    counts: pl.DataFrame
    outcomes: list[str]
    theta: np.ndarray  # exposure, outcome
    mu: np.ndarray  # database, exposure
    tau: np.ndarray
    spread: float

    @property
    def roles(self):
        return {"outcomes": self.outcomes, "negative_controls": "rest"}


def draw_theta(generator, shape, rank, wide=False):
    """Rank 0 is the pairwise model. The prior is `wide` beside bias that has heavy tails."""
    if rank == 0 and wide:
        sds = generator.choice(constants.WIDE_PAIRWISE_SDS, shape, p=constants.WIDE_PAIRWISE_WEIGHTS)
        return sds * generator.normal(size=shape)
    if rank == 0:
        return generator.normal(size=shape)
    if rank != "auto":
        return generator.normal(size=(shape[0], rank)) @ generator.normal(size=(rank, shape[1]))
    most = min(*shape, constants.MAX_LEARNED_RANK)
    medians = constants.FIRST_SCALE * constants.SCALE_DECAY ** np.arange(most)
    scales = medians * generator.lognormal(0.0, constants.SCALE_LOG_SD, most)
    low_rank = scales * generator.normal(size=(shape[0], most)) @ generator.normal(size=(most, shape[1]))
    reserve = constants.WIDE_OWN_RESERVE * wide
    weights = (1 - reserve) * generator.dirichlet(constants.OWN_PRIOR) + [0, 0, reserve]
    own_sd = generator.choice(constants.OWN_SDS, shape, p=weights)
    class_effects = generator.normal(size=shape[1]) * (generator.random(shape[1]) < constants.CLASS_SHARE)
    return low_rank + class_effects + own_sd * generator.normal(size=shape)


def draw_standard_bias(generator, shape, family):
    if family == "student_t":
        return generator.standard_t(3, shape)
    noise = generator.normal(size=shape)
    if family == "normal":
        return noise
    rows = (*shape[:-1], 1)
    share = generator.beta(*constants.WILD_SHARE_PRIOR, rows)
    ratio = 1 + constants.WILD_EXCESS_MEDIAN * generator.lognormal(0.0, constants.WILD_EXCESS_LOG_SD, rows)
    return noise * np.where(generator.random(shape) < share, ratio, 1.0)


def counts_frame(observed, expected, n_outcomes):
    """From arrays of database, exposure, outcome. Ids sort in the arrays' order; controls come last."""
    database, exposure, outcome = np.indices(observed.shape).reshape(3, -1)
    outcome_ids = [f"{'o' if index < n_outcomes else 'x'}{index:04}" for index in range(observed.shape[2])]
    frame = pl.DataFrame(
        {
            "period_id": np.ones(observed.size, np.int64),
            "database_id": pl.Series([f"d{index:02}" for index in range(len(observed))])[database],
            "exposure_id": pl.Series([f"e{index:03}" for index in range(observed.shape[1])])[exposure],
            "outcome_id": pl.Series(outcome_ids)[outcome],
            "observed": observed.ravel().astype(float),
            "expected": expected.ravel(),
        }
    )
    return frame if len(observed) > 1 else frame.drop("database_id"), outcome_ids[:n_outcomes]


def draw_study(
    seed,
    shape=(4, 5),
    n_controls=30,
    expected=300.0,
    rank=2,
    family="normal",
    n_databases=1,
    missing=0.0,
    theta=None,
    shared=False,
    tau_sd=None,
):
    """Expected counts vary around `expected`. No exposure or outcome has all its pairs `missing`."""
    generator = np.random.default_rng(seed)
    theta = draw_theta(generator, shape, rank, shared or family != "normal") if theta is None else theta
    (n_exposures, n_outcomes), cells = theta.shape, (n_databases, len(theta), theta.shape[1] + n_controls)
    mu = generator.normal(0.0, 0.2, cells[:2])
    tau = np.sqrt(0.06 / generator.gamma(2.5, size=cells[:2]))
    if tau_sd:
        tau = np.abs(generator.normal(0.0, tau_sd, cells[:2]))
    spread = abs(generator.normal(0.0, 0.25)) if n_databases > 1 else 0.0
    beta = mu[..., None] + tau[..., None] * draw_standard_bias(generator, cells, family)
    if shared:
        of_outcome, of_pair = generator.normal(0.0, 0.25, (2, n_exposures, 1)) * [
            [[n_exposures > 1]],
            [[n_databases > 1]],
        ]
        beta += of_outcome * generator.standard_t(4, cells[2]) + of_pair * generator.standard_t(4, cells[1:])
        tau = np.sqrt(tau**2 + of_outcome.T**2 + of_pair.T**2)
    beta[..., :n_outcomes] += theta + spread * generator.normal(size=(n_databases, *theta.shape))
    means = expected * generator.lognormal(-0.5, 1.0, cells)
    frame, outcomes = counts_frame(
        generator.poisson(np.minimum(means * np.exp(beta), 1e12)), means, n_outcomes
    )
    kept = generator.random(cells) >= missing
    for index in range(max(theta.shape)):
        kept[0, index % n_exposures, index % n_outcomes] = True
    return PriorStudy(frame.filter(kept.ravel()), outcomes, theta, mu, tau, spread)
