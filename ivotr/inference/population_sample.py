"""The part of an estimate's error that comes from sampling the population that it is for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.groups import totals
from ivotr.errors import IvotrError
from ivotr.inference.influence import Part


@dataclass(frozen=True, eq=False)
class PopulationSample:
    """A `Part` from m rows that are drawn apart from the study.

    Attributes
    ----------
    influence : (m,), weighted so that the weights have mean 1.
    shares : (m,), the weights, which sum to 1.
    unit_of : (m,), the codes of any clusters.
    columns : the covariates by name, which tell one population from another.
    declared : whether the user said that it shares nobody with any other.
    """

    influence: Array
    shares: Array
    unit_of: Array | None
    columns: Mapping[str, Array]
    declared: bool = False
    independent: bool = True

    @property
    def size(self) -> int:
        return len(self.influence)

    @property
    def df(self) -> float:
        return math.inf if self.unit_of is None else float(self.unit_of.max())

    def variance(self) -> float:
        """Give ``sum_g u_g**2 / m**2``, times ``G / (G - 1)`` for G clusters."""
        parts = totals(self.unit_of, self.influence) / self.size
        return float(parts @ parts) * (1 + 1 / self.df)

    def same_rows(self, other: Part) -> bool:
        """Refuse two populations that may share people, unless one is declared independent."""
        if not isinstance(other, PopulationSample):
            return False
        names = self.columns.keys() & other.columns.keys()
        pairs = [(self.columns[name], other.columns[name]) for name in names]
        pairs += [(self.shares, other.shares), (self._units, other._units)]
        same = bool(names) and all(mine is its or np.array_equal(mine, its) for mine, its in pairs)
        if not same and not (self.declared or other.declared):
            raise IvotrError(
                "These estimates are for different samples of a population, so their covariance is "
                "unknown. If those samples share no one, write first - second.independent()."
            )
        return same

    @property
    def _units(self) -> Array:
        return np.empty(0) if self.unit_of is None else self.unit_of

    def times(self, factor: float) -> PopulationSample:
        return replace(self, influence=self.influence * factor)

    def plus(self, other: Part) -> PopulationSample:
        return replace(self, influence=self.influence + other.influence)

    def declared_independent(self) -> PopulationSample:
        return replace(self, declared=True)
