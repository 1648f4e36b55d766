"""Drop aliased columns, and turn the rest into an orthonormal basis for the models.

On such a basis every solver is well conditioned, and no result depends on covariate units.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ivotr.core.arrays import Array, blocks, gram, moments, standardise
from ivotr.core.factored import factored, factors_of
from ivotr.formulas.bends import Bend
from ivotr.formulas.recipe import Recipe, keep_columns
from ivotr.formulas.terms import group_terms, with_curves, with_term
from ivotr.smoothing.terms import Terms

ALIASED = 1e-7  # R's tolerance on the part of a column that earlier columns do not explain.
WIDE = 60  # Columns, from which sparse products are the faster.


@dataclass(frozen=True, eq=False)
class Design:
    """A model matrix without intercept (`values`), and a `basis` that spans it and a constant.

    The spline terms of any `bends` follow the recipe's own columns, and then any `added` ones,
    which are not made from covariates.
    """

    recipe: Recipe
    values: Array
    basis: Array
    centre: Array
    rotation: Array
    aliased: tuple[str, ...]
    terms: Terms
    bends: tuple[Bend, ...] = ()
    added: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.values.shape[1] >= WIDE and factors_of(self.basis) is None:
            object.__setattr__(self, "basis", _sparsely(self))

    @property
    def names(self) -> list[str]:
        names = list(self.recipe.names)
        for bend in self.bends:
            names += [f"bend({names[bend.column]})[{k + 1}]" for k in range(bend.width)]
        return [*names, *self.added]

    @property
    def to_units(self) -> Array:
        """The matrix that turns coefficients on the basis into an intercept and slopes."""
        result = np.eye(len(self.centre) + 1)
        result[0, 1:], result[1:, 1:] = -self.centre @ self.rotation, self.rotation
        return result

    @property
    def loadings(self) -> Array:
        """The matrix that turns centred model columns into the terms' own, with exact zeros."""
        loadings = self.rotation @ self.terms.directions
        spread = np.linalg.norm(np.linalg.inv(self.rotation), axis=0)
        return np.where(np.abs(loadings * spread[:, None]) < 1e-8, 0.0, loadings)

    def basis_of(self, values: Array) -> Array:
        """Put the recipe's new rows on the basis. Added columns are held at their means."""
        usual = np.tile(self.centre[len(self.centre) - len(self.added) :], (len(values), 1))
        values = np.hstack([values, *(bend.terms(values) for bend in self.bends), usual])
        return np.column_stack([np.ones(len(values)), (values - self.centre) @ self.rotation])


def _sparsely(design: Design) -> Array:
    """Give the basis with its sparse factors, if most columns are the dummies of a factor."""
    values = design.values
    rare = np.count_nonzero(values, axis=0) < len(values) / 4
    if np.count_nonzero(values[:, rare]) / len(values) + (~rare).sum() > values.shape[1] / 8:
        return design.basis
    # Centring would fill the dummies in. Other columns need it, to keep their digits.
    dense = np.column_stack([np.ones(len(values)), values[:, ~rare] - design.centre[~rare]])
    columns = sparse.hstack([sparse.csr_array(dense), sparse.csr_array(values[:, rare])])
    rotation = np.eye(len(rare) + 1)
    rotation[0, 1:] = -design.centre[rare] @ design.rotation[rare]
    rotation[1:, 1:] = np.vstack([design.rotation[~rare], design.rotation[rare]])
    return factored(design.basis, sparse.csr_array(columns), rotation)


def make_design(recipe: Recipe, values: Array, weights: Array) -> Design:
    centre, spread = moments(values, weights)
    basis = standardise(values, centre, spread)
    kept, coordinates = _independent(basis[:, 1:], weights / weights.sum())
    aliased = tuple(name for number, name in enumerate(recipe.names) if number not in kept)
    terms = group_terms(coordinates, recipe.sources)
    recipe, values = keep_columns(recipe, values, kept)
    if aliased:
        basis = np.asfortranarray(basis[:, [0, *(number + 1 for number in kept)]])
    whitening = _whiten(basis, coordinates[:, kept])
    rotation = whitening / spread[kept, None]
    return Design(recipe, values, basis, centre[kept], rotation, aliased, terms)


def bent_design(design: Design, bends: Sequence[Bend], weights: Array) -> Design:
    """Add spline terms to a design. A bend that other columns already span is left out."""
    parts = [design.values, *(bend.terms(design.values) for bend in bends)]
    values = np.vstack([part.T for part in parts]).T
    centre, spread = moments(values, weights)
    basis = standardise(values, centre, spread)
    kept, coordinates = _independent(basis[:, 1:], weights / weights.sum())
    plain = design.values.shape[1]
    owners = [number for number, bend in enumerate(bends) for _ in range(bend.width)]
    if spanned := {owners[k - plain] for k in range(plain, values.shape[1]) if k not in kept}:
        return bent_design(design, [b for k, b in enumerate(bends) if k not in spanned], weights)
    rotation = _whiten(basis, coordinates) / spread[:, None]
    sources = [design.recipe.sources[bends[owner].column] for owner in owners]
    terms = with_curves(design.terms, coordinates[:, plain:], sources)
    return Design(
        design.recipe, values, basis, centre, rotation, design.aliased, terms, tuple(bends)
    )


def extended_design(design: Design, added: Array, names: Sequence[str], weights: Array) -> Design:
    """Add columns as one term. Those that earlier columns span are left out."""
    values, own = np.vstack([design.values.T, added.T]).T, design.values.shape[1]
    centre, spread = moments(values, weights)
    basis = standardise(values, centre, spread)
    kept, coordinates = _independent(basis[:, 1:], weights / weights.sum())
    if len(kept) <= own:
        return design
    values, basis = (
        np.asfortranarray(values[:, kept]),
        np.asfortranarray(basis[:, [0, *np.add(kept, 1)]]),
    )
    return replace(
        design,
        values=values,
        basis=basis,
        centre=centre[kept],
        rotation=_whiten(basis, coordinates[:, kept]) / spread[kept, None],
        terms=with_term(design.terms, coordinates[:, own:]),
        added=(*design.added, *(names[k - own] for k in kept[own:])),
    )


def _whiten(basis: Array, triangle: Array) -> Array:
    """Make standardised columns orthonormal in place, and give the matrix that did so."""
    width = len(triangle)
    whitening = solve_triangular(triangle, np.eye(width)) if width else np.eye(0)
    for rows in blocks(*basis.shape):
        basis[rows, 1:] = (whitening.T @ basis[rows, 1:].T).T
    return whitening


def _independent(x: Array, shares: Array) -> tuple[list[int], Array]:
    """Pick, in order, the columns that earlier ones do not explain.

    Also gives every column's coordinates on the orthonormal basis of those picked.
    """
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
    return kept, span[:, : len(kept)].T @ triangle
