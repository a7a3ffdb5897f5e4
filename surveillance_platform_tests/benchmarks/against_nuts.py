"""The least bulk ESS over theta, mu and tau for each CPU second: ours, against nutpie's NUTS.

NUTS has no modular form short of a run for each draw of the bias, so both of our kinds face its joint model.
The posteriors are compared on theta, and for `joint` on mu and tau too, which `modular` defines otherwise.
Warm-up counts on both sides. Compilation, and nutpie's conversion of its trace, count on neither.

python -m surveillance_platform_tests.benchmarks.against_nuts [reference] [sparse] [robust] [large]
"""

import sys
import warnings

import numpy as np

import surveillance_platform as sp
from surveillance_platform.analysis.fits.bias_fit import bias_problem, fit_bias
from surveillance_platform.analysis.fits.effect_problem import effect_problem, lay_out
from surveillance_platform.analysis.monitored import CELL, bias_rows
from surveillance_platform.inference.draws import DrawStore, layout_of
from surveillance_platform.inference.sampler import Run, draw_chunks, start_chains
from surveillance_platform.inference.summary import MIN_ESS
from surveillance_platform_tests import nuts
from surveillance_platform_tests.benchmarks.measuring import real_data, reference_period, spread, timed
from surveillance_platform_tests.fitting import REFERENCE_CASE, prepare
from surveillance_platform_tests.prior_studies import draw_study

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # its notice of a coming version
    import arviz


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


def draw_only(problem, run):
    """The draws of theta and of the bias, with no summaries."""
    layout = layout_of(problem.model)
    store = DrawStore(slice(0, layout.bias), run.chains, np.arange(run.draws))
    for chunk, draws in draw_chunks(start_chains(problem, run), layout, run.draws):
        store.add(chunk, draws)
    return store.read(layout.span("theta")), store.read(layout.span("bias"))


def run_ours(likelihoods, monitored, settings):
    """Sampling alone, at the default length: the seconds, and theta, mu and tau as (series, chain, draw)."""
    bias, matrix = fit_bias(likelihoods, monitored, settings), lay_out(likelihoods, monitored)
    problems = [effect_problem(matrix, likelihoods, monitored, bias, settings, settings.model.rank)]
    if settings.model.inference == "modular":
        problems.append(bias_problem(likelihoods, monitored, bias_rows(monitored), settings)[0])
    run = Run(*settings.run_length)
    seconds, draws = timed(lambda: [draw_only(problem, run) for problem in problems])
    return seconds, np.concatenate([draws[0][0], draws[-1][1]])


def gap(ours, theirs):
    """The largest differences of mean and of SD, in units of NUTS's SD."""
    sd = theirs.std(axis=(1, 2))
    means = np.abs(ours.mean(axis=(1, 2), dtype=float) - theirs.mean(axis=(1, 2))) / sd
    return means.max(), np.abs(ours.std(axis=(1, 2), dtype=float) / sd - 1).max()


def compare(title, period_at, whole_fit, repeats, n_draws=2000, model=nuts.joint_model):
    """`period_at(seed, inference)` gives a period's frames and settings; `whole_fit(seed)` calls `sp.fit`."""
    likelihoods, monitored, settings = period_at(1, "modular")
    included = likelihoods.join(monitored.filter("included"), on=CELL, how="semi", nulls_equal=True)
    counts, outcomes = nuts.count_arrays(included, settings.monitor.outcomes), settings.monitor.outcomes
    print(f"\n{title}: effective draws a CPU second, median (range) over {repeats} seeds")
    forms = {centred: nuts.compile_model(model(*counts, len(outcomes), centred)) for centred in (True, False)}
    kinds = ("modular", "joint") if model is nuts.joint_model else ("modular",)
    whole_fit(0)
    for kind in kinds:  # each has moves of its own to compile
        run_ours(*period_at(0, kind))
    rates, gaps, statuses = {}, {}, set()
    for seed in range(1, repeats + 1):
        by_form = {}
        for centred, compiled in forms.items():
            seconds, draws = run_nuts(compiled, seed, n_draws)
            by_form[ess := least_ess(draws)] = draws
            rates.setdefault("nutpie, centred" if centred else "nutpie, non-centred", []).append(
                ess / seconds
            )
        for kind in kinds:
            seconds, draws = run_ours(*period_at(seed, kind))
            rates.setdefault(f"{kind}, sampling", []).append(least_ess(draws) / seconds)
            compared = slice(None if kind == "joint" else len(counts[0]) * len(outcomes))
            if max(by_form) > MIN_ESS:  # or else NUTS is no standard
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
        lambda seed: sp.fit(study.counts, **study.roles, preset="original", seed=seed),
        repeats,
        **options,
    )


def compare_reference(title, preset="original", **options):
    if not (path := real_data("eumaeus-ccae/counts.csv")):
        print(f"\n{title}: not measured, as SURVEIL_REFERENCE_DATA is not set.")
        return
    compare(
        title,
        lambda seed, inference: reference_period(path, seed, preset, inference=inference),
        lambda seed: sp.fit(path, **REFERENCE_CASE, preset=preset, seed=seed),
        **options,
    )


CASES = {
    "reference": lambda: compare_reference("Reference case, 4 x 5 with 29 controls", repeats=5),
    "sparse": lambda: compare_drawn("Very sparse, 4 x 5 with 30 controls", draw_study(0, expected=0.2), 5),
    "robust": lambda: compare_reference(
        "Reference case, robust preset", "robust", repeats=2, n_draws=1000, model=nuts.robust_model
    ),
    "large": lambda: compare_drawn(
        "Large, 20 x 200 with 100 controls", draw_study(0, (20, 200), 100, 30.0), 2, n_draws=1000
    ),
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()
