"""Linear and Gaussian rules learned from smoothed scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, blocks
from ivotr.rules.cate import CateFit
from ivotr.rules.halfspace import WIDTHS, Halfspaces
from ivotr.rules.problem import Constant, LinearPolicy, Policy, Problem, Thresholded
from ivotr.smoothing.features import BANDWIDTH, gaussian_kernel

MOST_DIRECTIONS = 4  # Starts for the climb. A limit on time.
NEARLY_ALL = 0.995  # Of the gain that the smooth function itself would win.
NOT_WORTH_A_CLIMB = 0.2  # In standard errors of the scores' average.


class LinearFromCate:
    """The best linear rule for the smoothed scores, on the terms that they depend on."""

    def __init__(self, problem: Problem, cate: CateFit, l1_ratio: float) -> None:
        """Search among the terms that are used, and whose chance of mattering is ``l1_ratio / 2``
        or more.
        """
        self.problem, self.cate = problem, cate
        likely = cate.matters >= min(l1_ratio / 2, cate.matters[cate.used].max(initial=0))
        self.among = np.arange(len(problem.rows)) if problem.among is None else problem.among
        self.few = problem.rows.sample(sizes.SEARCH_ROWS)
        self.columns = cate.features.columns_of(np.flatnonzero(cate.used & likely))
        x = np.asfortranarray(cate.features.x.rows(self.among[self.few])[:, self.columns])
        weights = problem.rows.weights[self.few]
        self.search = Halfspaces(x, weights / weights.sum())
        self.settings: dict[str, Any] = {
            "loss": None,
            "penalty": cate.penalty,
            "l1_ratio": float(l1_ratio),
        }
        self.converged = True

    def __call__(self, score: Array) -> tuple[Policy, Array]:
        """Give the best line for `score` (n,), which is the problem's less a price, and its values
        (n,).

        It is `for_smooth` on the smooth fit less that price. If raw scores have any weight, it is
        then climbed on `score` in all rows. It is scaled to the smooth fit's standard deviation.
        """
        problem, cate = self.problem, self.cate
        price = problem.rows.mean(problem.score - score)
        smooth = cate.values - price
        if len(self.columns) == 0:
            rule: Thresholded = Constant(1.0 if problem.rows.mean(smooth) > 0 else -1.0)
            return rule, problem.decided(rule)
        coef = self.for_smooth(smooth[self.few])
        if problem.raw_score_weight and coef[1:].any():
            x = cate.features.x.columns(self.columns, problem.among)
            everyone = Halfspaces(x, problem.rows.weights / len(score))
            coef = everyone.climb(coef, score, WIDTHS[-1:])
        # On this scale the rule's score is about the size of the smoothed effect.
        if coef[1:].any():
            coef = coef * (cate.values.std() / self.search.spread(coef[1:]))
        slopes = cate.covariates.loadings[:, self.columns - 1] @ coef[1:]
        rule = LinearPolicy(float(coef[0] - cate.covariates.centre @ slopes), slopes)
        return rule, problem.decided(rule)

    def for_smooth(self, smooth: Array) -> Array:
        """Give the line b (k + 1,) with the greatest ``sum w smooth 1{b_0 + x'b > 0}`` that is
        found.

        The least-squares line serves if it wins `NEARLY_ALL` of the most that any rule could add to
        treating alike. If it misses under `NOT_WORTH_A_CLIMB` errors, and under half of that, only
        its cut is moved. Otherwise that cut, and the best across one of the `directions`, are each
        climbed.
        """
        search = self.search
        covariances = (search.weights * smooth) @ (search.x - search.means)
        slopes = np.linalg.pinv(search.covariance, 1e-9, True) @ covariances
        mean = float(search.weights @ smooth)
        line = np.append(mean - search.means @ slopes, slopes)
        uniform = max(mean, 0.0)
        most = float(search.weights @ np.maximum(smooth, 0.0)) - uniform
        missed = most + uniform - search.total(line, smooth)
        if missed <= (1 - NEARLY_ALL) * most + 1e-12 * abs(mean):
            return line
        starts = [search.best_cut(slopes, smooth)] if slopes.any() else []
        if missed < min(NOT_WORTH_A_CLIMB * self.cate.error, most / 2):
            return max([line, *starts], key=lambda coef: search.total(coef, smooth))
        cuts = [search.best_cut(direction, smooth) for direction in self.directions()]
        starts += [max(cuts, key=lambda cut: search.total(cut, smooth))] if cuts else []
        climbed = [search.climb(start, smooth) for start in starts if start[1:].any()]
        return max([line, *starts, *climbed], key=lambda coef: search.total(coef, smooth))

    def directions(self) -> list[Array]:
        """List the likeliest single covariates, and their sums and differences."""
        owner = self.cate.features.owner[self.columns - 1]
        single = np.flatnonzero(np.bincount(owner)[owner] == 1)
        x, values = self.search.x, self.cate.values[self.few]
        explained = [_explained(x[:, column], values) for column in single]
        axes = np.eye(len(owner))[single[np.argsort(explained)[::-1][:MOST_DIRECTIONS]]]
        pairs = [axes[0] + sign * other for other in axes[1:2] for sign in (1, -1)]
        return [*axes, *pairs]


def _explained(x: Array, values: Array) -> float:
    """Give the sum of squares that a parabola in x explains."""
    powers = np.column_stack([np.ones(len(x)), x, x * x])
    return float(np.var(powers @ np.linalg.lstsq(powers, values, rcond=1e-9)[0]))


@dataclass(frozen=True, eq=False)
class KernelPart:
    """A weighted sum of Gaussian kernels at `landmarks`, in ``(x - centre) @ loadings``."""

    loadings: Array
    landmarks: Array
    coef: Array


@dataclass(frozen=True, eq=False)
class KernelSum(Thresholded):
    """A straight line, plus Gaussian kernels that each see a few covariates."""

    centre: Array
    slopes: Array
    parts: tuple[KernelPart, ...]

    @property
    def used(self) -> Array:
        """Mark the columns that the rule depends on."""
        columns = np.column_stack([self.slopes, *(part.loadings for part in self.parts)])
        return np.abs(columns).sum(axis=1) > 0

    def decide(self, x: Array) -> Array:
        """Give ``intercept + c'slopes + sum coef exp(-|c'loadings - landmark|**2 / 2)``, for c = x
        - centre.
        """
        values = np.full(len(x), self.intercept)
        for rows in blocks(len(x), 50):
            centred = x[rows] - self.centre
            values[rows] += centred @ self.slopes
            for part in self.parts:
                values[rows] += part.coef @ gaussian_kernel(part.landmarks, centred @ part.loadings)
        return values


class GaussianFromCate:
    """The smooth function itself, as the rule."""

    def __init__(self, problem: Problem, cate: CateFit) -> None:
        self.problem, self.cate = problem, cate
        self.settings: dict[str, Any] = {
            "loss": None,
            "penalty": cate.penalty,
            "bandwidth": BANDWIDTH,
        }
        self.converged = True

    def __call__(self, score: Array) -> tuple[Policy, Array]:
        """Write the smooth fit, less any price that is off `score` (n,), as a `KernelSum`."""
        features, covariates = self.cate.features, self.cate.covariates
        coef, parts = self.cate.coef.copy(), []
        coef[0] -= self.problem.rows.mean(self.problem.score - score)
        for kernel in reversed(features.kernels):
            coef, own = np.split(coef, [len(coef) - kernel.mix.shape[1]])
            if own.any():
                coef[kernel.simpler] -= kernel.spanned @ own
                loadings = covariates.loadings[:, kernel.inputs - 1] / kernel.scale
                parts.append(KernelPart(loadings, kernel.landmarks, kernel.mix @ own))
        if not self.cate.used.any():
            return Constant(float(coef[0])), score
        slopes = covariates.loadings @ coef[1:]
        return KernelSum(float(coef[0]), covariates.centre, slopes, tuple(parts)), score
