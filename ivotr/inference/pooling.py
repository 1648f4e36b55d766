"""Join the analyses of imputed copies by Rubin's (1987) rules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.errors import IvotrError
from ivotr.inference.estimate import Estimate
from ivotr.inference.noise import Noise, Part


@dataclass(frozen=True, eq=False)
class Imputed:
    """One sample's part in a pooled error: each copy's own, and the copies' `departures`."""

    copies: tuple[Noise, ...]
    departures: Array
    independent: bool = False

    @property
    def influence(self) -> Array:
        return np.mean([copy.influence for copy in self.copies], axis=0)

    @property
    def size(self) -> int:
        return self.copies[0].size

    @property
    def between(self) -> float:
        return float((1 + 1 / len(self.copies)) * np.var(self.departures, ddof=1))

    def variance(self) -> float:
        return float(np.mean([copy.variance() for copy in self.copies])) + self.between

    @property
    def df(self) -> float:
        """Barnard and Rubin's (1999) degrees of freedom."""
        missing = self.between / self.variance() if self.between else 0.0
        complete = min(self.size - 1, *(copy.df for copy in self.copies))
        observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
        return 1 / (missing**2 / (len(self.copies) - 1) + (1 / observed if observed else math.inf))

    def same_rows(self, other: Part) -> bool:
        if not isinstance(other, Imputed) or len(other.copies) != len(self.copies):
            return False
        return all(mine.same_rows(theirs) for mine, theirs in zip(self.copies, other.copies))

    def times(self, factor: float) -> Imputed:
        copies = tuple(copy.times(factor) for copy in self.copies)
        return replace(self, copies=copies, departures=self.departures * factor)

    def plus(self, other: Part) -> Imputed:
        assert isinstance(other, Imputed)
        copies = tuple(mine.plus(theirs) for mine, theirs in zip(self.copies, other.copies))
        return replace(self, copies=copies, departures=self.departures + other.departures)

    def declared_independent(self) -> Imputed:
        return replace(self, independent=True)


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    copies = tuple(part for each in estimates for part in each._noise if isinstance(part, Noise))
    if len(copies) != len(estimates):
        raise IvotrError(
            "pool() needs each estimate to come from one imputed copy. Pool the parts first, and "
            "then combine them."
        )
    if len(sizes := sorted({copy.size for copy in copies})) > 1:
        raise IvotrError(
            f"pool() is for imputed copies of the same rows, but these have from {sizes[0]:,} to "
            f"{sizes[-1]:,}. Impute every value that the analysis needs."
        )
    values = np.array([each.estimate for each in estimates])
    noise = Imputed(copies, values - values.mean())
    first = estimates[0]
    return Estimate(float(values.mean()), (noise,), first._positive, first._family, first._made)
