"""What an estimate's error is made of, in a form that can be added and scaled."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.sample import Rows
from ivotr.inference.crossfit import Spread, added_variance
from ivotr.inference.sandwich import covariance


@dataclass(frozen=True)
class Origin:
    """Checksums that tell samples apart: one of the `design`, and some of other columns."""

    design: int
    marks: frozenset[int]

    def same_rows(self, other: Origin) -> bool:
        return self.design == other.design and not self.marks.isdisjoint(other.marks)


@dataclass(frozen=True, eq=False)
class Noise:
    """One sample's part in an estimate's error.

    `spread` comes from the folds' rules. `reach` is how far an event in each row would move the
    estimate. An `independent` sample may be combined with others.
    """

    influence: Array
    rows: Rows
    origin: Origin
    spread: Spread = field(default_factory=dict)
    reach: Array | float = 0.0
    independent: bool = False

    def variance(self) -> float:
        variance = float(covariance(self.influence, self.rows)) + added_variance(self.spread)
        reach = np.abs(self.reach)
        if np.max(reach) == 0:
            return variance
        event = float(np.median(reach[reach > 1e-9 * reach.max()]))
        # If not even one event was seen, there could have been three.
        return (1.5 * event) ** 2 if math.sqrt(variance) < event / 2 else variance

    def times(self, factor: float) -> Noise:
        if factor == 1:
            return self
        spread = {key: part * factor for key, part in self.spread.items()}
        return replace(
            self, influence=self.influence * factor, spread=spread, reach=self.reach * factor
        )

    def plus(self, other: Noise) -> Noise:
        """Rules learned on the same folds are added fold by fold; otherwise their variances add."""
        shared = {
            key: part + other.spread[key]
            for key, part in self.spread.items()
            if key in other.spread
        }
        spread, reach = self.spread | other.spread | shared, self.reach + other.reach
        return replace(self, influence=self.influence + other.influence, spread=spread, reach=reach)
