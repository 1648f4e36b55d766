"""Influences on tall data, whose value in each row is worked out only when it is asked for.

An error needs only sums of their products, so those are what is kept.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.calculations import Walks, alone
from ivotr.core.tracked import Sweep
from ivotr.inference.sandwich import Sandwich

CANCELLED = 1e-6  # Of its terms' size. A variance that is less has lost too many digits.


@dataclass(eq=False)
class Batch:
    """The influences u of a `sandwich`, with ``sum u u'`` as `products`. None passes `largest`."""

    sandwich: Sandwich
    products: Array
    largest: Array
    _made: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, sandwich: Sandwich) -> Walks[Batch]:
        def sums(sweep: Sweep) -> list[Array]:
            return [u @ u.T for _, u in sandwich.pieces(sweep)]

        products = np.array((yield sums))
        # No row's square is more than its block's total.
        largest = np.sqrt(np.diagonal(products, axis1=1, axis2=2).max(axis=0))
        return cls(sandwich, products.sum(axis=0), largest)

    def members(self) -> list[Deferred]:
        return [Deferred(self, each) for each in np.eye(len(self.products))]

    def values(self, chosen: list[int]) -> list[Array]:
        """Give some of the influences (n,), and keep them."""
        if new := [k for k in chosen if k not in self._made]:
            rows, sandwich = len(self.sandwich.design.rows), self.sandwich.only(new)
            self._made |= zip(new, alone(rows, sandwich.influence({})))
        return [self._made[k] for k in chosen]


@dataclass(frozen=True, eq=False)
class Deferred:
    """The influence ``factors' u``, for those u of a `batch`."""

    batch: Batch
    factors: Array

    def __mul__(self, factor: float) -> Deferred:
        return Deferred(self.batch, self.factors * factor)

    def values(self) -> Array:
        chosen, total = np.flatnonzero(self.factors), np.zeros(len(self.batch.sandwich.design.rows))
        for factor, each in zip(self.factors[chosen], self.batch.values(chosen.tolist())):
            total += factor * each
        return total

    def sum_of_squares(self) -> float:
        products, factors = self.batch.products, self.factors
        total = float(factors @ products @ factors)
        if total >= CANCELLED * (np.abs(factors) @ np.sqrt(np.diag(products))) ** 2:
            return total
        return float(np.linalg.norm(self.values()) ** 2)

    @property
    def bound(self) -> float:
        """No row's influence is larger."""
        return float(np.abs(self.factors) @ self.batch.largest)


def made(influence: Array | Deferred) -> Array:
    return influence.values() if isinstance(influence, Deferred) else influence


def added(first: Array | Deferred, second: Array | Deferred) -> Array | Deferred:
    if isinstance(first, Deferred) and isinstance(second, Deferred) and first.batch is second.batch:
        return Deferred(first.batch, first.factors + second.factors)
    return np.asarray(made(first) + made(second))
