"""Choose a ridge penalty for each term, from the evidence that the term matters.

One penalty for all terms wastes rows when few matter, and a lasso wastes them when many do. So
each term has a spike-and-slab prior, whose chance and width are averaged over. The term's penalty
is the one that shrinks it as much as its posterior does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array

ROUNDS = 10
CHANCES = np.array([0.01, 0.03, 0.08, 0.2, 0.4, 0.7, 0.95])
SLABS = np.geomspace(0.5, 1e6, 14)  # Prior variances, over a coefficient's sampling variance.
LEAST_KEPT = 1e-3
# A slab is a mixture of its neighbours, so that one huge term does not hide the moderate ones.
_STEPS = np.abs(np.subtract.outer(np.arange(len(SLABS)), np.arange(len(SLABS))))
_MIXTURE = 0.3**_STEPS / (0.3**_STEPS).sum(axis=0)
_SLAB_PRIOR = np.log(1 / np.sqrt(1 + np.arange(len(SLABS))))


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


def weigh_terms(evidence: Evidence, prior: Prior | None = None) -> Shrinkage:
    """Settle all the penalties together, so that the order of the terms does not matter."""
    owner = evidence.owner
    sizes = np.bincount(owner)
    prior = prior or Prior(np.zeros(len(sizes), dtype=int), np.zeros(len(sizes)))

    def by_term(values: Array) -> Array:
        return np.bincount(owner, values) / sizes

    alone = by_term(np.diag(evidence.information))
    alone = np.maximum(alone, 1e-9 * alone.max() + 1e-300)
    noise = np.maximum(by_term(evidence.noise), 1e-300)
    penalty = alone.copy()
    for _ in range(ROUNDS):
        covariance = np.linalg.inv(evidence.information + np.diag(penalty[owner]))
        variance = by_term(np.diag(covariance))
        # What the rows say of each term, with its own penalty left out.
        precision = np.maximum(1 / variance - penalty, 1e-6 * alone)
        chi_square = sizes * by_term((covariance @ evidence.score) ** 2)
        chi_square = chi_square / (variance**2 * precision * noise)
        kept, chance = _posterior(np.minimum(chi_square, 1e12), sizes, precision / alone, prior)
        kept = np.clip(kept, LEAST_KEPT * precision / alone, 1 - 1e-9)
        penalty = penalty**0.35 * (precision * (1 / kept - 1)) ** 0.65
    coef = np.linalg.solve(evidence.information + np.diag(penalty[owner]), evidence.score)
    return Shrinkage(penalty[owner], coef, chance)


def _posterior(chi_square: Array, sizes: Array, share: Array, prior: Prior) -> tuple[Array, Array]:
    """Give the fraction of each term's estimate that is kept, and the chance that it matters."""
    spread = np.outer(share, SLABS)
    fraction = spread / (1 + spread)
    log_factor = (chi_square[:, None] * fraction - sizes[:, None] * np.log1p(spread)) / 2
    log_factor += prior.odds[:, None]
    top = np.maximum(log_factor.max(axis=1, keepdims=True), 0.0)
    factor = np.exp(np.maximum(log_factor - top, -300.0))
    mixed = factor @ _MIXTURE
    kept_if_in = (factor * fraction) @ _MIXTURE / mixed
    # Indexed by term, chance and slab.
    inside = CHANCES[:, None] * mixed[:, None, :]
    either = inside + (1 - CHANCES[:, None]) * np.exp(-np.minimum(top, 300.0))[:, :, None]
    members = prior.family == np.unique(prior.family)[:, None]
    log_belief = (members @ np.log(either).reshape(len(sizes), -1)).reshape(-1, *either.shape[1:])
    log_belief += _SLAB_PRIOR
    belief = np.exp(log_belief - log_belief.max(axis=(1, 2), keepdims=True))
    belief /= belief.sum(axis=(1, 2), keepdims=True)
    matters = (inside / either * belief[members.argmax(axis=0)]).sum(axis=1)
    return (matters * kept_if_in).sum(axis=1), matters.sum(axis=1)
