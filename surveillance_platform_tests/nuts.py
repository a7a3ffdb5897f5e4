"""The models of `docs/model.md` in PyMC, sampled by nutpie's NUTS. They share no code with our samplers."""

import os
import warnings

import numpy as np

from surveillance_platform.inference import model as constants

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ's notice of a coming version
    os.environ.setdefault("PYTENSOR_FLAGS", "cxx=,blas__ldflags=")  # nutpie compiles through Numba, not C
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt


def count_arrays(likelihoods, outcomes):
    """Observed and expected counts as (row, outcome), with `outcomes` first. A missing pair has zeros."""
    rows = sorted(set(likelihoods.select("database_id", "exposure_id").rows()), key=str)
    columns = [*outcomes, *sorted(set(likelihoods["outcome_id"]) - set(outcomes))]
    arrays = np.zeros((2, len(rows), len(columns)))
    for database, exposure, outcome, *counts in likelihoods.select(
        "database_id", "exposure_id", "outcome_id", "observed", "expected"
    ).rows():
        arrays[:, rows.index((database, exposure)), columns.index(outcome)] = counts
    return arrays


def observe(beta, observed, expected):
    pm.Potential("counts", (observed * beta - expected * pt.exp(beta)).sum())


def bias_parameters(n_rows, family="normal"):
    parameters = {"mu": pm.Normal("mu", 0, 0.2, shape=n_rows)}
    parameters["tau"] = pm.Deterministic("tau", pt.sqrt(pm.InverseGamma("tau2", 2.5, 0.06, shape=n_rows)))
    if family == "mixture":
        parameters["wild_share"] = pm.Beta("wild_share", *constants.WILD_SHARE_PRIOR, shape=n_rows)
        excess = pm.LogNormal(
            "excess", np.log(constants.WILD_EXCESS_MEDIAN), constants.WILD_EXCESS_LOG_SD, shape=n_rows
        )
        parameters["wild_ratio"] = pm.Deterministic("wild_ratio", 1 + excess)
    return parameters


def mixture_density(deviation, weights, sds):
    """The log density of a mixture of normals around zero. `logsumexp` is much slower to compile."""
    parts = zip(weights, sds, strict=True)
    return pt.log(sum(weight / sd * pt.exp(-0.5 * (deviation / sd) ** 2) for weight, sd in parts))


def betas(effects, bias, shape, family="normal", centred=True):
    centre, tau = effects + bias["mu"][:, None], bias["tau"][:, None]
    if family == "student_t":
        return pm.StudentT("beta", nu=3, mu=centre, sigma=tau, shape=shape)
    if family == "mixture":
        share, ratio = bias["wild_share"][:, None], bias["wild_ratio"][:, None]
        beta = pm.Flat("beta", shape=shape)
        pm.Potential(
            "beta_density", mixture_density(beta - centre, [1 - share, share], [tau, tau * ratio]).sum()
        )
        return beta
    return (
        pm.Normal("beta", centre, tau, shape=shape)
        if centred
        else centre + tau * pm.Normal("score", shape=shape)
    )


def thetas(shape, rank, wide=False):
    if rank == 0 and wide:
        theta = pm.Flat("theta", shape=shape)
        density = mixture_density(theta, constants.WIDE_PAIRWISE_WEIGHTS, constants.WIDE_PAIRWISE_SDS)
        pm.Potential("theta_density", density.sum())
        return theta
    if rank == 0:
        return pm.Normal("theta", shape=shape)
    most = min(*shape, constants.MAX_LEARNED_RANK) if rank == "auto" else rank
    exposures, outcomes = (
        pm.Normal("exposures", shape=(shape[0], most)),
        pm.Normal("outcomes", shape=(most, shape[1])),
    )
    if rank != "auto":
        return pm.Deterministic("theta", exposures @ outcomes)
    medians = constants.FIRST_SCALE * constants.SCALE_DECAY ** np.arange(most)
    scales = pm.LogNormal("scales", np.log(medians), constants.SCALE_LOG_SD)
    weights = pm.Dirichlet("weights", np.array(constants.OWN_PRIOR))
    if wide:
        weights = (1 - constants.WIDE_OWN_RESERVE) * weights + np.array([0, 0, constants.WIDE_OWN_RESERVE])
    theta, class_effects = pm.Flat("theta", shape=shape), pm.Normal("class_effects", shape=shape[1])
    shares, low_rank = (
        [weights[index] for index in range(len(constants.OWN_SDS))],
        (exposures * scales) @ outcomes,
    )
    without, with_class = (
        mixture_density(theta - centre, shares, constants.OWN_SDS).sum(axis=0)
        for centre in (low_rank, low_rank + class_effects)
    )
    share = constants.CLASS_SHARE
    pm.Potential("theta_density", pt.logaddexp(np.log(1 - share) + without, np.log(share) + with_class).sum())
    return theta


def joint_model(observed, expected, n_outcomes, centred):
    """Both stages at rank 2, as a careful user would write them."""
    n_rows, n_columns = observed.shape
    with pm.Model() as model:
        effects = pt.concatenate(
            [thetas((n_rows, n_outcomes), 2), np.zeros((n_rows, n_columns - n_outcomes))], axis=1
        )
        observe(betas(effects, bias_parameters(n_rows), observed.shape, centred=centred), observed, expected)
    return model


def bias_model(observed, expected, family):
    with pm.Model() as model:
        observe(
            betas(0.0, bias_parameters(len(observed), family), observed.shape, family), observed, expected
        )
    return model


def shared_bias(of_outcome, of_pair, n_databases, n_columns):
    """As (row, column), from each exposure's two loadings."""
    shared = of_outcome[:, None] * pm.StudentT("outcome_scores", nu=4, shape=n_columns)
    if n_databases > 1:
        shared += of_pair[:, None] * pm.StudentT("pair_scores", nu=4, shape=(of_pair.shape[0], n_columns))
    return pt.tile(shared, (n_databases, 1))


def shared_bias_model(observed, expected, n_databases):
    """Stage 1 with Student t bias, a half-normal prior on each row's own scale, and shared bias."""
    n_rows, n_columns = observed.shape
    with pm.Model() as model:
        mu, own = pm.Normal("mu", 0, 0.2, shape=n_rows), pm.HalfNormal("own", 0.5, shape=n_rows)
        of_outcome, of_pair = (pm.Normal(name, 0, 0.25, shape=n_rows // n_databases) for name in "ac")
        squares = pt.tile(of_outcome**2 + of_pair**2, n_databases)
        pm.Deterministic("shared", pt.sqrt(squares))
        pm.Deterministic("tau", pt.sqrt(own**2 + squares))
        beta = mu[:, None] + own[:, None] * pm.StudentT("scores", nu=3, shape=observed.shape)
        observe(beta + shared_bias(of_outcome, of_pair, n_databases, n_columns), observed, expected)
    return model


def robust_model(observed, expected, n_outcomes, centred):
    """Both stages of the robust preset: a learned rank, Student t bias, and bias that exposures share."""
    n_rows, n_columns = observed.shape
    with pm.Model() as model:
        mu, own = pm.Normal("mu", 0, 0.5, shape=n_rows), pm.HalfNormal("own", 0.5, shape=n_rows)
        of_outcome = pm.Normal("a", 0, 0.25, shape=n_rows)
        pm.Deterministic("tau", pt.sqrt(own**2 + of_outcome**2))
        effects = pt.concatenate(
            [thetas((n_rows, n_outcomes), "auto", wide=True), np.zeros((n_rows, n_columns - n_outcomes))],
            axis=1,
        )
        centre = effects + mu[:, None] + shared_bias(of_outcome, None, 1, n_columns)
        if centred:
            beta = pm.StudentT("beta", nu=4, mu=centre, sigma=own[:, None], shape=observed.shape)
        else:
            beta = centre + own[:, None] * pm.StudentT("scores", nu=4, shape=observed.shape)
        observe(beta, observed, expected)
    return model


def effect_model(observed, expected, bias, rank, family, n_databases):
    """Stage 2 given one draw of the bias."""
    with pm.Model() as model:
        shape = len(observed) // n_databases, observed.shape[1]
        wide = family != "normal" or "outcome_loading" in bias
        effects = pt.tile(thetas(shape, rank, wide), (n_databases, 1))
        if n_databases > 1:
            effects += pm.HalfNormal("spread", 0.25) * pm.Normal("departure", shape=observed.shape)
        if "outcome_loading" in bias:
            loadings = (
                bias[name][: len(observed) // n_databases] for name in ("outcome_loading", "pair_loading")
            )
            effects += shared_bias(*loadings, n_databases, observed.shape[1])
            bias = bias | {
                "tau": np.sqrt(bias["tau"] ** 2 - bias["outcome_loading"] ** 2 - bias["pair_loading"] ** 2)
            }
        observe(betas(effects, bias, observed.shape, family), observed, expected)
    return model


def compile_model(model):
    return nutpie.compile_pymc_model(model, backend="numba")


def sample(compiled, **settings):
    return nutpie.sample(compiled, progress_bar=False, save_warmup=False, **settings).posterior
