"""A matrix of features that is never copied whole, however tall it is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ivotr.core import sizes
from ivotr.core.arrays import Array, blocks, gram, take_rows
from ivotr.core.factored import carried, factors_of


@dataclass(frozen=True, eq=False)
class Matrix:
    """Some `parts` that stand side by side, of which the first is times `mix`.

    Small data are one plain part.
    """

    parts: tuple[Array, ...]
    mix: Array | None = None

    @classmethod
    def product(cls, x: Array, mix: Array) -> Matrix:
        if len(x) > sizes.TALL and factors_of(x) is None:
            return cls((x,), mix)
        return cls((carried((mix.T @ x.T).T, x, mix),))

    def __len__(self) -> int:
        return len(self.parts[0])

    @property
    def width(self) -> int:
        return self.parts[0].shape[1] if self.mix is None else self._whole_mix.shape[1]

    def times(self, coef: Array) -> Array:
        if self.mix is None:
            return self.parts[0] @ coef
        ends = np.cumsum([part.shape[1] for part in self.parts])[:-1]
        pieces, values = np.split(self._whole_mix @ coef, ends), np.empty(len(self.parts[0]))
        for rows in self._blocks():
            values[rows] = sum(part[rows] @ piece for part, piece in zip(self.parts, pieces))
        return values

    def sums(self, values: Array) -> Array:
        """Compute ``values' x``."""
        if self.mix is None:
            return values @ self.parts[0]
        return np.concatenate([values @ part for part in self.parts]) @ self._whole_mix

    def gram(self, weights: Array) -> Array:
        if self.mix is None:
            return gram(self.parts[0], weights)
        mix = self._whole_mix
        total = sum(gram(self._joined(rows), weights[rows]) for rows in self._blocks())
        return mix.T @ total @ mix

    def rows(self, positions: Array) -> Array:
        """Copy some rows."""
        if self.mix is None:
            return take_rows(self.parts[0], positions)
        first, *others = (take_rows(part, positions).T for part in self.parts)
        return np.vstack([self.mix.T @ first, *others]).T

    def columns(self, chosen: Array) -> Array:
        if self.mix is None:
            return self.parts[0][:, chosen]
        whole = np.empty((len(self.parts[0]), len(chosen)), order="F")
        for rows in self._blocks():
            whole[rows] = self._chosen(rows, chosen).T
        return whole

    def pieces(self, chosen: Array, *values: Array) -> Iterator[tuple[Array, ...]]:
        """Yield blocks of the `chosen` columns, transposed, each with its part of the `values`."""
        for rows in self._blocks():
            yield self._chosen(rows, chosen), *(each[rows] for each in values)

    def take(self, positions: Array) -> Matrix:
        return Matrix((self.rows(positions),))

    def extended(self, width: int, make: Callable[[Array], Array]) -> Matrix:
        """Add `width` columns. `make` turns a block of the present ones into them, transposed."""
        first, everything = self.parts[0], np.arange(self.width)
        kept = len(everything) if self.mix is None else 0
        wider = np.empty((len(first), kept + width), order="F")
        wider[:, :kept] = first[:, :kept]
        for rows in self._blocks():
            wider[rows, kept:] = make(self._chosen(rows, everything)).T
        if self.mix is None:
            return Matrix((carried(wider, first, np.eye(kept)),))
        return replace(self, parts=(*self.parts, wider))

    @property
    def _whole_mix(self) -> Array:
        return block_diag(self.mix, np.eye(sum(part.shape[1] for part in self.parts[1:])))

    def _blocks(self) -> Iterator[slice]:
        return blocks(len(self.parts[0]), sum(part.shape[1] for part in self.parts))

    def _joined(self, rows: slice) -> Array:
        return np.vstack([part[rows].T for part in self.parts]).T

    def _chosen(self, rows: slice, chosen: Array) -> Array:
        if self.mix is None:
            return self.parts[0][rows].T[chosen]
        lines = self.mix.T @ self.parts[0][rows].T
        if chosen.max(initial=0) < len(lines):
            return lines[chosen]
        return np.vstack([lines, *(part[rows].T for part in self.parts[1:])])[chosen]
