"""Turn scores into estimates for one study, target and cost."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ivotr.analysis.study import Study
from ivotr.core.arrays import Array
from ivotr.core.options import check_choice
from ivotr.core.sample import Rows
from ivotr.core.tracked import Tracked, blend
from ivotr.errors import NotIdentifiedError
from ivotr.inference.crossfit import Decisions, fold_spread
from ivotr.inference.estimate import ROUNDING, Estimate, FirstStage
from ivotr.inference.robust import ConfidenceSet, fieller_set
from ivotr.inference.sandwich import mean_influence, projection
from ivotr.nuisance.fitting import Nuisance
from ivotr.nuisance.model import Key
from ivotr.scores.learning import Goal
from ivotr.scores.values import Arms, Scores

_UNRECORDED = "is not identified, because treatment was not recorded"
_GIVE_DELTA = "Pass the instrument's effect on treatment from outside as nuisance={'delta': ...}"


@dataclass(eq=False)
class Analysis:
    """The engine behind the public results. Scores and fixed regimes' values are cached.

    With treatment unrecorded, `value` is measured from treating nobody, so only its differences
    may be shown.
    """

    study: Study
    nuisance: Nuisance
    goal: Goal
    _arms: dict[tuple[bool, str], Arms] = field(default_factory=dict)
    _constants: dict[tuple[bool, str, float, float], Estimate] = field(default_factory=dict)

    @property
    def rows(self) -> Rows:
        return self.nuisance.sample.rows

    @property
    def scores(self) -> Scores:
        return self.nuisance.scores()

    @property
    def has_first_stage(self) -> bool:
        return self.study.t is not None and self.study.s is not None

    @property
    def has_levels(self) -> bool:
        return self.study.t is not None

    @property
    def has_differences(self) -> bool:
        return self.has_levels or "delta" in self.study.known

    @property
    def charge(self) -> float:
        """What one treatment takes off the outcome: the cost, signed against the goal."""
        return self.goal.sign * self.goal.cost

    @cached_property
    def fingerprint(self) -> int:
        study, total = self.study, 0
        for part in (study.y, study.weights.astype(np.float32), study.clusters):
            total = total if part is None else zlib.crc32(np.ascontiguousarray(part).data, total)
        either = study.t if study.s is None else study.s
        assert either is not None
        return zlib.crc32((either == either[0]).data, total)

    def require_levels(self, figure: str) -> None:
        if not self.has_levels:
            remedy = (
                "difference() or compare(versus=...)"
                if self.has_differences
                else "assignment_value()"
            )
            raise NotIdentifiedError(
                f"{figure} {_UNRECORDED}: the outcomes of the treated and untreated cannot be told "
                f"apart. Use {remedy}."
            )

    def require_differences(self, figure: str) -> None:
        if not self.has_differences:
            raise NotIdentifiedError(
                f"{figure} {_UNRECORDED}, so the share whom the instrument moves is unknown. "
                f"{_GIVE_DELTA}, or use assignment_value()."
            )

    def require_instrument(self, figure: str) -> None:
        if self.study.s is None:
            raise NotIdentifiedError(
                f"{figure} needs an instrument, and the formula has none. Add one."
            )

    def constant(self, share: float) -> Decisions:
        return Decisions(np.broadcast_to(share, len(self.rows)))

    def fit_models(self) -> None:
        """Fit the models that values need, leaving the population's larger scores until later."""
        if self.has_first_stage and not self.goal.compliers:
            for key in (Key("delta"), Key("gamma", 0), Key("gamma", 1)):
                self.nuisance.model(key)
        else:
            self.arms(self.goal.compliers or not self.has_differences)

    def arms(self, compliers: bool, estimator: str = "mr") -> Arms:
        """Give the scores of not treating and of treating, before cost."""
        check_choice("estimator", estimator, ("mr", "iw"))
        if (compliers, estimator) not in self._arms:
            scores = self.scores
            if self.study.s is None:
                arms = scores.unconfounded(estimator)
            elif self.study.t is None:
                effect = scores.intention_to_treat(estimator)
                arms = (
                    Tracked(np.zeros(len(self.rows))),
                    effect if compliers else effect / scores.delta,
                )
            elif compliers:
                arms = scores.complier(0, estimator), scores.complier(1, estimator)
            else:
                arms = scores.population(estimator)
            self._arms[compliers, estimator] = arms
        return self._arms[compliers, estimator]

    def compliance(self, estimator: str = "mr") -> Tracked:
        return self.scores.delta if self.study.t is None else self.scores.compliance(estimator)

    def mean(self, score: Tracked, base: Tracked | None = None) -> Estimate:
        """Estimate the mean of a score, or its ratio to the mean of `base`."""
        estimate = self.rows.mean(score.value)
        if base is None:
            centred = score - estimate
        else:
            scale = self._scale(base)
            estimate /= scale
            centred = (score - base * estimate) / scale
        influence = mean_influence(centred, self.nuisance.models, self.rows)
        return Estimate(estimate, influence, self.rows, self.fingerprint)

    def regime_mean(
        self, decisions: Decisions, arms: Arms, base: Tracked | None = None
    ) -> Estimate:
        estimate = self.mean(blend(decisions.treat, *arms), base)
        if not decisions.by_fold:
            return estimate
        effect = (arms[1].value - arms[0].value) / (1.0 if base is None else self._scale(base))
        spread = fold_spread(decisions, effect, self.rows)
        return Estimate(estimate.estimate, estimate.influence, self.rows, self.fingerprint, spread)

    def _scale(self, base: Tracked) -> float:
        scale = self.rows.mean(base.value)
        if abs(scale) < ROUNDING:
            raise NotIdentifiedError(
                "The share of compliers is 0, so nothing is identified for them."
            )
        return scale

    def value(
        self,
        decisions: Decisions,
        estimator: str = "mr",
        compliers: bool | None = None,
        net: bool = True,
    ) -> Estimate:
        compliers = self.goal.compliers if compliers is None else compliers
        charge, first = self.charge * net, float(decisions.treat[0])
        untreated, treated = self.arms(compliers, estimator)
        parts = (decisions.treat, decisions.reported, *decisions.by_fold.values())
        fixed = all(part is None or (part == first).all() for part in parts)
        key = compliers, estimator, first, charge * first
        if fixed and key in self._constants:
            return self._constants[key]
        base = self.compliance(estimator) if compliers else None
        if charge:
            treated = treated - (charge if base is None else base * charge)
        estimate = self.regime_mean(decisions, (untreated, treated), base)
        if fixed and first in (0, 1):
            self._constants[key] = estimate
        return estimate

    def average_effect(self, compliers: bool) -> Estimate:
        none, everyone = (
            self.value(self.constant(d), "mr", compliers, net=False) for d in (0.0, 1.0)
        )
        return everyone - none

    def observed(self) -> Estimate:
        cost = self.charge * self.study.t if self.study.t is not None else 0.0
        return self.mean(Tracked(self.study.y - cost))

    def assignment_value(self, decisions: Decisions) -> Estimate:
        return self.regime_mean(decisions, self.scores.assignment())

    @cached_property
    def first_stage(self) -> FirstStage:
        share = self.mean(self.scores.compliance())
        return FirstStage(share.estimate, share.influence, self.rows, self.fingerprint)

    def robust_set(
        self, decisions: Decisions, versus: Decisions | None, level: float
    ) -> ConfidenceSet:
        base = self.compliance()
        untreated, treated = self.arms(True)
        arms = untreated, treated - base * self.charge
        top = self.regime_mean(decisions, arms)
        if versus is not None:
            top = top - self.regime_mean(versus, arms)
            if top.se == 0 and top.estimate == 0:  # Identical regimes differ by 0, however weak.
                return ConfidenceSet(((0.0, 0.0),), level)
        outcome = self.nuisance.specs["outcome"]
        parameters = 2 * (outcome.x.shape[1] if outcome.estimator is None else 1)
        return fieller_set(top, self.mean(base), parameters, level)

    def effect_projection(self, basis: Array) -> tuple[Array, Array]:
        """Project the effect on `basis`, and give the coefficients with their covariance."""
        untreated, treated = self.arms(self.goal.compliers)
        base = self.compliance() if self.goal.compliers else None
        effect = treated - untreated
        if np.abs(effect.value).max() <= 1e3 * ROUNDING * np.abs(self.study.y).max():
            return np.zeros(basis.shape[1]), np.zeros((basis.shape[1],) * 2)
        return projection(basis, effect, base, self.nuisance.models, self.rows)
