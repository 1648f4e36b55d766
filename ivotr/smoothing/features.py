"""The candidate terms of a smooth regression: lines, curves, and surfaces in a few covariates.

A curve or surface is a Gaussian kernel, less what simpler terms span. Its principal components are
split into tiers from smooth to rough, and each tier is a term. So the evidence sets the smoothness,
and no bandwidth is tuned.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram
from ivotr.design.rows import Rows
from ivotr.smoothing.matrix import Matrix
from ivotr.smoothing.terms import Terms

BANDWIDTH = 1.0  # In robust standard deviations, for one covariate.
CURVE_QUANTILES = np.array([0.01, 0.08, 0.25, 0.5, 0.75, 0.92, 0.99])  # A curve's landmarks.
CURVE_TIERS = (1, 1, 2)  # Our choice: the components in each tier, from smooth to rough.
SURFACE_TIERS = (1, 2, 4, 8, 16, 32, 64)  # The same for a surface.
LINE, CURVE, SURFACE = 0, 1, 1 + len(CURVE_TIERS)  # The first family of each kind.


def gaussian_kernel(first: Array, second: Array) -> Array:
    """``exp(-|x - x'|**2 / 2)``, for each row x of `first` and x' of `second`."""
    if first.shape[1] == 1:
        exponent = (first - second.T) ** 2
        exponent *= -0.5
    else:
        exponent = first @ second.T
        exponent -= 0.5 * (first**2).sum(axis=1)[:, None]
        exponent -= 0.5 * (second**2).sum(axis=1)
    return np.exp(np.clip(exponent, -80.0, 0.0, out=exponent), out=exponent)


@dataclass(frozen=True, eq=False)
class Kernel:
    """The features ``kernel(x[:, inputs] / scale, landmarks) @ mix - x[:, simpler] @ spanned``."""

    inputs: Array
    scale: Array
    landmarks: Array
    mix: Array
    simpler: Array
    spanned: Array

    def of(self, columns: Array) -> Array:
        """Give the features (its own, m) of m rows, from the earlier features (k, m)."""
        # Large weights cancel, and then need more digits than the columns may have.
        kind = columns.dtype if np.abs(self.mix).max() < 100 else float
        landmarks, scale, mix, spanned = (
            each.astype(kind) for each in (self.landmarks, self.scale, self.mix, self.spanned)
        )
        near = gaussian_kernel(landmarks, columns[self.inputs].T / scale)
        return mix.T @ near - spanned.T @ columns[self.simpler]


@dataclass(frozen=True, eq=False)
class Features:
    """The columns `x`: an intercept, the formula's own terms, and then each of the `kernels`.

    `owner` numbers the term of each column after the first. Each term has a `family`, its log
    `odds` of mattering, and the formula's terms that it is a function of (`inputs`). `scale` is the
    spread of the bulk of each of the formula's columns.
    """

    x: Matrix
    owner: Array
    family: Array
    odds: Array
    inputs: tuple[frozenset[int], ...]
    scale: Array
    kernels: tuple[Kernel, ...] = ()

    @property
    def lines(self) -> int:
        """The number of columns that are the formula's own."""
        return len(self.scale)

    def take(self, positions: Array) -> Features:
        return replace(self, x=self.x.take(positions))

    def of(self, lines: Array) -> Array:
        """Give the features of new rows, from the formula's own terms in them."""
        columns = np.vstack([np.ones(len(lines)), lines.T])
        for kernel in self.kernels:
            columns = np.vstack([columns, kernel.of(columns)])
        return columns.T

    def columns_of(self, terms: Sequence[int] | Array) -> Array:
        return 1 + np.flatnonzero(np.isin(self.owner, terms))


def make_features(basis: Array, terms: Terms, rows: Rows, coarse: bool = False) -> Features:
    """Give the formula's terms, and a curve in each that is one continuous column.

    A curve's landmarks are the column's `CURVE_QUANTILES`. Its scale is the range from 8% to 92%
    over 2.8, which for a normal column is its standard deviation. The prior log odds are 0 for a
    main effect, and 1 less for each further covariate; and -1 for a curve, and 0.5 less for each
    rougher tier. A `coarse` curve has only its smoothest tier.
    """
    x = Matrix.product(basis, block_diag(1.0, terms.directions))
    count, few = len(terms.sources), x.rows(rows.sample(5 * sizes.SHAPING_ROWS))
    inputs = tuple(frozenset([term]) for term in range(count))
    odds = np.array([1.0 - len(source) for source in terms.sources])
    features = Features(x, terms.owner, np.full(count, LINE), odds, inputs, np.ones(x.width - 1))
    landmarks = {}
    for term in np.flatnonzero(np.bincount(terms.owner) == 1).tolist():
        column = features.columns_of([term])[0]
        marks = np.unique(np.quantile(few[:, column], CURVE_QUANTILES).round(9))
        if len(marks) > 2 and len(np.unique(few[:, column].round(9))) > 2:
            features.scale[column - 1] = (marks[-2] - marks[1]) / 2.8 if len(marks) > 5 else 1.0
            if len(terms.sources[term]) == 1:
                landmarks[int(term)] = marks[:, None]
    tiers = tuple(
        size
        for size, least in zip(CURVE_TIERS[: 1 if coarse else None], sizes.ROWS_PER_CURVE)
        if len(rows) >= least * len(landmarks)
    )
    shapes = [_Shape(frozenset([t]), marks, tiers, CURVE, -1.0) for t, marks in landmarks.items()]
    return _extended(features, shapes, rows)


def with_surfaces(
    features: Features, wanted: Sequence[frozenset[int]], rows: Rows, coarse: bool
) -> Features:
    """Add a surface in each set of terms."""
    pool = rows.sample(sizes.SHAPING_ROWS)
    drawn = features.x.rows(pool[np.argsort(rows.rank[pool])][:400])
    shapes = []
    for terms in wanted:
        count = np.log2(rows.size) / 2 - (1.4 if len(terms) > 2 else 2.4)
        tiers = SURFACE_TIERS[: 2 if coarse else max(int(count), 2)]
        landmarks = drawn[: 24 + 2 * sum(tiers), features.columns_of(sorted(terms))]
        shapes.append(_Shape(terms, landmarks, tiers, SURFACE, 0.0))
    return _extended(features, shapes, rows)


@dataclass(frozen=True, eq=False)
class _Shape:
    terms: frozenset[int]
    landmarks: Array
    tiers: tuple[int, ...]
    family: int
    odds: float


def _extended(features: Features, shapes: Sequence[_Shape], rows: Rows) -> Features:
    """Add each shape's `_kernel`, with each tier as a term. Each has 0.5 less in log odds."""
    pool = rows.sample(sizes.SHAPING_ROWS)
    few, shares = features.x.rows(pool), rows.weights[pool] / rows.weights[pool].sum()
    owner, family, odds = [*features.owner], [*features.family], [*features.odds]
    inputs, kernels = [*features.inputs], []
    for shape in shapes:
        kernel = _kernel(features, shape, few, shares)
        if kernel.mix.size:
            kernels.append(kernel)
            tier_of = np.repeat(np.arange(len(shape.tiers)), shape.tiers)[: kernel.mix.shape[1]]
            owner += list(len(family) + tier_of)
            for tier in range(tier_of[-1] + 1):
                family.append(shape.family + tier)
                odds.append(shape.odds - 0.5 * tier)
                inputs.append(shape.terms)
    if not kernels:
        return features
    x = features.x.extended(
        len(owner) - len(features.owner), lambda known: np.vstack([k.of(known) for k in kernels])
    )
    described = np.array(owner), np.array(family), np.array(odds), tuple(inputs)
    return Features(x, *described, features.scale, (*features.kernels, *kernels))


def _kernel(features: Features, shape: _Shape, few: Array, shares: Array) -> Kernel:
    """Find the leading principal components of a Gaussian kernel, beyond the simpler terms.

    With K the kernel and Z the landmarks, the Nystrom features are ``K(x, Z) K(Z, Z)**-0.5``
    (Williams and Seeger 2001). They lose their fit on the simpler terms, in the rows `few` with the
    weights `shares`. The components are the leading eigenvectors of what is left, scaled to
    variance 1. For d columns, the bandwidth is ``BANDWIDTH sqrt(max(d / 1.5, 1))``.
    """
    inputs = features.columns_of(sorted(shape.terms))
    within = [term for term, uses in enumerate(features.inputs) if uses <= shape.terms]
    simpler = np.append(0, features.columns_of(within))
    scale = features.scale[inputs - 1] * BANDWIDTH * np.sqrt(max(len(inputs) / 1.5, 1.0))
    landmarks = shape.landmarks / scale
    spreads, vectors = np.linalg.eigh(gaussian_kernel(landmarks, landmarks))
    whitening = vectors[:, spreads > 1e-7] / np.sqrt(spreads[spreads > 1e-7])
    whitened = gaussian_kernel(few[:, inputs] / scale, landmarks) @ whitening
    known = few[:, simpler]
    spanned = np.linalg.pinv(gram(known, shares), 1e-9, True) @ gram(known, shares, whitened)
    variances, vectors = np.linalg.eigh(gram(whitened - known @ spanned, shares))
    leading = np.flatnonzero(variances > 1e-6)[::-1][: sum(shape.tiers)]
    components = vectors[:, leading] / np.sqrt(variances[leading])
    return Kernel(inputs, scale, landmarks, whitening @ components, simpler, spanned @ components)
