"""Results from imputed copies of one table, joined."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn, TypeVar, overload

import pandas as pd

from ivotr.core.arguments import check_level
from ivotr.engine.headline import ALL
from ivotr.errors import IvotrError
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import COMPLIERS, POPULATION, Target
from ivotr.inference.estimate import Estimate, FirstStage
from ivotr.inference.pooling import paired, pooled
from ivotr.report import tables
from ivotr.results.evaluation import Estimator, Evaluation
from ivotr.results.fit import Fit
from ivotr.results.questions import Condition
from ivotr.results.regimes import Regime
from ivotr.results.summary import Summary
from ivotr.summary import layout

Given = TypeVar("Given")


class NotPooledError(IvotrError, AttributeError):
    """A member of each copy's result has no pooled counterpart."""


class Pooled:
    """Several results from imputed copies, whose figures are pooled. Get one from `pool`.

    Its members work as those of an `Evaluation` do. Pool any other estimate with `pool` itself.
    As a regime or a group, pooled fits stand for each copy's own learned rule.

    Examples
    --------
    >>> data = ivotr.simulation.paper_scenario(1)
    >>> copies = [data.assign(y=data["y"].mask(data.index < 50, k)) for k in (0, 1)]
    >>> ivotr.pool([ivotr.evaluate("y ~ x1 | a | z", each) for each in copies]).nobs
    500
    """

    def __init__(self, results: Sequence[Evaluation]) -> None:
        self._copies = results

    def _each(self, figure: Callable[[Evaluation], Estimate]) -> Estimate:
        return pooled([figure(result) for result in self._copies])

    def _average_effect(self, target: Target) -> Estimate:
        """Differences are taken after pooling, so that they are known for those of the values."""
        for result in self._copies:  # This refuses what is not identified.
            _ = result.ate if target is POPULATION else result.late
        backends = [result._backend for result in self._copies]
        none, everyone = (
            pooled(
                [
                    b.value(b.constant(d), False, b.analysis.estimand.for_target(target))
                    for b in backends
                ]
            )
            for d in (0.0, 1.0)
        )
        return everyone - none

    @property
    def nobs(self) -> int:
        """The number of rows used in each copy."""
        return self._copies[0].nobs

    @property
    def ate(self) -> Estimate:
        """The population's average effect."""
        return self._average_effect(POPULATION)

    @property
    def late(self) -> Estimate:
        """The compliers' average effect."""
        return self._average_effect(COMPLIERS)

    @property
    def first_stage(self) -> FirstStage:
        """The instrument's adjusted effect on treatment, with a binary one's ``f_statistic``."""
        stage = self._each(lambda result: result.first_stage)
        assert isinstance(stage, FirstStage)
        return stage

    def value(self, regime: Regime | Pooled | None = None, estimator: Estimator = "mr") -> Estimate:
        """Estimate the mean outcome under `regime`, or else under each copy's learned rule."""
        return pooled([result.value(own, estimator) for result, own in self._by_copy(regime)])

    def difference(
        self, regime: Regime | Pooled, versus: Regime | Pooled, estimator: Estimator = "mr"
    ) -> Estimate:
        """Estimate the value of `regime` less that of `versus`."""
        self._copies[0]._require("A difference between regimes", Quantity.DIFFERENCES)
        first, second = (
            pooled(
                [
                    result._values([(result._name(own), own)], estimator)[0].value
                    for result, own in self._by_copy(each)
                ]
            )
            for each in (regime, versus)
        )
        return first - second

    def subgroup(self, condition: Condition | Pooled) -> Estimate:
        """Estimate the average effect where `condition` holds, which may differ between copies."""
        return pooled([result.subgroup(own) for result, own in self._by_copy(condition)])

    def _by_copy(self, given: Given | Pooled | None) -> list[tuple[Evaluation, Given | Fit]]:
        """Pair each copy's result with the regime or group that `given` means for it."""
        if given is not None and not isinstance(given, Pooled):
            return [(result, given) for result in self._copies]
        source = self if given is None else given
        fits = [each for each in source._copies if isinstance(each, Fit)]
        if not fits:
            raise IvotrError(
                "Pooled results of evaluate have no learned rule. Name a regime, as in "
                "value('all'), or pool results of fit."
            )
        order = paired(
            *([r._backend.analysis.origin for r in each._copies] for each in (self, source))
        )
        if order is None:
            raise IvotrError(
                "The pooled fits are of other imputed copies than these results. Fit them on the "
                "same copies, or pass one fit's .rule."
            )
        return [(result, fits[k]) for result, k in zip(self._copies, order)]

    def _headline(self) -> dict[str, Estimate | None]:
        """Both kinds of mean are shown, or a comparison is withheld, if any copy calls for it."""
        headlines = [result._results.headline for result in self._copies]
        both_kinds = any(each.both_kinds for each in headlines)
        copies = [replace(each, both_kinds=both_kinds).estimates for each in headlines]
        found = {}
        for name in copies[0]:
            made = [estimate for each in copies if (estimate := each[name]) is not None]
            found[name] = pooled(made) if len(made) == len(copies) else None
        return found

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the pooled values and differences, with broom's columns."""
        return tables.tidy_estimates(self._headline(), level)

    def summary(self, level: float = 0.95) -> Summary:
        """Give the pooled values and differences as a report."""
        check_level(level)
        # A note quotes the first copy that it applies to, so the order is set by their estimates.
        copies = sorted(
            ((result._results, result._notes) for result in self._copies),
            key=lambda each: [value.estimate for value in each[0].headline.gross.values()],
        )
        return Summary(layout.pooled_summary(copies, self._headline(), level))

    if not TYPE_CHECKING:  # A type checker should still flag these members.

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or not (name == "rule" or hasattr(Fit, name)):
                raise AttributeError(f"'Pooled' object has no attribute {name!r}")
            raise NotPooledError(
                f"Pooled results have no {name!r}. They give ate, late, first_stage, value, "
                "difference, subgroup, nobs, tidy and summary. Take anything else from each copy's "
                "own result, and give a list of estimates to pool()."
            )

    def __repr__(self) -> str:
        return f"<ivotr.Pooled: {len(self._copies)} copies of {self.nobs:,} rows. See .summary()>"


def _specification(result: Evaluation) -> tuple[object, ...]:
    """List what must be the same in the analyses of all copies."""
    analysis = result._backend.in_memory("pool()")
    result._require("pool()", Quantity.RANDOMISED)  # Each copy would have its own bandwidths.
    study = analysis.study
    question = study.formula, analysis.estimand, analysis.goal, isinstance(result, Fit)
    labels = study.treatment, study.instrument, study.outcome_name
    design = study.weighted, analysis.rows.separate, bool(study.assignment.labels)
    return *question, *result._results.headline.shares, *labels, *design


@overload
def pool(results: Iterable[Estimate]) -> Estimate: ...
@overload
def pool(results: Iterable[Evaluation]) -> Pooled: ...
def pool(results: Iterable[Estimate] | Iterable[Evaluation]) -> Estimate | Pooled:
    """Join the same analysis of several imputed copies of a table, by Rubin's rules.

    The variance is the mean of the copies' own, plus 1 + 1/m times that between the m copies.
    Intervals use Barnard and Rubin's degrees of freedom. The order of the copies does not matter.

    Parameters
    ----------
    results : list of Estimate, or list of results of `evaluate` or `fit`

    Returns
    -------
    Estimate, or Pooled

    Examples
    --------
    >>> data = ivotr.simulation.paper_scenario(1)
    >>> copies = [data.assign(y=data["y"].mask(data.index < 50, k)) for k in (0, 1)]
    >>> effects = [ivotr.evaluate("y ~ x1 | a | z", each).late for each in copies]
    >>> ivotr.pool(effects).se > min(effect.se for effect in effects)
    True
    """
    listed = list(results) if isinstance(results, Iterable) else []
    estimates = [each for each in listed if isinstance(each, Estimate)]
    analyses = [each for each in listed if isinstance(each, Evaluation)]
    if len(listed) < 2 or len(listed) not in (len(estimates), len(analyses)):
        raise IvotrError(
            "pool() needs a list of two or more estimates, or of results of evaluate or fit: one "
            "for each imputed copy."
        )
    if estimates:
        return pooled(estimates)
    if len(set(map(_specification, analyses))) > 1:
        raise IvotrError(
            "pool() needs the same analysis of each copy, but these differ in their formula, "
            "target, labels, design, means, cost or rule. Give them all the same arguments, means= "
            "among them."
        )
    pooled([each._results.headline.gross[ALL] for each in analyses])
    return Pooled(analyses)
