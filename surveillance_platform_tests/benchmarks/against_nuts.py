"""The least bulk ESS over theta, mu and tau for each CPU second: ours, against nutpie's NUTS.

NUTS has no modular form short of a run for each draw of the bias, so both of our kinds face its joint model.
The posteriors are compared on theta, and for `joint` on mu and tau too, which `modular` defines otherwise.
They are compared only where NUTS converges, by our own rule for R-hat and ESS.
Warm-up counts on both sides. Compilation, and nutpie's conversion of its trace, count on neither.

python -m surveillance_platform_tests.benchmarks.against_nuts [robust] [reference] [sparse] [large]
"""

import sys

import numpy as np

import surveillance_platform as sp
from surveillance_platform.analysis.fits.bias_fit import bias_problem, fit_bias
from surveillance_platform.analysis.fits.effect_problem import effect_problem, lay_out
from surveillance_platform.analysis.monitored import CELL, bias_rows
from surveillance_platform.inference.draws import DrawStore, layout_of
from surveillance_platform.inference.sampler import Run, draw_chunks, start_chains
from surveillance_platform.inference.summary import summarise
from surveillance_platform.study import parse_settings
from surveillance_platform_tests import nuts
from surveillance_platform_tests.benchmarks.measuring import (
    least_ess,
    real_data,
    reference_period,
    spread,
    timed,
)
from surveillance_platform_tests.benchmarks.reference_fit import draws_of
from surveillance_platform_tests.fitting import REFERENCE_CASE, prepare
from surveillance_platform_tests.prior_studies import draw_study

FORMS = ("centred", "non-centred")


def run_nuts(compiled, seed, **settings):
    """The seconds, the divergences, and theta, mu and tau as (series, chain, draw)."""
    settings = {"draws": 2000, "chains": 4, "progress_bar": False, "return_raw_trace": True} | settings
    seconds, trace = timed(nuts.nutpie.sample, compiled, seed=seed, **settings)
    (values, statistics), kept = trace.get_arrow_trace(), slice(-settings["draws"], None)
    chains = [
        np.hstack([np.array(chain.column(name).to_pylist()[kept]) for name in ("theta", "mu", "tau")])
        for chain in values
    ]
    divergences = sum(sum(chain.column("diverging").to_pylist()[kept]) for chain in statistics)
    return seconds, divergences, np.transpose(chains, (2, 0, 1))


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


def compare(title, period_at, whole_fit, repeats, model=nuts.joint_model, forms=FORMS, **nuts_settings):
    """`period_at(seed, inference)` gives a period's frames and settings; `whole_fit(seed)` calls `sp.fit`."""
    likelihoods, monitored, settings = period_at(1, "modular")
    included = likelihoods.join(monitored.filter("included"), on=CELL, how="semi", nulls_equal=True)
    counts, outcomes = nuts.count_arrays(included, settings.monitor.outcomes), settings.monitor.outcomes
    print(f"\n{title}: effective draws a CPU second, median (range) over {repeats} seeds")
    forms = {form: nuts.compile_model(model(*counts, len(outcomes), form == "centred")) for form in forms}
    kinds = ("modular", "joint") if model is nuts.joint_model else ("modular",)
    whole_fit(0)
    for kind in kinds:  # each has moves of its own to compile
        run_ours(*period_at(0, kind))
    rates, gaps, statuses = {}, {}, set()
    for seed in range(1, repeats + 1):
        converged = {}
        for form, compiled in forms.items():
            seconds, divergences, draws = run_nuts(compiled, seed, **nuts_settings)
            ess, summary = least_ess(draws), summarise(np.ascontiguousarray(draws, np.float32), np.ones(0))
            rates.setdefault(f"nutpie, {form}", []).append(ess / seconds)
            print(
                f"  nutpie, {form}, seed {seed}: R-hat up to {summary.rhat.max():.3f}, {divergences} "
                f"divergences, bulk ESS from {ess:.0f}, tail ESS from {summary.ess_tail.min():.0f}",
                flush=True,
            )
            if summary.converged.all():
                converged[ess] = draws
        for kind in kinds:
            seconds, draws = run_ours(*period_at(seed, kind))
            rates.setdefault(f"{kind}, sampling", []).append(least_ess(draws) / seconds)
            compared = slice(None if kind == "joint" else len(counts[0]) * len(outcomes))
            if converged:
                gaps.setdefault(kind, []).append(gap(draws[compared], converged[max(converged)][compared]))
        seconds, result = timed(whole_fit, seed)
        rates.setdefault("the whole sp.fit", []).append(least_ess(*draws_of(result)) / seconds)
        statuses |= {*result.factor_posterior["status"], *result.pairwise_posterior["status"]}
    best = max(list(rates.values())[: len(forms)], key=np.median)
    for name, values in rates.items():
        print(f"  {name:22}{spread(values, 0):>32}{spread(np.divide(values, best)):>28} x nutpie")
    for kind, values in gaps.items():
        means, sds = np.max(values, axis=0)
        print(
            f"  {kind}: means within {means:.2f} SD of NUTS's, SDs within {sds:.0%}, on {len(values)} seeds"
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


def compare_reference():
    title = "Reference case, 4 x 5 with 29 controls"
    if not (path := real_data("eumaeus-ccae/counts.csv")):
        print(f"\n{title}: not measured, as SURVEIL_REFERENCE_DATA is not set.")
        return
    compare(
        title,
        lambda seed, inference: reference_period(path, seed, inference=inference),
        lambda seed: sp.fit(path, **REFERENCE_CASE, preset="original", seed=seed),
        repeats=5,
    )


def compare_robust():
    """NUTS needs counts that pin every beta, and long chains for the mixture in theta's prior."""
    study = draw_study(0, (4, 5), 50, 300.0, "auto", "student_t", shared=True, tau_sd=0.5)
    frames = prepare(study)[:2]
    compare(
        "The robust preset, 4 x 5 with 50 controls and 300 events expected a pair",
        lambda seed, _: (*frames, parse_settings({"monitor": study.roles, "sampler": {"seed": seed}})),
        lambda seed: sp.fit(study.counts, **study.roles, seed=seed),
        repeats=3,
        model=nuts.robust_model,
        forms=["centred"],
        draws=25_000,
        tune=1000,
        target_accept=0.85,
    )


CASES = {
    "robust": compare_robust,
    "reference": compare_reference,
    "sparse": lambda: compare_drawn("Very sparse, 4 x 5 with 30 controls", draw_study(0, expected=0.2), 5),
    "large": lambda: compare_drawn(
        "Large, 20 x 200 with 100 controls", draw_study(0, (20, 200), 100, 30.0), 2, draws=1000
    ),
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()
