"""What the moves of theta share."""

from surveillance_platform.inference.compiled import Floats, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU
from surveillance_platform.inference.moves.betas import accept_or_reject
from surveillance_platform.inference.randomness import Stream
from surveillance_platform.inference.state import Bias, Cells, Pairs
from surveillance_platform.inference.vector_math import flat


@step
def integrate_betas(cells: Cells, bias: Bias, pairs: Pairs) -> None:
    """Write each pair's H to `linear_term` and its P to `precision`."""
    n_exposures, n_outcomes = pairs.linear_term.shape
    for row in range(len(cells.beta)):
        mu, kept = bias.parameters[MU, row], 0.0 if row < n_exposures else 1.0
        linear_term, precision = pairs.linear_term[row % n_exposures], pairs.precision[row % n_exposures]
        for outcome in range(n_outcomes):
            shrinkage, cell_precision = cells.shrinkage[row, outcome], cells.precision[row, outcome]
            linear_term[outcome] = kept * linear_term[outcome] + shrinkage * (
                cells.linear_term[row, outcome] - cell_precision * mu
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
    """Propose d(theta) = `pairs.change` and d(beta) = k d(theta), and decide as `accept_or_reject` does."""
    n_exposures, n_outcomes = pairs.change.shape
    n_rows, n_columns = cells.beta.shape
    for row in range(n_rows):
        change, beta, proposal = pairs.change[row % n_exposures], cells.beta[row], cells.proposal[row]
        for outcome in range(n_outcomes):
            proposal[outcome] = beta[outcome] + cells.shrinkage[row, outcome] * change[outcome]
        beta, proposal = beta[n_outcomes:], proposal[n_outcomes:]
        for control in range(n_columns - n_outcomes):
            proposal[control] = beta[control]
    accept_or_reject(likelihoods, cells, log_acceptance, stream)
    keep_changes(pairs, log_acceptance)


@step
def keep_changes(pairs: Pairs, log_acceptance: Floats) -> None:
    n_exposures, n_outcomes = pairs.change.shape
    for exposure in range(n_exposures):
        log_acceptances = log_acceptance[exposure % len(log_acceptance)]
        theta = pairs.theta[exposure]
        change = pairs.change[exposure]
        if len(log_acceptances) > 1:
            for outcome in range(n_outcomes):
                moved = theta[outcome] + change[outcome]
                theta[outcome] = moved if log_acceptances[outcome] > 0.0 else theta[outcome]
        elif log_acceptances[0] > 0.0:
            for outcome in range(n_outcomes):
                theta[outcome] += change[outcome]
