"""Pick the sets of covariates in which a smooth fit tries a surface."""

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram
from ivotr.core.walks import Sums, over_blocks
from ivotr.design.rows import Fold
from ivotr.smoothing.features import SURFACE, Features
from ivotr.smoothing.smoother import Smooth, Smoother

PAIRS = 2  # The likeliest that get a surface. A limit on time.
MOST_IN_A_SURFACE = 6  # Covariates. A kernel in more needs very many rows.
CLIP_AT = 2.5  # Covariates are clipped here in the search for pairs, so that no outlier picks one.


class Pairs:
    """Scores for the product of each pair of the formula's terms, in what a fit leaves over."""

    def __init__(self, smoother: Smoother, values: Array, fitted: Smooth) -> None:
        """Give each pair of columns the score ``sum e x x'``, with e the weighted residual of
        `fitted`.

        Its variance is the robust ``sum (e x x')**2``, but at least 0.7 of what equal noise would
        give. Columns are clipped first.
        """
        features, rows = smoother.features, smoother.rows
        self.weights = smoother.weights
        self.residual = smoother.weights * (values - features.x.times(fitted.coef))
        owner = features.owner[: features.lines]
        self.narrow = np.flatnonzero(np.bincount(owner)[owner] <= sizes.WIDEST_IN_A_SURFACE)
        self.members = 1.0 * (owner[self.narrow] == np.arange(owner[-1] + 1)[:, None])
        self.x = features.x.only(1 + self.narrow)

        def products(part: slice) -> Sums:
            x, residuals, count = _clipped(self.x.x[part]), self.residual[part], rows.people[part]
            squares = residuals**2 / np.maximum(count, 1)
            found = Sums(score=gram(x, residuals), total=squares.sum())
            x *= x
            return found + Sums(variance=gram(x, squares), usual=gram(x, count))

        sums = over_blocks(len(rows), products)
        self.score, usual = sums["score"], sums["usual"] * sums["total"] / rows.size
        self.variance = np.maximum(np.maximum(sums["variance"], 0.7 * usual), 1e-300)

    def evidence(self, fold: Fold | None) -> Array:
        """Give each pair of terms a rough log Bayes factor, from the rows outside `fold`: (terms,
        terms).

        Each pair of their columns adds ``0.4 z**2 - 0.8``, with z its product's score statistic.
        That is the factor for a normal prior with four times the sampling variance: ``(0.8 z**2 -
        log 5) / 2``. The score's variance is that on all rows, times the share of weight kept.
        """
        score, kept = self.score, 1.0
        if fold is not None:
            residuals = self.residual[fold.positions] * fold.share
            for x, part in self.x.in_blocks(fold.positions):
                score = score - gram(_clipped(x), residuals[part])
            kept -= np.sum(self.weights[fold.positions] * fold.share) / self.weights.sum()
        return self.members @ (0.4 * score**2 / (kept * self.variance) - 0.8) @ self.members.T


def _clipped(x: Array) -> Array:
    return np.clip(np.asarray(x), -CLIP_AT, CLIP_AT)


def relevance(features: Features, chance: Array) -> Array:
    """Give each of the formula's terms t the greatest ``chance[k]`` of the smooth terms k that use
    it.

    Those are its line, curves and surfaces, and `chance` has their posterior inclusion
    probabilities. The result is (formula's terms,).
    """
    result = np.zeros(features.owner[features.lines - 1] + 1)
    for uses, own in zip(features.inputs, chance):
        result[list(uses)] = np.maximum(result[list(uses)], own)
    return result


def likely_surfaces(
    features: Features, fitted: Smooth, pairs: Array, relevant: Array, thorough: bool
) -> dict[frozenset[int], float]:
    """Pick the sets of terms in which to try a surface, with their prior log odds. All are our
    choice.

    Of k terms, one that is `relevant` with the chance c leans ``log(c**2 + 0.3 / k)``. The two
    pairs with the most leaning plus evidence join, if that is over -2, with their leaning less 0.5.
    So does a curve whose roughest tier has a chance over 0.7, with the odds 0; and 3 to 6 terms
    with c > 0.9 together, with -1. If `thorough`, so do the likeliest six, with -2.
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
