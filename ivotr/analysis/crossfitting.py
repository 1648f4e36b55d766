"""Learn the rule on all rows, and again without each fold to judge it honestly."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ivotr.analysis.engine import Analysis, Goal
from ivotr.analysis.findings import Note, model_notes
from ivotr.analysis.plan import COVARIATES
from ivotr.core.arrays import Array, take_rows, top_share
from ivotr.core.parallel import Runner
from ivotr.core.sample import Rows
from ivotr.errors import NotIdentifiedError
from ivotr.identification.base import Identification
from ivotr.inference.crossfit import Decisions, added_variance, fold_spread
from ivotr.inference.sandwich import covariance
from ivotr.nuisance.fitting import Nuisance
from ivotr.nuisance.model import Fallback, Key
from ivotr.rules.path import rules_for_shares
from ivotr.rules.pilot import Covariates
from ivotr.rules.problem import Decider, Learner, Problem
from ivotr.rules.solving import LearnedRule, learn_rule
from ivotr.scores.bounds import bounded_score
from ivotr.scores.learning import BOUNDED, UNCONFOUNDED, LearningScore, Refiner, outcome_weighted
from ivotr.smoothing.features import Features, make_features
from ivotr.smoothing.ridge import QuadraticRidge
from ivotr.smoothing.smoother import Smoother

RULE = Key("rule")


MOST_REPEATS = 40
SMALL_STUDY = 10_000
BATCH = 4
SEED_NOISE = 0.16  # The most that the splits may leave of the gain's standard error.


@dataclass(frozen=True, eq=False)
class Task:
    """All that learning needs, as arrays, so that it can be sent to a worker.

    An adaptive task has the models' covariates as `features`, and the rule's as `covariates`.
    """

    nuisance: Nuisance
    target: Identification
    goal: Goal
    learner: Learner
    x: Array
    factors: dict[int, int]
    omega: Array | None
    cost: Array | float
    features: Features | None
    covariates: Covariates | None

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

    def learn(self, problem: Problem) -> tuple[LearnedRule, list[Note]]:
        rule = learn_rule(self.learner, problem, self.nuisance.runner)
        return rule, model_notes(self.nuisance) + _rule_notes(rule)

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
        )

    def problem_without(self, split: int, fold: int) -> tuple[Problem, list[Note]]:
        """Refit the models and form the scores without one fold."""
        task = self.take(np.flatnonzero(self.fold_of(split) != fold))
        try:
            problem, notes = task.problem(), []
        except NotIdentifiedError:
            problem = task._posed(LearningScore(np.zeros(len(task.x))))
            notes = [(RULE, Fallback.UNIDENTIFIED)]
        notes += model_notes(task.nuisance)
        task.nuisance.models.clear()  # Frees their arrays before the rule needs its own.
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
    study, rows = analysis.study, analysis.rows
    recipe, x = study.rule_inputs
    factors = {
        column: len(recipe.levels[name])
        for column, name in enumerate(recipe.names)
        if recipe.whole_factors and name in recipe.levels
    }
    features = covariates = None
    if adaptive:
        models, design = study.covariates, study.rule_design
        features = own = make_features(models.basis, models.terms, rows)
        if design is not models:
            own = make_features(design.basis, design.terms, rows)
        uses = [[bool(made & term) for term in design.terms.sources] for made in recipe.sources]
        if design.recipe.names:
            covariates = Covariates(own, design.centre, design.loadings, np.array(uses))
    nuisance = analysis.nuisance.untracked()
    return Task(
        nuisance,
        analysis.target,
        analysis.goal,
        learner,
        x,
        factors,
        omega,
        analysis.cost,
        features,
        covariates,
    )


def _rule_notes(rule: LearnedRule) -> list[Note]:
    return [] if rule.converged else [(RULE, Fallback.UNCONVERGED)]


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The decisions that stand for a learned rule on its own rows, and how they were made."""

    task: Task
    runner: Runner
    decisions: Decisions
    notes: list[Note]

    @property
    def repeats(self) -> int:
        return len(self.decisions.by_fold)

    def at_shares(self, shares: Sequence[float], notes: list[Note]) -> Iterator[Decisions]:
        """Treat each share of each fold, by a rule learned for that share without the fold.

        The fallbacks that they take are added to `notes`.
        """
        task, splits = self.task, range(min(self.repeats, BATCH))
        weights, folds = task.nuisance.sample.rows.weights, range(task.nuisance.folds)
        places = list(product(splits, folds))
        ranking = partial(task.rank_without, shares)
        rules, noted = zip(*self.runner.map(ranking, places, "Tracing the gain curve"))
        notes.extend(note for each in noted for note in each)
        fold_of = [task.fold_of(split) for split in splits]
        for number, share in enumerate(shares):
            decided = np.full((len(splits), len(folds), len(weights)), float(share))
            for (split, fold), own in zip(places, rules) if 0 < share < 1 else ():
                values, held_out = own[number].decide(task.x), fold_of[split] == fold
                edge, fraction = top_share(values[held_out], weights[held_out], share)
                decided[split, fold] = np.where(values == edge, fraction, values > edge)
            yield _held_out(list(decided), fold_of)


def cross_fit(
    task: Task, runner: Runner, repeats: int | None, effect: Array, reported: Array
) -> CrossFit:
    """Decide each row by rules learned without it.

    With `repeats` None, splits are added until they leave little noise in the gain, which the
    rows' scores of the `effect` measure. `reported` has the decisions of the rule for all rows.
    """
    rows, folds = task.nuisance.sample.rows, task.nuisance.folds
    most = repeats or _most_repeats(task)
    decided: list[Array] = []
    notes: dict[Note, None] = {}
    # An adaptive rule takes up or drops whole terms, so it can differ from every fold's at once.
    own = None if task.covariates is None else reported
    while len(decided) < most:
        splits = range(len(decided), repeats or min(len(decided) + BATCH, most))
        places = list(product(splits, range(folds)))
        results = runner.map(task.decide_without, places, "Cross-fitting the rule")
        decided += list(np.array([each for each, _ in results]).reshape(-1, folds, len(rows)))
        notes |= dict.fromkeys(note for _, found in results for note in found)
        fold_of = [task.fold_of(split) for split in range(len(decided))]
        decisions = replace(_held_out(decided, fold_of), reported=own)
        if len(decided) < most and _is_steady(decisions, fold_of, effect, rows):
            break
    return CrossFit(task, runner, decisions, list(notes))


def _most_repeats(task: Task) -> int:
    """Allow many splits for a small study, and one where each is slow."""
    if any(spec.estimator is not None for spec in task.nuisance.specs.values()):
        return 1
    return max(1, round(MOST_REPEATS * min(SMALL_STUDY / len(task.x), 1.0) ** 3))


def _is_steady(decisions: Decisions, fold_of: list[Array], effect: Array, rows: Rows) -> bool:
    each_row = np.arange(len(rows))
    decided = decisions.by_fold.values()
    gains = [rows.mean(effect * d[own, each_row]) for d, own in zip(decided, fold_of)]
    added = added_variance(fold_spread(decisions, effect, rows))
    variances = []
    for uniform in (0.0, 1.0):
        parts = effect * (decisions.treat - uniform)
        variances.append(float(covariance(rows.weights * (parts - rows.mean(parts)), rows)) + added)
    if min(variances) <= (1e-9 * rows.mean(np.abs(effect))) ** 2:
        # Every rule so far treats everyone alike, but one split in several may not.
        return len(gains) >= 4 * BATCH
    # A few splits can agree by luck, so their variance is padded.
    noise = np.var(gains, ddof=1) * (1 + BATCH / len(gains)) / len(gains)
    return bool(noise <= SEED_NOISE**2 * min(variances))


def _held_out(decided: list[Array], fold_of: list[Array]) -> Decisions:
    """Average, over the splits, the decision of the rule that did not see each row."""
    each_row = np.arange(len(fold_of[0]))
    treat = np.mean([by_fold[own, each_row] for by_fold, own in zip(decided, fold_of)], axis=0)
    names = [(split, zlib.crc32(own.data)) for split, own in enumerate(fold_of)]
    return Decisions(treat, dict(zip(names, decided)))
