"""Learn the rule on all rows, and again without each fold to judge it honestly."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array, take_rows, top_share
from ivotr.core.parallel import Runner
from ivotr.design.study import COVARIATES
from ivotr.errors import NotIdentifiedError
from ivotr.inference.crossfit import Decisions
from ivotr.nuisance.fitting import UNCONVERGED, Nuisance
from ivotr.rules.learn import LearnedRule, learn_rule
from ivotr.rules.problem import Decider, Learner, Problem
from ivotr.scores.learning import Goal, learning_score

Note = tuple[str, str]  # A model's name, and a fallback that it took.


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

    def learn(self, score: Array) -> tuple[LearnedRule, list[Note]]:
        nuisance = self.nuisance
        problem = Problem(
            self.x, score, nuisance.sample.rows, nuisance.seed, self.goal.budget, self.factors
        )
        rule = learn_rule(self.learner, problem, nuisance.runner)
        return rule, model_notes(nuisance) + ([] if rule.converged else [("rule", UNCONVERGED)])

    def without(self, fold: int) -> tuple[Decider, Array, list[Note]]:
        """Redo everything without one fold. Gives the rule, and its decisions for every row."""
        rows = self.nuisance.sample.rows
        train = np.flatnonzero(rows.folds(self.nuisance.folds) != fold)
        omega = None if self.omega is None else self.omega[train]
        task = replace(
            self, nuisance=self.nuisance.take(train), x=take_rows(self.x, train), omega=omega
        )
        try:
            score, notes = task.score(), []
        except NotIdentifiedError:
            score, notes = np.zeros(len(train)), [("rule", "is not identified, and treats nobody")]
        rule, more = task.learn(score)
        return rule.decider, rule.decider.decide(self.x) > 0, notes + more


def model_notes(nuisance: Nuisance) -> list[Note]:
    return [(name, note) for name, model in nuisance.models.items() for note in model.notes]


@dataclass(frozen=True, eq=False)
class CrossFit:
    """Each fold's rule, and the decisions that stand for the learned rule on its own rows."""

    deciders: tuple[Decider, ...]
    fold_of: Array
    decisions: Decisions
    notes: list[Note]

    def top(self, x: Array, weights: Array, shares: Iterable[float]) -> Iterator[Decisions]:
        """For each share, treat that much of each fold, in the order of the fold's rule."""
        values = [decider.decide(x) for decider in self.deciders]
        held_out = [
            (v[self.fold_of == k], weights[self.fold_of == k]) for k, v in enumerate(values)
        ]
        for share in shares:
            by_fold = np.full((len(values), len(x)), float(share))
            for fold, value in enumerate(values if 0 < share < 1 else []):
                edge, fraction = top_share(*held_out[fold], share)
                by_fold[fold] = (value > edge) + fraction * (value == edge)
            yield _own_fold(by_fold, self.fold_of)


def cross_fit(task: Task, runner: Runner) -> CrossFit:
    folds = task.nuisance.folds
    deciders, decided, notes = zip(
        *runner.map(task.without, range(folds), "Cross-fitting the rule")
    )
    fold_of = task.nuisance.sample.rows.folds(folds)
    distinct = list(dict.fromkeys(note for fold_notes in notes for note in fold_notes))
    return CrossFit(deciders, fold_of, _own_fold(np.array(decided), fold_of), distinct)


def _own_fold(by_fold: Array, fold_of: Array) -> Decisions:
    treat = by_fold[fold_of, np.arange(len(fold_of))].astype(float)
    return Decisions(treat, {zlib.crc32(fold_of.data): by_fold})
