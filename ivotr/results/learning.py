"""Learn the rule on all rows, and again without each fold to judge it honestly."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ivotr.core.arrays import Array, take_rows, top_share
from ivotr.core.parallel import Runner
from ivotr.design.study import COVARIATES
from ivotr.errors import NotIdentifiedError
from ivotr.inference.crossfit import Decisions
from ivotr.nuisance.fitting import Nuisance
from ivotr.nuisance.model import Fallback, Key
from ivotr.rules.learn import LearnedRule, learn_rule
from ivotr.rules.path import rules_for_shares
from ivotr.rules.problem import Decider, Learner, Problem
from ivotr.scores.learning import Goal, learning_score

Note = tuple[Key, Fallback]  # A model, and a fallback that it took.
RULE = Key("rule")


@dataclass(frozen=True, eq=False)
class Task:
    """All that learning needs, as arrays, so that it can be sent to a worker."""

    nuisance: Nuisance
    goal: Goal
    learner: Learner
    x: Array
    factors: dict[int, int]
    omega: Array | None

    def score(self) -> Array:
        basis = self.nuisance.specs[COVARIATES].x
        return learning_score(self.nuisance.scores(), self.goal, basis, self.omega)

    def problem(self, score: Array) -> Problem:
        rows, seed = self.nuisance.sample.rows, self.nuisance.seed
        return Problem(self.x, score, rows, seed, self.goal.budget, self.factors)

    def learn(self, score: Array) -> tuple[LearnedRule, list[Note]]:
        rule = learn_rule(self.learner, self.problem(score), self.nuisance.runner)
        return rule, model_notes(self.nuisance) + _rule_notes(rule)

    @property
    def fold_of(self) -> Array:
        return self.nuisance.sample.rows.folds(self.nuisance.folds)

    def problem_without(self, fold: int) -> tuple[Problem, list[Note]]:
        """Refit the models and form the scores without one fold."""
        train = np.flatnonzero(self.fold_of != fold)
        nuisance = self.nuisance.take(train)
        omega = None if self.omega is None else self.omega[train]
        try:
            score, notes = replace(self, nuisance=nuisance, omega=omega).score(), []
        except NotIdentifiedError:
            score, notes = np.zeros(len(train)), [(RULE, Fallback.UNIDENTIFIED)]
        notes += model_notes(nuisance)
        nuisance.models.clear()  # Frees their arrays before the rule needs its own.
        return replace(self, nuisance=nuisance, x=take_rows(self.x, train)).problem(score), notes

    def decide_without(self, fold: int) -> tuple[Array, list[Note]]:
        problem, notes = self.problem_without(fold)
        rule = learn_rule(self.learner, problem, self.nuisance.runner)
        return rule.decider.decide(self.x) > 0, notes + _rule_notes(rule)

    def rank_without(self, shares: Sequence[float], fold: int) -> list[Decider]:
        problem = replace(self.problem_without(fold)[0], budget=None)
        return rules_for_shares(self.learner, problem, shares)


def model_notes(nuisance: Nuisance) -> list[Note]:
    return [(key, each) for key, model in nuisance.models.items() for each in model.fallbacks]


def _rule_notes(rule: LearnedRule) -> list[Note]:
    return [] if rule.converged else [(RULE, Fallback.UNCONVERGED)]


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The decisions that stand for a learned rule on its own rows, and how they were made."""

    task: Task
    runner: Runner
    decisions: Decisions
    notes: list[Note]

    def at_shares(self, shares: Sequence[float]) -> Iterator[Decisions]:
        """Treat each share of each fold, by a rule learned for that share without the fold."""
        task, fold_of = self.task, self.task.fold_of
        weights, folds = task.nuisance.sample.rows.weights, range(task.nuisance.folds)
        rules = self.runner.map(partial(task.rank_without, shares), folds, "Tracing the gain curve")
        for number, share in enumerate(shares):
            by_fold = np.full((len(folds), len(fold_of)), float(share))
            for fold in folds if 0 < share < 1 else ():
                values, held_out = rules[fold][number].decide(task.x), fold_of == fold
                edge, fraction = top_share(values[held_out], weights[held_out], share)
                by_fold[fold] = (values > edge) + fraction * (values == edge)
            yield _own_fold(by_fold, fold_of)


def cross_fit(task: Task, runner: Runner) -> CrossFit:
    folds = range(task.nuisance.folds)
    decided, notes = zip(*runner.map(task.decide_without, folds, "Cross-fitting the rule"))
    distinct = list(dict.fromkeys(note for fold_notes in notes for note in fold_notes))
    return CrossFit(task, runner, _own_fold(np.array(decided), task.fold_of), distinct)


def _own_fold(by_fold: Array, fold_of: Array) -> Decisions:
    treat = by_fold[fold_of, np.arange(len(fold_of))].astype(float)
    return Decisions(treat, {zlib.crc32(fold_of.data): by_fold})
