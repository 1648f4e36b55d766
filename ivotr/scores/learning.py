"""The signed score G that a rule is learned from: treat where its mean is positive."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.scores.bounds import bounded_score
from ivotr.scores.ridge import QuadraticRidge
from ivotr.scores.values import Scores

INSTRUMENTAL = ("mr", "iw")
UNCONFOUNDED = ("owl", "rwl")
BOUNDED = ("maximin", "minimax_regret")
METHODS = (*INSTRUMENTAL, *UNCONFOUNDED, *BOUNDED)


@dataclass(frozen=True)
class Goal:
    """What the rule is to optimise, and by which method."""

    method: str = "mr"
    compliers: bool = False
    maximize: bool = True
    cost: float = 0.0
    budget: float | None = None

    @property
    def sign(self) -> float:
        return 1.0 if self.maximize else -1.0


def learning_score(scores: Scores, goal: Goal, basis: Array, omega: Array | None = None) -> Array:
    """Form G, net of cost. `basis` holds the covariates that may be used to reduce its noise."""
    if goal.method in BOUNDED:
        return bounded_score(scores, goal.method, goal.maximize, goal.cost, omega)
    benefit = goal.sign * _benefit(scores, goal, basis)
    spread = np.ptp(scores.sample.y)
    if spread == 0 or np.abs(benefit).max() < 1e-9 * spread:  # Only rounding error is left.
        benefit = np.zeros_like(benefit)
    if goal.cost and goal.compliers and goal.method in INSTRUMENTAL:
        # The benefit is counted for compliers alone, so the cost must be too.
        moved = scores.delta if scores.sample.t is None else scores.compliance(goal.method)
        return benefit - goal.cost * moved.value
    return benefit - goal.cost


def _benefit(scores: Scores, goal: Goal, basis: Array) -> Array:
    y = scores.sample.y
    if goal.method == "owl":
        return scores.treatment_weight().value * y
    if goal.method == "rwl":
        return scores.treatment_weight().value * (y - scores.fitted("outcome_weighted").value)
    if goal.method == "iw":
        effect = scores.intention_to_treat("iw").value
    elif goal.compliers or scores.sample.t is None:
        effect = _refined_intention_to_treat(scores, basis)
    else:
        return _refined_multiply_robust(scores, basis)
    return effect if goal.compliers else effect / scores.delta.value


def _refined_multiply_robust(scores: Scores, basis: Array) -> Array:
    """Gamma_1 - Gamma_0, after refitting the effect and then the residual on quadratic terms.

    Both corrections are functions of the covariates, and both vanish when the model that they
    correct is right. The score therefore keeps its mean under each of M1, M2 and M3.
    """
    rows, weight = scores.sample.rows, scores.r.value / scores.delta.value
    effect = scores.fitted("gamma", 1).value - scores.fitted("gamma", 0).value
    uptake = scores.uptake.value
    residual = scores.sample.y - scores.assigned_mean(0).value - uptake * effect
    ridge = QuadraticRidge(basis, rows, rows.weights)
    correction = ridge.fit(weight * (residual - ridge.fit(residual)))
    residual -= uptake * correction
    residual -= ridge.fit(residual)
    return effect + correction + weight * residual


def _refined_intention_to_treat(scores: Scores, basis: Array) -> Array:
    low, high = (scores.assigned_mean(s).value for s in (0, 1))
    residual = scores.sample.y - np.where(scores.s == 1, high, low)
    ridge = QuadraticRidge(basis, scores.sample.rows, scores.sample.rows.weights)
    return high - low + scores.r.value * (residual - ridge.fit(residual))
