"""Types, and products of tall matrices done in blocks that stay in the processor's cache."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ivotr.core.factored import factored, factors_of

Array = NDArray[Any]


def blocks(rows: int, columns: int) -> Iterator[slice]:
    """Cut a matrix's rows into slices whose cross product BLAS does with its small, fast kernel."""
    size = min(max(2048, 900_000 // max(columns, 1) ** 2), 16_384)
    return (slice(start, start + size) for start in range(0, rows, size))


def block_of(x: Array, part: slice) -> Array:
    """Give some rows of a matrix without a copy, and with its factors if it has any."""
    if (factors := factors_of(x)) is None:
        return x[part]
    whole = len(range(len(x))[part]) == len(x)
    return x if whole else factored(x[part], factors[0][part], factors[1])


def gram(x: Array, weights: Array, other: Array | None = None) -> Array:
    """Compute ``x' diag(weights) other``, with ``other = x`` by default."""
    left, right = factors_of(x), factors_of(x if other is None else other)
    if left is not None and right is not None:
        weighted = left[0].copy()
        weighted.data *= np.repeat(weights, np.diff(weighted.indptr))
        return left[1].T @ (weighted.T @ right[0]).toarray() @ right[1]
    symmetric = other is None and x.shape[1] > 30 and bool((weights >= 0).all())
    other = x if other is None else other
    if x.shape[1] > other.shape[1]:
        return gram(other, weights, x).T
    total, scaled = np.zeros((x.shape[1], other.shape[1])), None
    for rows in blocks(*other.shape):
        by = np.sqrt(weights[rows]) if symmetric else weights[rows]
        # One array serves every block. Dask's workers pay the system for each new one.
        scaled = np.multiply(x[rows].T, by, out=None if scaled is None else scaled[:, : len(by)])
        total += scaled @ (scaled.T if symmetric else other[rows])  # Symmetry halves the work.
    return total


def take_rows(x: Array, positions: Array) -> Array:
    """Copy some rows into a column-major matrix, the layout that `gram` is fastest on."""
    taken, factors = np.take(np.asarray(x).T, positions, axis=1).T, factors_of(x)
    return taken if factors is None else factored(taken, factors[0][positions], factors[1])


def moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Give each column's weighted mean and standard deviation, exactly 0 for a constant."""
    share = weights / weights.sum()
    centre = share @ x
    variance = np.zeros(x.shape[1])
    for rows in blocks(*x.shape):
        variance += share[rows] @ (x[rows] - centre) ** 2
    spread = np.sqrt(variance)
    spread[(spread <= 1e-13 * np.abs(centre)) | (x.min(axis=0) == x.max(axis=0))] = 0.0
    return centre, spread


def standardise(x: Array, centre: Array, spread: Array) -> Array:
    """Build ``[1, (x - centre) / spread]``, with zeros for constant columns."""
    result = np.empty((len(x), x.shape[1] + 1), order="F")
    result[:, 0] = 1.0
    np.subtract(x, centre, out=result[:, 1:])
    result[:, 1:] /= np.where(spread > 0, spread, np.inf)
    return result


def expit(x: Array) -> Array:
    """The logistic function. SciPy's is slower, and costs import time."""
    result = np.negative(x)
    with np.errstate(over="ignore"):
        np.exp(result, out=result)
    result += 1.0
    return np.reciprocal(result, out=result)


def at_places(values: Array, counts: Array | None, places: Array) -> Array:
    """Give the values at some places of their sorted list, in which each is `counts` times."""
    order = np.argsort(values)
    if counts is not None:
        places = np.searchsorted(np.cumsum(counts[order]), places, "right")
    return values[order[places.astype(int)]]


def top_share(values: Array, weights: Array, share: float) -> tuple[float, float]:
    """Find where the highest `share` of the weight ends.

    Returns the value at the edge, and the fraction of the weight tied at that value that fits.
    """
    order = np.argsort(-values)
    filled = np.cumsum(weights[order])
    room = share * filled[-1]
    edge = values[order[min(int(np.searchsorted(filled, room, "right")), len(order) - 1)]]
    fraction = (room - weights[values > edge].sum()) / weights[values == edge].sum()
    return float(edge), float(np.clip(fraction, 0.0, 1.0))
