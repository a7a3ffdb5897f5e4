"""Times `sp.fit` of the reference case under the robust preset, and writes the seconds and draws as a pickle.

`against_release` runs this file with each version's package on the path, so it imports nothing of the tests.
"""

import json
import pickle
import sys
import time

import numpy as np

import surveillance_platform as sp


def draws_of(result):
    """Theta of both models, mu and tau, as arrays of (series, chain, draw)."""
    thetas = [result.theta_draws(model) for model in ("factor", "pairwise")]
    bias = result.bias_draws.select("mu", "tau").to_numpy().T
    return [
        *(np.moveaxis(theta.reshape(*theta.shape[:2], -1), 2, 0) for theta in thetas),
        bias.reshape(2 * len(result.bias_posterior), len(thetas[0]), -1),
    ]


def timed_fit(path, case, seed):
    start = time.process_time()
    result = sp.fit(path, **case, preset="robust", seed=seed)
    return time.process_time() - start, draws_of(result)


if __name__ == "__main__":
    path, case, seeds = json.loads(sys.argv[1])
    timed_fit(path, case, 0)  # loads the kernels
    pickle.dump([timed_fit(path, case, seed) for seed in seeds], sys.stdout.buffer)
