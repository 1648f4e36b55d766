"""Correct the effects in each stratum, so that strata count by their size and not their compliance.

If a stratum's ``A = E[W (D - p)']`` is not I, and tau misses its effect by u, the bias is ``(A - I)
u``. Each row's tau gains an estimate of u from the stratum's other units, as in the second-order
correction of Robins and others (2017). docs/methods/several-arms.md has the derivation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.arms import ArmStrata


@dataclass(frozen=True, eq=False)
class StratumEffects:
    """`weight` is W, `moved` is D - p, and `noise` is ``r = D - p - delta' z``: all (n, q).

    `residual` (n,) is the outcome's.
    """

    stratification: ArmStrata
    weight: Array
    moved: Array
    noise: Array
    residual: Array

    @cached_property
    def _variance(self) -> Array:
        """v (n,): the variance of the stratum's mean of ``W r'``, summed over entries, over q."""
        products = np.einsum("ia,ib->iab", self.weight, self.noise).reshape(len(self.noise), -1)
        return self.stratification.variance_of_mean(products) / self.noise.shape[1]

    @cached_property
    def _of_others(self) -> Array:
        """m (n, q): the covariance of W with the residual, among the stratum's other units."""
        return self.stratification.among_others(self.weight, self.residual)

    @cached_property
    def corrected(self) -> Array:
        """Mark the rows of the sizeable strata whose A has an error of at most its usual size."""
        return self.stratification.sizeable & (self._variance <= 1)

    @cached_property
    def effects(self) -> Array:
        """Give c (n, q), the estimate of u, or 0 where it is not `corrected`.

        Among the other units, m is the covariance of W with the residual, and estimates A u. That
        of W with r estimates A - I. B is I plus that, times ``s / (s + v)``, where s is the
        strata's variance in it beyond v, as in empirical Bayes. Then ``c = m + (B'B + v I)^-1 B'(I
        - B) m``. It is m if compliance does not vary, and nears ``A^-1 m`` as the stratum grows.
        """
        if not (rows := self.corrected).any():
            return np.zeros_like(self.weight)
        one, v = np.eye(self.weight.shape[1]), self._variance[:, None, None] + 1e-12
        covariances = [self.stratification.among_others(self.weight, k) for k in self.noise.T]
        gap = np.stack(covariances, axis=2)
        excess = (gap**2).sum(axis=(1, 2)) / len(one) - self._variance
        spread = max(np.average(excess[rows], weights=self.stratification.weights[rows]), 0.0)
        stage = one + gap * spread / (spread + v)
        m = self._of_others[:, :, None]
        turned = stage.transpose(0, 2, 1)
        step = np.linalg.solve(turned @ stage + v * one, turned @ (one - stage) @ m)
        return np.asarray((m + step)[:, :, 0] * rows[:, None])

    @cached_property
    def by_design(self) -> tuple[Array, Array]:
        """Give the stratum's means of ``c - W k'c`` (n, q) and ``(delta' z)'c`` (n,), to take off.

        k is ``delta' z`` plus the stratum's mean of r. With one c for the stratum, its numbers at
        each level would make both means 0. Leaving out a unit tells its level, so they are not.
        """
        averaged, pushed = self.stratification.averaged, self.moved - self.noise
        along = np.einsum("ij,ij->i", pushed + averaged(self.noise), self.effects)
        anchored = np.einsum("ij,ij->i", pushed, self.effects)
        return averaged(self.effects - self.weight * along[:, None]), averaged(anchored)

    def covariation(self, contrast: Array) -> float:
        """Give the z statistic of the bias in a `contrast` (q,), from strata that are not
        corrected.

        A stratum's term is its total of ``contrast' W r' m``, with m as in `effects`. It has mean 0
        if the first stage's model holds there, as r is then noise.
        """
        if self.corrected.all() or np.abs(self.noise).max() < 1e-9:
            return 0.0
        m = self._of_others
        terms = (self.weight @ contrast) * np.einsum("ij,ij->i", self.noise, m) * ~self.corrected
        totals = self.stratification.totals(terms)
        return float(totals.sum() / (np.linalg.norm(totals) or 1.0))
