"""Each row's influence on an estimate, from the stacked equations of all parametric models.

This is the sandwich of M-estimation (Stefanski and Boos 2002). The bread is block triangular, so
one backward pass through the models applies its inverse. No matrix of rows by all parameters is
ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.calculations import Walks, alone
from ivotr.core.tracked import CONTRAST, Sweep, Tracked
from ivotr.core.walks import Extremes, Sums
from ivotr.design.design import Design
from ivotr.estimands.keys import Key
from ivotr.nuisance.derivatives import (
    ByRow,
    cross_products,
    derivative_products,
    derivatives,
    room_for_rows,
)
from ivotr.nuisance.equations import predictor
from ivotr.nuisance.model import Equations, Model, equations_of


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The weighted influence on q statistics: ``w (x residual + sum_m D_m' J_m^-1 x_m e_m)``.

    Model m has the equations ``sum w x_m e_m = 0`` and the negative Jacobian J_m. D_m (its terms,
    q) is the total derivative of the statistics' sums in its coefficients. `solved` has each
    ``J_m^-T D_m``, for the models with these `equations`. `x` is (n, q), with one of the
    `residuals`; or None, with q of them or none.
    """

    x: Array | None
    residuals: Sequence[Tracked]
    equations: Sequence[Equations]
    solved: Sequence[Array]
    design: Design

    @classmethod
    def of(
        cls,
        x: Array | None,
        residuals: Sequence[Tracked],
        gradients: Mapping[Key, Array],
        models: Mapping[Key, Model],
        design: Design,
    ) -> Sandwich:
        """`gradients` are the direct derivatives. Those through later models are added to them."""
        pending, used, solved = dict(gradients), [], []
        for key in (key for key in reversed(list(models)) if key in pending):
            equations, gradient = equations_of(models, key), pending.pop(key)
            used.append(equations)
            solved.append(equations.inverse.T @ gradient)
            for parent, derivative in equations.parents.items():
                pending[parent] = pending.get(parent, 0.0) + derivative.T @ gradient
        return cls(x, residuals, used, solved, design)

    @property
    def count(self) -> int:
        if self.solved:
            return int(self.solved[0].shape[1])
        return len(self.residuals) if self.x is None else self.x.shape[1]

    def only(self, chosen: Sequence[int]) -> Sandwich:
        """Keep some of the statistics, which must each have a residual."""
        residuals, solved = [self.residuals[k] for k in chosen], [s[:, chosen] for s in self.solved]
        return Sandwich(None, residuals, self.equations, solved, self.design)

    def pieces(self, sweep: Sweep) -> Iterator[tuple[slice, Array]]:
        """Give the influence (q, some rows) in one block, piece by piece, with each one's rows."""
        direct = np.array([sweep.value(each) for each in self.residuals])
        factors = [sweep.value(each.residual) for each in self.equations]
        weights = sweep.value(self.design.rows.weights)
        for rows, piece in self._totals(sweep, direct if self.residuals else None, factors):
            piece *= weights[rows]
            yield rows, piece

    def _totals(
        self, sweep: Sweep, direct: Array | None, factors: Sequence[Array | None]
    ) -> Iterator[tuple[slice, Array]]:
        """Give ``x direct + sum_m solved_m' x_m factor_m``. None stands for 0."""
        terms = [
            (sweep.value(equations.x).T, factor, solved)
            for equations, factor, solved in zip(self.equations, factors, self.solved)
            if factor is not None
        ]
        x, size = (
            None if self.x is None else sweep.value(self.x).T,
            sweep.size(len(self.design.rows)),
        )
        solved = np.vstack([np.zeros((0, self.count)), *(each for _, _, each in terms)]).T
        # With a few statistics, one product of all the models' terms is the quickest.
        stacked = np.empty((solved.shape[1], min(size, sizes.BLOCK))) if self.count > 2 else None
        for start in range(0, size, sizes.BLOCK if stacked is not None else size):
            if stacked is None:
                rows, piece = slice(0, size), np.zeros((self.count, size))
                for columns, factor, own in terms:
                    piece += (own.T @ columns) * factor
            else:
                rows, end = slice(start, min(start + sizes.BLOCK, size)), 0
                room = stacked[:, : rows.stop - start]
                for columns, factor, own in terms:
                    np.multiply(columns[:, rows], factor[rows], room[end : (end := end + len(own))])
                piece = solved @ room
            if direct is not None:
                piece += direct[..., rows] if x is None else x[:, rows] * direct[..., rows]
            yield rows, piece

    def influence(self, own: ByRow) -> Walks[Array]:
        """Give the influence (q, n), with what the design adds.

        `own` has the residuals' derivatives in r and in the strata's factors.
        """
        design, shape = self.design, (self.count, len(self.design.rows))
        keys = [*own, *(key for each in self.equations for key in each.row_derivatives)]
        keys = list(dict.fromkeys(keys)) if design.reshapes_influence else []
        whole, by_key = np.empty(shape), {key: np.empty(shape) for key in keys}

        def fill(sweep: Sweep) -> None:
            for rows, piece in self.pieces(sweep):
                whole[:, sweep.part][:, rows] = piece
            for key, derivative in by_key.items():
                by_row = [own.get(key), *(each.row_derivatives.get(key) for each in self.equations)]
                direct, *factors = (None if k is None else k[..., sweep.part] for k in by_row)
                for rows, piece in self._totals(sweep, direct, factors):
                    derivative[:, sweep.part][:, rows] = piece

        yield fill
        if not design.reshapes_influence:
            return whole
        b = by_key.pop(CONTRAST, None)
        for source, derivative in by_key.items():
            whole += source.correction(derivative)
        return design.influence(whole, b)

    def products(self, sweep: Sweep) -> Array:
        """Give one block's ``sum u u'`` (q, q), for the influences u."""
        return np.asarray(sum(u @ u.T for _, u in self.pieces(sweep)))

    def covariance(self, own: ByRow) -> Walks[Array]:
        """Give ``sum_i u_i u_i' / n**2`` (q, q), or the design's covariance."""
        if not self.design.adds_by_row:
            return self.design.covariance((yield from self.influence(own)))
        return np.asarray((yield self.products)) / len(self.design.rows) ** 2


def moment_covariance(
    x: Array, residual: Tracked, models: Mapping[Key, Model], design: Design
) -> Array:
    """Give the sandwich covariance (q, q) of the means of ``x residual``, taken to be 0."""
    residual = design.contribution(residual)
    gradients, own = alone(len(x), derivatives(x, residual, design.rows.weights, models))
    return alone(len(x), Sandwich.of(x, [residual], gradients, models, design).covariance(own))


def projection(
    x: Array,
    a: Tracked,
    b: Tracked | None,
    models: Mapping[Key, Model],
    design: Design,
    rounding: float,
) -> Walks[tuple[Array, Array]]:
    """Solve ``sum w x (a - b x'beta) = 0``, for x (n, q). None is b = 1.

    Gives beta and its covariance ``A^-1 V A^-1``, with ``A = mean[b x x']`` and V as in
    `moment_covariance`. Both are 0 if a is no more than `rounding` in any row.
    """
    weights, score = design.rows.weights, a
    a, b = (design.contribution(each) for each in (a, b or Tracked.constant(1.0, len(x))))
    own: ByRow = {} if b.keys else room_for_rows(a)

    def totals(sweep: Sweep) -> Sums:
        # If b has no derivatives, those of the residual are a's, whatever beta is.
        wanted: dict[Any, Any] = {"jacobian": (x, sweep.value(weights) * sweep.value(b), x)}
        if not b.keys:
            wanted |= derivative_products(sweep, x, a, weights, models, own)
        target = (sweep.value(weights) * sweep.value(a)) @ sweep.value(x)
        span = Extremes.of(sweep.value(score))
        return cross_products(sweep, wanted) + Sums(target=target, span=span)

    gradients = yield totals
    if gradients.pop("span").size <= rounding:
        return np.zeros(x.shape[1]), np.zeros((x.shape[1],) * 2)
    inverse = np.linalg.pinv(gradients.pop("jacobian"), 1e-9, True)
    coef = inverse @ gradients.pop("target")
    residual = a - b * predictor(x, coef)
    if b.keys:
        gradients, own = yield from derivatives(x, residual, weights, models)
    covariance = yield from Sandwich.of(x, [residual], gradients, models, design).covariance(own)
    return coef, inverse @ covariance @ inverse * len(design.rows) ** 2


def coefficient_covariance(keys: list[Key], models: Mapping[Key, Model], design: Design) -> Array:
    """Give the joint covariance of some models' coefficients, in the order named."""
    widths = [equations_of(models, key).x.shape[1] for key in keys]
    picks = np.split(np.eye(sum(widths)) * len(design.rows), np.cumsum(widths)[:-1])
    sandwich = Sandwich.of(None, [], dict(zip(keys, picks)), models, design)
    return alone(len(design.rows), sandwich.covariance({}))


def linear_errors(x: Array, covariance: Array) -> Array:
    """Give ``sqrt(x' V x)`` for each row of `x` (m, k), with V the `covariance`."""
    return np.sqrt(np.maximum(((x @ covariance) * x).sum(axis=1), 0.0))
