"""Turn scores into estimates for one study, target and cost."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arguments import check_choice
from ivotr.core.arrays import Array
from ivotr.core.calculations import Walks, together
from ivotr.core.computed import columns_of
from ivotr.core.tracked import Tracked, mixture
from ivotr.core.walks import Extremes
from ivotr.data.study import Study
from ivotr.design.design import Design
from ivotr.design.rows import Rows
from ivotr.engine.averaging import Mean, estimate_means
from ivotr.engine.request import Request
from ivotr.errors import IvotrError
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
from ivotr.inference.fold_variance import Decisions, fold_spread, two_actions
from ivotr.inference.influence import Origin
from ivotr.inference.robust import ConfidenceSet, fieller_set
from ivotr.inference.sandwich import projection
from ivotr.nuisance.cache import Nuisance

Wanted = dict[Hashable, Callable[[], Mean]]
OBSERVED, FIRST_STAGE, UNENCOURAGED = "as observed", "first stage", "unencouraged"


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
    _kept: dict[Hashable, Estimate] = field(default_factory=dict)
    _modifiers: tuple[Array, Array] | None = field(default=None, init=False)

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
        covariates = zip(study.covariates.matrix_spec.names, columns_of(study.covariates.own))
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
        """Estimate ``mean[score]``, or ``mean[score] / mean[base]``, with its sandwich error."""
        return self.means([Mean(score, base)])[0]

    def means(self, wanted: Sequence[Mean]) -> list[Estimate]:
        return self._walked(estimate_means(wanted, self.nuisance, self.origin))[0]

    def _walked(self, *calculations: Walks[Any]) -> list[Any]:
        with self.nuisance.runner.on_blocks():
            return together(len(self.rows), *calculations)

    def _recalled(self, wanted: Wanted, keep: bool = True) -> dict[Hashable, Estimate]:
        """Give the estimates that were kept, and any others that are `wanted`, by their keys."""
        new = {key: make() for key, make in wanted.items() if key not in self._kept}
        found = dict(zip(new, self.means(list(new.values()))))
        self._kept |= {k: v for k, v in found.items() if keep or not isinstance(k, Request)}
        return self._kept | found

    def regime_mean(
        self, decisions: Decisions, arms: ActionScores, base: Tracked | None = None
    ) -> Estimate:
        return self.means([self._under(decisions, arms, base)])[0]

    def _under(self, decisions: Decisions, arms: ActionScores, base: Tracked | None) -> Mean:
        """Ask for ``mean[sum_k D_k Gamma_k]``, over ``mean[base]`` if there is one.

        D (n, K) has the regime's probabilities, and `arms` each action's score. A learned rule's
        error gains its `fold_spread`.
        """

        def finish(mean: Estimate) -> Estimate:
            estimate = self._level(mean, base is None)
            if not decisions.by_fold:
                return estimate
            effect = (arms[1] - arms[0]) / (1.0 if base is None else self.design.mean(base))
            return with_spread(estimate, fold_spread(decisions, effect, self.rows))

        return Mean(mixture(decisions.probabilities, arms), base, finish)

    def _level(self, mean: Estimate, everyone: bool = True) -> Estimate:
        return as_level(mean, self.study.y.min() >= 0, (self._family, everyone))

    def value(
        self,
        decisions: Decisions,
        estimator: str = "mr",
        estimand: Estimand | None = None,
        net: bool = True,
    ) -> Estimate:
        return self.values([Request(decisions, estimand or self.estimand, net, estimator)])[0]

    def values(self, requests: Sequence[Request[Decisions]]) -> list[Estimate]:
        keys = [self._key(each) for each in requests]
        found = self._recalled(self._wanted(keys, requests), keep=False)
        return [found[key] for key in keys]

    def expect(self, requests: Sequence[Request[Decisions]], unencouraged: bool) -> None:
        """Estimate and keep these values, any first stage, and perhaps `unencouraged`.

        On tall data, the effect's projection on a few covariates shares their walks.
        """
        wanted = self._wanted([self._key(each) for each in requests], requests)
        if self.has(Quantity.FIRST_STAGE):
            wanted[FIRST_STAGE] = self._first_stage
        wanted |= {UNENCOURAGED: self._unencouraged} if unencouraged else {}
        new = {key: make() for key, make in wanted.items() if key not in self._kept}
        means = estimate_means(list(new.values()), self.nuisance, self.origin, defer=True)
        basis = self.study.covariates.basis
        if requests and len(basis) > sizes.TALL and 1 < basis.shape[1] <= sizes.MOST_PAIRED:
            estimates, self._modifiers = self._walked(means, self._projection(basis))
        else:
            (estimates,) = self._walked(means)
        self._kept |= zip(new, estimates)

    def _wanted(self, keys: Sequence[Hashable], requests: Sequence[Request[Decisions]]) -> Wanted:
        return {key: partial(self._value, each) for key, each in zip(keys, requests)}

    def _key(self, request: Request[Decisions]) -> Hashable:
        """Name treating all, none or as observed by what fixes its value. Others stay as asked."""
        check_choice("estimator", request.estimator, ("mr", "iw"))
        decisions, charged = request.regime, request.net and bool(self.goal.cost)
        if decisions.observed:
            return OBSERVED, charged
        first = float(decisions.treat[0])
        parts = (decisions.treat, decisions.reported, *decisions.by_fold.values())
        if first in (0, 1) and all(part is None or (part == first).all() for part in parts):
            return request.estimand, request.estimator, first, charged and first > 0
        return replace(request, net=charged)

    def _value(self, request: Request[Decisions]) -> Mean:
        """The value of D: ``mean[D Gamma_1 + (1 - D) Gamma_0]``, or for compliers its ratio.

        As observed, it is ``mean[Y - charge T]``.
        """
        charged = request.net and bool(self.goal.cost)
        if request.regime.observed:
            spent = self.charge * self.scores.t if charged else 0.0
            return Mean(self.estimand.observed_score(self.scores) - spent, None, self._level)
        untreated, treated = self.action_scores(request.estimand, request.estimator)
        base = request.estimand.share(self.scores, request.estimator)
        if charged:
            treated = treated - (self.charge if base is None else base * self.charge)
        return self._under(request.regime, (untreated, treated), base)

    def average_effect(self, target: Target, net: bool = False) -> Estimate:
        """Give the `target`'s value of treating all, less that of treating none."""
        estimand = self.estimand.for_target(target)
        none, everyone = self.values([Request(self.constant(d), estimand, net) for d in (0.0, 1.0)])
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

    def unencouraged(self) -> Estimate:
        """Everyone's mean, net of cost, if nobody were encouraged."""
        return self._recalled({UNENCOURAGED: self._unencouraged})[UNENCOURAGED]

    def _unencouraged(self) -> Mean:
        return Mean(self.scores.assignment()[0] - self.scores.taking(0) * self.charge)

    def assignment_value(self, decisions: Decisions) -> Estimate:
        return self.regime_mean(decisions, self.scores.assignment())

    @cached_property
    def first_stage(self) -> FirstStage:
        several = self.study.instruments
        joint_f = None if several is None or several.count == 1 else several.f_statistic
        return as_first_stage(
            self._recalled({FIRST_STAGE: self._first_stage})[FIRST_STAGE], joint_f
        )

    def _first_stage(self) -> Mean:
        """``mean[K]``, the instrument's adjusted effect on treatment.

        For one numeric instrument it is divided by the mean of r times S's residual, scaled to 1,
        so that it has a slope's error.
        """
        several, moved = self.study.instruments, self.scores.compliance()
        if several is None or several.count > 1:
            return Mean(moved)
        # One number's first stage is a slope, so chance in the number's spread is no error in it.
        spread = self.scores.r * self.design.unexplained(self.study.covariates.basis)(self.scores.s)
        return Mean(moved, spread / self.rows.mean(spread.value))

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
        if basis is self.study.covariates.basis and self._modifiers is not None:
            return self._modifiers
        coef, covariance = self._walked(self._projection(basis))[0]
        return coef, covariance

    def _projection(self, basis: Array) -> Walks[tuple[Array, Array]]:
        untreated, treated = self.action_scores(self.estimand)
        base, models = self.estimand.share(self.scores), self.nuisance.models
        rounding = 1e3 * ROUNDING * Extremes.of(self.study.y).size
        return projection(basis, treated - untreated, base, models, self.design, rounding)
