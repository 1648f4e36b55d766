"""Weights under which a study has another population's means, and the regression that uses them.

x (n, k) has a column of ones and then the terms, orthonormal under the study's own weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array, gram
from ivotr.design.rows import Rows

# Our choices. A population that lacks a level is the limit of weights that fall e-fold each step.
MOST_STEPS, BALANCED, NO_WEIGHT = 100, 1e-10, 1e-7
RIDGE = 1e-8  # So small that it only settles the slopes of which no row tells.
HIGH_LEVERAGE = 0.02  # Our choice. A cluster with less moves its own fit by under 2%.


def entropy_balance(x: Array, rows: Rows, target: Array) -> tuple[Array, bool]:
    """Give ``u = exp(x'lambda)`` (n,) such that ``mean[u x] = target`` (k,), and whether it does.

    Of all weights with those means, these are the nearest to the study's own in Kullback-Leibler
    divergence (Hainmueller 2012). Newton's method minimises the convex dual, ``log mean[exp((x -
    target)'lambda)]``, which falls without limit if no weights can reach the target.
    """
    gaps, shares = x[:, 1:] - target[1:], rows.weights / len(rows)

    def at(coef: Array) -> tuple[float, Array]:
        exponent = gaps @ coef
        raw = np.exp(exponent - exponent.max())
        return float(exponent.max() + np.log(shares @ raw)), raw / (shares @ raw)

    coef = np.zeros(gaps.shape[1])
    dual, u = at(coef)
    for _ in range(MOST_STEPS):
        gradient = (shares * u) @ gaps
        # With a solution, the dual is at least that of all weight on the lightest row.
        if np.abs(gradient).max(initial=0) < BALANCED or dual < np.log(shares.min()) - 1:
            break
        curvature = gram(gaps, shares * u) - np.outer(gradient, gradient)
        step = np.linalg.solve(curvature + 1e-13 * np.eye(len(coef)), -gradient)
        while (trial := at(coef + step))[0] > dual + 1e-14 and np.abs(step).max() > 1e-14:
            step /= 2
        coef, (dual, u) = coef + step, trial
    reached = bool(np.abs((shares * u) @ gaps).max(initial=0) < 1e3 * BALANCED)
    return np.where(u < NO_WEIGHT, 0.0, u), reached


@dataclass(frozen=True, eq=False)
class Balanced:
    """Least squares on `x`, with each row's sampling weight times its factor `u` (n,)."""

    x: Array
    u: Array
    rows: Rows

    @cached_property
    def shares(self) -> Array:
        """Each row's share of all weight: (n,)."""
        return self.u * self.rows.weights / len(self.rows)

    @cached_property
    def _information(self) -> Array:
        ridge = RIDGE * (np.arange(self.x.shape[1]) > 0)
        return gram(self.x, self.shares) + np.diag(ridge)

    @cached_property
    def inverse(self) -> Array:
        """The inverse (k, k) of ``A = mean[u x x']``."""
        return np.linalg.inv(self._information)

    def coef(self, values: Array) -> Array:
        """Give ``A^-1 mean[u x values]``: (k,)."""
        return self.inverse @ ((self.shares * values) @ self.x)

    def left_out(self, values: Array) -> Array:
        """Give each row's fit (n,) from the regression without its own unit.

        The residual is then ``e / (1 - h)``, with h the person's leverage (MacKinnon and White
        1985). Without a cluster g, the coefficients lose ``(A - A_g)^-1 sum_g w u x e``. So a few
        people who stand for much of the population keep their noise, which a fit would absorb.
        """
        x, rows = self.x, self.rows
        residual = values - x @ self.coef(values)
        leverage = self.shares * ((x @ self.inverse) * x).sum(axis=1)
        fitted = values - residual / np.maximum(1 - rows.each(leverage), 1e-12)
        if rows.separate:
            return fitted
        for unit in np.flatnonzero(rows.by_unit(leverage) > HIGH_LEVERAGE):
            own = np.flatnonzero(rows.unit_of == unit)
            others = self._information - gram(x[own], self.shares[own])
            pull = np.linalg.solve(others, (self.shares[own] * residual[own]) @ x[own])
            fitted[own] = values[own] - residual[own] - x[own] @ pull
        return fitted

    @property
    def effective_size(self) -> float:
        """Kish's (1965) ``(sum w)**2 / sum w**2``, over people."""
        return float(self.shares.sum() ** 2 / (self.shares @ self.rows.each(self.shares)))

    @property
    def effective_units(self) -> float:
        """The same, over clusters if there are any."""
        return float(self.shares.sum() ** 2 / np.sum(self.rows.by_unit(self.shares) ** 2))

    @property
    def df(self) -> float:
        """Satterthwaite's ``(sum W**2)**2 / sum W**4``, less 1, for units with the weights W."""
        squares = self.rows.by_unit(self.shares) ** 2
        each = self.rows.each(squares) if self.rows.separate else squares
        return max(float(squares.sum() ** 2 / (squares @ each)) - 1, 1.0)
