"""A rule learned on a study, with the cross-fitted decisions that judge it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array, moments
from ivotr.core.notes import Note
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.crossfitting import CrossFit, cross_fit
from ivotr.engine.decisions import rule_decisions, same_sense
from ivotr.engine.fallbacks import ModelFallback, fallback_notes
from ivotr.engine.record import POPULATION, RuleRecord, faithful_digits
from ivotr.engine.task import Task, solve_task
from ivotr.engine.training_rows import PERHAPS_OWN_ROWS, remember, shared_rows
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.identification import Quantity
from ivotr.estimands.learning import INSTRUMENTAL, UNCONFOUNDED
from ivotr.inference.estimate import Estimate
from ivotr.inference.fold_variance import Decisions, two_actions
from ivotr.rules.problem import Learner


@dataclass(eq=False)
class Learned:
    """`score` is what the rule was learned from, and `values` its own score in each row.

    A rule is `valued` unless the user declined. `crossfit` waits until it is needed.
    """

    analysis: Analysis
    record: RuleRecord
    score: Array
    values: Array
    fallbacks: list[ModelFallback]
    valued: bool
    task: Task
    repeats: int | None
    crossfit: CrossFit | None = None

    @property
    def uniform(self) -> bool:
        """Say whether the rule treats all of its rows alike."""
        return self.record.share in (0, 1)

    @property
    def decisions(self) -> Decisions:
        """The decisions that stand for the rule. One that treats all alike is that regime."""
        if self.valued and self.uniform:
            return self.analysis.constant(self.record.share)
        return self.folds.decisions

    @property
    def folds(self) -> CrossFit:
        if not self.valued:
            raise IvotrError(
                "This rule was not cross-fitted, so it has no honest value on its own rows. Fit it "
                "with estimate_value=True, or value it on other data."
            )
        if self.crossfit is None:
            self.cross_fit(self.task.restored(self.analysis.study))
        assert self.crossfit is not None
        return self.crossfit

    def cross_fit(self, task: Task) -> None:
        runner = self.analysis.nuisance.runner
        self.crossfit = cross_fit(task, runner, self.repeats, self.score, self.values > 0)

    def agreement(self) -> tuple[float, Array]:
        """Give the share of the folds' rules that decide as the rule does: overall, and by row."""
        splits = self.folds.decisions.by_fold.values()
        by_row = np.mean([(each == (self.values > 0)).mean(axis=0) for each in splits], axis=0)
        return 1 - self.analysis.rows.mean(1 - by_row), by_row

    def gains(self, shares: Sequence[float]) -> tuple[list[Estimate], list[Note]]:
        """Give the cross-fitted gain over treating nobody, at each share treated."""
        nobody = self.analysis.value(self.analysis.constant(0.0))
        fallbacks: list[ModelFallback] = []
        decided = self.folds.at_shares(self.analysis.study, shares, fallbacks)
        gains = [self.analysis.value(each) - nobody for each in decided]
        return gains, fallback_notes((), fallbacks)

    def decisions_on(self, study: Study, found: list[Note]) -> Decisions:
        """Give cross-fitted decisions on the rule's own rows, and the rule's elsewhere."""
        if study is self.analysis.study:
            return self.decisions
        positions, in_doubt = shared_rows(self.analysis.study, study)
        own = positions >= 0
        treat = np.zeros(len(own))
        if not own.all():
            treat = rule_decisions(self.record, study, found)
        if in_doubt and np.ptp(treat) > 0:
            found.append(PERHAPS_OWN_ROWS())
        if not own.any():
            return Decisions(two_actions(treat))

        def merged(decided: Array) -> Array:
            theirs = same_sense(decided[..., positions].astype(float), self.record, study)
            return np.where(own, theirs, treat)

        crossed = self.decisions
        by_fold = {split: merged(decided) for split, decided in crossed.by_fold.items()}
        reported, printed = (
            None if each is None else merged(each) for each in (crossed.reported, crossed.printed)
        )
        return Decisions(two_actions(merged(crossed.treat)), by_fold, reported, printed)


def learn(
    analysis: Analysis,
    learner: Learner,
    omega: Array | None,
    adaptive: bool,
    estimate_value: bool,
    repeats: int | None,
) -> Learned:
    study = analysis.study
    # Fitted first, the valuing models serve the learning score too, and start the folds' solvers.
    analysis.estimand.fit_models(analysis.scores)
    matrix_spec, x = study.rule_inputs
    task, score, rule, fallbacks = solve_task(analysis, learner, omega, adaptive)
    settings = rule.settings | ({POPULATION: study.population} if study.population else {})
    record = RuleRecord(
        kind=type(learner).__name__.lower(),
        treatment=study.treated_labels,
        settings=settings,
        share=rule.share,
        digits=faithful_digits(rule.policy, x[analysis.rows.sample(5_000)]),
        matrix_spec=matrix_spec,
        policy=rule.policy,
        training=remember(study),
        spreads=moments(x, analysis.rows.weights)[1],
    )
    values = rule.policy.decide(x)
    learned = Learned(
        analysis, record, score, values, fallbacks, estimate_value, task.light(), repeats
    )
    if estimate_value and not learned.uniform:
        learned.cross_fit(task)
    return learned


def check_learnable(study: Study, estimand: Estimand, goal: Goal) -> None:
    treatment = study.treated_labels
    if goal.method not in INSTRUMENTAL and not estimand.has(Quantity.TREATMENT):
        raise NotIdentifiedError(
            f"method={goal.method!r} needs the treatment, which was not recorded. Use 'mr' or 'iw'."
        )
    if goal.method not in INSTRUMENTAL:
        estimand.require(f"method={goal.method!r}", Quantity.TWO_TREATMENTS)
    if goal.method != "mr":
        estimand.require(f"method={goal.method!r}", Quantity.RANDOMISED)
    if goal.method not in UNCONFOUNDED:
        subject = (
            "The population's rule"
            if estimand.has(Quantity.INSTRUMENT)
            else f"method={goal.method!r}"
        )
        estimand.require(subject, Quantity.RULE)
    if goal.cost:
        estimand.require("A rule with a cost", Quantity.DIFFERENCES)
    if treatment.arbitrary and (goal.cost or goal.budget is not None):
        raise IvotrError(
            f"A cost or budget falls on the treated, and the labels of {treatment.name!r} do not "
            f"say who they are. Pass treated={treatment.labels[1]!r} or {treatment.labels[0]!r}."
        )
