"""Regress a noisy target on many candidate terms, each shrunk by its evidence."""

from dataclasses import dataclass

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.design.rows import Rows
from ivotr.smoothing.evidence import ROUNDS, Evidence, Prior, weigh_terms
from ivotr.smoothing.features import SURFACE, Features
from ivotr.smoothing.terms import term_noise

PAIRS = 2
MOST_IN_A_SURFACE = 6
REACH = 2.5  # Covariates are clipped here in the search for pairs, so that no outlier picks one.
HINT_ODDS = 1.5


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fitted function: `coef` on the features, and each term's `chance` of mattering.

    The slopes' prior covariance is ``root @ root.T``, in units of the rows' information.
    """

    coef: Array
    chance: Array
    root: Array


class Smoother:
    """Weighted least squares on `features`. Rows with more `precision` count for more."""

    def __init__(self, features: Features, rows: Rows, precision: Array | float = 1.0) -> None:
        self.features, self.rows = features, rows
        self.weights = rows.weights * precision
        information = features.x.gram(self.weights)
        self.means = information[0, 1:] / information[0, 0]
        self.information = information[1:, 1:] - np.outer(information[0, 1:], self.means)
        # A variance needs far fewer rows than the estimate that it belongs to.
        self.few = None
        if len(rows) > max(sizes.TALL, 1_000 * len(self.means)) and rows.separate:
            self.few = rows.sample(max(sizes.TALL // 4, 500 * len(self.means)))
            self.few_squares = (features.x.rows(self.few)[:, 1:] - self.means) ** 2

    def fit(self, target: Array, hint: Smooth | None = None, rounds: int = ROUNDS) -> Smooth:
        """Fit `target`. The shape of `hint` is one more term, which `target` alone can weigh."""
        features, level = self.features, self.weights @ target / self.weights.sum()
        if len(self.means) == 0 or np.ptp(target) <= 1e-12 * abs(level):
            coef, terms = np.append(level, np.zeros(len(self.means))), len(features.family)
            none = np.zeros((len(self.means), 0))
            return Smooth(coef, np.zeros(terms), none)
        residual = self.weights * (target - level)
        noise = term_noise(self._variances(residual), np.diag(self.information), features.owner)
        evidence = Evidence(self.information, features.x.sums(residual)[1:], noise, features.owner)
        prior = Prior(features.family, features.odds)
        if hint is None or not hint.coef[1:].any():
            found = weigh_terms(evidence, prior, rounds)
            slopes, chance, root = found.coef, found.chance, np.diag(found.penalty**-0.5)
        else:
            slopes, chance, root = _with_hint(evidence, prior, hint)
        coef = np.append(level - self.means @ slopes, slopes)
        return Smooth(coef, chance, root)

    def roughly(self, target: Array) -> Array:
        """Give fitted values quickly, where they serve only to lessen noise."""
        return self.features.x.times(self.fit(target, rounds=3).coef)

    def _variances(self, residual: Array) -> Array:
        """Give the variance of each column's score."""
        x, slopes = self.features.x, np.arange(1, len(self.means) + 1)
        if not self.rows.separate:
            parts = (x.columns(slopes) - self.means) * residual[:, None]
            return (self.rows.by_unit(parts) ** 2).sum(axis=0)
        if self.few is not None:
            return residual[self.few] ** 2 @ self.few_squares * (len(x) / len(self.few))
        total = np.zeros(len(slopes))
        for columns, squares in x.pieces(slopes, self.rows.by_unit(residual) ** 2):
            total += (columns - self.means[:, None]) ** 2 @ squares
        return total

    def pair_evidence(self, target: Array, fitted: Smooth) -> Array:
        """Give each pair of the formula's terms a log Bayes factor for their product, roughly."""
        features = self.features
        residual = self.weights * (target - features.x.times(fitted.coef))
        counts = np.broadcast_to(1.0, len(target)) if self.rows.counts is None else self.rows.counts
        owner = features.owner[: features.lines]
        narrow = np.flatnonzero(np.bincount(owner)[owner] <= sizes.WIDEST_IN_A_SURFACE)
        score, variance, usual = np.zeros((3, len(narrow), len(narrow)))
        total = 0.0
        for columns, misses, count in features.x.pieces(1 + narrow, residual, counts):
            x, squares = np.clip(columns, -REACH, REACH), misses**2 / np.maximum(count, 1)
            score += (x * misses) @ x.T
            x *= x
            variance += (x * squares) @ x.T
            usual += (x * count) @ x.T
            total += squares.sum()
        variance = np.maximum(variance, 0.7 * usual * total / self.rows.size)
        chi_square = score**2 / np.maximum(variance, 1e-300)
        members = (owner[narrow] == np.arange(owner[-1] + 1)[:, None]).astype(float)
        return members @ (0.4 * chi_square - 0.8) @ members.T


def _with_hint(evidence: Evidence, prior: Prior, hint: Smooth) -> tuple[Array, Array, Array]:
    shape = hint.coef[1:]
    size = shape @ evidence.information @ shape / np.diag(evidence.information).mean()
    shape = shape / np.sqrt(max(size, 1e-300))
    both = np.column_stack([np.eye(len(shape)), shape])
    noise = np.append(evidence.noise, np.average(evidence.noise, weights=shape**2))
    owner = np.append(evidence.owner, evidence.owner[-1] + 1)
    odds = HINT_ODDS + 4 * np.log(max(hint.chance.max(), 1e-3))
    found = weigh_terms(
        Evidence(both.T @ evidence.information @ both, evidence.score @ both, noise, owner),
        Prior(np.append(prior.family, -1), np.append(prior.odds, odds)),
    )
    chance = 1 - (1 - found.chance[:-1]) * (1 - found.chance[-1] * hint.chance)
    return both @ found.coef, chance, both / np.sqrt(found.penalty)


def relevance(features: Features, chance: Array) -> Array:
    """Give the chance that each of the formula's terms matters, in a line, curve or surface."""
    result = np.zeros(features.owner[features.lines - 1] + 1)
    for uses, own in zip(features.inputs, chance):
        result[list(uses)] = np.maximum(result[list(uses)], own)
    return result


def likely_surfaces(
    features: Features, fitted: Smooth, pairs: Array, relevant: Array, thorough: bool
) -> dict[frozenset[int], float]:
    """Pick the sets of terms in which to try a surface, with their prior log odds.

    Terms that matter alone are the likeliest to matter together. A curve whose roughest tier
    matters gets rougher ones.
    """
    narrow = np.flatnonzero(
        np.bincount(features.owner[: features.lines]) <= sizes.WIDEST_IN_A_SURFACE
    )
    first, second = (narrow[side] for side in np.triu_indices(len(narrow), 1))
    leaning = np.log(relevant**2 + 0.3 / len(relevant))
    odds = leaning[first] + leaning[second]
    belief = pairs[first, second] + odds
    wanted = {
        frozenset([int(first[k]), int(second[k])]): float(odds[k]) - 0.5
        for k in np.argsort(-belief)[:PAIRS]
        if belief[k] > -2
    }
    for uses, family, chance in zip(features.inputs, features.family, fitted.chance):
        if family == SURFACE - 1 and chance > 0.7:
            wanted[uses] = 0.0
    leading = narrow[np.argsort(-relevant[narrow])]
    sure = leading[relevant[leading] > 0.9]
    if 2 < len(sure) <= MOST_IN_A_SURFACE:
        wanted[frozenset(sure.tolist())] = -1.0
    if thorough and len(sure) < min(len(leading), MOST_IN_A_SURFACE) and len(leading) > 1:
        wanted.setdefault(frozenset(leading[:MOST_IN_A_SURFACE].tolist()), -2.0)
    return wanted
