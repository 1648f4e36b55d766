"""The signed score G that a rule is learned from: treat where its mean is positive.

Every array is (n,). The symbols are those of `estimands.scores`. smooth(.) is the refiner's fit on
L.
"""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import values_of
from ivotr.estimands.scores import Scores
from ivotr.smoothing.ridge import QuadraticRidge
from ivotr.smoothing.smoother import Smoother

INSTRUMENTAL = ("mr", "iw")
UNCONFOUNDED = ("owl", "rwl")
BOUNDED = ("maximin", "minimax_regret")
METHODS = (*INSTRUMENTAL, *UNCONFOUNDED, *BOUNDED)
Refiner = Smoother | QuadraticRidge  # The regression that takes noise out of a score.


@dataclass(frozen=True, eq=False)
class LearningScore:
    """G in each row, with two arrays that help to smooth it.

    Attributes
    ----------
    values : G.
    observational : a score of the confounded effect. It suggests a shape, and G alone decides how
        much of that shape is real.
    outcome : Y, whose mean suggests another.
    """

    values: Array
    observational: Array | None = None
    outcome: Array | None = None


def outcome_weighted(scores: Scores, method: str) -> LearningScore:
    """G = (2T - 1) Y / f for OWL (Zhao et al. 2012). RWL takes h off Y (Zhou et al. 2017)."""
    y = scores.y.value
    if method == "rwl":
        y = y - scores.fitted("outcome_weighted").value
    return LearningScore(scores.treatment_weight().value * y)


def instrument_effect(scores: Scores, method: str, refiner: Refiner) -> LearningScore:
    """``G = m_1 - m_0 + r (e - smooth(e))``, with ``e = Y - m_S``; for "iw", ``r Y``."""
    if method == "iw":
        return LearningScore(scores.intention_to_treat("iw").value)
    low, high = (scores.assigned_mean(s).value for s in (0, 1))
    residual = scores.y.value - np.where(scores.s == 1, high, low)
    residual -= refiner.roughly(residual)
    values = high - low + scores.r.value * residual
    return LearningScore(values, _observational_contrast(scores, residual), scores.sample.y)


def population_effect(scores: Scores, refiner: Refiner) -> LearningScore:
    """``G = tau + c + (r / delta) (e - b - (T - p) c)``: the DR-learner's score (Kennedy 2023).

    tau is the modelled effect and ``e = Y - m - (T - p) tau``, where m and p are the means of Y and
    T given L. ``b = smooth(e)`` corrects the baseline, and ``c = smooth(r (e - b) / delta)`` the
    effect. With a `QuadraticRidge`, m and p are those of arm 0, and b is refitted after c.

    Each correction is a function of L that vanishes when the model it corrects is right, so G stays
    multiply robust.
    """
    weight, y, effect = scores.weight, scores.y, scores.effect()
    low = scores.assigned_mean(0)
    if isinstance(refiner, QuadraticRidge):
        weights, moved, effects, residual = values_of(
            weight, scores.treatment_residual, effect, y - low - scores.treatment_residual * effect
        )
        correction = refiner.roughly(weights * (residual - refiner.roughly(residual)))
        residual -= moved * correction
        return LearningScore(
            effects + correction + weights * (residual - refiner.roughly(residual))
        )
    # A baseline from both arms is less noisy, and stays centred as the effect is corrected.
    pi, high = scores.fitted("instrument"), scores.assigned_mean(1)
    p_0, p_1 = (scores.treatment_mean(s) for s in (0, 1))
    treatment_residual = scores.t - (p_0 + pi * (p_1 - p_0))
    unexplained = y - (low + pi * (high - low)) - treatment_residual * effect
    weights, moved, values, residual, in_own_arm = values_of(
        weight, treatment_residual, effect, unexplained, y - scores.in_own_arm(low, high)
    )
    baseline = refiner.roughly(residual)
    residual -= baseline
    in_own_arm -= baseline
    del baseline
    residual *= weights
    values = values + residual + (1 - weights * moved) * refiner.roughly(residual)
    del weights, moved, residual
    return LearningScore(values, _observational_contrast(scores, in_own_arm), scores.sample.y)


def _observational_contrast(scores: Scores, residual: Array) -> Array | None:
    """``d (e - b d)``, with ``d = T - p_S``, e the `residual` and b its slope on d.

    Its mean follows how the contrast of treated and untreated, within the instrument's arms,
    departs from its average, as in the R-learner (Nie and Wager 2021).
    """
    choice, rows = scores.own_choice(), scores.sample.rows
    # If everyone complied, there is no such contrast.
    if choice is None or (variance := rows.mean(choice**2)) < 1e-6 * scores.sample.dose_range**2:
        return None
    return choice * (residual - choice * rows.mean(choice * residual) / variance)
