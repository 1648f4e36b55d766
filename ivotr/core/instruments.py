"""Several, many-levelled or continuous instruments, reduced to one index of their first stage."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array, blocks, gram, moments
from ivotr.core.strata import are_small, stratum_means

LEAST_VARIANCE = 0.25  # Of the average stratum's, before it is divided by.


@dataclass(frozen=True, eq=False)
class Instruments:
    """`basis` is orthonormal, and free of the covariates; so is `treatment`, apart from its scale.

    `own` is what each row's `units`, or the row itself, adds to its fitted treatment. `plain` is
    the index before any adjustment. Of these rows, only `positions` are in use.
    """

    basis: Array
    treatment: Array
    weights: Array
    strata: Array | None
    units: Array | None
    own: Array
    plain: Array
    f_statistic: float
    positions: Array | None = None

    @property
    def count(self) -> int:
        return int(self.basis.shape[1])

    @property
    def coef(self) -> Array:
        """The first stage on the basis, from the rows in use."""
        weighted = self.weights * self.treatment
        if self.positions is not None:
            weighted = weighted * np.bincount(self.positions, minlength=len(weighted))
        return weighted @ self.basis / len(weighted)

    def take(self, positions: Array) -> Instruments:
        return replace(
            self, positions=positions if self.positions is None else self.positions[positions]
        )

    def index(self) -> tuple[Array, Array | float]:
        """Give the index, with variance 1, and the factor that scaled it.

        Each stratum's is divided by its variance there, so that strata count by their size.
        """
        rows = slice(None) if self.positions is None else self.positions
        index, weights = (self.basis @ self.coef - self.own)[rows], self.weights[rows]
        factor: Array | float = 1 / max(
            float(np.sqrt(np.average(index**2, weights=weights))), 1e-300
        )
        if self.strata is not None:
            strata = np.unique(self.strata[rows], return_inverse=True)[1]
            index = index - stratum_means(strata, index, weights)
            variance = stratum_means(strata, (index * factor) ** 2, weights)
            factor = factor / np.maximum(variance, LEAST_VARIANCE)
        return index * factor, factor

    def contrasts(self) -> Array:
        """Give the combinations of the instruments that do not move treatment."""
        return self.basis @ np.linalg.svd(self.coef[None])[2][1:].T

    def paired_covariance(self, scores: list[Array]) -> Array:
        """Give what the index's own noise adds to the covariance of the means of some scores.

        Row i's outcome multiplies row j's treatment, and row j's outcome row i's. That matters when
        the instruments are many and weak. Each score must be a multiple of the index.
        """
        size = len(self.weights)
        if self.count == 1:
            return np.zeros((len(scores),) * 2)
        index, factor = self.index()
        per_index = np.divide(self.weights * factor, index, out=np.zeros(size), where=index != 0)
        left = self.weights * (self.treatment - self.basis @ self.coef)
        products, same = np.zeros((len(scores), self.count, self.count)), 0.0
        for first, *rest in _unit_sums(
            self.basis, [left, *(s * per_index for s in scores)], self.units
        ):
            products += np.array([first.T @ each for each in rest])
            inner = np.array([np.einsum("ij,ij->i", first, each) for each in rest])
            same = same + inner @ inner.T
        return (np.einsum("aij,bji->ab", products, products) - same) / float(size) ** 4


def make_instruments(
    values: Array,
    t: Array,
    unexplained: Callable[[Array], Array],
    weights: Array,
    clusters: Array | None,
    strata: Array | None,
) -> Instruments | None:
    """`unexplained` takes the covariates and strata out of a column. None means nothing is left."""
    size, basis = len(t), np.empty(values.shape, order="F")
    centre, spread = moments(values, weights)
    spread = np.where(spread > 0, spread, np.inf)
    for part in (slice(start, start + 8) for start in range(0, values.shape[1], 8)):
        basis[:, part] = unexplained(((values[:, part] - centre[part]) / spread[part]).T).T
    sizes, vectors = np.linalg.eigh(gram(basis, weights) / size)
    if not (live := sizes > 1e-10).any():
        return None
    rotation, count = vectors[:, live] / np.sqrt(sizes[live]), int(live.sum())
    for rows in blocks(size, len(sizes)):
        basis[rows, :count] = (rotation.T @ basis[rows].T).T
    basis, treatment = basis[:, :count], unexplained(t)
    coef = (weights * treatment) @ basis / size
    plain = values @ (rotation @ coef / spread)
    # Olea and Pflueger's effective F: the robust F for one instrument, and steady for many.
    left = weights * (treatment - basis @ coef)
    units = _left_out(count, clusters, None)
    noise = sum(float((each**2).sum()) for (each,) in _unit_sums(basis, [left], units))
    noise /= 1.0 if units is None else 1 - count / (int(units.max()) + 1)
    spare = max(size - count - 1 - (0 if strata is None else int(strata.max())), 1)
    f = float(coef @ coef * size * spare / noise) if noise > 1e-20 * size else np.inf
    units = _left_out(count, clusters, strata)
    own = np.zeros(size) if count == 1 else _own_part(basis, weights * treatment / size, units)
    return Instruments(basis, treatment, weights, strata, units, own, plain, f)


def _left_out(count: int, clusters: Array | None, strata: Array | None) -> Array | None:
    """Choose what is left out of a row's own index with it: its cluster, or its small stratum.

    Clusters that are the instrument's own levels, as judges often are, would leave nothing.
    """
    for groups in (clusters, strata if strata is not None and are_small(strata) else None):
        if groups is not None and groups.max() >= 2 * count:
            return groups
    return None


def _own_part(basis: Array, values: Array, units: Array | None) -> Array:
    if units is None:
        return np.einsum("ij,ij->i", basis, basis) * values
    return np.asarray(
        sum(column * np.bincount(units, column * values)[units] for column in basis.T)
    )


def _unit_sums(basis: Array, factors: list[Array], units: Array | None) -> Iterator[list[Array]]:
    """Yield the basis times each factor, summed within units, in blocks."""
    if units is not None:
        yield [np.column_stack([np.bincount(units, c * each) for c in basis.T]) for each in factors]
        return
    for rows in blocks(*basis.shape):
        yield [basis[rows] * each[rows, None] for each in factors]
