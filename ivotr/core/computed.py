"""A tall matrix that is never stored: each block of its rows is computed when it is read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from ivotr.core import sizes
from ivotr.core.walks import over_blocks
from ivotr.errors import DataError

Array = NDArray[Any]
Part = slice | Array  # Some rows: a run of them, or their positions.


class Computed(NDArrayOperatorsMixin):
    """Stands in for the column-major array ``make(*inputs)``, whose rows `make` gives one by one.

    ``x[rows]``, ``x @ b`` and ``v @ x`` take no memory. Any other use makes the whole array, once.
    """

    ndim = 2

    def __init__(self, make: Callable[..., Array], inputs: Sequence[Array], width: int) -> None:
        self.make, self.inputs, self.shape = make, inputs, (len(inputs[0]), width)
        self.whole: Array | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def block(self, part: Part, known: dict[Any, Array]) -> Array:
        """Give some rows. `known` has those of the matrices that were read before, by their id."""
        if self.whole is not None:
            return rows_of(self.whole, part, known)
        if id(self) not in known:
            known[id(self)] = self.make(*(rows_of(each, part, known) for each in self.inputs))
        return known[id(self)]

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if isinstance(columns, slice) and isinstance(rows, slice) and rows == slice(None):
            for each in (self, first_columns(self)):
                if each is not None and range(self.shape[1])[columns] == range(each.shape[1]):
                    return each
        elif isinstance(columns, slice | int) and _are_some_rows(rows):
            return self.block(rows, {})[:, columns]
        return np.asarray(self)[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.whole is None:
            self.whole = filled(self.shape, lambda part: self.block(part, {}))
            if isinstance(first := first_columns(self), Computed):  # One copy serves both.
                first.whole = self.whole[:, : first.shape[1]]
        return np.array(self.whole, dtype) if copy else np.asarray(self.whole, dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and self.whole is None and not options:
            left, right = inputs
            if left is self:
                return filled((len(self), *right.shape[1:]), lambda part: self[part] @ right)
            return over_blocks(len(self), lambda part: left[..., part] @ self[part])
        arrays = (np.asarray(each) if isinstance(each, Computed) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)


class Columns(Computed):
    """Some vectors side by side. A product reads only those that it needs."""

    def __init__(self, columns: Sequence[Array]) -> None:
        super().__init__(_joined, columns, len(columns))

    def __matmul__(self, coef: Any) -> Any:
        if self.whole is None and 0 < len(used := np.unique(np.nonzero(coef)[0])) < len(coef):
            return self._some(used) @ coef[used]
        return super().__matmul__(coef)

    def _some(self, chosen: Array) -> Columns:
        return Columns([self.inputs[k] for k in chosen])


class _Borrowed(Columns):
    """Columns that may be views of arrays which the user can still write to.

    So `checksums` has each column's, for each run of rows, from when that was first read.
    """

    def __init__(self, columns: Sequence[Array]) -> None:
        super().__init__(columns)
        self.checksums: dict[tuple[int, int], Array] = {}

    def _some(self, chosen: Array) -> Columns:
        some = _Borrowed([self.inputs[k] for k in chosen])
        some.checksums = {rows: each[chosen] for rows, each in list(self.checksums.items())}
        return some

    def block(self, part: Part, known: dict[Any, Array]) -> Array:
        fresh, block = self.whole is None and id(self) not in known, super().block(part, known)
        if fresh and isinstance(part, slice) and part.step is None:
            with np.errstate(over="ignore", invalid="ignore"):
                checksum = block.sum(axis=0).view(np.uint64)  # As bits, NaN equals itself.
            if (self.checksums.setdefault((part.start, part.stop), checksum) != checksum).any():
                raise DataError(
                    "An array behind the data's covariates was overwritten after the analysis "
                    "began. Tall data are not copied, so analyse them again, or pass data.copy()."
                )
        return block


def _are_some_rows(key: Any) -> bool:
    if isinstance(key, np.ndarray):
        return key.ndim == 1 and key.dtype != bool
    return isinstance(key, slice) and key != slice(None)


def rows_of(x: Array, part: Part, known: dict[Any, Array]) -> Array:
    """Give some rows of a vector or a matrix, stored or computed. A matrix's are column-major."""
    if isinstance(x, Computed):
        return x.block(part, known)
    if isinstance(part, slice) or x.ndim == 1:
        return x[part]
    return np.take(np.asarray(x).T, part, axis=1).T


def filled(shape: tuple[int, ...], block: Callable[[slice], Array], dtype: Any = float) -> Array:
    """Make a column-major array from each `block` of its rows."""
    whole = np.empty(shape, dtype, order="F")
    over_blocks(shape[0], lambda part: whole.__setitem__(part, block(part)))
    return whole


def row_by_row(make: Callable[..., Array], inputs: Sequence[Array], width: int) -> Array:
    """Give the matrix ``make(*inputs)``: as a `Computed`, if it is too long to hold."""
    matrix = cast(Array, Computed(make, inputs, width))
    return matrix if _too_long(matrix) else np.asarray(matrix)


def side_by_side(parts: Sequence[Array], rows: int) -> Array:
    """Join some vectors, or some matrices. If the result is too long to hold, none is copied."""
    if not parts:
        return np.empty((rows, 0), order="F")
    if parts[0].ndim == 1:
        matrix = cast(Array, _Borrowed(parts))
        return matrix if _too_long(matrix) else _joined(*parts)
    return row_by_row(_joined, parts, sum(each.shape[1] for each in parts))


def _too_long(x: Array) -> bool:
    """A wide matrix is always held, as it would be slow to compute again."""
    return x.shape[0] > sizes.MOST_HELD and x.shape[1] < sizes.WIDE


def _joined(*parts: Array) -> Array:
    columns = [each[None] if each.ndim == 1 else np.asarray(each).T for each in parts]
    return np.concatenate(columns, out=np.empty((sum(map(len, columns)), len(parts[0])))).T


def first_columns(x: Any) -> Array | None:
    """Give the matrix that `x` was made from by adding columns, if it was."""
    widened = isinstance(x, Computed) and x.make is _joined and x.inputs[0].ndim == 2
    return x.inputs[0] if widened else None


def begins_with(wider: Array, x: Array) -> bool:
    """Say whether `x` is held as the first columns of `wider`, or is that matrix itself."""
    if isinstance(wider, Computed) or isinstance(x, Computed):
        return wider is x or first_columns(wider) is x
    return wider is x or (wider.ctypes.data, wider.strides) == (x.ctypes.data, x.strides)


def columns_of(x: Array) -> Sequence[Array]:
    """Give a matrix's columns, with no copy if it was made of them."""
    return x.inputs if isinstance(x, Columns) and x.whole is None else list(x.T)
