"""Moves of each pair's own term, whose prior is a mixture of normals."""

import math

from surveillance_platform.inference.jit.intrinsics import flat
from surveillance_platform.inference.jit.kernels import inline, step
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.model import OWN_PRIOR
from surveillance_platform.inference.moves.betas import accept_or_reject
from surveillance_platform.inference.moves.pairs import accept_or_reject_theta, keep_changes
from surveillance_platform.inference.randomness import Stream, accepts, gamma, normals, reserve, uniform_at
from surveillance_platform.inference.state import Cells, OwnTerms, Pairs
from surveillance_platform.inference.vector_math import exp, log, total


@step
def _propose_components(pairs: Pairs, own: OwnTerms, stream: Stream) -> None:
    """Draw each pair's a from q(a) of `move_own_terms`.

    The components are taken in turn, and each replaces the one chosen with its share of the weight so far.
    """
    linear_term, precision, low_rank = flat(pairs.linear_term), flat(pairs.precision), flat(pairs.low_rank)
    so_far, proposed, widest = flat(pairs.log_acceptance), own.proposed_variance, own.variances[-1]
    for pair in range(len(so_far)):
        so_far[pair], proposed[pair] = own.weights[-1] / math.sqrt(1.0 + precision[pair] * widest), widest
    for component in range(len(own.variances) - 1):
        variance, weight = own.variances[component], own.weights[component]
        counter = reserve(stream, len(so_far))
        for pair in range(len(so_far)):
            shrinkage = 1.0 / (1.0 + precision[pair] * variance)
            squared_gradient = (linear_term[pair] - precision[pair] * low_rank[pair]) ** 2
            # K V (H - P t)^2 / 2, less its value for the widest component, so never positive.
            exponent = (
                0.5 * squared_gradient * (variance - widest) * shrinkage / (1.0 + precision[pair] * widest)
            )
            odds, chosen = weight * math.sqrt(shrinkage) * exp(exponent), proposed[pair]
            so_far[pair] += odds
            proposed[pair] = variance if uniform_at(counter, pair) * so_far[pair] < odds else chosen


@inline
def _keep_variances(pairs: Pairs, own: OwnTerms) -> None:
    variance, proposed, log_acceptance = (
        flat(pairs.own_variance),
        own.proposed_variance,
        flat(pairs.log_acceptance),
    )
    for pair in range(len(variance)):
        old, new = variance[pair], proposed[pair]
        variance[pair] = new if log_acceptance[pair] > 0.0 else old


@step
def move_own_terms(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, own: OwnTerms, stream: Stream
) -> None:
    """A collapsed move of each pair's theta and component a, given t. `pairs` must hold H and P.

    Target:          q(a) = pi[a] sqrt(K) exp(K V (H - P t)^2 / 2),  with V and K those of a
                     q(theta | a) = N(theta; K (t + V H), K V)
    Proposal:        a draw from q. It needs no walk, since `redraw_own_terms` frees a theta that sticks.
    Log acceptance:  d(R), for each pair
    """
    _propose_components(pairs, own, stream)
    linear_term, precision, low_rank = flat(pairs.linear_term), flat(pairs.precision), flat(pairs.low_rank)
    theta, change, log_acceptance = flat(pairs.theta), flat(pairs.change), flat(pairs.log_acceptance)
    proposed, noise = own.proposed_variance, normals(stream, len(linear_term))
    for pair in range(len(linear_term)):
        shrinkage = 1.0 / (1.0 + precision[pair] * proposed[pair])
        centre = (low_rank[pair] + proposed[pair] * linear_term[pair]) * shrinkage
        change[pair] = centre + math.sqrt(proposed[pair] * shrinkage) * noise[pair] - theta[pair]
        log_acceptance[pair] = 0.0
    accept_or_reject_theta(likelihoods, cells, pairs, pairs.log_acceptance, stream)
    _keep_variances(pairs, own)


@step
def redraw_own_terms(
    likelihoods: Likelihoods, cells: Cells, pairs: Pairs, own: OwnTerms, stream: Stream
) -> None:
    """Move each pair's theta and component a, holding each beta - theta fixed.

    This does not depend on g. It serves a count of zero, whose posterior is a spike beside a long flat tail.
    With a sum over the pair's databases:

    Target:          pi[a] N(theta; t, V[a]) exp(sum l(beta))
    Proposal:        a' uniform, theta' ~ N(t, V[a']), beta' = beta + d(theta)
    Log acceptance:  log(pi[a'] / pi[a]) + d(sum l), where d(sum l) = d(sum g) + d(R)
    """
    theta, change, log_acceptance = flat(pairs.theta), flat(pairs.change), flat(pairs.log_acceptance)
    variance, proposed, low_rank = flat(pairs.own_variance), own.proposed_variance, flat(pairs.low_rank)
    n_pairs, n_components = len(theta), len(own.weights)
    noise, counter = normals(stream, n_pairs), reserve(stream, n_pairs)
    for pair in range(n_pairs):
        log_acceptance[pair], change[pair] = 0.0, n_components * uniform_at(counter, pair)
    for component in range(n_components):
        of_component, log_probability = own.variances[component], log(own.weights[component])
        for pair in range(n_pairs):
            is_new = (component <= change[pair]) & (change[pair] < component + 1)
            is_old = variance[pair] == of_component
            so_far = proposed[pair]
            proposed[pair] = of_component if is_new else so_far
            log_acceptance[pair] += (log_probability if is_new else 0.0) - (
                log_probability if is_old else 0.0
            )
    for pair in range(n_pairs):
        change[pair] = low_rank[pair] + math.sqrt(proposed[pair]) * noise[pair] - theta[pair]
    for start in range(0, cells.beta.size, n_pairs):
        beta, proposal = flat(cells.beta)[start:], flat(cells.proposal)[start:]
        linear_term, precision = flat(cells.linear_term)[start:], flat(cells.precision)[start:]
        for pair in range(n_pairs):
            proposal[pair] = beta[pair] + change[pair]
            log_acceptance[pair] += change[pair] * (
                linear_term[pair] - precision[pair] * (beta[pair] + 0.5 * change[pair])
            )
    accept_or_reject(likelihoods, cells, pairs.log_acceptance, stream)
    keep_changes(pairs.theta, pairs.change, pairs.log_acceptance)
    _keep_variances(pairs, own)


@step
def draw_own_weights(pairs: Pairs, own: OwnTerms, stream: Stream) -> None:
    """An exact Gibbs draw of pi = (1 - reserve) p, plus the reserve in the last component.

    Each pair in the last component is there by the reserve with probability reserve / pi[last]. Given which:

        p ~ Dirichlet(OWN_PRIOR + the number of other pairs in each component)
    """
    variance, reserve, last = flat(pairs.own_variance), own.reserve[0], len(own.weights) - 1
    for component in range(len(own.weights)):
        members = 0
        for pair in range(len(variance)):
            members += variance[pair] == own.variances[component]
        for _ in range(members if reserve and component == last else 0):
            members -= accepts(stream, log(reserve / own.weights[last]))
        own.weights[component] = gamma(stream, OWN_PRIOR[component] + members) + 1e-30
    whole = total(own.weights) / (1.0 - reserve)
    for component in range(len(own.weights)):
        own.weights[component] /= whole
    own.weights[last] += reserve
