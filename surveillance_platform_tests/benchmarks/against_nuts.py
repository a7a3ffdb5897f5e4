"""The least bulk ESS over theta, mu and tau for each CPU second: ours, against nutpie's NUTS.

NUTS has no modular form short of a run for each draw of the bias, so both of our kinds face its joint model.
The posteriors are compared on theta, and for `joint` on mu and tau too, which `modular` defines otherwise.
Warm-up counts on both sides. Compilation, and nutpie's conversion of its trace, count on neither.
"""

import warnings

import numpy as np

import surveillance_platform as sp
from surveillance_platform.analysis.fitting.bias_fit import bias_problem, fit_bias, place_controls
from surveillance_platform.analysis.fitting.effect_problem import effect_problem, lay_out
from surveillance_platform.analysis.monitored import CELL, bias_rows
from surveillance_platform.inference.recording import layout_of
from surveillance_platform.inference.sampling import Run, draw_chains, start_chains
from surveillance_platform_tests import nuts
from surveillance_platform_tests.benchmarks.measuring import real_data, reference_period, spread, timed
from surveillance_platform_tests.fitting import REFERENCE_CASE, prepare
from surveillance_platform_tests.prior_studies import draw_study

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its notice of a coming version
    import arviz

KINDS = ("modular", "joint")


def least_ess(draws):
    """Of (series, chain, draw), by ArviZ."""
    return min(arviz.ess(series.astype(float), method="bulk") for series in draws)


def run_nuts(compiled, seed, n_draws):
    """The seconds, and theta, mu and tau as (series, chain, draw)."""
    settings = {"draws": n_draws, "chains": 4, "seed": seed, "progress_bar": False, "return_raw_trace": True}
    seconds, trace = timed(nuts.nutpie.sample, compiled, **settings)
    chains = [
        np.hstack([np.array(chain.column(name).to_pylist()[-n_draws:]) for name in ("theta", "mu", "tau")])
        for chain in trace.get_arrow_trace()[0]
    ]
    return seconds, np.transpose(chains, (2, 0, 1))


def run_ours(likelihoods, monitored, settings):
    """Sampling alone, at the default length: the seconds, and theta, mu and tau as (series, chain, draw)."""
    rows, bias = bias_rows(monitored), fit_bias(likelihoods, monitored, settings)
    problems = [effect_problem(lay_out(likelihoods, monitored), likelihoods, monitored, bias, settings, 2)]
    if settings.model.inference == "modular":
        problems.append(bias_problem(place_controls(likelihoods, monitored, rows), len(rows), settings))
    run, layouts = Run(*settings.run_length), [layout_of(problem.model) for problem in problems]
    seconds, stores = timed(
        lambda: [
            draw_chains(start_chains(problem, run), layout, run.draws)
            for problem, layout in zip(problems, layouts, strict=True)
        ]
    )
    return seconds, np.concatenate(
        [stores[0].read(layouts[0].span("theta")), stores[-1].read(layouts[-1].span("bias"))]
    )


def gap(ours, theirs):
    """The largest differences of mean and of SD, in units of NUTS's SD."""
    sd = theirs.std(axis=(1, 2))
    means = np.abs(ours.mean(axis=(1, 2), dtype=float) - theirs.mean(axis=(1, 2))) / sd
    return means.max(), np.abs(ours.std(axis=(1, 2), dtype=float) / sd - 1).max()


def compare(title, period_at, whole_fit, repeats, n_draws=2000):
    """`period_at(seed, inference)` gives a period's frames and settings; `whole_fit(seed)` calls `sp.fit`."""
    likelihoods, monitored, settings = period_at(1, "modular")
    included = likelihoods.join(monitored.filter("included"), on=CELL, how="semi", nulls_equal=True)
    counts, outcomes = nuts.count_arrays(included, settings.monitor.outcomes), settings.monitor.outcomes
    print(f"\n{title}: effective draws a CPU second, median (range) over {repeats} seeds")
    forms = {
        centred: nuts.compile_model(nuts.joint_model(*counts, len(outcomes), centred))
        for centred in (True, False)
    }
    whole_fit(0)
    rates, gaps, statuses = {}, {}, set()
    for seed in range(1, repeats + 1):
        by_form = {}
        for centred, compiled in forms.items():
            seconds, draws = run_nuts(compiled, seed, n_draws)
            by_form[ess := least_ess(draws)] = draws
            rates.setdefault("nutpie, centred" if centred else "nutpie, non-centred", []).append(
                ess / seconds
            )
        for kind in KINDS:
            seconds, draws = run_ours(*period_at(seed, kind))
            rates.setdefault(f"{kind}, sampling", []).append(least_ess(draws) / seconds)
            compared = slice(None if kind == "joint" else len(counts[0]) * len(outcomes))
            gaps.setdefault(kind, []).append(gap(draws[compared], by_form[max(by_form)][compared]))
        seconds, result = timed(whole_fit, seed)
        bias = (
            result.bias_draws.select("mu", "tau").to_numpy().T.reshape(2 * len(result.bias_posterior), 4, -1)
        )
        thetas = [result.theta_draws(model) for model in ("factor", "pairwise")]
        least = min(
            least_ess(bias),
            *(least_ess(theta.reshape(4, theta.shape[1], -1).transpose(2, 0, 1)) for theta in thetas),
        )
        rates.setdefault("the whole sp.fit", []).append(least / seconds)
        statuses |= {*result.factor_posterior["status"], *result.pairwise_posterior["status"]}
    best = max(list(rates.values())[:2], key=np.median)
    for name, values in rates.items():
        print(f"  {name:22}{spread(values, 0):>32}{spread(np.divide(values, best)):>28} x nutpie")
    for kind, values in gaps.items():
        print(
            "  {}: means within {:.2f} SD of NUTS's, SDs within {:.0%}".format(kind, *np.max(values, axis=0))
        )
    print(f"  status of sp.fit: {', '.join(sorted(statuses))}", flush=True)


def compare_drawn(title, study, repeats, **options):
    compare(
        title,
        lambda seed, inference: prepare(study, {"seed": seed}, inference=inference),
        lambda seed: sp.fit(study.counts, **study.roles, seed=seed),
        repeats,
        **options,
    )


def main():
    if path := real_data("eumaeus-ccae/counts.csv"):
        compare(
            "Reference case, 4 x 5 with 29 controls",
            lambda seed, inference: reference_period(path, seed, inference=inference),
            lambda seed: sp.fit(path, **REFERENCE_CASE, seed=seed),
            repeats=5,
        )
    else:
        print("\nSURVEIL_REFERENCE_DATA is not set, so a drawn study stands in for the reference case.")
        compare_drawn("Drawn, 4 x 5 with 30 controls", draw_study(0, expected=50.0), 5)
    compare_drawn("Very sparse, 4 x 5 with 30 controls", draw_study(0, expected=0.2), 5)
    compare_drawn("Large, 20 x 200 with 100 controls", draw_study(0, (20, 200), 100, 30.0), 2, n_draws=1000)


if __name__ == "__main__":
    main()
