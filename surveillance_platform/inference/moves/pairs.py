"""What the moves of theta share."""

from surveillance_platform.inference.compiled import Floats, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU
from surveillance_platform.inference.moves.betas import judge
from surveillance_platform.inference.randomness import Stream
from surveillance_platform.inference.state import Bias, Cells, Pairs
from surveillance_platform.inference.vector_math import flat


@step
def gather_evidence(cells: Cells, bias: Bias, pairs: Pairs) -> None:
    """Sum, over databases, the Gaussian evidence on each theta once its betas are integrated out."""
    n_exposures, n_outcomes = pairs.pull.shape
    for row in range(len(cells.beta)):
        mu, kept = bias.parameters[MU, row], 0.0 if row < n_exposures else 1.0
        pull, precision = pairs.pull[row % n_exposures], pairs.precision[row % n_exposures]
        for outcome in range(n_outcomes):
            shrink, sharpness = cells.shrink[row, outcome], cells.precision[row, outcome]
            pull[outcome] = kept * pull[outcome] + shrink * (cells.pull[row, outcome] - sharpness * mu)
            precision[outcome] = kept * precision[outcome] + shrink * sharpness


@step
def integrate_own_terms(pairs: Pairs) -> None:
    """Turn the evidence on each theta into evidence on its low-rank part."""
    pull, precision, own_variance = flat(pairs.pull), flat(pairs.precision), flat(pairs.own_variance)
    for pair in range(len(pull)):
        shrink = 1.0 / (1.0 + precision[pair] * own_variance[pair])
        pull[pair] *= shrink
        precision[pair] *= shrink


@step
def judge_changes(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, log_ratio: Floats, stream: Stream
) -> None:
    """Carry the betas along with `pairs.change`, and keep the blocks of `log_ratio` that pass."""
    n_exposures, n_outcomes = pairs.change.shape
    n_rows, n_columns = cells.beta.shape
    for row in range(n_rows):
        change, beta, proposal = pairs.change[row % n_exposures], cells.beta[row], cells.proposal[row]
        for outcome in range(n_outcomes):
            proposal[outcome] = beta[outcome] + cells.shrink[row, outcome] * change[outcome]
        beta, proposal = beta[n_outcomes:], proposal[n_outcomes:]
        for control in range(n_columns - n_outcomes):
            proposal[control] = beta[control]
    judge(likelihoods, cells, log_ratio, stream)
    keep_changes(pairs, log_ratio)


@step
def keep_changes(pairs: Pairs, log_ratio: Floats) -> None:
    n_exposures, n_outcomes = pairs.change.shape
    for exposure in range(n_exposures):
        ratios, theta, change = (
            log_ratio[exposure % len(log_ratio)],
            pairs.theta[exposure],
            pairs.change[exposure],
        )
        if len(ratios) > 1:
            for outcome in range(n_outcomes):
                moved = theta[outcome] + change[outcome]
                theta[outcome] = moved if ratios[outcome] > 0.0 else theta[outcome]
        elif ratios[0] > 0.0:
            for outcome in range(n_outcomes):
                theta[outcome] += change[outcome]
