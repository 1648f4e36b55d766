"""Learn one rule from scores, within a budget if there is one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.estimators import is_estimator
from ivotr.core.parallel import Runner
from ivotr.errors import IvotrError
from ivotr.rules.classifier import Classifier
from ivotr.rules.gaussian import Gaussian
from ivotr.rules.linear import Linear
from ivotr.rules.problem import Decider, Learner, Problem, Trainer
from ivotr.rules.tree import Tree

NAMED: dict[str, type[Linear | Gaussian | Tree]] = {
    "linear": Linear,
    "gaussian": Gaussian,
    "tree": Tree,
}
BISECTIONS = 14


@dataclass(frozen=True, eq=False)
class LearnedRule:
    """A rule, the settings it was learned with, and the share of the weight that it treats."""

    decider: Decider
    settings: dict[str, Any]
    share: float
    converged: bool


def as_learner(rule: Any) -> Learner:
    if isinstance(rule, str) and rule in NAMED:
        return NAMED[rule]()
    if isinstance(rule, Linear | Gaussian | Tree):
        return rule
    if is_estimator(rule):
        return Classifier(rule)
    raise IvotrError(
        "rule must be 'linear', 'gaussian', 'tree', an instance of ivotr.Linear, Gaussian or Tree, "
        f"or a scikit-learn classifier, not {rule!r}."
    )


def learn_rule(learner: Learner, problem: Problem, runner: Runner) -> LearnedRule:
    trainer = learner._trainer(problem, runner)
    budgeted = problem.budget is not None
    decider, values = _within_budget(trainer, problem) if budgeted else trainer(problem.score)
    treated = values > 0
    share = 1.0 if treated.all() else problem.rows.mean(treated)
    return LearnedRule(decider, trainer.settings, share, trainer.converged)


def _within_budget(trainer: Trainer, problem: Problem) -> tuple[Decider, Array]:
    """Raise the price of treatment until the rule fits, and keep the best affordable rule met.

    Relearning at each price lets the boundary turn, which cutting one ranking short cannot.
    The share treated can jump past the budget, so rules that overshoot are cut back and kept too.
    """
    assert problem.budget is not None
    rows, score = problem.rows, problem.score
    best: list[tuple[Decider, Array]] = []
    low, high, price, steps = 0.0, np.inf, 0.0, 0
    while steps < BISECTIONS:
        decider, values = trainer(score - price)
        met = [*best, decider.trimmed(values, problem)]
        best = [max(met, key=lambda rule: rows.mean(score * (rule[1] > 0)))]
        fits = problem.affords(values)
        if fits and (price == 0 or rows.mean(values > 0) >= 0.999 * problem.budget):
            break
        low, high = (low, price) if fits else (price, high)
        if high < np.inf:
            price, steps = (low + high) / 2, steps + 1
        else:
            price = max(2 * price, rows.mean(np.abs(score)) / 4)
    return best[0]
