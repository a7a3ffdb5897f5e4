"""The moves from which every sampler is composed, and the notation of their docstrings.

The model is in `inference/model.py`. N(x; mean, variance) is a normal density, x' is a proposed value, and
d(f) = f(proposed) - f(current). A target holds up to a constant, and is conditional on all that it neither
names nor integrates out. A proposal is accepted with probability min(1, exp(log acceptance)).

For a cell, with the field of `Cells` that holds each:

    l(beta)                                the log likelihood
    g(beta) = h beta - p beta^2 / 2        its Gaussian approximation: `linear_term` h, `precision` p
    r(beta) = l(beta) - g(beta)            `log_weight`, the log importance weight
    m = mu + theta                         beta's prior mean, to which `shared.py` adds any shared bias
    v = lambda tau^2 + extra               its prior `variance`; lambda is `Bias.variance_multiplier`
    k = 1 / (1 + p v)                      `shrinkage`
    z = (beta - k (m + v h)) / sqrt(k v)   beta's standard score under N(beta; m, v) exp(g(beta))
    log Z = k (h m - p m^2 / 2 + v h^2 / 2) + log(k) / 2,  where Z is the integral of that product over beta

The `likelihoods` that a move is given are the r, with g already taken from them.
R is the sum of r over cells, plus the log likelihood terms that overlapping cells share. With x for all the
parameters but the betas, the exact posterior of (x, z) is

    q(x) * prod N(z; 0, 1) * exp(R),       q(x) = prior(x) * prod Z

so q is the approximate marginal posterior. A *collapsed* move proposes x' from a kernel Q and holds every z
fixed, which moves the betas. Its target is that exact posterior, and

    log acceptance = log(q(x') Q(x | x') / (q(x) Q(x' | x))) + d(R)

The first term is 0 if Q is reversible for q, as a draw from a conditional of q is. So a poor g lowers the
acceptance rate and leaves the target as it is. Collapsed moves state q, the approximate part of their target.

Where q is Gaussian, with standard score u, the *score proposal* is a mixture, for noise ~ N(0, 1):

    u' = sqrt(1 - o^2) noise - o u   with probability 0.86, and that first term is W = 0
    u' = u + 1.5 noise               with probability 0.14 = 1 - exp(-WALK_BELOW), and W = (u^2 - u'^2) / 2

The first is a fresh draw, with o = 0, unless a move is *overrelaxed*, with o = 0.8. That speeds up parameters
that hold each other back. It is for stage 1 alone: in stage 2, theta would overshoot each new draw of the
bias, and its interval would be too wide.

For pair (j, o), of J exposures and n outcomes, with sums over the pair's databases:

    theta = t + e                          t = (D O)[j,o] + c[o] is `low_rank`, and c the class effect
    D[j,f] ~ N(0, sD[f]^2)                 the exposures' factors
    O[f,o] ~ N(0, sO^2)                    the outcomes' factors
    e ~ N(0, V)                            the own term: V = V[a] with probability pi[a], or 0 if it has none
    H = sum k (h - p mu),  P = sum k p     log prod Z = H theta - P theta^2 / 2 + constant
    K = 1 / (1 + P V)                      under q, theta given t is N(K (t + V H), K V)
    H* = K H,  P* = K P                    H and P for t, with e integrated out

A collapsed move of t holds theta's standard score fixed too, so d(theta) = K d(t) and d(beta) = k d(theta).
Logistic proposals use F(y), the standard logistic log density.
"""
