"""Moves of the betas, and what all moves share: standard scores and the Metropolis-Hastings decision."""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat, part
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods, Overlaps, evaluate, evaluate_from
from surveillance_platform.inference.likelihood.overlaps import shared_rate
from surveillance_platform.inference.model import MU, TAU
from surveillance_platform.inference.randomness import Stream, exponentials, reserve, uniform_at
from surveillance_platform.inference.state import Bias, Cells
from surveillance_platform.inference.vector_math import exp, exponentiate, log, log_ratio, total

# An exponential variate under this picks a random walk, about one time in seven. Fresh draws alone would
# stick wherever the true tails are heavier than the approximation's, as they are for a count of zero.
WALK_BELOW = 0.15
WALK_STEP = 1.5
OVERRELAXATION = 0.8
_REFRESH_SCALE = 0.6  # in SDs
_BAND = 512  # cells


@inline
def next_score(score: float, noise: float, choice: float, overrelaxation: float = 0.0) -> tuple[float, float]:
    """The score proposal: u' and W, from a standard normal `noise` and a standard exponential `choice`."""
    drawn = math.sqrt(1.0 - overrelaxation**2) * noise - overrelaxation * score
    walked = score + WALK_STEP * noise
    walks = choice < WALK_BELOW
    return (walked if walks else drawn), (0.5 * (score * score - walked * walked) if walks else 0.0)


@step
def set_variances(cells: Cells, bias: Bias, n_outcomes: int) -> None:
    """Set each cell's v and k from the bias parameters."""
    n_rows, n_columns = cells.beta.shape
    extra = bias.extra_variance[0]
    for row in range(n_rows):
        tau_squared = bias.parameters[TAU, row] ** 2
        for column in range(n_columns):
            own = tau_squared * bias.variance_multiplier[row, column]
            cells.variance[row, column] = own + (extra if column < n_outcomes else 0.0)
    variance, shrinkage, precision = flat(cells.variance), flat(cells.shrinkage), flat(cells.precision)
    for cell in range(len(shrinkage)):
        shrinkage[cell] = 1.0 / (1.0 + precision[cell] * variance[cell])


@step
def set_prior_means(bias: Bias, theta: Floats, out: Floats) -> None:
    for row in range(len(out)):
        mu, effects = bias.parameters[MU, row], theta[row % len(theta)]
        for column in range(out.shape[1]):
            out[row, column] = mu + effects[column]


@step
def to_scores(cells: Cells, bias: Bias, theta: Floats) -> None:
    """Write each beta's z to `proposal`."""
    set_prior_means(bias, theta, cells.proposal)
    beta, linear_term, out = flat(cells.beta), flat(cells.linear_term), flat(cells.proposal)
    variance, shrinkage = flat(cells.variance), flat(cells.shrinkage)
    for cell in range(len(out)):
        centre = (out[cell] + variance[cell] * linear_term[cell]) * shrinkage[cell]
        out[cell] = (beta[cell] - centre) / math.sqrt(variance[cell] * shrinkage[cell])


@step
def from_scores(cells: Cells, bias: Bias, theta: Floats) -> None:
    """Replace each z in `proposal` by beta = k (m + v h) + z sqrt(k v). Overwrites `proposal_log_weight`."""
    set_prior_means(bias, theta, cells.proposal_log_weight)
    mean, linear_term, out = flat(cells.proposal_log_weight), flat(cells.linear_term), flat(cells.proposal)
    variance, shrinkage = flat(cells.variance), flat(cells.shrinkage)
    for cell in range(len(out)):
        centre = (mean[cell] + variance[cell] * linear_term[cell]) * shrinkage[cell]
        out[cell] = centre + out[cell] * math.sqrt(variance[cell] * shrinkage[cell])


@inline
def set_log_weights(likelihoods: Likelihoods, betas: Floats, out: Floats) -> None:
    """Write r(beta) for each of `betas`."""
    evaluate(likelihoods, flat(betas), flat(out))


@inline
def rows_at_once(cells: Cells) -> int:
    """A move that passes over its cells several times takes them in bands that stay in the cache."""
    return max(1, _BAND // cells.beta.shape[1])


@step
def accept_or_reject(likelihoods: Likelihoods, cells: Cells, log_acceptance: Floats, stream: Stream) -> None:
    """Make the Metropolis-Hastings decision on the proposed betas, a block at a time.

    `log_acceptance` comes with every term but d(R). This adds d(R) - log(uniform), so accepted blocks end
    above 0. Its shape sets the blocks: cell (row, column) is in block (row % its rows, column % its columns),
    and it has one column or as many as may have moved.
    """
    add_exponentials(flat(log_acceptance), stream)
    _decide(likelihoods, cells, log_acceptance)


@step
def add_exponentials(log_acceptances: Floats, stream: Stream) -> None:
    minus_log_uniform = exponentials(stream, len(log_acceptances))
    for block in range(len(log_acceptances)):
        log_acceptances[block] += minus_log_uniform[block]


@step
def _decide(likelihoods: Likelihoods, cells: Cells, log_acceptance: Floats) -> None:
    set_log_weights(likelihoods, cells.proposal, cells.proposal_log_weight)
    if len(likelihoods.overlaps.expected):
        _accept_overlapping_blocks(likelihoods.overlaps, cells, log_acceptance)
    elif log_acceptance.size == cells.beta.size:
        add_changes(flat(cells.log_weight), flat(cells.proposal_log_weight), flat(log_acceptance))
        _keep_accepted(cells, 0, flat(log_acceptance))
    else:
        _accept_independent_blocks(cells, log_acceptance)


@inline
def add_changes(before: Floats, after: Floats, log_acceptances: Floats) -> None:
    for index in range(len(log_acceptances)):
        log_acceptances[index] += after[index] - before[index]


@inline
def _keep_accepted(cells: Cells, start: int, log_acceptances: Floats) -> None:
    size = len(log_acceptances)
    beta, proposal = part(cells.beta, start, size), part(cells.proposal, start, size)
    log_weight = part(cells.log_weight, start, size)
    proposal_log_weight = part(cells.proposal_log_weight, start, size)
    for index in range(len(log_acceptances)):
        old, new = beta[index], proposal[index]
        old_log_weight, new_log_weight = log_weight[index], proposal_log_weight[index]
        beta[index] = new if log_acceptances[index] > 0.0 else old
        log_weight[index] = new_log_weight if log_acceptances[index] > 0.0 else old_log_weight


@step
def _accept_independent_blocks(cells: Cells, log_acceptance: Floats) -> None:
    n_rows, n_columns = cells.beta.shape
    by_row = log_acceptance.shape[1] == 1
    for row in range(n_rows):
        log_acceptances = log_acceptance[row % len(log_acceptance)]
        if by_row:
            log_acceptances[0] += total(cells.proposal_log_weight[row]) - total(cells.log_weight[row])
        else:
            add_changes(cells.log_weight[row], cells.proposal_log_weight[row], log_acceptances)
    for row in range(n_rows):
        log_acceptances = log_acceptance[row % len(log_acceptance)]
        if not by_row:
            _keep_accepted(cells, row * n_columns, log_acceptances)
        elif log_acceptances[0] > 0.0:
            for column in range(n_columns):
                cells.beta[row, column] = cells.proposal[row, column]
                cells.log_weight[row, column] = cells.proposal_log_weight[row, column]


@step
def _accept_overlapping_blocks(overlaps: Overlaps, cells: Cells, log_acceptance: Floats) -> None:
    """Decide in turn: d(R) has -`shared_rate` * d(exp(beta)), which depends on earlier decisions."""
    (n_rows, n_columns), (row_step, n_block_columns) = cells.beta.shape, log_acceptance.shape
    width = n_columns if n_block_columns == 1 else 1
    beta, proposal = flat(cells.beta), flat(cells.proposal)
    log_weight, proposal_log_weight = flat(cells.log_weight), flat(cells.proposal_log_weight)
    ratio, other_ratio = cells.rate_ratios[0], cells.rate_ratios[1]
    exponentiate(beta, ratio)
    exponentiate(proposal, other_ratio)
    for first_row in range(row_step):
        for column in range(n_block_columns):
            starts = range(first_row * n_columns + column, n_rows * n_columns, row_step * n_columns)
            block_log_acceptance = log_acceptance[first_row, column]
            for start in starts:
                for cell in range(start, start + width):
                    ratio[cell], other_ratio[cell] = other_ratio[cell], ratio[cell]
                    shared = shared_rate(overlaps, ratio, cell) * (ratio[cell] - other_ratio[cell])
                    block_log_acceptance += proposal_log_weight[cell] - log_weight[cell] - shared
            log_acceptance[first_row, column] = block_log_acceptance
            for start in starts:
                for cell in range(start, start + width):
                    if block_log_acceptance > 0.0:
                        beta[cell], log_weight[cell] = proposal[cell], proposal_log_weight[cell]
                    else:
                        ratio[cell] = other_ratio[cell]


@step
def refresh_betas(
    likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, is_wide: bool, stream: Stream
) -> None:
    """Move each beta by an independence proposal, whose logistic tails keep it from sticking.

    Under heavy-tailed bias they are not enough: a count of zero with a large lambda can lie ten SDs out.
    A proposal that `is_wide` has the scale of the prior, and brings it back.

    Target:          N(beta; m, v) exp(l(beta))
    Proposal:        z' = c y, with y standard logistic, and c = 0.6, or 0.6 / sqrt(k) if it is wide
    Log acceptance:  (z^2 - z'^2) / 2 + F(z / c) - F(z' / c) + d(R)
    """
    (n_rows, n_columns), overlap = cells.beta.shape, len(likelihoods.overlaps.expected) > 0
    band = n_rows if overlap else rows_at_once(cells)
    for first_row in range(0, n_rows, band):
        first, size = first_row * n_columns, min(band, n_rows - first_row) * n_columns
        for row in range(size // n_columns):
            mu, effects = bias.parameters[MU, first_row + row], theta[(first_row + row) % len(theta)]
            for column in range(n_columns):
                cells.proposal[row, column] = mu + effects[column]
        _propose_betas(cells, first, size, is_wide, stream)
        if overlap:
            _decide(likelihoods, cells, cells.log_acceptance)
        else:
            _decide_band(likelihoods, cells, first, size)


@step
def _propose_betas(cells: Cells, first: int, size: int, is_wide: bool, stream: Stream) -> None:
    """A band's proposals, from its m in `proposal`, and each log acceptance but d(R), less log(uniform).

    With y = logit(u), exp(F(y)) = u (1 - u). With e = exp(-|x|), exp(F(x)) = e / (1 + e)^2.
    """
    beta, linear_term = part(cells.beta, first, size), part(cells.linear_term, first, size)
    variance, shrinkage = part(cells.variance, first, size), part(cells.shrinkage, first, size)
    precision = part(cells.precision, first, size)
    proposal, log_acceptance = flat(cells.proposal), flat(cells.log_acceptance)
    noise, counter = flat(cells.proposal_log_weight), reserve(stream, 2 * size)
    for cell in range(size):
        level = uniform_at(counter, cell)
        noise[cell] = log_ratio(level, 1.0 - level)
        log_acceptance[cell] = level * (1.0 - level) * uniform_at(counter, size + cell)
    for cell in range(size):
        centre = (proposal[cell] + variance[cell] * linear_term[cell]) * shrinkage[cell]
        squared_width = _REFRESH_SCALE**2 * (1.0 + is_wide * precision[cell] * variance[cell])  # c^2
        scale, drawn = math.sqrt(squared_width * variance[cell] * shrinkage[cell]), noise[cell]
        score = abs(beta[cell] - centre) / scale
        proposal[cell], noise[cell] = (
            centre + scale * drawn,
            0.5 * squared_width * (score**2 - drawn**2) - score,
        )
        log_acceptance[cell] *= (1.0 + exp(-score)) ** 2
    for cell in range(size):
        log_acceptance[cell] = noise[cell] - log(log_acceptance[cell])


@step
def _decide_band(likelihoods: Likelihoods, cells: Cells, first: int, size: int) -> None:
    beta, log_weight = part(cells.beta, first, size), part(cells.log_weight, first, size)
    proposal, proposal_log_weight = part(cells.proposal, 0, size), flat(cells.proposal_log_weight)
    log_acceptance = flat(cells.log_acceptance)
    evaluate_from(likelihoods, first, proposal, proposal_log_weight)
    for cell in range(size):
        old, new = beta[cell], proposal[cell]
        old_log_weight, new_log_weight = log_weight[cell], proposal_log_weight[cell]
        is_accepted = log_acceptance[cell] + (new_log_weight - old_log_weight) > 0.0
        beta[cell] = new if is_accepted else old
        log_weight[cell] = new_log_weight if is_accepted else old_log_weight
