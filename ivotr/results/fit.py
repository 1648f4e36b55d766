"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivotr.analysis.study import Study
from ivotr.core.arrays import Array, moments
from ivotr.core.options import check_number
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.inference.crossfit import Decisions
from ivotr.inference.estimate import Estimate
from ivotr.report.document import Table
from ivotr.results import notes, plotting, regimes, summaries
from ivotr.results.analysis import Analysis
from ivotr.results.bounds import Bounds
from ivotr.results.diagnostics import Finding
from ivotr.results.evaluation import Evaluation
from ivotr.results.headline import LEARNED
from ivotr.results.learning import CrossFit, Note, cross_fit, make_task, model_notes
from ivotr.results.preparation import check_folds
from ivotr.results.rule import Rule
from ivotr.results.stability import Stability
from ivotr.results.storage import RuleRecord
from ivotr.results.tables import interval_columns
from ivotr.results.wording import faithful_digits
from ivotr.rules.problem import Learner, LinearDecider
from ivotr.scores.learning import BOUNDED, UNCONFOUNDED

METHOD_NAMES = {
    "mr": "multiply robust",
    "iw": "inverse-weighted",
    "owl": "outcome-weighted learning",
    "rwl": "residual-weighted learning",
    "maximin": "maximin",
    "minimax_regret": "minimax regret",
}


class Fit(Evaluation):
    """A learned rule, with all that an `Evaluation` offers. Get one from `fit`.

    Methods that take a regime use the learned rule's cross-fitted decisions if given none.

    Attributes
    ----------
    rule : Rule
        The rule learned from all rows.

    Examples
    --------
    >>> res = ivotr.fit("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(2, n=5000))
    >>> (res.value() - res.value("all")).ci_low > 0
    True
    """

    _PLOTS = (*Evaluation._PLOTS, "rule", "gain", "bounds")

    def __init__(
        self,
        analysis: Analysis,
        rule: Rule,
        score: Array,
        rule_notes: list[Note],
        crossfit: CrossFit | None,
    ) -> None:
        super().__init__(analysis, crossfit.decisions if crossfit else None)
        self.rule = rule
        self._score, self._rule_notes, self._crossfit = score, rule_notes, crossfit
        self._bounds = Bounds(analysis, self._learned) if analysis.goal.method in BOUNDED else None

    def value(self, regime: Any = None, estimator: str = "mr") -> Estimate:
        """Estimate the mean outcome, net of cost, under `regime` or else the learned rule.

        The learned rule's interval is for the true value of `rule`.
        """
        return super().value(regime, estimator)

    def assignment_value(self, regime: Any = None) -> Estimate:
        """Estimate the mean outcome, before cost, if `regime` or the rule set the instrument."""
        return super().assignment_value(regime)

    def predict(self, new: Any = None) -> pd.Series:
        """Recommend a treatment, in its own labels, for `new` or else the rows used."""
        if new is not None:
            return self.rule.predict(new)
        treat = self.decision_function().to_numpy() > 0
        return self.rule._record.treatment.decode(treat.astype(float), self._analysis.study.index)

    def decision_function(self, new: Any = None) -> pd.Series:
        """Score `new`, or else the rows used. The rule treats where the score is positive."""
        if new is not None:
            return self.rule.decision_function(new)
        study = self._analysis.study
        values = self.rule._record.decider.decide(study.rule_inputs[1])
        return pd.Series(values, study.index, name="decision")

    @property
    def learning_scores(self) -> pd.Series:
        """The signed score, net of cost, from which the rule was learned."""
        return pd.Series(self._score, self._analysis.study.index, name="score", copy=True)

    @property
    def bounds(self) -> Bounds:
        """For a maximin or minimax-regret rule, bounds on values, net of cost."""
        if self._bounds is None:
            raise AttributeError("Only the methods under bounds have them. Use ivotr.bounds(...).")
        return self._bounds

    def gain_curve(
        self, shares: Sequence[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the gain over treating nobody, against the share treated.

        At each share, each fold is decided by a rule of the same kind, learned for that share
        without the fold, in up to four splits. Ties are broken at random.

        Parameters
        ----------
        shares : sequence of float, optional
            By default 0, 0.05, ..., 1.
        level : float
            Of the pointwise band.

        Returns
        -------
        DataFrame
            ``share``, ``estimate``, ``std_error``, ``conf_low``, ``conf_high``, and ``random``:
            the gain from treating that share at random. All are net of cost and in the
            outcome's units, so with ``maximize=False`` lower is better.
        """
        analysis = self._analysis
        analysis.require_differences("The gain from treating")
        grid = list(np.linspace(0, 1, 21) if shares is None else np.atleast_1d(shares))
        for share in grid:
            check_number("Each share", share, 0, 1)
        nobody, everyone = (analysis.value(analysis.constant(share)) for share in (0.0, 1.0))
        ranked = self._folds().at_shares(grid)
        gains = (analysis.value(decisions) - nobody for decisions in ranked)
        estimates, errors = np.array([(gain.estimate, gain.se) for gain in gains]).reshape(-1, 2).T
        random = np.array(grid) * (everyone - nobody).estimate
        return pd.DataFrame(
            {"share": grid, **interval_columns(estimates, errors, level), "random": random}
        )

    def stability(self) -> Stability:
        """Measure how often the rules learned without each fold agree with `rule`."""
        reported, splits = self.decision_function(), self._folds().decisions.by_fold.values()
        agreement = np.mean(
            [(each == (reported.to_numpy() > 0)).mean(axis=0) for each in splits], 0
        )
        overall = 1 - self._analysis.rows.mean(1 - agreement)
        return Stability(overall, pd.Series(agreement, reported.index, name="agreement"))

    def glance(self) -> pd.DataFrame:
        """Describe the analysis and the rule in one row."""
        record = self.rule._record
        row = {
            "method": self._analysis.goal.method,
            "rule": record.kind,
            "share_treated": record.share,
        }
        if self._analysis.has_levels and LEARNED in self._headline.values:
            value = self._headline.values[LEARNED]
            row |= {"value": value.estimate, "value_se": value.se}
        if self._crossfit is not None:
            row["repeats"] = self._crossfit.repeats
        return super().glance().assign(**row, **record.settings)

    def _folds(self) -> CrossFit:
        if self._crossfit is None:
            raise IvotrError(
                "This rule was not cross-fitted, so it has no honest value on its own rows. Fit it "
                "with estimate_value=True, or value it on other data."
            )
        return self._crossfit

    def _decisions(self, regime: Any) -> Decisions:
        return super()._decisions(self if regime is None else regime)

    def _decisions_on(self, study: Study) -> Decisions:
        """Give cross-fitted decisions on the rule's own rows, and the rule's elsewhere."""
        if study is self._analysis.study:
            return self._folds().decisions
        positions = regimes.shared_rows(self._analysis.study, study)
        own = positions >= 0
        if not own.any():
            return Decisions(regimes.rule_decisions(self.rule, study))
        crossed = self._folds().decisions
        treat = np.zeros(len(own)) if own.all() else regimes.rule_decisions(self.rule, study)

        def merged(decided: Array) -> Array:
            return np.where(
                own, regimes.same_sense(decided[..., positions] * 1.0, self.rule, study), treat
            )

        by_fold = {split: merged(decided) for split, decided in crossed.by_fold.items()}
        reported = None if crossed.reported is None else merged(crossed.reported)
        return Decisions(merged(crossed.treat), by_fold, reported)

    def _fallbacks(self) -> list[Finding]:
        everywhere = [*model_notes(self._analysis.nuisance), *self._rule_notes]
        return notes.fallbacks(
            self._analysis, everywhere, self._crossfit.notes if self._crossfit else ()
        )

    def _all_findings(self) -> list[Finding]:
        return super()._all_findings() + (self._bounds._violations() if self._bounds else [])

    def _title(self) -> str:
        goal, record = self._analysis.goal, self.rule._record
        basis = "ignoring confounding" if goal.method in UNCONFOUNDED else "instrumental variable"
        kind = record.settings.get("classifier", record.kind.replace("gaussian", "Gaussian"))
        subject = "Compliers' optimal regime" if goal.compliers else "Optimal treatment regime"
        return f"{subject}, {basis} ({METHOD_NAMES[goal.method]}, {kind} rule)"

    def _rule_lines(self) -> list[str]:
        return self.rule._lines()

    def _tables(self, level: float) -> list[Table]:
        bounds = [] if self._bounds is None else [self._bounds._value_table(level)]
        return bounds + super()._tables(level)

    def _notes(self, level: float) -> list[str]:
        analysis = self._analysis
        if self._crossfit is None:
            lines = ["The learned rule's value was not estimated (estimate_value=False)."]
        else:
            folds, repeats = analysis.nuisance.folds, self._crossfit.repeats
            lines = [
                summaries.verdict(analysis, self._headline, level),
                summaries.crossfit_note(folds, repeats, self.stability().overall),
            ]
        if analysis.goal.method in UNCONFOUNDED and analysis.study.s is not None:
            lines.append(
                "The rule was learned as if nothing were confounded; the instrument values it."
            )
        if self._bounds is not None:
            lines.append(
                "The rule and the bounds need only a valid instrument. The other tables need the "
                "further assumptions below."
            )
            lines += [finding.message for finding in self._bounds._violations()]
        return lines + super()._notes(level)

    def _plot(self, kind: str, ax: Any, x: str | None, y: str | None) -> Any:
        if kind == "rule":
            return plotting.plot_rule(self._analysis.study, self.rule, x, y, ax)
        if kind == "gain":
            return plotting.plot_gain(self._analysis, self.gain_curve(), ax)
        if kind == "bounds":
            if self._bounds is None:
                raise IvotrError("This method has no bounds to plot. Use ivotr.bounds(...).plot().")
            return self._bounds.plot(ax=ax)
        return super()._plot(kind, ax, x, y)


def learn_fit(
    analysis: Analysis,
    learner: Learner,
    omega: Any,
    estimate_value: bool,
    repeats: int | None,
    adaptive: bool,
) -> Fit:
    study, nuisance = analysis.study, analysis.nuisance
    _check_learnable(analysis)
    if estimate_value:
        check_folds(nuisance)
    # Fitted first, the valuing models serve the learning score too, and start the folds' solvers.
    analysis.fit_models()
    recipe, x = study.rule_inputs
    weight = None if omega is None else regimes.probabilities(omega, study, "omega")
    task = make_task(analysis, learner, weight, adaptive)
    problem = task.problem()
    score, (learned, rule_notes) = problem.score, task.learn(problem)
    del problem
    task, crossfit = replace(task, nuisance=task.nuisance.blank()), None
    if estimate_value:
        crossfit = cross_fit(task, nuisance.runner, repeats, score, learned.decider.decide(x) > 0)
    decider = learned.decider
    record = RuleRecord(
        kind=type(learner).__name__.lower(),
        treatment=study.treatment or regimes.UNRECORDED,
        settings=learned.settings,
        share=learned.share,
        digits=faithful_digits(decider, x[analysis.rows.sample(5_000)])
        if isinstance(decider, LinearDecider)
        else 3,
        recipe=recipe,
        decider=decider,
        spreads=moments(x, analysis.rows.weights)[1],
        training=(study.key_columns, regimes.training_digest(study, study.key_columns)),
    )
    return Fit(analysis, Rule(record), score, rule_notes, crossfit)


def _check_learnable(analysis: Analysis) -> None:
    goal, treatment = analysis.goal, analysis.study.treatment
    if analysis.study.s is None and goal.method not in UNCONFOUNDED:
        raise NotIdentifiedError(
            f"method={goal.method!r} needs an instrument, and the formula has none. Add one, or "
            "assume no confounding with method='owl' or 'rwl'."
        )
    if treatment is None and goal.method in (*UNCONFOUNDED, *BOUNDED):
        raise NotIdentifiedError(
            f"method={goal.method!r} needs the treatment, which was not recorded. Use 'mr' or 'iw'."
        )
    if not analysis.has_differences and not goal.compliers:
        raise NotIdentifiedError(
            "The population's rule is not identified, because treatment was not recorded. Pass "
            "target='compliers', or the first stage from outside as nuisance={'delta': ...}."
        )
    if goal.cost:
        analysis.require_differences("A rule with a cost")
    if treatment is not None and treatment.arbitrary and (goal.cost or goal.budget is not None):
        raise IvotrError(
            f"A cost or budget falls on the treated, and the labels of {treatment.name!r} do not "
            f"say who they are. Pass treated={treatment.labels[1]!r} or {treatment.labels[0]!r}."
        )
