"""Drop aliased columns, and turn the rest into an orthonormal basis for the models.

On such a basis every solver is well conditioned, and no result depends on covariate units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from ivotr.core import sizes
from ivotr.core.arrays import Array, blocks, gram, moments, spread_of
from ivotr.core.computed import Computed, filled, row_by_row, side_by_side
from ivotr.core.factored import factored, factors_of
from ivotr.core.walks import Extremes, Sums, over_blocks
from ivotr.formulas.boosted import Boosted
from ivotr.formulas.grouping import group_terms, with_curves
from ivotr.formulas.interactions import Interaction
from ivotr.formulas.matrix_spec import MatrixSpec, keep_columns
from ivotr.formulas.splines import Spline
from ivotr.smoothing.terms import Terms

Shape = Spline | Interaction | Boosted
ALIASED = 1e-7  # R's tolerance on the part of a column that earlier columns do not explain.


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A model matrix without intercept (`values`), and a `basis` that spans it and a constant.

    The terms of any `shapes` follow the specification's `own` columns, and then any `added` ones,
    which are not made from covariates.
    """

    matrix_spec: MatrixSpec
    own: Array
    basis: Array
    centre: Array
    rotation: Array
    aliased: tuple[str, ...]
    terms: Terms
    shapes: tuple[Shape, ...] = ()
    added: tuple[tuple[str, Array], ...] = ()

    def __post_init__(self) -> None:
        if len(self.centre) >= sizes.WIDE and factors_of(self.basis) is None:
            object.__setattr__(self, "basis", _sparsely(self))

    @property
    def values(self) -> Array:
        if not self.shapes and not self.added:
            return self.own
        shaped = (shape.terms(self.own).T for shape in self.shapes)
        return np.vstack([self.own.T, *shaped, *(column for _, column in self.added)]).T

    @property
    def names(self) -> list[str]:
        own = self.matrix_spec.names
        shaped = (name for shape in self.shapes for name in shape.names(own))
        return [*own, *shaped, *(name for name, _ in self.added)]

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

    def source_of(self, shape: Shape) -> frozenset[str]:
        return frozenset().union(*(self.matrix_spec.sources[column] for column in shape.columns))

    def basis_of(self, values: Array) -> Array:
        """Put the specification's new rows on the basis, which must have no added columns."""

        def of_block(part: slice) -> Array:
            own = values[part]
            columns = np.vstack([own.T, *(shape.terms(own).T for shape in self.shapes)])
            return _on_basis(self.centre, self.rotation, columns.T)

        return filled((len(values), len(self.centre) + 1), of_block)


def _on_basis(centre: Array, rotation: Array, values: Array) -> Array:
    """Give ``[1, (values - centre) @ rotation]``, column-major."""
    basis = np.empty((len(centre) + 1, len(values)))
    basis[0] = 1.0
    np.matmul(rotation.T, values.T - centre[:, None], out=basis[1:])
    return basis.T


def _sparsely(matrix: ModelMatrix) -> Array:
    """Give the basis with its sparse factors, if most columns are the dummies of a factor."""
    values = matrix.values
    rare = np.count_nonzero(values, axis=0) < len(values) / 4
    if np.count_nonzero(values[:, rare]) / len(values) + (~rare).sum() > values.shape[1] / 8:
        return matrix.basis
    # Centring would fill the dummies in. Other columns need it, to keep their digits.
    dense = np.column_stack([np.ones(len(values)), values[:, ~rare] - matrix.centre[~rare]])
    columns = sparse.hstack([sparse.csr_array(dense), sparse.csr_array(values[:, rare])])
    rotation = np.eye(len(rare) + 1)
    rotation[0, 1:] = -matrix.centre[rare] @ matrix.rotation[rare]
    rotation[1:, 1:] = np.vstack([matrix.rotation[~rare], matrix.rotation[rare]])
    return factored(matrix.basis, sparse.csr_array(columns), rotation)


def make_matrix(matrix_spec: MatrixSpec, values: Array, weights: Array) -> ModelMatrix:
    centre = weights @ values / weights.sum()
    spread, kept, coordinates = _independent(values, centre, weights)
    aliased = tuple(name for number, name in enumerate(matrix_spec.names) if number not in kept)
    terms = group_terms(coordinates, matrix_spec.sources, kept)
    matrix_spec, values = keep_columns(matrix_spec, values, kept)
    centre, rotation = centre[kept], _inverse(coordinates[:, kept]) / spread[kept, None]
    basis = row_by_row(partial(_on_basis, centre, rotation), [values], len(kept) + 1)
    return ModelMatrix(matrix_spec, values, basis, centre, rotation, aliased, terms)


def shaped_matrix(matrix: ModelMatrix, shapes: Sequence[Shape], weights: Array) -> ModelMatrix:
    """Add some shapes to a matrix, less what other columns already span."""
    if not shapes:
        return matrix
    owners = [shape for shape in shapes for _ in range(shape.width)]

    def terms(part: slice) -> Array:
        own = matrix.own[part]
        return np.vstack([shape.terms(own).T for shape in shapes]).T

    kept, coordinates, grown = _grown(matrix, filled((len(weights), len(owners)), terms), weights)
    if len(kept) < len(owners):
        left, start = [], 0
        for shape in shapes:
            spanned = [k for k in range(shape.width) if start + k not in kept]
            left.append(shape.without(spanned) if spanned else shape)
            start += shape.width
        return shaped_matrix(matrix, list(filter(None, left)), weights)
    sources = [matrix.source_of(shape) for shape in owners]
    curved = with_curves(matrix.terms, coordinates, sources)
    return replace(matrix, **grown, terms=curved, shapes=tuple(shapes))


def extended_matrix(
    matrix: ModelMatrix, added: Mapping[str, Array], weights: Array, term: str | None = None
) -> ModelMatrix:
    """Add columns, as one `term` or as none. Those that earlier columns span are left out."""
    named = list(added.items())
    new = np.array(list(added.values()), dtype=float).reshape(len(named), len(weights)).T
    kept, coordinates, grown = _grown(matrix, new, weights)
    if not kept:
        return matrix
    if term is not None:
        sources = [frozenset([term])] * len(kept)
        grown["terms"] = with_curves(matrix.terms, coordinates[:, kept], sources)
    return replace(matrix, **grown, added=(*matrix.added, *(named[number] for number in kept)))


def _grown(
    matrix: ModelMatrix, new: Array, weights: Array
) -> tuple[list[int], Array, dict[str, Any]]:
    """Make some `new` columns orthonormal, in place, and orthogonal to the matrix's basis.

    Gives those that are kept, the coordinates of them all, and the wider matrix's fields.
    """
    old, width = matrix.basis, matrix.basis.shape[1]
    centre, spread = moments(new, weights)
    new -= centre
    new /= np.where(spread > 0, spread, np.inf)
    spanned = gram(old, weights, new)[1:] / weights.sum()
    for rows in blocks(*old.shape):
        new[rows] -= (spanned.T @ old[rows, 1:].T).T
    kept, beyond = _triangle(new, weights, gram(new, weights) / weights.sum())
    whitening = _inverse(beyond[:, kept])
    for rows in blocks(*new.shape):
        new[rows, : len(kept)] = (whitening.T @ new[rows, kept].T).T
    rotation = block_diag(matrix.rotation, whitening / spread[kept, None])
    rotation[: width - 1, width - 1 :] = -matrix.rotation @ spanned[:, kept] @ whitening
    basis = side_by_side([old, new[:, : len(kept)]], len(new))
    if not isinstance(basis, Computed) and factors_of(old) is None:
        object.__setattr__(matrix, "basis", basis[:, :width])  # One copy serves both.
    fields = {
        "basis": basis,
        "centre": np.append(matrix.centre, centre[kept]),
        "rotation": rotation,
    }
    return kept, np.vstack([spanned, beyond]), fields


def _inverse(triangle: Array) -> Array:
    return solve_triangular(triangle, np.eye(len(triangle))) if len(triangle) else np.eye(0)


def _independent(x: Array, centre: Array, weights: Array) -> tuple[Array, list[int], Array]:
    """Give the columns' standard deviations, and then the `_triangle` of them standardised."""

    def products(part: slice) -> Sums:
        block = x[part]
        return Sums(total=gram(block - centre, weights[part]), span=Extremes.of(block, 0))

    sums = over_blocks(len(x), products)
    covariance = sums["total"] / weights.sum()
    spread = spread_of(np.diag(covariance), centre, sums["span"])
    scale = np.where(spread > 0, spread, np.inf)
    return spread, *_triangle(x, weights, covariance / scale / scale[:, None], centre, scale)


def _triangle(
    x: Array, weights: Array, products: Array, centre: Any = 0.0, scale: Any = 1.0
) -> tuple[list[int], Array]:
    """Pick, in order, the columns of ``(x - centre) / scale`` that earlier ones do not explain.

    Also gives every column's coordinates on the orthonormal basis of those picked. `products` has
    the columns' mean cross products.
    """
    width = x.shape[1]
    triangle: Any
    try:
        triangle = np.linalg.cholesky(products).T
        if (np.diag(triangle) > 1e-2).all():
            return list(range(width)), triangle
    except np.linalg.LinAlgError:
        pass
    # Near collinearity needs QR: the Gram matrix has lost half the digits.
    triangle, total = np.zeros((0, width)), weights.sum()
    for rows in blocks(*x.shape):
        block = (x[rows] - centre) / scale * np.sqrt(weights[rows, None] / total)
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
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
