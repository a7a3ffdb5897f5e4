"""What all moves share: placing the cells under their priors, and accepting proposed betas."""

import math

from surveillance_platform.inference.compiled import Floats, inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods, Overlaps, evaluate
from surveillance_platform.inference.likelihood.overlaps import shared_rate
from surveillance_platform.inference.model import MU, TAU
from surveillance_platform.inference.randomness import Stream, exponentials, logistic_log_ratio, logistics
from surveillance_platform.inference.state import Bias, Cells
from surveillance_platform.inference.vector_math import exponentiate, flat, total

# An exponential variate under this picks a random walk, about one time in seven. Fresh draws alone would
# stick wherever the true tails are heavier than the stand-in's, as they are for a count of zero.
WALK_BELOW = 0.15
WALK_STEP = 1.5
_REFRESH_SCALE = 0.6  # in SDs


@inline
def next_score(score: float, noise: float, choice: float) -> tuple[float, float]:
    """Propose a standard normal score afresh, or by a random walk; with the log ratio that this needs."""
    walked = score + WALK_STEP * noise
    walks = choice < WALK_BELOW
    return (walked if walks else noise), (0.5 * (score * score - walked * walked) if walks else 0.0)


@step
def set_variances(cells: Cells, bias: Bias, n_outcomes: int) -> None:
    """Bring each cell's prior variance, and its shrinkage, in line with the bias."""
    n_rows, n_columns = cells.beta.shape
    extra = bias.extra_variance[0]
    for row in range(n_rows):
        tau_squared = bias.parameters[TAU, row] ** 2
        for column in range(n_columns):
            own = tau_squared * bias.widening[row, column]
            cells.variance[row, column] = own + (extra if column < n_outcomes else 0.0)
    variance, shrink, precision = flat(cells.variance), flat(cells.shrink), flat(cells.precision)
    for cell in range(len(shrink)):
        shrink[cell] = 1.0 / (1.0 + precision[cell] * variance[cell])


@step
def set_prior_means(bias: Bias, theta: Floats, out: Floats) -> None:
    for row in range(len(out)):
        mu, effects = bias.parameters[MU, row], theta[row % len(theta)]
        for column in range(out.shape[1]):
            out[row, column] = mu + effects[column]


@step
def to_scores(cells: Cells, bias: Bias, theta: Floats) -> None:
    """Write to `proposal` each beta's standard score, given its prior and its stand-in."""
    set_prior_means(bias, theta, cells.proposal)
    beta, pull, out = flat(cells.beta), flat(cells.pull), flat(cells.proposal)
    variance, shrink = flat(cells.variance), flat(cells.shrink)
    for cell in range(len(out)):
        centre = (out[cell] + variance[cell] * pull[cell]) * shrink[cell]
        out[cell] = (beta[cell] - centre) / math.sqrt(variance[cell] * shrink[cell])


@step
def from_scores(cells: Cells, bias: Bias, theta: Floats) -> None:
    """Turn the standard scores in `proposal` back into betas."""
    set_prior_means(bias, theta, cells.proposal_misfit)
    mean, pull, out = flat(cells.proposal_misfit), flat(cells.pull), flat(cells.proposal)
    variance, shrink = flat(cells.variance), flat(cells.shrink)
    for cell in range(len(out)):
        centre = (mean[cell] + variance[cell] * pull[cell]) * shrink[cell]
        out[cell] = centre + out[cell] * math.sqrt(variance[cell] * shrink[cell])


@step
def measure_misfit(likelihoods: Likelihoods, cells: Cells, betas: Floats, out: Floats) -> None:
    beta, misfit, pull, precision = flat(betas), flat(out), flat(cells.pull), flat(cells.precision)
    evaluate(likelihoods, beta, misfit)
    for cell in range(len(beta)):
        misfit[cell] -= beta[cell] * (pull[cell] - 0.5 * precision[cell] * beta[cell])


@step
def judge(likelihoods: Likelihoods, cells: Cells, log_ratio: Floats, stream: Stream) -> None:
    """Accept or reject the proposed betas, a block at a time. Accepted blocks end with `log_ratio` > 0.

    `log_ratio` comes with all but the likelihood's part. Its shape sets the blocks: cell (row, column) is in
    block (row % its rows, column % its columns), and it has one column or as many as may have moved.
    """
    measure_misfit(likelihoods, cells, cells.proposal, cells.proposal_misfit)
    ratios, slack = flat(log_ratio), exponentials(stream, log_ratio.size)
    for block in range(len(ratios)):
        ratios[block] += slack[block]
    if len(likelihoods.overlaps.expected):
        _judge_in_turn(likelihoods.overlaps, cells, log_ratio)
    elif log_ratio.size == cells.beta.size:
        _add_changes(flat(cells.misfit), flat(cells.proposal_misfit), ratios)
        _keep_accepted(cells, 0, ratios)
    else:
        _judge_at_once(cells, log_ratio)


@inline
def _add_changes(before: Floats, after: Floats, ratios: Floats) -> None:
    for index in range(len(ratios)):
        ratios[index] += after[index] - before[index]


@inline
def _keep_accepted(cells: Cells, start: int, ratios: Floats) -> None:
    beta, proposal = flat(cells.beta)[start:], flat(cells.proposal)[start:]
    misfit, proposal_misfit = flat(cells.misfit)[start:], flat(cells.proposal_misfit)[start:]
    for index in range(len(ratios)):
        old, new = beta[index], proposal[index]
        old_misfit, new_misfit = misfit[index], proposal_misfit[index]
        beta[index] = new if ratios[index] > 0.0 else old
        misfit[index] = new_misfit if ratios[index] > 0.0 else old_misfit


@step
def _judge_at_once(cells: Cells, log_ratio: Floats) -> None:
    n_rows, n_columns = cells.beta.shape
    by_row = log_ratio.shape[1] == 1
    for row in range(n_rows):
        ratios = log_ratio[row % len(log_ratio)]
        if by_row:
            ratios[0] += total(cells.proposal_misfit[row]) - total(cells.misfit[row])
        else:
            _add_changes(cells.misfit[row], cells.proposal_misfit[row], ratios)
    for row in range(n_rows):
        ratios = log_ratio[row % len(log_ratio)]
        if not by_row:
            _keep_accepted(cells, row * n_columns, ratios)
        elif ratios[0] > 0.0:
            for column in range(n_columns):
                cells.beta[row, column] = cells.proposal[row, column]
                cells.misfit[row, column] = cells.proposal_misfit[row, column]


@step
def _judge_in_turn(overlaps: Overlaps, cells: Cells, log_ratio: Floats) -> None:
    """Where cells overlap, each block's verdict depends on those before it."""
    (n_rows, n_columns), (row_step, n_block_columns) = cells.beta.shape, log_ratio.shape
    width = n_columns if n_block_columns == 1 else 1
    beta, proposal = flat(cells.beta), flat(cells.proposal)
    misfit, proposal_misfit = flat(cells.misfit), flat(cells.proposal_misfit)
    ratio, other_ratio = cells.rate_ratios[0], cells.rate_ratios[1]
    exponentiate(beta, ratio)
    exponentiate(proposal, other_ratio)
    for first_row in range(row_step):
        for column in range(n_block_columns):
            starts = range(first_row * n_columns + column, n_rows * n_columns, row_step * n_columns)
            gain = log_ratio[first_row, column]
            for start in starts:
                for cell in range(start, start + width):
                    ratio[cell], other_ratio[cell] = other_ratio[cell], ratio[cell]
                    shared = shared_rate(overlaps, ratio, cell) * (ratio[cell] - other_ratio[cell])
                    gain += proposal_misfit[cell] - misfit[cell] - shared
            log_ratio[first_row, column] = gain
            for start in starts:
                for cell in range(start, start + width):
                    if gain > 0.0:
                        beta[cell], misfit[cell] = proposal[cell], proposal_misfit[cell]
                    else:
                        ratio[cell] = other_ratio[cell]


@step
def refresh_betas(likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, stream: Stream) -> None:
    """Propose each beta afresh, around its prior times its stand-in. Logistic tails keep it from sticking."""
    set_prior_means(bias, theta, cells.proposal)
    beta, pull, proposal = flat(cells.beta), flat(cells.pull), flat(cells.proposal)
    variance, shrink, log_ratio = flat(cells.variance), flat(cells.shrink), flat(cells.log_ratio)
    noise = logistics(stream, len(beta))
    for cell in range(len(beta)):
        centre = (proposal[cell] + variance[cell] * pull[cell]) * shrink[cell]
        scale = _REFRESH_SCALE * math.sqrt(variance[cell] * shrink[cell])
        log_ratio[cell], proposal[cell] = (beta[cell] - centre) / scale, centre + scale * noise[cell]
    for cell in range(len(beta)):
        score = log_ratio[cell]
        of_target = 0.5 * _REFRESH_SCALE**2 * (score * score - noise[cell] * noise[cell])
        log_ratio[cell] = of_target + logistic_log_ratio(score, noise[cell])
    judge(likelihoods, cells, cells.log_ratio, stream)
