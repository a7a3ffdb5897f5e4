"""What the moves of theta share."""

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat, part
from surveillance_platform.inference.jit.kernels import reduction, step
from surveillance_platform.inference.likelihood.forms import Likelihoods, evaluate_from
from surveillance_platform.inference.moves.betas import (
    accept_or_reject,
    add_changes,
    add_exponentials,
    rows_at_once,
)
from surveillance_platform.inference.randomness import Stream
from surveillance_platform.inference.state import Cells, Pairs
from surveillance_platform.inference.vector_math import copy


@step
def integrate_betas(cells: Cells, mu: Floats, linear_terms: Floats, precisions: Floats) -> None:
    """Write each pair's H and P."""
    n_exposures, n_outcomes = linear_terms.shape
    for row in range(len(cells.beta)):
        centre, kept = mu[row], 0.0 if row < n_exposures else 1.0
        linear_term, precision = linear_terms[row % n_exposures], precisions[row % n_exposures]
        for outcome in range(n_outcomes):
            shrinkage, cell_precision = cells.shrinkage[row, outcome], cells.precision[row, outcome]
            linear_term[outcome] = kept * linear_term[outcome] + shrinkage * (
                cells.linear_term[row, outcome] - cell_precision * centre
            )
            precision[outcome] = kept * precision[outcome] + shrinkage * cell_precision


@step
def integrate_own_terms(pairs: Pairs) -> None:
    """Replace H and P by H* and P*."""
    linear_term = flat(pairs.linear_term)
    precision = flat(pairs.precision)
    own_variance = flat(pairs.own_variance)
    for pair in range(len(linear_term)):
        shrinkage = 1.0 / (1.0 + precision[pair] * own_variance[pair])
        linear_term[pair] *= shrinkage
        precision[pair] *= shrinkage


@step
def accept_or_reject_theta(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, log_acceptance: Floats, stream: Stream
) -> None:
    """Propose d(theta) = `pairs.change` and d(beta) = k d(theta), and decide as `accept_or_reject` does.

    Shared bias keeps its standard score, so it takes back all but `passed` of the change.
    """
    n_exposures, n_outcomes = pairs.change.shape
    n_rows, n_columns = cells.beta.shape
    if cells.beta.size == pairs.change.size and not len(likelihoods.overlaps.expected):
        add_exponentials(flat(log_acceptance), stream)
        _decide_by_band(likelihoods, cells, pairs, log_acceptance)
        return
    for row in range(n_rows):
        change, beta, proposal = pairs.change[row % n_exposures], cells.beta[row], cells.proposal[row]
        passed = pairs.passed[row % n_exposures]
        for outcome in range(n_outcomes):
            proposal[outcome] = (
                beta[outcome] + cells.shrinkage[row, outcome] * passed[outcome] * change[outcome]
            )
        beta, proposal = beta[n_outcomes:], proposal[n_outcomes:]
        for control in range(n_columns - n_outcomes):
            proposal[control] = beta[control]
    accept_or_reject(likelihoods, cells, log_acceptance, stream)
    keep_changes(pairs.theta, pairs.change, log_acceptance)
    if len(pairs.shared):
        change, passed = flat(pairs.change), flat(pairs.passed)
        for pair in range(len(change)):
            change[pair] *= passed[pair] - 1.0
        keep_changes(pairs.shared, pairs.change, log_acceptance)


@step
def _decide_by_band(likelihoods: Likelihoods, cells: Cells, pairs: Pairs, log_acceptance: Floats) -> None:
    """The same, in far fewer passes, where each pair is one cell and no cells overlap."""
    n_rows, band = len(cells.beta), rows_at_once(cells)
    is_in_rows = len(log_acceptance) == n_rows
    for first_row in range(0, n_rows, band):
        _weigh_band(likelihoods, cells, pairs, log_acceptance, first_row, min(band, n_rows - first_row))
        if is_in_rows:
            _keep_band(cells, pairs, log_acceptance, first_row, min(band, n_rows - first_row))
    for first_row in range(0, 0 if is_in_rows else n_rows, band):
        _keep_band(cells, pairs, log_acceptance, first_row, min(band, n_rows - first_row))


@step
def _weigh_band(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, log_acceptance: Floats, first_row: int, n_rows: int
) -> None:
    """Add these rows' d(R) to their blocks."""
    n_columns, is_shared = cells.beta.shape[1], len(pairs.shared) > 0
    first, size = first_row * n_columns, n_rows * n_columns
    beta, shrinkage = part(cells.beta, first, size), part(cells.shrinkage, first, size)
    change, passed = part(pairs.change, first, size), part(pairs.passed, first * is_shared, size)
    proposal, new = part(cells.proposal, 0, size), part(cells.proposal_log_weight, first, size)
    for cell in range(size):
        proposal[cell] = beta[cell] + shrinkage[cell] * passed[cell] * change[cell]
    evaluate_from(likelihoods, first, proposal, new)
    old, blocks = part(cells.log_weight, first, size), flat(log_acceptance)
    if log_acceptance.size == cells.beta.size:
        add_changes(old, new, part(blocks, first, size))
    elif log_acceptance.size == 1:
        blocks[0] += _total_change(old, new)
    else:
        for row in range(n_rows):
            before, after = part(old, row * n_columns, n_columns), part(new, row * n_columns, n_columns)
            if log_acceptance.shape[1] == 1:
                blocks[first_row + row] += _total_change(before, after)
            else:
                add_changes(before, after, blocks)


@reduction
def _total_change(before: Floats, after: Floats) -> float:
    result = 0.0
    for index in range(len(before)):
        result += after[index] - before[index]
    return result


@step
def _keep_band(cells: Cells, pairs: Pairs, log_acceptance: Floats, first_row: int, n_rows: int) -> None:
    n_columns, is_shared = cells.beta.shape[1], len(pairs.shared) > 0
    first, size = first_row * n_columns, n_rows * n_columns
    blocks, verdicts = flat(log_acceptance), part(cells.proposal, 0, size)
    if log_acceptance.size == cells.beta.size:
        verdicts = part(blocks, first, size)
    elif log_acceptance.shape[1] == 1:
        for row in range(n_rows):
            verdict = blocks[first_row + row if len(blocks) > 1 else 0]
            for column in range(n_columns):
                cells.proposal[row, column] = verdict
    else:
        for row in range(n_rows):
            copy(blocks, cells.proposal[row])
    beta, shrinkage = part(cells.beta, first, size), part(cells.shrinkage, first, size)
    change, passed = part(pairs.change, first, size), part(pairs.passed, first * is_shared, size)
    log_weight, new = part(cells.log_weight, first, size), part(cells.proposal_log_weight, first, size)
    theta = part(pairs.theta, first, size)
    for cell in range(size):
        is_accepted, offered = verdicts[cell] > 0.0, change[cell]
        old_log_weight, new_log_weight = log_weight[cell], new[cell]
        made = offered if is_accepted else 0.0
        beta[cell] += shrinkage[cell] * passed[cell] * made
        theta[cell] += made
        log_weight[cell] = new_log_weight if is_accepted else old_log_weight
    shared = part(pairs.shared, first * is_shared, size * is_shared)
    for cell in range(len(shared)):
        taken_back = (passed[cell] - 1.0) * change[cell]
        shared[cell] += taken_back if verdicts[cell] > 0.0 else 0.0


@step
def keep_changes(values: Floats, changes: Floats, log_acceptance: Floats) -> None:
    """Add the changes of the accepted blocks."""
    n_exposures, n_outcomes = changes.shape
    for exposure in range(n_exposures):
        log_acceptances = log_acceptance[exposure % len(log_acceptance)]
        value, change = values[exposure], changes[exposure]
        if len(log_acceptances) > 1:
            for outcome in range(n_outcomes):
                moved = value[outcome] + change[outcome]
                value[outcome] = moved if log_acceptances[outcome] > 0.0 else value[outcome]
        elif log_acceptances[0] > 0.0:
            for outcome in range(n_outcomes):
                value[outcome] += change[outcome]
