"""Running chains side by side until they have converged, or have reached their cap."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.errors import SamplingError
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.diagnostics import MAX_RHAT, MIN_ESS
from surveillance_platform.inference.draw_store import DrawStore
from surveillance_platform.inference.paper import PaperRunner
from surveillance_platform.inference.problem import Problem
from surveillance_platform.inference.recording import Layout, layout_of
from surveillance_platform.inference.runner import Runner, find_start
from surveillance_platform.inference.summary import Summary, summarise
from surveillance_platform.inference.threads import in_threads

_ENOUGH_KEPT = 8000  # over all chains: a run made longer than this is thinned, so that its size stays bounded
_RETUNING = 200


class Run(NamedTuple):
    """Lengths are per chain."""

    chains: int
    draws: int
    warmup: int
    max_draws: int
    seed: int


class Posterior(NamedTuple):
    layout: Layout
    draws: DrawStore
    summary: Summary  # of every series before the layout's `gram`
    length: int  # of each chain, before any thinning


def start_chains(problem: Problem, run: Run) -> Sequence[Runner | PaperRunner]:
    """Chains that have been warmed up. Each has a random stream of its own, set by the seed and its index."""
    start, model = find_start(problem), problem.model

    def start_chain(index: int) -> Runner | PaperRunner:
        seed = np.random.SeedSequence(run.seed, spawn_key=(model.n_outcomes > 0, model.rank, index))
        runner = (
            PaperRunner(problem, start.beta, index, seed)
            if problem.paper_steps
            else Runner(problem, start, index, seed)
        )
        runner.warm_up(run.warmup)
        return runner

    return in_threads(start_chain, range(run.chains))


def draw_chains(
    runners: Sequence[Runner | PaperRunner], layout: Layout, n_draws: int, thinning: int = 1
) -> DrawStore:
    store = DrawStore(layout[-1], len(runners), n_draws)
    for chunk in store.chunks:

        def draw_chunk(chain: int, chunk: range = chunk) -> None:
            store.write(chain, chunk, runners[chain].draw(chunk, thinning))

        in_threads(draw_chunk, range(len(runners)))
    return store


def sample(problem: Problem, run: Run, levels: Floats) -> Posterior:
    """Sample, and summarise with quantiles at `levels`.

    A run that has not converged becomes further warm-up, and a longer one replaces it, up to `max_draws`.
    """
    runners, layout = start_chains(problem, run), layout_of(problem.model)
    most_kept, length = max(run.draws, _ENOUGH_KEPT // run.chains), run.draws
    while True:
        thinning = math.ceil(length / most_kept)
        store = draw_chains(runners, layout, length // thinning, thinning)
        summary = summarise(store, slice(0, layout.database_beta), levels)
        if not np.isfinite(summary.mean).all():
            raise SamplingError(
                "the sampler reached numbers that are not finite; check the input's scale and the priors"
            )
        watched = summary.take(np.flatnonzero(_has_data(problem, layout)))
        if watched.converged.all() or length >= run.max_draws:
            return Posterior(layout, store, summary, length)
        del store
        length = min(length * _shortfall(watched), run.max_draws)
        in_threads(lambda runner: runner.retune(_RETUNING), runners)


def _has_data(problem: Problem, layout: Layout) -> NDArray[np.bool_]:
    """For each summarised series: False if it is of an empty cell, on which no result rests."""
    model, watched = problem.model, np.ones(layout.database_beta, bool)
    cells = problem.has_data[:, : model.n_outcomes].reshape(model.n_databases, layout.theta) > 0
    watched[layout.span("theta")] = watched[layout.span("beta")] = cells.any(axis=0)
    if layout.database_beta > layout.spread:
        watched[layout.span("database_beta")] = cells.ravel()
    return watched


def _shortfall(summary: Summary) -> int:
    """How many times longer the next run should be, with a margin: 2, 4 or 8."""
    needed = max(
        MIN_ESS / np.minimum(summary.ess_bulk, summary.ess_tail).min(),
        (summary.rhat.max() - 1) / (MAX_RHAT - 1),
    )
    return 2 if needed < 1.3 else 4 if needed < 2.6 else 8
