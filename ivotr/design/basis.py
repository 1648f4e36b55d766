"""Drop aliased columns, and turn the rest into an orthonormal basis for the models.

On such a basis every solver is well conditioned, and no result depends on covariate units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ivotr.core.arrays import Array, blocks, gram, moments, standardise
from ivotr.design.recipe import Recipe, keep_columns

ALIASED = 1e-7  # R's tolerance on the part of a column that earlier columns do not explain.


@dataclass(frozen=True, eq=False)
class Design:
    """A model matrix without intercept (`values`), and a `basis` that spans it and a constant."""

    recipe: Recipe
    values: Array
    basis: Array
    centre: Array
    rotation: Array
    aliased: tuple[str, ...]

    @property
    def to_units(self) -> Array:
        """The matrix that turns coefficients on the basis into an intercept and slopes."""
        result = np.eye(len(self.centre) + 1)
        result[0, 1:], result[1:, 1:] = -self.centre @ self.rotation, self.rotation
        return result

    def basis_of(self, values: Array) -> Array:
        return np.column_stack([np.ones(len(values)), (values - self.centre) @ self.rotation])


def make_design(recipe: Recipe, values: Array, weights: Array) -> Design:
    centre, spread = moments(values, weights)
    basis = standardise(values, centre, spread)
    kept, triangle = _independent(basis[:, 1:], weights / weights.sum())
    aliased = tuple(name for number, name in enumerate(recipe.names) if number not in kept)
    recipe, values = keep_columns(recipe, values, kept)
    if aliased:
        basis = np.asfortranarray(basis[:, [0, *(number + 1 for number in kept)]])
    whitening = solve_triangular(triangle, np.eye(len(kept))) if kept else np.eye(0)
    for rows in blocks(*basis.shape):
        basis[rows, 1:] = (whitening.T @ basis[rows, 1:].T).T
    return Design(recipe, values, basis, centre[kept], whitening / spread[kept, None], aliased)


def _independent(x: Array, shares: Array) -> tuple[list[int], Array]:
    """Pick, in order, the columns that earlier ones do not explain, with their R factor."""
    width = x.shape[1]
    triangle: Any
    try:
        triangle = np.linalg.cholesky(gram(x, shares)).T
        if (np.diag(triangle) > 1e-2).all():
            return list(range(width)), triangle
    except np.linalg.LinAlgError:
        pass
    # Near collinearity needs QR: the Gram matrix has lost half the digits.
    triangle = np.zeros((0, width))
    for rows in blocks(*x.shape):
        triangle = np.linalg.qr(
            np.vstack([triangle, x[rows] * np.sqrt(shares[rows, None])]), mode="r"
        )
    kept: list[int] = []
    span = np.zeros_like(triangle, order="F")
    for number, column in enumerate(triangle.T):
        known = span[:, : len(kept)]
        for _ in range(2):
            column = column - known @ (known.T @ column)
        if (size := np.linalg.norm(column)) > ALIASED:
            span[:, len(kept)] = column / size
            kept.append(number)
    return kept, np.triu(span[:, : len(kept)].T @ triangle[:, kept])
