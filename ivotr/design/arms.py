"""What strata and clusters do to a study with several arms.

A large stratum has a fixed effect in the outcome's baseline. In a small one, that would take up
part of what the model of the effects misses. So it has none, and its level is taken out of the
errors instead. Arrays have a row for each of the n rows analysed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram
from ivotr.design.assignment import Assignment
from ivotr.design.design import Design
from ivotr.design.groups import (
    Centring,
    Within,
    crossed,
    means,
    quotient,
    ramp,
    sums,
    totals,
    units_in,
)
from ivotr.design.leverage import LEAST_KEPT, Leverage, crowding_of_rows, leverage_of
from ivotr.design.rows import Rows


@dataclass(frozen=True, eq=False)
class ArmStrata:
    """The strata of an `assignment`. Every method also serves a study that has none."""

    assignment: Assignment

    @property
    def weights(self) -> Array:
        return self.assignment.weights[: self.assignment.kept]

    @cached_property
    def _large(self) -> Array:
        """Mark everyone who was assigned in a stratum of 16 units or more, or in none."""
        own = self.assignment
        if own.strata is None:
            return np.ones(len(own), dtype=bool)
        return np.asarray(own.shrinkage_weight[own.strata] == 1)

    @property
    def small(self) -> int:
        """The number of strata that have no fixed effect."""
        return self.count(~self._large[: self.assignment.kept])

    @cached_property
    def centring(self) -> Centring:
        """Takes out the fixed effects: one for each large stratum, and one for all the rest."""
        own = self.assignment
        groups = (
            None if own.strata is None else pd.factorize(np.where(self._large, own.strata, -1))[0]
        )
        return Centring(own.of_kept(groups), self.weights)

    def within(self, basis: Array) -> Within:
        """Give the function that takes out every stratum's mean, and then `basis` (n, k)."""
        return Within.of(basis, self.weights, self.assignment.of_kept(self.assignment.strata))

    def with_small_means(self, basis: Array, of_all: Array | None) -> Array:
        """Add each small stratum's mean of the terms to a `basis` (n, k), as in Mundlak (1978).

        Its slopes are then those within strata. With drop-outs, the means are of the terms `of_all`
        who were assigned.
        """
        own, terms = self.assignment, (basis if of_all is None else of_all)[:, 1:]
        if own.strata is None or not self.small:
            return basis
        averages = means(own.strata, terms.T, np.ones(len(own))) * ~self._large
        return np.column_stack([basis, averages.T[: own.kept]])

    def indicators(self) -> dict[str, Array]:
        """Name the strata with units enough for effects of their own, and mark their rows."""
        own = self.assignment
        if own.strata is None:
            return {}
        units = units_in(own.strata, own.units)
        chosen = np.flatnonzero(
            units >= max(sizes.OWN_EFFECTS, units.sum() / sizes.MOST_OWN_EFFECTS)
        )
        return {
            f"stratum[{own.labels[k]}]": 1.0 * (own.strata[: own.kept] == k)
            for k in chosen.tolist()
        }

    def means_of(self, columns: Array, names: Sequence[str]) -> dict[str, Array]:
        """Give each row its stratum's mean of some `columns` (n, k), as in Mundlak (1978).

        They are for the sizeable strata that have no `indicators`. Without them, a difference
        between strata would pass into the slopes, and so leave a bias inside each stratum.
        """
        rows = self.sizeable & (sum(self.indicators().values()) == 0)
        if not rows.any():
            return {}
        averages = self.averaged(columns)
        averages -= np.average(averages, axis=0, weights=self.weights * rows)
        return {f"stratum's mean of {k}": v * rows for k, v in zip(names, averages.T)}

    def centred(self, z: Array, in_every_stratum: bool) -> tuple[Array, Array]:
        """Give instruments `z` (all assigned, m) less their stratum's mean, and their covariance
        there: (n, m) and (n, m, m).

        In a small stratum each unit counts once, as it did when they were assigned, so both are
        exact. In a large one they are weighted. Unless each value is `in_every_stratum`, the
        covariance moves from the strata's average to a stratum's own as that grows.
        """
        own, kept = self.assignment, slice(self.assignment.kept)
        strata, mass = np.zeros(len(own), dtype=int), own.weights
        if own.strata is not None:
            once = 1 / sums(own.units, np.ones(len(own)))
            strata, mass = own.strata, np.where(self._large, own.sampled, once)
        z, width = z - means(strata, z.T, mass).T, z.shape[1]
        products = np.einsum("ij,ik->jki", z, z).reshape(width**2, -1)
        covariance = means(strata, products, mass)[:, kept]
        if not in_every_stratum:
            average = (covariance @ self.weights / own.kept)[:, None]
            share = ramp(units_in(strata, own.units), sizes.OWN_SHARE)[strata[kept]]
            covariance = average + share * (covariance - average)
        return z[kept], covariance.T.reshape(-1, width, width)

    def among_others(self, weight: Array, residual: Array) -> Array:
        """Give the covariance (n, q) of `weight` (n, q) with `residual` (n,), among the other units
        of each row's stratum.
        """
        own = self.assignment
        strata, units = self._codes, own.of_kept(own.units)

        def others(values: Array) -> Array:
            return sums(strata, self.weights * values) - sums(units, self.weights * values)

        mass = others(np.ones(own.kept))
        mass = mass * (mass > 1e-9)
        product, first, second = (
            quotient(others(k), mass) for k in (weight.T * residual, weight.T, residual)
        )
        return np.asarray(product - first * second).T

    @property
    def sizeable(self) -> Array:
        """Mark the rows in strata of 16 units or more, if there are several strata."""
        return self._large[: self.assignment.kept] & (len(self.assignment.labels) > 1)

    def variance_of_mean(self, values: Array) -> Array:
        """Give the total variance (n,) of each row's stratum's mean of `values` (n, j).

        They have mean 0, and all units are taken to be as noisy as the average.
        """
        own = self.assignment
        units, mass = own.of_kept(own.units), sums(own.of_kept(own.units), self.weights)
        noise = (quotient(sums(units, values.T * self.weights), mass) ** 2).sum(axis=0)
        share = sums(self._codes, self.weights * mass) / sums(self._codes, self.weights) ** 2
        return np.asarray(np.average(noise, weights=self.weights) * share)

    def averaged(self, values: Array) -> Array:
        """Give each row its stratum's weighted mean of `values`, (n,) or (n, j)."""
        return means(self._codes, values.T, self.weights).T

    def totals(self, values: Array) -> Array:
        """Give each stratum's weighted total of `values` (n,)."""
        return totals(self._codes, self.weights * values)

    @cached_property
    def _codes(self) -> Array:
        """Each row's stratum. With none, all rows are in one."""
        own = self.assignment
        return np.zeros(own.kept, dtype=int) if own.strata is None else own.strata[: own.kept]

    def count(self, rows: Array) -> int:
        """Count the strata that some rows are in."""
        strata = self.assignment.of_kept(self.assignment.strata)
        return 0 if strata is None else len(np.unique(strata[rows]))

    def _balance(self, columns: Array, basis: Array) -> Balance:
        """`columns` (all assigned, m) are the instrument's. They lose their fit on `basis` too."""
        own = self.assignment
        assert own.strata is not None
        once = 1 / sums(own.units, np.ones(len(own)))
        z = columns.T - means(own.strata, columns.T, once)
        z = z - own.padded(self.within(basis).explained(z[:, : own.kept]))
        return Balance(own, (z - means(own.strata, z, once)).T * ~self._large[:, None], once)

    def design(
        self,
        rows: Rows,
        basis: Array,
        columns: Array,
        fitted: Array,
        contrasts: Array,
        rarest: float,
    ) -> Design:
        """Give the design, with CR2 inflation for two-stage least squares on `basis` (n, k).

        `fitted` (n, q) is the first stage's fit, and each row of `contrasts` a pair of arms. Each
        pair has its own `leverage_of`. A unit's squared inflation is their mean, weighted by its
        share of each pair's information, and the degrees of freedom are the fewest. Crowding is
        judged as if the instrument had two levels, each with the share of its `rarest`.
        """
        assignment, weights = self.assignment, self.weights
        crowding = crowding_of_rows(basis.shape[1] - 1, rows.size)
        if not assignment.ties_rows:
            return Design(assignment, rows, leverage=Leverage(crowding=crowding / (2 * rarest)))
        clusters, squares, shares, df = assignment.of_kept(assignment.clusters), [], [], np.inf
        for contrast in contrasts:
            direction = fitted @ np.linalg.solve(gram(fitted, weights), contrast)
            others = fitted @ null_space(contrast[None])
            x = np.column_stack([basis, others / others.std(axis=0)])
            within = Within.of(x, weights, self.centring.strata)
            own = leverage_of(within, direction, clusters, assignment.single)
            share = totals(clusters, weights * direction**2)
            squares.append((own.inflation * own.by_strata) ** 2 * np.ones(len(share)))
            shares.append(share / share.sum() + 1e-12)
            df, crowding = min(df, own.df), max(crowding, own.crowding)
        inflation = np.ones(
            len(assignment) if assignment.clusters is None else assignment.clusters.max() + 1
        )
        inflation[: assignment.count] = np.sqrt(np.average(squares, axis=0, weights=shares))
        leverage = Leverage(inflation, df, crowding=crowding / (2 * rarest))
        if not self.small:
            return Design(assignment, rows, leverage=leverage)
        balance = self._balance(columns, basis)
        kept = np.average(balance.inflation**-2, weights=balance.once)
        leverage = replace(leverage, df=max(df * float(kept), 1.0))
        return _Balanced(assignment, rows, leverage=leverage, balance=balance)


@dataclass(frozen=True, eq=False)
class Balance:
    """What the balance of the instrument within small strata does to an influence.

    `z` (all assigned, m) sums to 0 over each small stratum's units, and is 0 in other strata. A
    unit's rows share the weight 1, which is `once`. Whatever an influence has of z times a constant
    adds up to 0 in every sample, so it is no noise. This is `Blocks.noise`, for m columns.
    """

    assignment: Assignment
    z: Array
    once: Array

    def _products(self, weights: Array) -> Array:
        """Give each stratum's total of ``weights z z'``: (strata, m, m)."""
        width = self.z.shape[1]
        products = np.einsum("ij,ik->jki", self.z, self.z).reshape(width**2, -1) * weights
        return totals(self.assignment.strata, products).T.reshape(-1, width, width)

    @cached_property
    def _solved(self) -> Array:
        """``(sum_stratum once z z')^+ z``: (all assigned, m)."""
        inverse = np.linalg.pinv(self._products(self.once), 1e-9, True)
        return np.einsum("ijk,ik->ij", inverse[self.assignment.strata], self.z)

    @cached_property
    def inflation(self) -> Array:
        """Give ``sqrt(1 + q (1 - v) / v)``, and at least 1, which restores what the fit takes.

        With H the stratum's hat matrix and h its diagonal, a unit's variance is taken to be in
        proportion to h, as that of a multiple of z is. Its residual then keeps the share ``v = 1 -
        2h + sum_j H_ij**2 h_j / h``. q is 1, unless rows were assigned within clusters. Then it is
        the share of their z that does not cancel in the cluster's sum.
        """
        own, solved = self.assignment, self._solved
        h = np.einsum("ij,ij->i", self.z, solved)
        spread = np.einsum(
            "ij,ijk,ik->i", solved, self._products(self.once * h)[own.strata], solved
        )
        added = 1 / np.maximum(1 - 2 * h + quotient(spread, h * (h > 1e-12)), LEAST_KEPT) - 1
        if own.clusters is not None and own.units is None:
            cells = crossed(own.clusters, own.strata)
            together = (sums(cells, self.z.T) * sums(cells, solved.T)).sum(axis=0)
            added *= quotient(together, sums(cells, h))
        return np.sqrt(np.maximum(1 + added, 1.0))

    def noise(self, influence: Array) -> Array:
        """Give the inflated residual of a weighted `influence` (all assigned,) on z, by stratum."""
        slopes = sums(self.assignment.strata, self._solved.T * influence)
        fitted = self.once * np.einsum("ij,ji->i", self.z, slopes)
        return np.asarray((influence - fitted) * self.inflation)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Balanced(Design):
    """A design with small strata. A score's b is its part that the instrument multiplies."""

    balance: Balance

    @property
    def tracks_contrast(self) -> bool:
        return True

    def influence(self, weighted: Array, b: Array | None) -> Array:
        if b is None:
            return super().influence(weighted, None)
        part = self.rows.weights * b
        noise = np.apply_along_axis(self.balance.noise, -1, super().influence(part, None))
        return super().influence(weighted - part, None) + noise
