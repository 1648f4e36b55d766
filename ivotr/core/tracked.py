"""Per-row values that carry their derivatives in the fitted models.

Each score is written once, as arithmetic on `Tracked` values, and the sandwich reads exact
derivatives from the result.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivotr.core.arrays import Array

OUTCOME = "outcome"  # The key of a value's derivative in the row's own outcome.
CONTRAST = "contrast"  # That of its derivative in the row's own r.


@dataclass(frozen=True, eq=False)
class Tracked:
    """One value per row, and its derivative in each model's linear predictor."""

    value: Array
    partials: dict[Any, Array] = field(default_factory=dict)

    __array_ufunc__ = None  # Makes `array * tracked` come to __rmul__.

    @property
    def by_model(self) -> dict[Any, Array]:
        """The derivatives in models alone, whose keys are not plain text."""
        return {key: part for key, part in self.partials.items() if not isinstance(key, str)}

    def __add__(self, other: Operand) -> Tracked:
        if not isinstance(other, Tracked):
            return Tracked(self.value + other, self.partials)
        return Tracked(self.value + other.value, summed(self.partials, other.partials))

    def __sub__(self, other: Operand) -> Tracked:
        if not isinstance(other, Tracked):
            return Tracked(self.value - other, self.partials)
        return Tracked(self.value - other.value, summed(self.partials, other._scaled(-1.0)))

    def __rsub__(self, other: Array | float) -> Tracked:
        return Tracked(other - self.value, self._scaled(-1.0))

    def __mul__(self, other: Operand) -> Tracked:
        if not isinstance(other, Tracked):
            return Tracked(self.value * other, self._scaled(other))
        partials = summed(self._scaled(other.value), other._scaled(self.value))
        return Tracked(self.value * other.value, partials)

    def __truediv__(self, other: Operand) -> Tracked:
        return self * (other.reciprocal() if isinstance(other, Tracked) else 1.0 / other)

    __radd__ = __add__
    __rmul__ = __mul__

    def reciprocal(self) -> Tracked:
        inverse = 1.0 / self.value
        return Tracked(inverse, self._scaled(-(inverse**2)) if self.partials else {})

    def replaced(self, where: Array, value: Array | float) -> Tracked:
        """Overwrite some rows with constants, which have no derivative."""
        if not where.any():
            return self
        return Tracked(np.where(where, value, self.value), self._scaled(~where))

    def _scaled(self, factor: Array | float) -> dict[Any, Array]:
        return {name: partial * factor for name, partial in self.partials.items()}


Operand = Tracked | Array | float


def blend(share: Array, if_zero: Tracked, if_one: Tracked) -> Tracked:
    """Mix two values row by row: ``share * if_one + (1 - share) * if_zero``."""
    if not share.any():
        return if_zero
    if (share == 1).all():
        return if_one
    return if_one * share + if_zero * (1.0 - share)


def summed(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    shared = {name: first[name] + second[name] for name in first if name in second}
    return {**first, **second, **shared}
