"""The multiply robust scores of K arms. docs/methods/several-arms.md derives them.

Each arm t is a point h_t in q = K - 1 dimensions, and all points are equally far apart. So nothing
here favours a reference. D is the point of the arm taken, and z and omega are the `Propensity`'s.

    D = alpha(L) + delta(L)'Z + residual      p = E[D | L]
    Y = b(L) + D'tau(L) + e                   W = (delta' omega delta)^-1 delta' z
    Gamma_t = Y + (h_t - D)'tau + (h_t - p)'W e
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import helmert

from ivotr.arms.equations import VaryingCoefficients
from ivotr.arms.propensity import Propensity
from ivotr.arms.stratum_effects import StratumEffects
from ivotr.core.arrays import Array, gram
from ivotr.core.tracked import CONTRAST, Tracked
from ivotr.design.arms import ArmStrata


def arm_points(arms: int) -> Array:
    """Give the points h_t: (K, q), with orthonormal columns that sum to 0.

    A ridge on tau then penalises the arms' means by ``I - 11'/K``, which treats all arms alike.
    """
    return np.asarray(helmert(arms).T)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijk,ik->ij", matrices, vectors)


def toward_mean(delta: Array, omega: Array, weights: Array, floor: float) -> Array:
    """Give the share (n,) of its departure from the mean that each row's `delta` (n, m, q) keeps.

    With bars for means and ``V = delta_bar' omega_bar delta_bar``, a is the least eigenvalue of the
    symmetric part of ``V^-1/2 delta_bar' omega_bar delta V^-1/2``: the row's strength in its
    weakest direction, relative to the mean's. Where a is under the `floor` f, the share is ``(1 -
    f) / (1 - a)``, which raises it to f.
    """
    mean, covariance = (np.tensordot(weights, each, 1) / len(weights) for each in (delta, omega))
    root = np.linalg.inv(np.linalg.cholesky(mean.T @ covariance @ mean))
    relative = root @ mean.T @ covariance @ delta @ root.T
    least = np.linalg.eigvalsh(relative + relative.transpose(0, 2, 1))[:, 0] / 2
    return np.where(
        (least < floor - 1e-9) & (floor > 0), (1 - floor) / np.maximum(1 - least, 1e-9), 1.0
    )


@dataclass(frozen=True, eq=False)
class ArmScores:
    """The fitted models of a study, and the scores that they give.

    Attributes
    ----------
    y : the outcome, or its doubly robust stand-in Y*.
    points, taken : (K, q) and (n, q), the arms' points and D.
    first_stage : the fit of alpha and delta, with the instruments z.
    outcome : the fit of b and tau, with the instruments ``delta' z``.
    delta : (n, m, q), the first stage after `toward_mean`, which changed the rows `floored`.
    """

    y: Tracked
    points: Array
    taken: Array
    propensity: Propensity
    first_stage: VaryingCoefficients
    outcome: VaryingCoefficients
    delta: Array
    floored: Array
    stratification: ArmStrata

    @cached_property
    def p(self) -> Array:
        """``alpha + delta' E[Z | L]``: (n, q)."""
        stage = self.first_stage
        return (
            self.taken - stage.residual - _times(stage.slopes.transpose(0, 2, 1), self.propensity.z)
        )

    @cached_property
    def _inverse(self) -> Array:
        """``(delta' omega delta)^-1``: (n, q, q)."""
        return np.linalg.inv(self.delta.transpose(0, 2, 1) @ self.propensity.omega @ self.delta)

    @cached_property
    def weight(self) -> Array:
        """W (n, q). Its covariance with D, given L, is the identity."""
        return _times(self._inverse, np.einsum("ijk,ij->ik", self.delta, self.propensity.z))

    @cached_property
    def in_strata(self) -> StratumEffects:
        moved = self.taken - self.p
        noise = moved - np.einsum("ijk,ij->ik", self.delta, self.propensity.z)
        residual = self.outcome.residual[:, 0]
        return StratumEffects(self.stratification, self.weight, moved, noise, residual)

    @cached_property
    def tau(self) -> Array:
        """The effects that the scores start from: (n, q)."""
        return self.outcome.slopes[:, :, 0] + self.in_strata.effects - self.in_strata.by_design[0]

    @cached_property
    def e(self) -> Array:
        """The outcome's residual, after each stratum's effects: (n,)."""
        return self.outcome.residual[:, 0] - _dot(self.taken - self.p, self.in_strata.effects)

    @cached_property
    def by_arm(self) -> Array:
        """Gamma (n, K), whose weighted means are the arms' values."""
        shared = self.y.value - _dot(self.taken, self.tau) - _dot(self.p, self.weight) * self.e
        shared += self.in_strata.by_design[1]
        return shared[:, None] + (self.tau + self.weight * self.e[:, None]) @ self.points.T

    def regime(self, probabilities: Array) -> Tracked:
        """Give ``sum_t d_t Gamma_t``, for each row's `probabilities` d (n, K), by `_linearised`."""
        given = probabilities @ self.points
        score = _dot(probabilities, self.by_arm)
        return self._linearised(score, 1.0, given - self.taken, given - self.p, self.e)

    def group_effect(self, group: Array, contrast: Array) -> tuple[Tracked, Array]:
        """Give a score whose mean, over that of `group` (n,), is a `contrast` (q,) in that group.

        It is ``g contrast' (tau + theta)``, where theta solves ``sum w g W (e - (D - p)' theta) =
        0``. So the group's own first stage divides its residual, whatever delta's model makes of
        the group. Also gives each row's factor (n,) on that residual.
        """
        mass, moved = self.outcome.centring.weights * group, self.taken - self.p
        stage = gram(self.weight, mass, moved) / mass.sum()
        theta = np.linalg.solve(stage, (mass * self.e) @ self.weight / mass.sum())
        along = np.outer(group, np.linalg.solve(stage.T, contrast))
        e, factor = self.e - moved @ theta, _dot(along, self.weight)
        score = group * ((self.tau + theta) @ contrast) + factor * e
        return self._linearised(score, 0.0, np.outer(group, contrast), along, e), factor

    def moment(self, direction: Array) -> Tracked:
        """Give ``direction' z e``, for a `direction` (m,). A valid instrument gives it mean 0."""
        factor, e = self.propensity.z @ direction, self.outcome.residual[:, 0]
        in_y, in_moving = self._through_outcome(np.zeros_like(self.weight), factor)
        in_z = _times(self.delta, in_moving)
        influence = (in_y - factor) * e + self.propensity.influence(in_z, 0 * in_z, 0 * in_z)
        return self._tracked(0.0, self.covariance_with(direction, e).value, influence, in_y)

    def covariance_with(self, direction: Array, values: Array) -> Tracked:
        """Give ``direction' z values``, with the propensity score's part in its influence."""
        in_z = np.outer(values, direction)
        influence = self.propensity.influence(in_z, 0 * in_z, 0 * in_z)
        influence -= self.outcome.centring.weights @ influence / len(values)
        return self.randomised(_dot(self.propensity.z, in_z) + influence)

    def randomised(self, values: Array) -> Tracked:
        """Mark `values` (n,) as a multiple of z, which small strata keep in balance."""
        return Tracked(values, {CONTRAST: values} if self.stratification.small else {})

    def _linearised(self, score: Array, level: float, in_tau: Array, u: Array, e: Array) -> Tracked:
        """Add to a `score` (n,) each row's influence through the models, which has mean 0.

        The score is ``level Y + in_tau' tau + u'W e``, and u (n, q) holds ``-level p``. With ``v =
        (delta' omega delta)^-1 u``, the derivatives of ``u'W`` are

            in z:      delta v
            in omega:  -(delta v) (delta W)'
            in delta:  (z - omega delta W) v' - (omega delta v) W'

        They are passed back through the outcome's equations, the first stage's and the propensity
        score's, in turn. That is the stacked sandwich. A floored delta is taken as given.
        """
        z, omega, stage = self.propensity.z, self.propensity.omega, self.first_stage
        factor, v = _dot(u, self.weight), _times(self._inverse, u) * e[:, None]
        left, right = _times(self.delta, v), _times(self.delta, self.weight)
        in_y, in_moving = self._through_outcome(in_tau, factor)
        influence = (in_y - factor) * self.outcome.residual[:, 0]

        in_p = -level * self.weight * e[:, None]
        in_delta = np.einsum("ia,ib->iab", z - _times(omega, right), v)
        in_delta -= np.einsum("ia,ib->iab", _times(omega, left), self.weight)
        in_delta += np.einsum("ia,ib->iab", z, in_moving)
        in_delta[self.floored] = 0.0
        in_delta += np.einsum("ia,ib->iab", stage.regressors[:, 1:] - z, in_p)
        in_taken, in_instruments = stage.propagate(in_p, in_delta, np.zeros_like(in_p))
        influence += _dot(in_taken, stage.residual)

        in_z = _times(self.delta, in_moving) + in_instruments + left - _times(stage.slopes, in_p)
        influence += self.propensity.influence(in_z, -left, right)
        return self._tracked(score - factor * e, factor * e, influence, level + in_y)

    def _through_outcome(self, in_tau: Array, in_e: Array) -> tuple[Array, Array]:
        """Give the derivatives in Y (n,) and in ``delta' z`` (n, q), through e, b and tau."""
        in_y, in_instruments = self.outcome.propagate(
            np.zeros((len(in_e), 1)), in_tau[:, :, None], in_e[:, None]
        )
        return in_y[:, 0], in_instruments

    def _tracked(self, rest: Array | float, by_z: Array, influence: Array, in_y: Array) -> Tracked:
        """Add up a score's part `by_z`, the `rest` of it, and the models' `influence`.

        Keep the derivative in Y, by which the models of missing outcomes enter the error.
        """
        centred = influence - self.outcome.centring.weights @ influence / len(influence)
        return (self.y - self.y.value) * in_y + rest + self.randomised(by_z + centred)
