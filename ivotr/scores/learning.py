"""The signed score G that a rule is learned from: treat where its mean is positive."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import blend
from ivotr.scores.bounds import bounded_score
from ivotr.scores.ridge import QuadraticRidge
from ivotr.scores.values import Scores
from ivotr.smoothing.features import Features
from ivotr.smoothing.smoother import Smoother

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


@dataclass(frozen=True, eq=False)
class LearningScore:
    """G in each row, and a `hint` that helps to smooth it.

    The hint is a score of the confounded effect. It suggests a shape, and G alone decides how much
    of that shape is real.
    """

    values: Array
    hint: Array | None = None


def learning_score(
    scores: Scores, goal: Goal, covariates: Array | Features, omega: Array | None = None
) -> LearningScore:
    """Form G, net of cost. Its noise is reduced on `covariates`: a basis, or adaptive features."""
    if goal.method in BOUNDED:
        return LearningScore(bounded_score(scores, goal.method, goal.maximize, goal.cost, omega))
    if goal.method == "mr" and isinstance(covariates, Features):
        benefit = _adaptive_benefit(scores, goal, Smoother(covariates, scores.sample.rows))
    else:
        benefit = LearningScore(_benefit(scores, goal, covariates))
    values, spread = goal.sign * benefit.values, np.ptp(scores.sample.y)
    if spread == 0 or np.abs(values).max() < 1e-9 * spread:  # Only rounding error is left.
        values = np.zeros_like(values)
    cost: Array | float = goal.cost
    if goal.cost and goal.compliers and goal.method in INSTRUMENTAL:
        # The benefit is counted for compliers alone, so the cost must be too.
        moved = scores.delta if scores.sample.t is None else scores.compliance(goal.method)
        cost = goal.cost * moved.value
    return replace(benefit, values=values - cost)


def _adaptive_benefit(scores: Scores, goal: Goal, smoother: Smoother) -> LearningScore:
    """The multiply robust score, about a baseline that uses both arms and is then smoothed.

    Each correction is a function of the covariates that vanishes when the model it corrects is
    right. The score therefore keeps its mean under each of M1, M2 and M3.
    """
    r, y = scores.r.value, scores.sample.y
    low, high = (scores.assigned_mean(s).value for s in (0, 1))
    residual = y - np.where(scores.s == 1, high, low)
    if goal.compliers or scores.sample.t is None:
        residual -= smoother.roughly(residual)
        effect, hint = high - low + r * residual, _confounded_hint(scores, residual)
        if goal.compliers:
            return LearningScore(effect, hint=hint)
        return LearningScore(effect / scores.delta.value)
    pi, delta = scores.fitted("instrument").value, scores.delta.value
    p_0, p_1 = (scores.fitted("treatment", s=s).value for s in (0, 1))
    effect = scores.fitted("gamma", 1).value - scores.fitted("gamma", 0).value
    uptake = scores.t - (p_0 + pi * (p_1 - p_0))
    unexplained = y - (low + pi * (high - low)) - uptake * effect
    baseline = smoother.roughly(unexplained)
    unexplained -= baseline
    correction = smoother.roughly(r / delta * unexplained)
    values = effect + correction + r / delta * (unexplained - uptake * correction)
    return LearningScore(values, _confounded_hint(scores, residual - baseline))


def _confounded_hint(scores: Scores, residual: Array) -> Array | None:
    """Score how the contrast of treated and untreated, within the instrument's arms, varies."""
    if scores.sample.t is None:
        return None
    rows = scores.sample.rows
    chosen = (scores.t - blend(scores.s, *(scores.fitted("treatment", s=s) for s in (0, 1)))).value
    if (variance := rows.mean(chosen**2)) < 1e-6:  # Everyone complied.
        return None
    return chosen * (residual - chosen * rows.mean(chosen * residual) / variance)


def _benefit(scores: Scores, goal: Goal, basis: Array | Features) -> Array:
    y = scores.sample.y
    if goal.method == "owl":
        return scores.treatment_weight().value * y
    if goal.method == "rwl":
        return scores.treatment_weight().value * (y - scores.fitted("outcome_weighted").value)
    if goal.method == "iw":
        effect = scores.intention_to_treat("iw").value
    else:
        assert not isinstance(basis, Features)
        if not goal.compliers and scores.sample.t is not None:
            return _refined_multiply_robust(scores, basis)
        effect = _refined_intention_to_treat(scores, basis)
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
