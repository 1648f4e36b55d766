"""Choose a ridge penalty for each term, from the evidence that the term matters.

One penalty for all terms wastes rows when few matter, and a lasso wastes them when many do. So
each term has a spike-and-slab prior, whose chance and width are averaged over. The term's penalty
is the one that shrinks it as much as its posterior does.
"""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array

ROUNDS = 6
CHANCES = np.array([0.012, 0.04, 0.12, 0.3, 0.6, 0.92])
SLABS = np.array([0.5, 1.5, 4.5, 14, 45, 200, 2e3, 4e4, 1e6])  # In sampling variances.
LEAST_KEPT = 1e-3
# A slab is a mixture of its neighbours, so that one huge term does not hide the moderate ones.
_STEPS = np.abs(np.subtract.outer(np.arange(len(SLABS)), np.arange(len(SLABS))))
_MIXTURE = 0.3**_STEPS / (0.3**_STEPS).sum(axis=0)
_SLAB_PRIOR = -0.5 * np.log1p(np.arange(len(SLABS)))


@dataclass(frozen=True, eq=False)
class Evidence:
    """A Gaussian likelihood for slopes, with the intercept profiled out.

    The columns of one term are orthonormal and share a prior, so their coding does not matter.
    `owner` numbers each column's term. `noise` is each column's variance of `score`, over its
    `information`.
    """

    information: Array
    score: Array
    noise: Array
    owner: Array


@dataclass(frozen=True, eq=False)
class Prior:
    """For each term: its `family`, which shares a chance of mattering, and its own log `odds`."""

    family: Array
    odds: Array


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """Each column's `penalty` and shrunk `coef`, and each term's `chance` of mattering."""

    penalty: Array
    coef: Array
    chance: Array


def weigh_terms(evidence: Evidence, prior: Prior | None = None, rounds: int = ROUNDS) -> Shrinkage:
    """Settle all the penalties together, so that the order of the terms does not matter."""
    owner = evidence.owner
    sizes = np.bincount(owner)
    prior = prior or Prior(np.zeros(len(sizes), dtype=int), np.zeros(len(sizes)))

    def by_term(values: Array) -> Array:
        return np.bincount(owner, values) / sizes

    alone = by_term(np.diag(evidence.information))
    alone = np.maximum(alone, 1e-9 * alone.max() + 1e-300)
    noise = np.maximum(by_term(evidence.noise), 1e-300)
    members = (prior.family == np.unique(prior.family)[:, None]).astype(float)
    penalty, system = alone.copy(), evidence.information.copy()
    diagonal = np.diag(evidence.information)
    for _ in range(rounds):
        np.fill_diagonal(system, diagonal + penalty[owner])
        covariance = np.linalg.inv(system)
        variance = by_term(covariance.diagonal())
        # What the rows say of each term, with its own penalty left out.
        precision = np.maximum(1 / variance - penalty, 1e-6 * alone)
        chi_square = sizes * by_term((covariance @ evidence.score) ** 2)
        chi_square = chi_square / (variance**2 * precision * noise)
        share = precision / alone
        kept, chance = _posterior(np.minimum(chi_square, 1e12), sizes, share, prior.odds, members)
        kept = np.minimum(np.maximum(kept, LEAST_KEPT * share), 1 - 1e-9)
        penalty = penalty**0.25 * (precision * (1 / kept - 1)) ** 0.75
    np.fill_diagonal(system, diagonal + penalty[owner])
    return Shrinkage(penalty[owner], np.linalg.solve(system, evidence.score), chance)


def _posterior(
    chi_square: Array, sizes: Array, share: Array, odds: Array, members: Array
) -> tuple[Array, Array]:
    """Give the fraction of each term's estimate that is kept, and the chance that it matters.

    With B a term's Bayes factor under a slab, a family's belief in that slab and the chance c is
    proportional to the product over its terms of ``c B + 1 - c``. Given those, a term matters
    with the chance ``c B / (c B + 1 - c)`` (George and McCulloch 1993).
    """
    spread = share[:, None] * SLABS
    fraction = spread / (1 + spread)
    log_factor = (chi_square[:, None] * fraction - sizes[:, None] * np.log1p(spread)) / 2
    log_factor += odds[:, None]
    # Each term's factors are divided by its greatest, so that none overflows.
    scale = np.maximum(log_factor.max(axis=1, keepdims=True), 0.0)
    factor = np.exp(np.maximum(log_factor - scale, -300.0))
    mixed = factor @ _MIXTURE
    kept_if_it_matters = (factor * fraction) @ _MIXTURE / mixed
    # From here, arrays are by term or family, then chance, then slab.
    if_present = CHANCES[:, None] * mixed[:, None, :]
    if_absent = (1 - CHANCES[:, None]) * np.exp(-np.minimum(scale, 300.0))[:, None]
    either = if_present + if_absent
    log_belief = np.einsum("ft,tcs->fcs", members, np.log(either)) + _SLAB_PRIOR
    belief = np.exp(log_belief - log_belief.max(axis=(1, 2), keepdims=True))
    belief /= belief.sum(axis=(1, 2), keepdims=True)
    matters = (if_present / either * belief[members.argmax(axis=0)]).sum(axis=1)
    return (matters * kept_if_it_matters).sum(axis=1), matters.sum(axis=1)
