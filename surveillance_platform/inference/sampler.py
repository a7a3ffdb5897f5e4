"""The sampler's entry point: it runs the chains in parallel until they converge or reach `max_draws`."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from surveillance_platform.errors import SamplingError
from surveillance_platform.inference.arrays import Floats, Singles
from surveillance_platform.inference.draws import DrawStore, Layout, layout_of
from surveillance_platform.inference.jit.references import by_reference
from surveillance_platform.inference.model import Problem
from surveillance_platform.inference.paper import PaperRunner
from surveillance_platform.inference.runner import Runner, find_start
from surveillance_platform.inference.summary import MAX_RHAT, MIN_ESS, Summary, summarise
from surveillance_platform.inference.tally import BATCH, Tally
from surveillance_platform.inference.threads import in_threads

MEMORY_BYTES = 2**28  # the draws of a larger run are tallied as they come, and not held
_CHUNK_BYTES = 2**25
_ENOUGH_KEPT = 8000  # over all chains: a run made longer than this is thinned, so that its size stays bounded
_RETUNING = 200


class Run(NamedTuple):
    """The size and seed of a run. Lengths are per chain. No run is lengthened past `most_pair_draws`."""

    chains: int
    draws: int
    warmup: int
    max_draws: int
    seed: int
    most_pair_draws: int | None = None


class Posterior(NamedTuple):
    layout: Layout
    summary: Summary  # of every series before the layout's `gram`
    held: DrawStore  # every draw, of all series or, in a large run, of those that are not summarised
    thinned: DrawStore  # of theta and beta
    draw_again: Callable[[slice], Singles]

    def draws(self, group: str) -> Singles:
        """Every draw, as (series, chain, draw). For those that were not held, the run is repeated."""
        series = self.layout.span(group)
        return self.held.read(series) if self.held.holds(series) else self.draw_again(series)


def start_chains(problem: Problem, run: Run) -> Sequence[Runner | PaperRunner]:
    """Chains that have been warmed up. Each has a random stream of its own, set by the seed and its index."""
    problem = problem._replace(
        model=by_reference(problem.model), likelihoods=by_reference(problem.likelihoods)
    )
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


def draw_chunks(
    runners: Sequence[Runner | PaperRunner], layout: Layout, n_draws: int, thinning: int = 1
) -> Iterator[tuple[range, Singles]]:
    """Yield draws as (chain, draw, series), with their indices. Each chunk overwrites the one before."""
    draw_size = len(runners) * layout[-1]
    length = min(BATCH * max(2, _CHUNK_BYTES // (4 * BATCH * draw_size)), n_draws)
    room = np.empty(length * draw_size, np.float32)
    for start in range(0, n_draws, length):
        chunk = range(start, min(start + length, n_draws))
        out = room[: len(chunk) * draw_size].reshape(len(runners), len(chunk), -1)

        def draw_chain(chain: int, chunk: range = chunk, out: Singles = out) -> None:
            runners[chain].draw(chunk, thinning, out[chain])

        in_threads(draw_chain, range(len(runners)))
        yield chunk, out


def sample(problem: Problem, run: Run, levels: Floats, n_thinned: int = 0) -> Posterior:
    """Sample, summarise with quantiles at `levels`, and set aside `n_thinned` evenly spaced draws a chain.

    A run that has not converged becomes further warm-up, and a longer one replaces it, up to `max_draws`.
    """
    runners, layout, lengths = start_chains(problem, run), layout_of(problem.model), [run.draws]
    longest = _longest(run, layout.theta)
    while True:
        summary, held, thinned = _draw_and_summarise(
            runners, layout, *_kept(run, lengths[-1]), levels, n_thinned
        )
        if not np.isfinite(summary.mean).all():
            raise SamplingError(
                "the sampler reached numbers that are not finite; check the input's scale and the priors"
            )
        must_converge = _has_data(problem, layout)
        if summary.converged[must_converge].all() or lengths[-1] >= longest:
            return Posterior(layout, summary, held, thinned, partial(_draw_again, problem, run, lengths))
        lengths.append(min(lengths[-1] * _length_factor(summary, must_converge), longest))
        del summary, held, thinned
        in_threads(lambda runner: runner.retune(_RETUNING), runners)


def _longest(run: Run, n_pairs: int) -> int:
    """`max_draws`, or what `most_pair_draws` allows. That is `draws` doubled a whole number of times."""
    if run.most_pair_draws is None:
        return run.max_draws
    times = max(1, run.most_pair_draws // max(1, n_pairs * run.draws))
    return min(run.max_draws, run.draws * 2 ** int(math.log2(times)))


def _kept(run: Run, length: int) -> tuple[int, int]:
    """The number of draws kept from a chain of this length, and the thinning interval."""
    thinning = math.ceil(length / max(run.draws, _ENOUGH_KEPT // run.chains))
    return length // thinning, thinning


def _draw_and_summarise(
    runners: Sequence[Runner | PaperRunner],
    layout: Layout,
    n_draws: int,
    thinning: int,
    levels: Floats,
    n_thinned: int,
) -> tuple[Summary, DrawStore, DrawStore]:
    n_chains, n_summarised, n_thinned = len(runners), layout.database_beta, min(n_thinned, n_draws)
    is_large = layout.theta and 4 * layout[-1] * n_chains * n_draws > MEMORY_BYTES  # stage 1 is always held
    tally = Tally(n_summarised, n_chains, n_draws) if is_large else None
    held = DrawStore(slice(n_summarised if tally else 0, layout[-1]), n_chains, np.arange(n_draws))
    thinned = DrawStore(slice(0, layout.beta), n_chains, np.arange(n_thinned) * n_draws // max(n_thinned, 1))
    for chunk, draws in draw_chunks(runners, layout, n_draws, thinning):
        held.add(chunk, draws)
        thinned.add(chunk, draws)
        if tally:
            tally.add(chunk, draws)
    del draws
    return tally.summary(levels) if tally else summarise(held.values[:n_summarised], levels), held, thinned


def _draw_again(problem: Problem, run: Run, lengths: list[int], series: slice) -> Singles:
    """Repeat from its seed a `sample` whose runs had these lengths, and return the draws of these series."""
    runners, layout = start_chains(problem, run), layout_of(problem.model)
    for length in lengths[:-1]:
        for _ in draw_chunks(runners, layout, *_kept(run, length)):
            pass
        in_threads(lambda runner: runner.retune(_RETUNING), runners)
    n_draws, thinning = _kept(run, lengths[-1])
    store = DrawStore(series, run.chains, np.arange(n_draws))
    for chunk, draws in draw_chunks(runners, layout, n_draws, thinning):
        store.add(chunk, draws)
    return store.values


def _has_data(problem: Problem, layout: Layout) -> NDArray[np.bool_]:
    """For each summarised series, whether it must converge. Those of cells with no data need not."""
    model, has_data = problem.model, np.ones(layout.database_beta, bool)
    cells = problem.has_data[:, : model.n_outcomes].reshape(model.n_databases, layout.theta) > 0
    has_data[layout.span("theta")] = has_data[layout.span("beta")] = cells.any(axis=0)
    if layout.database_beta > layout.spread:
        has_data[layout.span("database_beta")] = cells.ravel()
    return has_data


def _length_factor(summary: Summary, must_converge: NDArray[np.bool_]) -> int:
    """How many times longer the next run should be, with a margin: 2, 4 or 8."""
    needed = max(
        MIN_ESS / np.minimum(summary.ess_bulk, summary.ess_tail)[must_converge].min(),
        (summary.rhat[must_converge].max() - 1) / (MAX_RHAT - 1),
    )
    return 2 if needed < 1.3 else 4 if needed < 2.6 else 8
