"""Results from imputed copies of one table, joined."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import overload

import pandas as pd

from ivotr.analysis.engine import Analysis
from ivotr.core.checks import check_level
from ivotr.errors import IvotrError
from ivotr.inference.estimate import Estimate
from ivotr.inference.pooling import pooled
from ivotr.report import summaries, tables
from ivotr.report.notes import row_label
from ivotr.results.evaluation import Estimator, Evaluation
from ivotr.results.questions import Condition
from ivotr.results.regimes import Regime
from ivotr.results.summary import Summary


class Pooled:
    """Several results from imputed copies, whose figures are pooled. Get one from `pool`.

    Its members are those of an `Evaluation`. Pool any other estimate with `pool` itself.

    Examples
    --------
    >>> data = ivotr.simulation.paper_scenario(1)
    >>> copies = [data.assign(y=data["y"].mask(data.index < 50, k)) for k in (0, 1)]
    >>> ivotr.pool([ivotr.evaluate("y ~ x1 | a | z", each) for each in copies]).nobs
    500
    """

    def __init__(self, results: Sequence[Evaluation]) -> None:
        self._results = results

    def _each(self, figure: Callable[[Evaluation], Estimate]) -> Estimate:
        return pooled([figure(result) for result in self._results])

    def _average_effect(self, compliers: bool) -> Estimate:
        """Differences are taken after pooling, so that they are known for those of the values."""
        for result in self._results:
            _ = result.late if compliers else result.ate  # Refuses what is not identified.
        analyses = [result._analysis for result in self._results]
        none, everyone = (
            pooled(
                [
                    a.value(a.constant(d), "mr", a.target.for_target(compliers), False)
                    for a in analyses
                ]
            )
            for d in (0.0, 1.0)
        )
        return everyone - none

    @property
    def nobs(self) -> int:
        """The number of rows used in each copy."""
        return self._results[0].nobs

    @property
    def ate(self) -> Estimate:
        """The population's average effect."""
        return self._average_effect(compliers=False)

    @property
    def late(self) -> Estimate:
        """The compliers' average effect."""
        return self._average_effect(compliers=True)

    @property
    def first_stage(self) -> Estimate:
        """The instrument's adjusted effect on treatment."""
        return self._each(lambda result: result.first_stage)

    def value(self, regime: Regime, estimator: Estimator = "mr") -> Estimate:
        """Estimate the mean outcome under `regime`."""
        return self._each(lambda result: result.value(regime, estimator))

    def difference(self, regime: Regime, versus: Regime, estimator: Estimator = "mr") -> Estimate:
        """Estimate the value of `regime` less that of `versus`."""
        self._results[0]._require_values(versus)
        first, second = (
            pooled(
                [
                    result._analysis.value(result._valued(each), estimator)
                    for result in self._results
                ]
            )
            for each in (regime, versus)
        )
        return first - second

    def subgroup(self, condition: Condition) -> Estimate:
        """Estimate the average effect where `condition` holds."""
        return self._each(lambda result: result.subgroup(condition))

    @property
    def _headline(self) -> dict[str, Estimate]:
        headlines = [result._overview.headline for result in self._results]
        return {
            row_label(headlines[0], name): pooled([each.estimates[name] for each in headlines])
            for name in headlines[0].estimates
        }

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the pooled values and differences, with broom's columns."""
        return tables.tidy_estimates(self._headline, level)

    def summary(self, level: float = 0.95) -> Summary:
        """Give the pooled values and differences as a report."""
        check_level(level)
        overviews = [result._overview for result in self._results]
        return Summary(summaries.pooled_summary(overviews, self._headline, level))

    def __repr__(self) -> str:
        return f"<ivotr.Pooled: {len(self._results)} copies of {self.nobs:,} rows. See .summary()>"


def _design(analysis: Analysis) -> tuple[object, ...]:
    study = analysis.study
    units = analysis.rows.separate, study.assignment.strata is None
    return study.treatment, study.instrument, study.outcome_name, study.weighted, *units


@overload
def pool(results: Iterable[Estimate]) -> Estimate: ...
@overload
def pool(results: Iterable[Evaluation]) -> Pooled: ...
def pool(results: Iterable[Estimate] | Iterable[Evaluation]) -> Estimate | Pooled:
    """Join the same analysis of several imputed copies of a table, by Rubin's rules.

    The variance is the mean of the copies' own, plus 1 + 1/m times that between the m copies.
    Intervals use Barnard and Rubin's degrees of freedom.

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
    kinds = {
        (
            own.study.formula,
            own.target,
            own.goal,
            tuple(each._overview.headline.estimates),
            _design(own),
        )
        for each, own in ((each, each._analysis) for each in analyses)
    }
    if len(kinds) > 1:
        raise IvotrError(
            "pool() needs the same analysis of each copy, but these differ in their formula, "
            "target, labels, design, means, cost or rule. Give them all the same arguments, means= "
            "among them."
        )
    pooled([next(iter(each._overview.headline.estimates.values())) for each in analyses])
    return Pooled(analyses)
