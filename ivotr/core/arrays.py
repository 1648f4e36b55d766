"""Types, and products of tall matrices done in blocks that stay in the processor's cache."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ivotr.core import sizes
from ivotr.core.computed import rows_of
from ivotr.core.factored import factored, factors_of
from ivotr.core.walks import Extremes, Sums, over_blocks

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
        by, block = np.sqrt(weights[rows]) if symmetric else weights[rows], x[rows]
        # One array serves every block. Dask's workers pay the system for each new one.
        scaled = np.multiply(block.T, by, out=None if scaled is None else scaled[:, : len(by)])
        # Symmetry halves the work.
        total += scaled @ (scaled.T if symmetric else block if other is x else other[rows])
    return total


def grams(x: Array, weights: Sequence[Array]) -> Array:
    """Compute `gram` for each of m `weights`: (m, k, k).

    If they are several, the products of x's pairs of columns are made once, and one matrix product
    sums them under all the weights.
    """
    width = x.shape[1]
    if len(weights) < 3 or width > sizes.MOST_PAIRED:
        return np.array([gram(x, each) for each in weights])
    count, total = width * (width + 1) // 2, np.zeros(1)
    room = np.empty((count, min(len(x), sizes.BLOCK)))
    for start in range(0, len(x), sizes.BLOCK):
        rows, end = slice(start, start + sizes.BLOCK), 0
        columns = x[rows].T
        pairs = room[:, : columns.shape[1]]
        for k in range(width):
            np.multiply(columns[k:], columns[k], out=pairs[end : (end := end + width - k)])
        total = total + np.array([each[rows] for each in weights]) @ pairs.T
    return np.asarray(total[:, _place_of_pair(width)])


@cache
def _place_of_pair(width: int) -> Array:
    place, upper = np.zeros((width, width), dtype=int), np.triu_indices(width)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    return place


def take_rows(x: Array, positions: Array) -> Array:
    """Copy some rows into a column-major matrix, the layout that `gram` is fastest on."""
    taken, factors = rows_of(x, positions, {}), factors_of(x)
    return taken if factors is None else factored(taken, factors[0][positions], factors[1])


def moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Give each column's weighted mean and standard deviation, exactly 0 for a constant."""
    total = weights.sum()
    centre = weights @ x / total

    def squares(part: slice) -> Sums:
        block = x[part]
        return Sums(total=weights[part] @ (block - centre) ** 2, span=Extremes.of(block, 0))

    sums = over_blocks(len(x), squares)
    return centre, spread_of(sums["total"] / total, centre, sums["span"])


def spread_of(variance: Array, centre: Array, span: Extremes) -> Array:
    """Give the root of each column's `variance`, or 0 if that is only rounding error."""
    spread = np.sqrt(variance)
    spread[(spread <= 1e-13 * np.abs(centre)) | (span.low == span.high)] = 0.0
    return spread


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
    if counts is None:
        return np.sort(values)[places.astype(int)]
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(counts[order]), places, "right")]]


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
