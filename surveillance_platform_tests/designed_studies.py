"""Studies with a chosen theta and a chosen bias, for the tests and the benchmark of the extensions."""

import numpy as np

from surveillance_platform_tests.fitting import fit_one_model
from surveillance_platform_tests.prior_studies import PriorStudy, counts_frame, draw_theta

N_CONTROLS = 50


def designed_study(generator, theta, bias_sd):
    """300 expected events a pair. `bias_sd` is a number, or (exposure, outcome) with the controls last."""
    beta = 0.1 + bias_sd * generator.normal(size=(1, len(theta), theta.shape[1] + N_CONTROLS))
    beta[..., : theta.shape[1]] += theta
    means = np.full(beta.shape, 300.0)
    counts, outcomes = counts_frame(generator.poisson(means * np.exp(beta)), means, theta.shape[1])
    return PriorStudy(counts, outcomes, theta, mu=0.1, tau=bias_sd, spread=0.0)


def wild_study(seed, rank):
    """4 x 10, with theta from its model's prior. One pair in ten has eight times the bias of the others."""
    generator = np.random.default_rng(seed)
    theta = draw_theta(generator, (4, 10), rank)
    return designed_study(generator, theta, np.where(generator.random((4, 10 + N_CONTROLS)) < 0.1, 1.2, 0.15))


def intervals_of_80(family, rank, n_studies):
    """The coverage and mean width of the 80% intervals for theta, over wild studies."""
    found, sampler = [], {"chains": 1, "draws": 1000, "max_draws": 1000}
    for seed in range(n_studies):
        study = wild_study(seed, rank)
        _, fit = fit_one_model(study, "factor" if rank else "pairwise", sampler, bias=family)
        lower, upper = np.quantile(fit.draws("theta"), [0.1, 0.9], axis=(0, 1))
        found.append([((lower < study.theta) & (study.theta < upper)).mean(), (upper - lower).mean()])
    return np.mean(found, axis=0)
