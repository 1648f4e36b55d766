"""A matrix of features. A long one is held in single precision, and is never copied whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram, take_rows
from ivotr.core.computed import Columns, Part, columns_of, filled
from ivotr.core.factored import carried, factors_of
from ivotr.core.walks import over_blocks, row_blocks

Make = Callable[[Array], Array]  # From a block of columns (k, m) to other columns (j, m).


@dataclass(frozen=True, eq=False)
class Matrix:
    """Features only smooth a noisy score, so seven digits are ample. Sums still have sixteen."""

    x: Array

    @classmethod
    def product(cls, x: Array, mix: Array) -> Matrix:
        if len(x) > sizes.MOST_HELD and factors_of(x) is None:
            return cls._of_columns(_single(x, mix.shape[1], lambda columns: mix.T @ columns))
        return cls(carried((mix.T @ x.T).T, x, mix))

    @classmethod
    def _of_columns(cls, columns: list[Array]) -> Matrix:
        return cls(cast(Array, Columns(columns)))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def width(self) -> int:
        return self.x.shape[1]

    def times(self, coef: Array) -> Array:
        return self.x @ coef

    def sums(self, values: Array) -> Array:
        """Compute ``values' x``."""
        return values @ self.x

    def gram(self, weights: Array) -> Array:
        if not isinstance(self.x, Columns):
            return gram(self.x, weights)
        return over_blocks(len(self), lambda part: gram(self.x[part], weights[part]))

    def rows(self, positions: Array) -> Array:
        """Copy some rows."""
        return take_rows(self.x, positions)

    def in_blocks(self, positions: Array) -> Iterator[tuple[Array, Part]]:
        """Yield some rows a block at a time, each with its place among the `positions`."""
        return ((self.rows(positions[part]), part) for part in row_blocks(len(positions)))

    def only(self, chosen: Array) -> Matrix:
        if not len(chosen):
            return Matrix(np.empty((len(self), 0)))
        if not isinstance(self.x, Columns):
            return Matrix(self.x[:, chosen])
        return self._of_columns([self.x.inputs[k] for k in chosen])

    def columns(self, chosen: Array, among: Array | None = None) -> Array:
        """Copy the `chosen` columns, in all rows or `among` some."""
        x = self.only(chosen).x
        return np.asarray(x) if among is None else take_rows(x, among)

    def take(self, positions: Array) -> Matrix:
        return Matrix(self.rows(positions))

    def extended(self, width: int, make: Make) -> Matrix:
        """Add `width` columns, which `make` gives from the present ones."""
        if isinstance(self.x, Columns):
            added = _single(self.x, width, lambda columns: make(columns.astype(np.float32)))
            return self._of_columns([*columns_of(self.x), *added])
        shape, x = (len(self), self.width + width), np.asarray(self.x)
        wider = filled(shape, lambda part: np.vstack([x[part].T, make(x[part].T)]).T)
        return Matrix(carried(wider, self.x, np.eye(self.width)))


def _single(x: Array, width: int, make: Make) -> list[Array]:
    return list(filled((len(x), width), lambda part: make(x[part].T).T, np.float32).T)
