"""What the moves of theta share."""

from surveillance_platform.inference.compiled import Floats, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.moves.betas import accept_or_reject
from surveillance_platform.inference.randomness import Stream
from surveillance_platform.inference.state import Cells, Pairs
from surveillance_platform.inference.vector_math import flat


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
