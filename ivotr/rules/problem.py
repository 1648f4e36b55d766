"""The problem that every rule solves, and the interfaces that rules share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from ivotr.core.arrays import Array, take_rows, top_share
from ivotr.core.parallel import Runner
from ivotr.design.rows import Fold, Rows
from ivotr.rules.pilot import Covariates, Pilot, exactly, fit_pilot
from ivotr.smoothing.effect_model import Detail, EffectModel

Self = TypeVar("Self", bound="Thresholded")


@dataclass(frozen=True, eq=False)
class Problem:
    """Choose whom to treat from `x`, so that the weighted sum of their `score` is greatest.

    `x` is the rows `among` the `source`. `factors` gives the number of levels of each column that
    holds level codes. `budget` is the largest share of the weight that may be treated.

    With `covariates`, a rule may smooth the scores first, helped by a `hint` and the `outcome`.
    The folds of one problem share those `models`. The smoothed problem has its `pilot`, and `faded`
    is the share of the scores' own detail that it keeps. `charged` is each row's cost, which is
    already off its score. The rule may not learn from the rows `left_out`.
    """

    source: Array
    score: Array
    rows: Rows
    seed: int = 0
    budget: float | None = None
    factors: dict[int, int] = field(default_factory=dict)
    covariates: Covariates | None = None
    hint: Array | None = None
    outcome: Array | None = None
    charged: Array | None = None
    left_out: Fold | None = None
    models: dict[Detail, tuple[EffectModel, Array | None]] = field(default_factory=dict)
    pilot: Pilot | None = None
    faded: float = 0.0
    among: Array | None = None

    @cached_property
    def x(self) -> Array:
        return self.source if self.among is None else take_rows(self.source, self.among)

    def decided(self, rule: Decider) -> Array:
        """Give a quick rule's values in these rows, which need not be copied for it."""
        values = rule.decide(self.source)
        return values if self.among is None else values[self.among]

    def smoothed(self, half: float, detail: Detail = Detail.USUAL) -> Problem:
        """Smooth the scores if allowed. At evidence `half`, half their own detail is kept."""
        if self.covariates is None or self.source.shape[1] == 0 or np.ptp(self.score) == 0:
            return self
        if detail not in self.models:
            known = None if self.charged is None else exactly(self.covariates, self.charged)
            score = self.score if known is None else self.score + self.charged
            parts = self.covariates.features, self.rows, score, self.hint, self.outcome
            self.models[detail] = EffectModel(*parts, detail), known
        model, known = self.models[detail]
        pilot = fit_pilot(self.covariates, model, self.left_out, self.budget)
        if known is not None:  # A cost has no noise, and must not be shrunk.
            pilot = pilot.less(known)
        faded = pilot.fade(half)
        score = pilot.values + faded * (self.score - pilot.values) if faded else pilot.values
        return replace(self, score=score, hint=None, pilot=pilot, faded=faded)

    def training(self) -> Problem:
        """Drop the rows that are left out."""
        if self.left_out is None:
            return self
        positions, rows = self.rows.without(self.left_out)
        pilot = self.pilot and replace(self.pilot, values=self.pilot.values[positions])
        return replace(self.take(positions, rows), pilot=pilot, faded=self.faded)

    def affords(self, values: Array) -> bool:
        """Say whether treating the rows with positive `values` fits the budget."""
        return self.budget is None or self.rows.mean(values > 0) <= self.budget + 1e-12

    def take(self, positions: Array, rows: Rows | None = None) -> Problem:
        score, rows = self.score[positions], rows or self.rows.take(positions)
        among = positions if self.among is None else self.among[positions]
        return Problem(self.source, score, rows, self.seed, self.budget, self.factors, among=among)


class Decider(ABC):
    """A learned rule on arrays. It treats where `decide` is positive."""

    @abstractmethod
    def decide(self, x: Array) -> Array: ...

    @abstractmethod
    def trimmed(self, values: Array, problem: Problem) -> tuple[Decider, Array]:
        """Cut the rule back to the budget. Takes and gives its values on the training rows."""


@dataclass(frozen=True, eq=False)
class Thresholded(Decider):
    """A rule that adds an `intercept` to a function of the covariates."""

    intercept: float

    def trimmed(self: Self, values: Array, problem: Problem) -> tuple[Self, Array]:
        assert problem.budget is not None
        # The margin keeps rows that tie, but for rounding, on the same side.
        margin = 1e-9 * np.abs(values).max()
        if problem.affords(values + margin):
            return self, values
        edge = top_share(values, problem.rows.weights, problem.budget + 1e-12)[0]
        above = values[values > edge + margin]
        cut = (edge + above.min()) / 2 if len(above) else edge + max(margin, 1e-9)
        return replace(self, intercept=self.intercept - float(cut)), values - cut


@dataclass(frozen=True, eq=False)
class Constant(Thresholded):
    """The same decision for everyone."""

    def decide(self, x: Array) -> Array:
        return np.full(len(x), self.intercept)


@dataclass(frozen=True, eq=False)
class LinearDecider(Thresholded):
    slopes: Array

    def decide(self, x: Array) -> Array:
        return self.intercept + x @ self.slopes


class Trainer(Protocol):
    """A tuned learner bound to its rows. A budget calls it again and again with shifted scores."""

    settings: dict[str, Any]
    converged: bool

    def __call__(self, score: Array) -> tuple[Decider, Array]:
        """Give the rule, and its decision values on the training rows."""


class Learner(Protocol):
    @property
    def _takes_counts(self) -> bool:
        """Whether identical rows may come as one, with their count."""

    def _posed(self, problem: Problem) -> Problem:
        """Give the problem as this learner solves it: smoothed, or as it is."""

    def _trainer(self, problem: Problem, runner: Runner) -> Trainer: ...


def constant_rule(score: Array, x: Array, weights: Array) -> tuple[Constant, Array] | None:
    """Give the constant rule if there is nothing to learn: one sign of score, or no covariate."""
    if (score > 0).any() and (score < 0).any() and x.shape[1] > 0:
        return None
    rule = Constant(1.0 if weights @ score > 0 else -1.0)
    return rule, rule.decide(x)
