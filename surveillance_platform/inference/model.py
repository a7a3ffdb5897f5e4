"""The one model that every sampler works on, and the settings that select its variants.

Cells form a matrix. A row is an exposure in one database, and row i has exposure i % n_exposures. The first
`n_outcomes` columns are outcomes of interest; the rest are negative controls, whose theta is 0.

    beta[i, o] ~ N(mu[i] + theta[exposure, o] + shared, tau[i]^2 * variance_multiplier[i, o] + extra)
    shared     = outcome_loading[exposure] * f[o] + pair_loading[exposure] * g[exposure, o]
    theta      = exposure factors x outcome factors + each outcome's class effect + each pair's own term

Stage 1 has only controls. Modular stage 2 has only outcomes of interest, and follows stage 1's draws. Joint
inference has both. The extra variance, on outcomes of interest alone, is the spread between databases or, for
one database, the pairwise model's theta, integrated out where its prior is normal.

A chain's tau is the scale of a row's own bias. In draws, tau^2 also includes the squares of both loadings.
"""

from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.likelihood.forms import Likelihoods

NORMAL, STUDENT_T, MIXTURE = range(3)
FAMILIES = {"normal": NORMAL, "student_t": STUDENT_T, "mixture": MIXTURE}

# The parameters of one row's bias distribution, in this order.
MU, TAU, WILD_SHARE, WILD_RATIO, OUTCOME_LOADING, PAIR_LOADING = range(6)
N_BIAS_PARAMETERS = 6

# The scores of shared bias, f and g, are Student t with this many degrees of freedom, under every family.
SHARED_DF = 4.0

# Mixture: wild_share ~ Beta(2, 14), and log(wild_ratio - 1) ~ N(log 4, 0.7^2).
WILD_SHARE_PRIOR = (2.0, 14.0)
WILD_EXCESS_MEDIAN, WILD_EXCESS_LOG_SD = 4.0, 0.7

# Learned rank: factor f's SD is log-normal, with median exposure_factor_sd * FIRST_SCALE * SCALE_DECAY^f.
FIRST_SCALE, SCALE_DECAY, SCALE_LOG_SD = 0.025, 0.5, 1.5
MAX_LEARNED_RANK = 6
# Its own terms are a mixture of normals with these SDs, times pairwise_sd, and Dirichlet weights.
OWN_SDS, OWN_PRIOR = (0.05, 1.0, 3.0), (20.0, 10.0, 0.2)
# Data far from both the prior of theta and the bias is put down to whichever has more mass there. So beside
# heavy-tailed bias, theta needs a wide component. The pairwise model then has these SDs, times pairwise_sd,
# and fixed weights. A learned rank sets this weight aside for its widest, which null pairs cannot wear down.
WIDE_PAIRWISE_SDS, WIDE_PAIRWISE_WEIGHTS = (1.0, 4.0), (0.7, 0.3)
WIDE_OWN_RESERVE = 0.02
# This share of outcomes has a class effect, common to all exposures, with SD pairwise_sd. The rest have none.
CLASS_SHARE = 0.1
# A factor counts towards the rank when its root-mean-square effect on theta passes this.
RANK_THRESHOLD = 0.1


class Priors(NamedTuple):
    mu_sd: float
    tau2_shape: float
    tau2_scale: float
    tau_sd: float  # of a half-normal prior that replaces the inverse-gamma one; 0 for none
    exposure_factor_sd: float
    outcome_factor_sd: float
    pairwise_sd: float
    bias_df: int
    database_sd: float
    shared_sd: float


class PaperSteps(NamedTuple):
    """SDs of the random walks in the paper's algorithm."""

    bias: float
    exposure_factor: float
    outcome_factor: float
    pairwise: float


class Model(NamedTuple):
    priors: Priors
    family: int
    n_databases: int
    n_exposures: int
    n_outcomes: int
    rank: int  # 0 in stage 1 and in the pairwise model; the most allowed when the rank is learned
    learns_rank: bool
    learns_bias: bool
    shares_outcomes: bool = False  # whether there is an f
    shares_pairs: bool = False  # whether there is a g
    has_wide_effects: bool = False  # whether theta's prior keeps a wide component


def integrates_theta(model: Model) -> bool:
    """Whether theta is part of the extra variance, and is drawn only when a draw is recorded."""
    return model.rank == 0 and model.n_databases == 1 and not model.has_wide_effects


class Problem(NamedTuple):
    model: Model
    likelihoods: Likelihoods  # of the cells, row by row
    has_data: Floats  # row, column: 1 or 0
    bias_draws: Floats | None = None  # chain, draw, parameter, row: stage 1, unless the model learns the bias
    paper_steps: PaperSteps | None = None  # given, they select the paper's algorithm

    def bias_path(self, chain: int, draws: range) -> Floats:
        """The draws of stage 1 that these draws of a chain condition on. A longer run cycles through them."""
        if self.bias_draws is None:
            return np.empty((0, N_BIAS_PARAMETERS, len(self.has_data)))
        path = self.bias_draws[chain % len(self.bias_draws)]
        return path.take(np.arange(draws.start, draws.stop), axis=0, mode="wrap")
