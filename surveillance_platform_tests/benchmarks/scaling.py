"""How a fit's cost changes with the number of pairs, the cores, the input's shape and the model."""

import os
import time

import numpy as np

from surveillance_platform_tests.benchmarks.measuring import real_data, spread, timed
from surveillance_platform_tests.fitting import REFERENCE_CASE, fit_one_model, fit_original
from surveillance_platform_tests.prior_studies import draw_study

VARIANTS = {
    'preset = "original"': {},
    'bias = "student_t"': {"bias": "student_t"},
    'bias = "mixture"': {"bias": "mixture"},
    'rank = "auto"': {"rank": "auto"},
    "shared_bias = true": {"shared_bias": True},
    'preset = "robust"': {"preset": "robust"},
    'inference = "joint"': {"inference": "joint"},
}


def least_ess(*tables):
    return min(table["ess_bulk"].min() for table in tables)


def growth():
    print("\nGrowth: both stages of the factor model, with diagnostics, on studies drawn with 100 controls")
    costs = {}
    for seed in range(3):
        for shape in ((20, 200), (50, 800)):
            seconds, (bias, fit) = timed(fit_one_model, draw_study(seed, shape, 100, 30.0), "factor")
            ess, statuses = (
                least_ess(bias.posterior, fit.posterior),
                ", ".join(fit.posterior["status"].unique()),
            )
            costs.setdefault(shape, []).append(seconds / ess / np.prod(shape))
            print(
                f"  {np.prod(shape):>6,} pairs: {seconds:5.1f} CPU s, least ESS {ess:,.0f}, {statuses}",
                flush=True,
            )
    print(f"  time per effective draw per pair grows {spread(np.divide(*reversed(costs.values())), 2)} times")


def cores():
    study, seconds = draw_study(0, (20, 200), 100, 30.0), {"1": [], "2": []}
    for _ in range(3):
        for threads, times in seconds.items():
            os.environ["NUMBA_NUM_THREADS"] = threads
            times.append(timed(fit_original, study.counts, **study.roles, clock=time.perf_counter)[0])
    del os.environ["NUMBA_NUM_THREADS"]
    print(f"\nCores: sp.fit of 20 x 200 takes {spread(seconds['1'])} s on one core; two are")
    print(f"  {spread(np.divide(seconds['1'], seconds['2']), 2)} times as fast", flush=True)


def profiles():
    paths = [real_data(f"eumaeus-ccae/{name}.csv") for name in ("likelihood_profile", "counts")]
    seconds = np.array(
        [[timed(fit_original, path, **REFERENCE_CASE)[0] for path in paths] for _ in range(8)]
    )[1:]
    print(f"\nProfiles: sp.fit of the reference case takes {spread(seconds[:, 1], 2)} CPU s on counts;")
    print(f"  profiles cost {spread(seconds[:, 0] / seconds[:, 1], 2)} times that", flush=True)


def variants():
    path, roles = real_data("eumaeus-ccae/counts.csv"), {"outcomes": [5], "negative_controls": "rest"}
    fits = {name: (path, REFERENCE_CASE | model) for name, model in VARIANTS.items()}
    fits['databases = "pool" (other data)'] = real_data("multi-database"), roles | {"databases": "pool"}
    print(f"\nModels: sp.fit of the reference case{'CPU s':>24}{'times the original':>26}{'least ESS':>26}")
    seconds, sizes = np.empty((2, len(fits), 5))
    for seed in range(5):
        for index, (source, arguments) in enumerate(fits.values()):
            seconds[index, seed], result = timed(fit_original, source, **arguments, seed=seed)
            sizes[index, seed] = least_ess(
                result.bias_posterior, result.factor_posterior, result.pairwise_posterior
            )
    for name, times, ess in zip(fits, seconds, sizes, strict=True):
        print(f"  {name:34}{spread(times, 2):>24}{spread(times / seconds[0]):>26}{spread(ess, 0):>26}")


def main():
    study = draw_study(0)
    fit_original(study.counts, **study.roles)  # compile
    if real_data(""):
        profiles()
        variants()
    else:
        print("\nSURVEIL_REFERENCE_DATA is not set, so profiles and the models' variants are not measured.")
    cores()
    growth()


if __name__ == "__main__":
    main()
