"""The bias families when one pair in ten has wild bias, and on the real controls."""

import polars as pl

from surveillance_platform.analysis.fits.bias_scores import score_bias_families
from surveillance_platform_tests.benchmarks.measuring import real_data
from surveillance_platform_tests.designed_studies import intervals_of_80, wild_study
from surveillance_platform_tests.fitting import REFERENCE_CASE, fit_original, prepare, widths

FAMILIES = ("normal", "student_t", "mixture")


def main():
    print("80% intervals for theta, over 200 simulated studies")
    for model, rank in (("factor", 2), ("pairwise", 0)):
        results = {family: intervals_of_80(family, rank, 200) for family in FAMILIES}
        for family, (coverage, width) in results.items():
            narrower = 1 - width / results["normal"][1]
            print(f"  {model:9}{family:10} cover {coverage:.1%}, width {width:.2f}, {narrower:.0%} narrower")
    scores = pl.concat(score_bias_families(*prepare(wild_study(seed, 2)))[1] for seed in range(20))
    for family in FAMILIES[1:]:
        gain = scores.filter(family=family)["gain"]
        print(
            f"  {family} beats normal for {(gain > 0).sum()} of {len(gain)} exposures, by {gain.mean():.1f}"
        )
    if path := real_data("eumaeus-ccae/counts.csv"):
        print("Real data, period 9, every control")
        for family in FAMILIES:
            result = fit_original(
                path, outcomes=REFERENCE_CASE["outcomes"], negative_controls="rest", period=9, bias=family
            )
            width = widths(result.pairwise_posterior, "theta").mean()
            print(f"  {family}: mean 95% width of pairwise theta {width:.2f}")
            scores = result.bias_family_scores.filter(family=family).hstack(
                result.bias_posterior.select("tau_mean")
            )
            for row in scores.select("exposure_id", "tau_mean", "gain", "gain_se", "n_outliers").rows():
                print("    {:7} tau {:.2f}, gain {:5.1f} (SE {:.1f}), {} outliers".format(*row))


if __name__ == "__main__":
    main()
