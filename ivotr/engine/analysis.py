"""Turn scores into estimates for one study, target and cost."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce

import numpy as np

from ivotr.core.arguments import check_choice
from ivotr.core.arrays import Array
from ivotr.core.tracked import OUTCOME, Tracked, mixture, sweeps
from ivotr.data.study import Study
from ivotr.design.design import Design
from ivotr.design.rows import Rows
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.identification import Identification, Quantity
from ivotr.estimands.scores import ActionScores, Scores
from ivotr.estimands.targets import COMPLIERS, Target
from ivotr.inference.estimate import (
    ROUNDING,
    Estimate,
    FirstStage,
    as_first_stage,
    as_level,
    with_spread,
)
from ivotr.inference.event_impact import EventImpact
from ivotr.inference.fold_variance import Decisions, fold_spread, two_actions
from ivotr.inference.influence import InfluenceFunction, Origin
from ivotr.inference.robust import ConfidenceSet, fieller_set
from ivotr.inference.sandwich import mean_influence, projection
from ivotr.nuisance.cache import Nuisance


@dataclass(frozen=True)
class Goal:
    """What a rule is to optimise, and by which method."""

    method: str = "mr"
    maximize: bool = True
    cost: float | str = 0.0  # Text names a column, whose values are the study's `costs`.
    budget: float | None = None

    @property
    def sign(self) -> float:
        return 1.0 if self.maximize else -1.0


@dataclass(eq=False)
class Analysis:
    """The engine behind the public results. Scores and fixed regimes' values are cached.

    So are the analyses of other outcomes that are `derived` from this one.
    """

    study: Study
    nuisance: Nuisance
    estimand: Estimand
    goal: Goal = field(default_factory=Goal)
    means_asked: str | None = None
    derived: dict[str, "Analysis"] = field(default_factory=dict)
    _family: object = field(default_factory=object)
    _arms: dict[tuple[Estimand, str], ActionScores] = field(default_factory=dict)
    _constants: dict[tuple[Estimand, str, float, bool], Estimate] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        return self.nuisance.sample.design

    @property
    def rows(self) -> Rows:
        return self.nuisance.sample.rows

    @property
    def scores(self) -> Scores:
        return self.nuisance.scores()

    @property
    def cost(self) -> Array | float:
        return float(self.goal.cost) if self.study.costs is None else self.study.costs

    @property
    def charge(self) -> Array | float:
        """What one treatment takes off the outcome: the cost, signed against the goal."""
        return self.goal.sign * self.cost

    @property
    def identification(self) -> Identification:
        return self.estimand.identification

    def has(self, figure: Quantity) -> bool:
        return self.estimand.has(figure)

    @cached_property
    def origin(self) -> Origin:
        def checksum(*parts: Array | None) -> int:
            return reduce(
                lambda total, p: zlib.crc32(np.ascontiguousarray(p).data, total),
                (p for p in parts if p is not None),
                0,
            )

        study = self.study
        assigned = study.role(self.estimand.identification.weighted_by)[1]
        design = checksum(
            study.weights.astype(np.float32),
            None if self.rows.separate else self.rows.unit_of,
            assigned == assigned[0],
            np.array([len(study.assignment)]),
        )
        columns = {study.outcome_name: study.y if study.times is None else study.times.time}
        if self.has(Quantity.FIRST_STAGE):
            columns[study.name_of("treatment")] = self.scores.t == self.scores.t[0]
        covariates = zip(study.covariates.matrix_spec.names, study.covariates.own.T)
        return Origin(design, columns | dict(covariates), self.estimand.target.anchored)

    def constant(self, share: float) -> Decisions:
        return Decisions(np.broadcast_to([1.0 - share, share], (len(self.rows), 2)))

    def action_scores(self, estimand: Estimand, estimator: str = "mr") -> ActionScores:
        """Give the scores of not treating and of treating, before cost."""
        check_choice("estimator", estimator, ("mr", "iw"))
        if estimator == "iw" and self.means_asked == "anchored":
            raise IvotrError("estimator='iw' has only means='paper'. Leave it or means= out.")
        if (estimand, estimator) not in self._arms:
            self._arms[estimand, estimator] = estimand.action_scores(self.scores, estimator)
        return self._arms[estimand, estimator]

    def mean(self, score: Tracked, base: Tracked | None = None) -> Estimate:
        """Estimate ``mean[score]``, or ``mean[score] / mean[base]``, with its sandwich error.

        A ratio v has the influence of ``(score - v base) / mean[base]``, by the delta method.
        """
        estimate = self.design.mean(score)
        if base is None:
            centred = score - estimate
        else:
            scale = self._scale(base)
            estimate /= scale
            centred = (score - base * estimate) / scale
        influence, moves = mean_influence(centred, self.nuisance.models, self.design)
        event_impact = EventImpact()
        if moves is not None:
            size = self.nuisance.sample.event_size / len(self.rows)
            moves *= self.rows.each(self.rows.weights)
            event_impact = (
                EventImpact.of(moves, partial(outcome_derivatives, centred, self.rows)) * size
            )
        noise = InfluenceFunction(
            influence, self.design, self.origin, self.design.leverage.df, {}, event_impact
        )
        return Estimate(estimate, (noise.allowing_for_events(),))

    def regime_mean(
        self, decisions: Decisions, arms: ActionScores, base: Tracked | None = None
    ) -> Estimate:
        """Estimate ``mean[sum_k D_k Gamma_k]``, over ``mean[base]`` if there is one.

        D (n, K) has the regime's probabilities, and `arms` each action's score. A learned rule's
        error gains its `fold_spread`.
        """
        estimate = self._level(
            self.mean(mixture(decisions.probabilities, arms), base), base is None
        )
        if not decisions.by_fold:
            return estimate
        effect = (arms[1] - arms[0]) / (1.0 if base is None else self._scale(base))
        spread = fold_spread(decisions, effect.value, self.rows)
        return with_spread(estimate, spread)

    def _level(self, mean: Estimate, everyone: bool = True) -> Estimate:
        return as_level(mean, self.study.y.min() >= 0, (self._family, everyone))

    def _scale(self, base: Tracked) -> float:
        """Give ``mean[base]``, the share of compliers, or refuse if that is 0."""
        scale = self.design.mean(base)
        if abs(scale) < ROUNDING * min(self.nuisance.sample.dose_range, 1.0):
            raise NotIdentifiedError(
                "The share of compliers is 0, so nothing is identified for them."
            )
        return scale

    def value(
        self,
        decisions: Decisions,
        estimator: str = "mr",
        estimand: Estimand | None = None,
        net: bool = True,
    ) -> Estimate:
        """The value of D: ``mean[D Gamma_1 + (1 - D) Gamma_0]``, or for compliers its ratio."""
        estimand = estimand or self.estimand
        if decisions.observed:
            check_choice("estimator", estimator, ("mr", "iw"))
            return self._observed if net else self._observed_less(0.0)
        first = float(decisions.treat[0])
        charged = net and bool(self.goal.cost)
        parts = (decisions.treat, decisions.reported, *decisions.by_fold.values())
        fixed = all(part is None or (part == first).all() for part in parts)
        key = estimand, estimator, first, charged and first > 0
        if fixed and key in self._constants:
            return self._constants[key]
        untreated, treated = self.action_scores(estimand, estimator)
        base = estimand.share(self.scores, estimator)
        if charged:
            treated = treated - (self.charge if base is None else base * self.charge)
        estimate = self.regime_mean(decisions, (untreated, treated), base)
        if fixed and first in (0, 1):
            self._constants[key] = estimate
        return estimate

    def average_effect(self, target: Target, net: bool = False) -> Estimate:
        """Give the `target`'s value of treating all, less that of treating none."""
        estimand = self.estimand.for_target(target)
        none, everyone = (self.value(self.constant(d), "mr", estimand, net) for d in (0.0, 1.0))
        return everyone - none

    def share_treated(self, decisions: Decisions) -> float:
        """Give the weighted share that a regime treats. For a learned one, it is the printed
        rule's.
        """
        treat = decisions.treat if decisions.printed is None else decisions.printed
        return float(treat[0]) if (treat == treat[0]).all() else self.rows.mean(treat)

    def as_observed(self) -> Decisions:
        self.estimand.require("The regime 'as observed'", Quantity.EVERYONE, Quantity.LEVELS)
        taken = self.study.kind.actions_taken(self.scores.t)
        return Decisions(two_actions(taken), observed=True) if taken.any() else self.constant(0.0)

    @cached_property
    def _observed(self) -> Estimate:
        """``mean[Y - charge T]``."""
        return self._observed_less(self.charge * self.scores.t)

    def _observed_less(self, spent: Array | float) -> Estimate:
        """``mean[Y - spent]``."""
        return self._level(self.mean(self.estimand.observed_score(self.scores) - spent))

    def unencouraged(self) -> Estimate:
        """Everyone's mean, net of cost, if nobody were encouraged."""
        return self.mean(self.scores.assignment()[0] - self.scores.taking(0) * self.charge)

    def assignment_value(self, decisions: Decisions) -> Estimate:
        return self.regime_mean(decisions, self.scores.assignment())

    @cached_property
    def first_stage(self) -> FirstStage:
        """``mean[K]``, the instrument's adjusted effect on treatment.

        For one numeric instrument it is divided by the mean of r times S's residual, scaled to 1,
        so that it has a slope's error. For several, F is the index's.
        """
        several, moved = self.study.instruments, self.scores.compliance()
        if several is None or several.count > 1:
            return as_first_stage(
                self.mean(moved), None if several is None else several.f_statistic
            )
        # One number's first stage is a slope, so chance in the number's spread is no error in it.
        spread = self.scores.r * self.design.unexplained(self.study.covariates.basis)(self.scores.s)
        return as_first_stage(self.mean(moved, spread / self.rows.mean(spread.value)), None)

    def robust_set(
        self, decisions: Decisions, versus: Decisions | None, level: float
    ) -> ConfidenceSet:
        """Give Fieller's set for ``mean[D N_1 + (1 - D) N_0] / mean[K]``, net of cost, less any
        `versus`.
        """
        base = self.scores.compliance()
        untreated, treated = self.action_scores(self.estimand.for_target(COMPLIERS))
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
        """Solve ``sum w x (Gamma_1 - Gamma_0 - b x'beta) = 0`` on `basis` (n, k), with beta's
        covariance.

        b is 1, or K for compliers (Semenova and Chernozhukov 2021).
        """
        untreated, treated = self.action_scores(self.estimand)
        base = self.estimand.share(self.scores)
        effect = treated - untreated
        if np.abs(effect.value).max() <= 1e3 * ROUNDING * np.abs(self.study.y).max():
            return np.zeros(basis.shape[1]), np.zeros((basis.shape[1],) * 2)
        return projection(basis, effect, base, self.nuisance.models, self.design)


def outcome_derivatives(score: Tracked, rows: Rows) -> Array:
    """Give the weighted derivative of a score in one person's outcome."""
    moves = np.concatenate([sweep.partials(score)[OUTCOME] for sweep in sweeps(len(rows))])
    return moves * rows.each(rows.weights)
