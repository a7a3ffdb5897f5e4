"""Moves of the bias that an outcome shares between exposures, and a pair between databases.

    s[j,o] = a[j] f[o] + w[j,o],   w = c[j] g[j,o],   m = mu + theta + s
    f ~ N(0, F[o]),  g ~ N(0, G[j,o]),  F and G ~ InverseGamma(df / 2, df / 2),  so f and g are Student t

Stage 1 learns the loadings a and c, each N(0, shared_sd^2). Here H and P are those of theta + s, and
W = c^2 G is the variance of w.
"""

import math

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import MU, OUTCOME_LOADING, PAIR_LOADING, SHARED_DF, Model
from surveillance_platform.inference.moves.betas import OVERRELAXATION, accept_or_reject, next_score
from surveillance_platform.inference.moves.pairs import integrate_betas, keep_changes
from surveillance_platform.inference.randomness import Stream, exponentials, fill_chi_squared, normals
from surveillance_platform.inference.state import Bias, Cells, Pairs, Shared


@step
def set_effects(theta: Floats, shared: Shared) -> None:
    """Write each cell's theta + s, which the moves of the cells take for theta."""
    for row in range(len(shared.effects)):
        effects, values = theta[row % len(theta)], shared.values[row % len(theta)]
        for column in range(len(values)):
            shared.effects[row, column] = effects[column] + values[column]


@step
def accept_or_reject_shared(
    likelihoods: Likelihoods, cells: Cells, shared: Shared, log_acceptance: Floats, stream: Stream
) -> None:
    """Propose d(theta + s) = `shared.change` and d(beta) = k times that. An accepted change is added to s."""
    for row in range(len(cells.beta)):
        change, beta, proposal = shared.change[row % len(shared.change)], cells.beta[row], cells.proposal[row]
        for column in range(len(beta)):
            proposal[column] = beta[column] + cells.shrinkage[row, column] * change[column]
    accept_or_reject(likelihoods, cells, log_acceptance, stream)
    keep_changes(shared.values, shared.change, log_acceptance)


@inline
def pair_variance(bias: Bias, shared: Shared, exposure: int, column: int) -> float:
    """W."""
    return bias.parameters[PAIR_LOADING, exposure] ** 2 * shared.pair_multipliers[exposure, column]


@step
def _set_outcome_conditionals(bias: Bias, shared: Shared, centres: Floats, own_variances: Floats) -> None:
    """Write each f's mean and SD under q to `conditional`, and each pair's K a to `passed`.

    See `_move_outcome_scores`; with no `own_variances`, V = 0.
    """
    linear_term, precision, n_columns = shared.conditional[0], shared.conditional[1], len(shared.steps)
    for column in range(n_columns):
        linear_term[column], precision[column] = 0.0, 1.0 / shared.outcome_multipliers[column]
    for exposure in range(len(shared.values)):
        loading, of_pair = bias.parameters[OUTCOME_LOADING, exposure], bias.parameters[PAIR_LOADING, exposure]
        passed, weight = shared.passed[exposure], shared.precision[exposure]
        own, has_own = (own_variances[exposure], 1.0) if len(own_variances) else (weight, 0.0)
        for column in range(n_columns):
            variance = has_own * own[column] + of_pair**2 * shared.pair_multipliers[exposure, column]
            passed[column] = loading / (1.0 + weight[column] * variance)
        for column in range(n_columns):
            gradient = shared.linear_term[exposure, column] - weight[column] * centres[exposure, column]
            linear_term[column] += passed[column] * gradient
            precision[column] += passed[column] * loading * weight[column]
    for column in range(n_columns):
        sd = 1.0 / math.sqrt(precision[column])
        linear_term[column], precision[column] = linear_term[column] * sd * sd, sd


@step
def _draw_multipliers(scores: Floats, out: Floats, stream: Stream) -> None:
    fill_chi_squared(stream, int(SHARED_DF + 1), out)
    for index in range(len(out)):
        out[index] = (SHARED_DF + scores[index] ** 2) / out[index]


@inline
def _pair_conditional(
    bias: Bias, shared: Shared, theta: Floats, exposure: int, column: int
) -> tuple[float, float]:
    """The mean and SD of s under q, given theta and f."""
    of_outcome = bias.parameters[OUTCOME_LOADING, exposure] * shared.outcome_scores[column]
    variance, weight = pair_variance(bias, shared, exposure, column), shared.precision[exposure, column]
    variance /= 1.0 + weight * variance
    gradient = shared.linear_term[exposure, column] - weight * (theta[exposure, column] + of_outcome)
    return of_outcome + variance * gradient, math.sqrt(variance)


@step
def _move_outcome_scores(
    likelihoods: Likelihoods,
    cells: Cells,
    bias: Bias,
    pairs: Pairs,
    shared: Shared,
    has_own: bool,
    overrelaxation: float,
    stream: Stream,
) -> None:
    """A collapsed move of each outcome's f, with w and any own term integrated out.

    With K = 1 / (1 + P (V + W)) and sums over exposures, A = 1 / F + sum a^2 K P and B = sum a K (H - P t):

    Target:          q(f) = N(f; B / A, 1 / A)
    Proposal:        the score proposal, overrelaxed in stage 1. Then d(theta + s) = K a d(f), of which
                     -V P times as much is theta's.
    Log acceptance:  W + d(R), for each outcome, where W is the score proposal's term
    """
    (n_exposures, n_columns), steps = shared.values.shape, shared.steps
    centres = pairs.low_rank if has_own else pairs.theta
    own_variances, log_acceptance = pairs.own_variance[: n_exposures * has_own], shared.log_acceptance[:1]
    _set_outcome_conditionals(bias, shared, centres, own_variances)
    scores, verdicts = shared.outcome_scores, log_acceptance[0]
    noise, choice = normals(stream, n_columns), exponentials(stream, n_columns)
    for column in range(n_columns):
        mean, sd, now = shared.conditional[0, column], shared.conditional[1, column], scores[column]
        score, verdicts[column] = next_score((now - mean) / sd, noise[column], choice[column], overrelaxation)
        steps[column] = mean + sd * score - now
    for exposure in range(n_exposures):
        for column in range(n_columns):
            shared.change[exposure, column] = shared.passed[exposure, column] * steps[column]
    accept_or_reject_shared(likelihoods, cells, shared, log_acceptance, stream)
    for column in range(n_columns):
        moved = scores[column] + steps[column]
        scores[column] = moved if verdicts[column] > 0.0 else scores[column]
    for exposure in range(len(own_variances)):
        for column in range(n_columns):
            share = own_variances[exposure, column] * shared.precision[exposure, column]
            offered = share * shared.change[exposure, column]
            given_up = offered if verdicts[column] > 0.0 else 0.0
            pairs.theta[exposure, column] -= given_up
            shared.values[exposure, column] += given_up
    _draw_multipliers(scores, shared.outcome_multipliers, stream)


@step
def _move_pair_scores(
    likelihoods: Likelihoods, cells: Cells, bias: Bias, theta: Floats, shared: Shared, stream: Stream
) -> None:
    """A collapsed move of each pair's w. With K = 1 / (1 + P W):

    Target:          q(w) = N(w; K W (H - P (theta + a f)), K W)
    Proposal:        the score proposal
    Log acceptance:  its term + d(R), for each pair
    """
    n_exposures, n_columns = shared.values.shape
    for exposure in range(n_exposures):
        noise, choice = normals(stream, n_columns), exponentials(stream, n_columns)
        for column in range(n_columns):
            mean, sd = _pair_conditional(bias, shared, theta, exposure, column)
            now = shared.values[exposure, column]
            score, shared.log_acceptance[exposure, column] = next_score(
                (now - mean) / sd, noise[column], choice[column]
            )
            shared.change[exposure, column] = mean + sd * score - now
    accept_or_reject_shared(likelihoods, cells, shared, shared.log_acceptance, stream)
    set_pair_scores(bias, shared)
    _draw_multipliers(flat(shared.pair_scores), flat(shared.pair_multipliers), stream)


@step
def set_pair_scores(bias: Bias, shared: Shared) -> None:
    """Write each g, from s and f."""
    for exposure in range(len(shared.values)):
        of_outcome, of_pair = (
            bias.parameters[OUTCOME_LOADING, exposure],
            bias.parameters[PAIR_LOADING, exposure],
        )
        for column in range(shared.values.shape[1]):
            rest = shared.values[exposure, column] - of_outcome * shared.outcome_scores[column]
            shared.pair_scores[exposure, column] = rest / of_pair


@step
def move_shared_bias(
    model: Model,
    likelihoods: Likelihoods,
    cells: Cells,
    bias: Bias,
    pairs: Pairs,
    shared: Shared,
    has_own: bool,
    stream: Stream,
) -> None:
    """Move f and w, each followed by an exact Gibbs draw of its multiplier: (df + score^2) / chi^2(df + 1).

    If pairs have own terms, `pairs` must hold t.
    """
    integrate_betas(cells, bias.parameters[MU], shared.linear_term, shared.precision)
    if model.shares_outcomes:
        overrelaxation = OVERRELAXATION * model.learns_bias
        _move_outcome_scores(likelihoods, cells, bias, pairs, shared, has_own, overrelaxation, stream)
    if model.shares_pairs:
        _move_pair_scores(likelihoods, cells, bias, pairs.theta, shared, stream)


@step
def integrate_shared_bias(bias: Bias, shared: Shared, pairs: Pairs) -> None:
    """Give `pairs` the H and P of theta, given f and with w integrated out, and `passed` = 1 / (1 + P W)."""
    for exposure in range(len(pairs.linear_term)):
        loading = bias.parameters[OUTCOME_LOADING, exposure]
        for outcome in range(pairs.linear_term.shape[1]):
            weight = shared.precision[exposure, outcome]
            passed = 1.0 / (1.0 + weight * pair_variance(bias, shared, exposure, outcome))
            gradient = (
                shared.linear_term[exposure, outcome] - weight * loading * shared.outcome_scores[outcome]
            )
            pairs.linear_term[exposure, outcome], pairs.precision[exposure, outcome] = (
                passed * gradient,
                passed * weight,
            )
            pairs.passed[exposure, outcome] = passed


@step
def shared_to_scores(cells: Cells, bias: Bias, theta: Floats, shared: Shared) -> None:
    """Write the standard scores under q, given theta, of each f to `steps` and of each s to `change`."""
    integrate_betas(cells, bias.parameters[MU], shared.linear_term, shared.precision)
    _set_outcome_conditionals(bias, shared, theta, theta[:0])
    for column in range(len(shared.steps)):
        mean, sd = shared.conditional[0, column], shared.conditional[1, column]
        shared.steps[column] = (shared.outcome_scores[column] - mean) / sd
    for exposure in range(len(theta)):
        for column in range(len(shared.steps)):
            mean, sd = _pair_conditional(bias, shared, theta, exposure, column)
            score = (shared.values[exposure, column] - mean) / sd
            shared.change[exposure, column] = score if sd else 0.0


@step
def shared_from_scores(cells: Cells, bias: Bias, theta: Floats, shared: Shared) -> None:
    """The inverse, under the bias parameters as they now are."""
    integrate_betas(cells, bias.parameters[MU], shared.linear_term, shared.precision)
    _set_outcome_conditionals(bias, shared, theta, theta[:0])
    for column in range(len(shared.steps)):
        mean, sd = shared.conditional[0, column], shared.conditional[1, column]
        shared.outcome_scores[column] = mean + sd * shared.steps[column]
    for exposure in range(len(theta)):
        for column in range(len(shared.steps)):
            mean, sd = _pair_conditional(bias, shared, theta, exposure, column)
            shared.values[exposure, column] = mean + sd * shared.change[exposure, column]
    set_effects(theta, shared)
