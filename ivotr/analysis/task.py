"""Pose and solve the problem of learning a rule, on all rows or without a fold."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ivotr.analysis.engine import Analysis, Goal
from ivotr.core import sizes
from ivotr.core.arrays import Array, take_rows
from ivotr.core.parallel import Runner
from ivotr.design.patterns import Patterns
from ivotr.errors import NotIdentifiedError
from ivotr.identification.base import Identification
from ivotr.intake.findings import Note, model_notes
from ivotr.intake.plan import COVARIATES
from ivotr.intake.study import Study
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.model import Fallback, Key
from ivotr.rules.linear import Linear
from ivotr.rules.path import rules_for_shares
from ivotr.rules.pilot import Covariates
from ivotr.rules.problem import Decider, Learner, Problem
from ivotr.rules.solving import LearnedRule, learn_rule
from ivotr.scores.balke_pearl import bounded_score
from ivotr.scores.learning import BOUNDED, UNCONFOUNDED, LearningScore, Refiner, outcome_weighted
from ivotr.smoothing.features import Features, make_features
from ivotr.smoothing.ridge import QuadraticRidge
from ivotr.smoothing.smoother import Smoother

RULE = Key("rule")


@dataclass(frozen=True, eq=False)
class Shared:
    """Each row's score and hint, from models fitted in its own fold, and each fold's notes."""

    score: LearningScore
    charged: Array | None
    notes: list[list[Note]]


@dataclass(frozen=True, eq=False)
class Task:
    """All that learning needs, as arrays, so that it can be sent to a worker.

    An adaptive task has the models' covariates as `features`, and the rule's as `covariates`.
    `shared` has, for some splits into folds, scores that all their rules can use.
    """

    nuisance: Nuisance
    target: Identification
    goal: Goal
    learner: Learner
    x: Array
    factors: dict[int, int]
    omega: Array | None
    cost: Array | float
    adaptive: bool
    features: Features | None = None
    covariates: Covariates | None = None
    shared: Mapping[int, Shared] = field(default_factory=dict)

    def problem(self) -> Problem:
        """Pose the rule's problem, with scores that are net of cost."""
        scores, goal = self.nuisance.scores(), self.goal
        if goal.method in BOUNDED:
            values = bounded_score(scores, goal.method, goal.maximize, self.cost, self.omega)
            return self._posed(LearningScore(values), self.cost)
        bearers: Array | float = 1.0
        if goal.method in UNCONFOUNDED:
            benefit = outcome_weighted(scores, goal.method)
        else:
            benefit = self.target.benefit(scores, goal.method, self._refiner())
            if goal.cost:
                bearers = self.target.cost_bearers(scores, goal.method)
        values, spread = goal.sign * benefit.values, np.ptp(scores.sample.y)
        if spread == 0 or np.abs(values).max() < 1e-9 * spread:  # Only rounding error is left.
            values = np.zeros_like(values)
        return self._posed(
            replace(benefit, values=values - self.cost * bearers), self.cost * np.mean(bearers)
        )

    def _refiner(self) -> Refiner:
        rows = self.nuisance.sample.rows
        if self.features is None:
            return QuadraticRidge(self.nuisance.specs[COVARIATES].x, rows)
        return Smoother(self.features, rows)

    def _posed(self, score: LearningScore, charged: Array | float = 0.0) -> Problem:
        return Problem(
            self.x,
            score.values,
            self.nuisance.sample.rows,
            self.nuisance.seed,
            self.goal.budget,
            self.factors,
            self.covariates,
            score.hint,
            charged if isinstance(charged, np.ndarray) else None,
        )

    def learn(self) -> tuple[Array, LearnedRule, list[Note]]:
        """Give each row's score, and the rule learned from all of them."""
        patterns = self.patterns
        task = self if patterns is None else self.counted(*patterns.among(None))
        problem = task.problem()
        rule = learn_rule(self.learner, problem, self.nuisance.runner)
        score = problem.score if patterns is None else problem.score[patterns.pattern]
        return score, rule, model_notes(task.nuisance) + _rule_notes(rule)

    @property
    def patterns(self) -> Patterns | None:
        """The identical rows, if this rule can be learned from their counts."""
        countable = (
            self.covariates is not None and self.omega is None and self.learner._takes_counts
        )
        return self.nuisance.patterns if countable else None

    def counted(self, positions: Array, counts: Array) -> Task:
        task = self.take(positions)
        sample = task.nuisance.sample
        sample = replace(sample, design=replace(sample.design, rows=sample.rows.counted(counts)))
        return replace(task, nuisance=replace(task.nuisance, sample=sample, labels=None))

    def fold_of(self, split: int = 0) -> Array:
        return self.nuisance.sample.rows.folds(self.nuisance.folds, split)

    def take(self, positions: Array) -> Task:
        features = self.features and self.features.take(positions)
        covariates = self.covariates
        if covariates is not None:
            shared = features if covariates.features is self.features else None
            covariates = replace(covariates, features=shared or covariates.features.take(positions))
        return replace(
            self,
            nuisance=self.nuisance.take(positions),
            x=take_rows(self.x, positions),
            omega=None if self.omega is None else self.omega[positions],
            cost=self.cost[positions] if isinstance(self.cost, np.ndarray) else self.cost,
            features=features,
            covariates=covariates,
            shared={},
        )

    def sharing(self, splits: Iterable[int], runner: Runner) -> Task:
        """On tall data, score each fold once, by its own models, which no other fold informs."""
        nuisance = self.nuisance
        if (
            self.covariates is None
            or self.patterns is not None
            or len(self.x) <= max(sizes.TALL, self._ample(sizes.ROWS_PER_COLUMN))
            or nuisance.sample.rows.units < self._ample(sizes.UNITS_PER_COLUMN)
            or not nuisance.sample.design.divisible
            or any(spec.estimator is not None for spec in nuisance.specs.values())
        ):
            return self
        made = {split: self._shared(split, runner) for split in splits}
        return replace(self, shared={**self.shared, **made})

    def _ample(self, per_column: int, least: int = 0) -> int:
        """Give the number of rows or units with which each fold can fit its own models."""
        widest = max(spec.x.shape[1] for spec in self.nuisance.specs.values())
        return self.nuisance.folds * max(least, per_column * widest)

    def _shared(self, split: int, runner: Runner) -> Shared:
        sample, count = self.nuisance.sample, self.nuisance.folds
        rows, most = (
            sample.rows,
            len(self.x) // self._ample(sizes.ROWS_PER_COLUMN, sizes.PIECE_ROWS),
        )
        # A very tall fold is scored in pieces, which keeps the time linear and the memory low.
        pieces = max(min(most, rows.units // sizes.PIECE_UNITS), 1)
        fold_of = rows.folds(count * pieces, split)
        folds = [np.flatnonzero(fold_of == fold) for fold in range(count * pieces)]
        parts, notes = zip(*runner.map(self._scored, folds, "Scoring the folds"))

        def joined(own: tuple[Array | None, ...]) -> Array | None:
            if all(piece is None for piece in own):
                return None
            whole = np.zeros(len(fold_of))
            for positions, piece in zip(folds, own):
                whole[positions] = 0.0 if piece is None else piece
            return whole

        values, hint, charged = map(joined, zip(*parts))
        assert values is not None
        by_fold = [[note for own in notes[k::count] for note in own] for k in range(count)]
        return Shared(LearningScore(values, hint), charged, by_fold)

    def _scored(self, positions: Array) -> tuple[tuple[Array | None, ...], list[Note]]:
        problem, notes = replace(self, x=self.x[:, :0]).take(positions)._refitted()
        return (problem.score, problem.hint, problem.charged), notes

    def problem_without(self, split: int, fold: int) -> tuple[Problem, list[Note]]:
        """Pose the problem with no help from one fold's rows."""
        positions = np.flatnonzero(self.fold_of(split) != fold)
        if self.patterns is not None:
            return self.counted(*self.patterns.among(positions))._refitted()
        if (shared := self.shared.get(split)) is None:
            return self.take(positions)._refitted()
        assert self.covariates is not None
        parts = (shared.score.hint, shared.charged)
        hint, charged = (None if part is None else part[positions] for part in parts)
        problem = replace(
            self._posed(shared.score).take(positions),
            covariates=replace(self.covariates, features=self.covariates.features.take(positions)),
            hint=hint,
            charged=charged,
        )
        return problem, [note for k, own in enumerate(shared.notes) if k != fold for note in own]

    def _refitted(self) -> tuple[Problem, list[Note]]:
        try:
            problem, notes = self.problem(), []
        except NotIdentifiedError:
            problem = self._posed(LearningScore(np.zeros(len(self.x))))
            notes = [(RULE, Fallback.UNIDENTIFIED)]
        notes += model_notes(self.nuisance)
        self.nuisance.forget()  # The rule will need the room.
        return problem, notes

    def decide_without(self, place: tuple[int, int]) -> tuple[Array, list[Note]]:
        problem, notes = self.problem_without(*place)
        rule = learn_rule(self.learner, problem, self.nuisance.runner)
        return rule.decider.decide(self.x) > 0, notes + _rule_notes(rule)

    def rank_without(
        self, shares: Sequence[float], place: tuple[int, int]
    ) -> tuple[list[Decider], list[Note]]:
        problem, notes = self.problem_without(*place)
        rules, converged = rules_for_shares(self.learner, problem, shares)
        return rules, notes if converged else [*notes, (RULE, Fallback.UNCONVERGED)]


def make_task(analysis: Analysis, learner: Learner, omega: Array | None, adaptive: bool) -> Task:
    study = analysis.study
    recipe, x = study.rule_inputs
    factors = {
        column: len(recipe.levels[name])
        for column, name in enumerate(recipe.names)
        if recipe.whole_factors and name in recipe.levels
    }
    nuisance = analysis.nuisance.untracked()
    goal, cost = analysis.goal, analysis.cost
    task = Task(nuisance, analysis.target, goal, learner, x, factors, omega, cost, adaptive)
    return with_features(task, study)


def with_features(task: Task, study: Study) -> Task:
    if not task.adaptive:
        return task
    models, matrix, rows = study.covariates, study.rule_matrix, task.nuisance.sample.rows
    # On tall data a line comes to rest on the scores themselves, and needs little of a curve.
    coarse = isinstance(task.learner, Linear) and len(rows) > sizes.TALL
    features = own = make_features(models.basis, models.terms, rows, coarse)
    if not matrix.recipe.names:
        return replace(task, features=features)
    if matrix is not models:
        own = make_features(matrix.basis, matrix.terms, rows, coarse)
    sources = study.rule_inputs[0].sources
    uses = np.array([[bool(made & term) for term in matrix.terms.sources] for made in sources])
    covariates = Covariates(own, matrix.centre, matrix.loadings, uses)
    return replace(task, features=features, covariates=covariates)


def _rule_notes(rule: LearnedRule) -> list[Note]:
    return [] if rule.converged else [(RULE, Fallback.UNCONVERGED)]
