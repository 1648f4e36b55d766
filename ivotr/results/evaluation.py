"""The result of `evaluate`, and several results side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import pandas as pd

from ivotr.checks import delta, extrapolation
from ivotr.checks.diagnostics import diagnostic_tables
from ivotr.checks.strata import covariance_notes
from ivotr.core.arguments import check_choice, check_level
from ivotr.core.notes import Note
from ivotr.engine.analysis import Analysis
from ivotr.engine.backend import Valued
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.learned import Learned
from ivotr.engine.means import impossible
from ivotr.engine.request import Request
from ivotr.engine.training_rows import marked
from ivotr.errors import IvotrError
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import COMPLIERS, POPULATION
from ivotr.frames.table import Frame, PerRow, Table
from ivotr.inference.estimate import Estimate, FirstStage
from ivotr.inference.robust import ConfidenceSet
from ivotr.questions.survival_curves import TimePoints
from ivotr.report import context, tables
from ivotr.report.page import Section
from ivotr.results.coefficients import Coefficients
from ivotr.results.models import NuisanceModel
from ivotr.results.questions import Grouping
from ivotr.results.regimes import CrossFitted, Regime, is_observed, named_regimes
from ivotr.results.report_sections import sections_of
from ivotr.results.reporting import Reporting
from ivotr.results.scrutiny import Scrutiny
from ivotr.results.summary import Summary
from ivotr.results.transported import Transported
from ivotr.summary import layout, plotting
from ivotr.summary.glance import glance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Estimator = Literal["mr", "iw"]
_PLOT_OPTIONS = {
    "effect": ("x",),
    "rule": ("x", "y"),
    "subgroups": ("by",),
    "sensitivity": ("regime", "versus"),
    "survival": ("regimes", "times"),
}


class Evaluation(Scrutiny, Reporting, Coefficients):
    """Fitted models that can value any treatment regime. Get one from `evaluate`.

    A *regime* is ``"all"``, ``"none"``, a condition such as ``"educ < 12"``, a function of the
    frame, a `Fit` or `Rule`, one treatment label or boolean for each row, `Everyone` or
    `Randomized`. Values and differences also take ``"as observed"``, the treatment that people
    really took.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ age+educ | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> res.compare({"no diploma": "educ < 12", "everyone": "all"}, versus="none")["term"].tolist()
    ['no diploma', 'everyone']
    """

    _PLOTS: tuple[str, ...] = (
        "values",
        "effect",
        "diagnostics",
        "subgroups",
        "sensitivity",
        "dose",
        "cutoff",
        "survival",
    )

    @property
    def nobs(self) -> int:
        """The number of rows used; or with counts, of people."""
        return self._backend.size

    def value(self, regime: Regime, estimator: Estimator = "mr") -> Estimate:
        """Estimate the target group's mean outcome if everyone followed `regime`.

        Parameters
        ----------
        regime : regime
        estimator : {"mr", "iw"}
            Multiply robust, or inverse-weighted.

        Returns
        -------
        Estimate
            Net of cost, for a `Fit` with one.
        """
        self._require("The value of a regime", Quantity.LEVELS)
        return self._values([(self._name(regime), regime)], estimator, as_means=True)[0].value

    def difference(self, regime: Regime, versus: Regime, estimator: Estimator = "mr") -> Estimate:
        """Estimate the value of `regime` less that of `versus`.

        This also works with treatment unrecorded and delta known, where values do not.
        """
        self._require("A difference between regimes", Quantity.DIFFERENCES)
        first, second = self._values([(self._name(r), r) for r in (regime, versus)], estimator)
        return first.value - second.value

    def compare(
        self,
        regimes: Mapping[str, Regime] | Iterable[str],
        versus: Regime | None = None,
        estimator: Estimator = "mr",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate several regimes' values, or their differences from `versus`.

        Parameters
        ----------
        regimes : dict of name to regime, or list of conditions
        versus : regime, optional
        estimator : {"mr", "iw"}
        level : float

        Returns
        -------
        DataFrame
            The columns of `tidy`, and ``share_treated``.
        """
        check_level(level)
        named = named_regimes(regimes)
        self._require_values(versus)
        rival = [] if versus is None else [(self._name(versus), versus)]
        found = self._values([*named.items(), *rival], estimator, as_means=versus is None)
        base = found.pop().value if rival else None
        values = {k: v.value if base is None else v.value - base for k, v in zip(named, found)}
        table = tables.tidy_estimates(values, level).assign(share_treated=[v.share for v in found])
        return context.with_population(table, self._backend.analysis)

    def assignment_value(self, regime: Regime) -> Estimate:
        """Estimate everyone's mean outcome, before cost, if `regime` set the instrument."""
        analysis = self._backend.in_memory("assignment_value()")
        self._require("The value of an assignment", Quantity.ASSIGNMENT)
        return analysis.assignment_value(self._read(regime))

    def robust_set(
        self, regime: Regime, versus: Regime | None = None, level: float = 0.95
    ) -> ConfidenceSet:
        """Give a confidence set that holds however weak the instrument is.

        It is for the compliers' value of `regime`, or its difference from `versus`, whatever
        the target of this result.
        """
        self._require("A weak-instrument set", Quantity.INSTRUMENT, Quantity.COMPLIERS)
        self._require_values(versus)
        check_level(level)
        if versus is None:
            self._backend.analysis.estimand.for_target(COMPLIERS).require(
                "A value", Quantity.LEVELS
            )
        other = None if versus is None else self._read(versus)
        return self._backend.robust_set(self._read(regime), other, level)

    @cached_property
    def ate(self) -> Estimate:
        """The population's average effect, before cost."""
        self._require("The average effect", Quantity.DIFFERENCES, Quantity.TWO_ACTIONS)
        effect = self._backend.average_effect(POPULATION)
        if not self._backend.analysis.has(
            Quantity.EVERYONE
        ):  # Only now does an estimate use delta.
            self._warn([*delta.notes(self._results), *covariance_notes(self._results)])
        return effect

    @cached_property
    def late(self) -> Estimate:
        """The compliers' average effect, before cost."""
        self._require(
            "The compliers' effect", Quantity.COMPLIERS, Quantity.INSTRUMENT, Quantity.DIFFERENCES
        )
        return self._backend.average_effect(COMPLIERS)

    @property
    def first_stage(self) -> FirstStage:
        """The instrument's adjusted effect on treatment, with its robust ``f_statistic``."""
        self._require("The first stage", Quantity.FIRST_STAGE)
        return self._backend.first_stage

    def effect(self, new: Frame | None = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the treatment's effect, before cost, for people with given covariates.

        By default it comes from the model behind the default rules, which shrinks toward the
        average. Its intervals allow for that, and cover on average over people, not for each. A
        ``gamma`` model that was written out, or ``adaptive=False``, gives that model's own effect.

        Parameters
        ----------
        new : DataFrame, optional
            By default the rows used.
        level : float

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``conf_low`` and ``conf_high`` on the index of `new`.
            A machine-learning model has no standard error, and gives NaN for the last three.
        """
        analysis, found = self._backend.in_memory("effect()"), list[Note]()
        self._require("The size of the effect", Quantity.DIFFERENCES)
        table, effects = None if new is None else Table(new), self._backend.once(ConditionalEffects)
        estimates, errors = effects.estimate(table, found)
        columns = tables.interval_columns(estimates, errors, analysis.design.leverage.df, level)
        self._warn([*found, *(() if table is None else extrapolation.notes(analysis.study, table))])
        frame = pd.DataFrame(columns, (analysis.study if table is None else table).index)
        return marked(context.with_population(frame, analysis), effects.training)

    def transport(
        self, population: Frame, weights: PerRow | None = None, *, cluster: PerRow | None = None
    ) -> Transported:
        """Estimate the average effect, and any regime's worth, in another population.

        This assumes that people with the same covariates have the same average effect in both. The
        study is weighted to the population's means, and a regression of its scores corrects what
        is left, so the figures hold if either is right. The errors count both samples. A
        population that the study does not cover is refused.

        Parameters
        ----------
        population : DataFrame
            A sample of the people to decide for. It needs only the formula's covariates, and any
            column of costs.
        weights, cluster : column name or values, optional
            The population's own sampling weights, and groups of its rows that were sampled
            together. Neither is taken from the study.

        Returns
        -------
        Transported

        Examples
        --------
        >>> households = ivotr.datasets.pension_401k()
        >>> res = ivotr.evaluate("nettfa ~ inc + age + marr | p401k | e401k", households)
        >>> single = res.transport(households.loc[households["marr"] == 0, ["inc", "age", "marr"]])
        >>> round(single.effective_size)
        3445
        """
        return Transported(self, population, weights, cluster)

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's multiply robust scores, before cost, whose weighted means are the values.

        For compliers, divide those means by that of the ``compliance`` column.
        """
        analysis = self._backend.in_memory("scores")
        self._require("scores", Quantity.RANDOMISED)
        untreated, treated = (arm.value for arm in analysis.action_scores(analysis.estimand))
        columns = (
            {"untreated": untreated, "treated": treated} if analysis.has(Quantity.LEVELS) else {}
        )
        columns["effect"] = treated - untreated
        if (share := analysis.estimand.share(analysis.scores)) is not None:
            columns["compliance"] = share.value
        return pd.DataFrame(columns, analysis.study.index)

    @property
    def nuisance(self) -> dict[str, NuisanceModel]:
        """The models fitted so far, by name. See docs/api.md for the names."""
        analysis = self._backend.in_memory("nuisance")
        return {key.name: NuisanceModel(analysis, key) for key in analysis.nuisance.models}

    def diagnostics(self) -> dict[str, pd.DataFrame]:
        """Give the tables ``overlap``, ``balance``, ``influence``, ``delta`` and ``range``.

        The last two are there when delta is used and when the outcome is binary. An instrument
        that is not binary has ``instruments``, with the test that they agree, for ``overlap``. A
        cutoff has ``window`` and the covariates' ``jumps``, for the first two.
        """
        self._backend.in_memory("diagnostics()")
        return diagnostic_tables(self._results)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give every value and difference that the summary prints, with broom's columns.

        A comparison that rests on an impossible mean is NaN.
        """
        table = tables.tidy_estimates(self._estimates, level)
        return context.with_population(table, self._backend.analysis)

    def glance(self) -> pd.DataFrame:
        """Describe the analysis, and any rule, in one row."""
        self._backend.in_memory("glance()")
        return glance(self._results)

    def summary(self, level: float = 0.95, notes: Literal["main", "all"] = "main") -> Summary:
        """Give the report: values, differences, effect modifiers and notes.

        With ``notes="all"``, it also says how the models were fitted.
        """
        check_level(level)
        check_choice("notes", notes, ("main", "all"))
        return Summary(layout.summary(self._results, self._notes, level, notes == "all"))

    def plot(
        self,
        kind: str = "values",
        ax: Axes | None = None,
        *,
        x: str | None = None,
        y: str | None = None,
        by: Grouping | None = None,
        regime: Regime | None = None,
        versus: Regime | None = None,
        regimes: Mapping[str, Regime] | Iterable[str] | None = None,
        times: TimePoints | None = None,
    ) -> Axes:
        """Draw a plot, and return its matplotlib axes.

        Parameters
        ----------
        kind : str
            ``"values"``, ``"effect"``, ``"diagnostics"``, ``"subgroups"``, ``"sensitivity"``,
            ``"dose"``, ``"cutoff"`` or ``"survival"``. A `Fit` also has ``"rule"``, ``"gain"``,
            ``"calibration"`` and, under bounds, ``"bounds"``.
        ax : Axes, optional
        x, y : str, optional
            The columns on the axes: `x` for ``"effect"``, and both for ``"rule"``.
        by : optional
            As for `subgroups`. By default the learned rule, or else the first covariate.
        regime, versus : regime, optional
            As for `sensitivity`.
        regimes, times : optional
            As for `survival_curves`.
        """
        analysis = self._described("plot()")
        check_choice("kind", kind, self._PLOTS)
        given: dict[str, object] = {"x": x, "y": y, "by": by, "regime": regime, "versus": versus}
        given |= {"regimes": regimes, "times": times}
        for name, value in given.items():
            if value is not None and name not in _PLOT_OPTIONS.get(kind, ()):
                raise IvotrError(f"The {kind!r} plot takes no {name}=. Leave it out.")
        if kind == "subgroups":
            return self._plot_subgroups(by, ax)
        if kind == "survival":
            return plotting.plot_survival(analysis, self._curves(regimes, times), ax)
        if kind == "sensitivity":
            versus = "none" if versus is None else versus
            found, compared = self._sensitivity(regime, versus), self._compared(regime, versus)
            return plotting.plot_sensitivity(analysis, found, compared, ax)
        return self._plot(kind, ax, x, y)

    def __repr__(self) -> str:
        kind = (
            "Fit" if isinstance(self, CrossFitted) else "Evaluation"
        ) + self._backend.description
        formula = self._backend.analysis.study.formula
        return f"<ivotr.{kind}: {formula}, {self.nobs:,} rows. See .summary()>"

    def _applied(self, what: str) -> tuple[Analysis, Learned | None]:
        return self._backend.in_memory(what), self._backend.learned

    def _sections(self, level: float) -> tuple[list[str], list[Section]]:
        return context.facts(self._backend), sections_of(self, level)

    @property
    def _estimates(self) -> dict[str, Estimate | None]:
        rows, bounding = self._results.headline.estimates, self._results.bounding
        for name, ends in bounding.values.items() if bounding else ():
            rows |= {f"{name}, lower": ends.lower, f"{name}, upper": ends.upper}
        return rows

    def _values(
        self, named: Sequence[tuple[str, Regime]], estimator: Estimator, as_means: bool = False
    ) -> list[Valued]:
        """Value some regimes in one batch, and warn of an impossible mean that is used.

        Means are used if they are asked for `as_means`, or are set against what was observed.
        """
        backend, headline, analysis = self._backend, self._results.headline, self._backend.analysis
        observed = [is_observed(regime) for _, regime in named]
        read = [backend.as_observed() if o else self._read(r) for o, (_, r) in zip(observed, named)]
        requests = [Request(regime, analysis.estimand, True, estimator) for regime in read]
        if not as_means and not any(observed):
            return backend.values(requests)
        gross = [replace(each, net=False) for each in requests] if analysis.goal.cost else []
        found = backend.values([*requests, *gross])
        notes = [] if as_means else [headline.impossible]
        for k, before_cost in enumerate(found[-len(read) :]):
            warned = any(found[k].value is each for each in headline.values.values())
            if not warned and not observed[k]:
                treat = backend.decisions_in_analysis(read[k])
                notes.append(impossible(analysis, named[k][0], treat, before_cost.value.estimate))
        self._warn(filter(None, notes))
        return found[: len(read)]

    def _require_values(self, versus: Regime | None) -> None:
        if versus is None:
            self._require("The value of a regime", Quantity.LEVELS)
        self._require("A difference between regimes", Quantity.DIFFERENCES)

    def _plot_subgroups(self, by: Grouping | None, ax: Axes | None) -> Axes:
        groups = self.subgroups(self._usual_groups() if by is None else by)
        return plotting.plot_subgroups(self._backend.analysis, groups, ax)

    def _plot(self, kind: str, ax: Axes | None, x: str | None, y: str | None) -> Axes:
        if kind == "values":
            return plotting.plot_values(self._backend.analysis, self._results.headline, ax)
        if kind == "effect":
            return plotting.plot_effect(self._backend.once(ConditionalEffects), x, ax)
        if kind == "cutoff":
            return plotting.plot_cutoff(self._backend.analysis, ax)
        if kind == "dose":
            return plotting.plot_dose(self._backend.analysis, self.dose_weights(), ax)
        return plotting.plot_diagnostics(self._backend.analysis, ax)


def side_by_side(
    results: Mapping[str, Evaluation] | Sequence[Evaluation], level: float = 0.95
) -> Summary:
    """Set several fits or evaluations side by side, one column each.

    Parameters
    ----------
    results : dict of name to result, or list of results
    level : float
        For the notes' verdicts on each rule.

    Returns
    -------
    Summary
        Estimates with standard errors in parentheses, and every result's notes.

    Examples
    --------
    >>> trial = ivotr.simulation.paper_scenario(2, n=1000)
    >>> fits = {m: ivotr.fit("y ~ x1+x2 | a | z", trial, method=m) for m in ("owl", "mr")}
    >>> "| Estimate (SE) | owl | mr |" in ivotr.side_by_side(fits).as_markdown()
    True
    """
    check_level(level)
    if isinstance(results, Sequence):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(r, Evaluation) for r in results.values())
    ):
        raise IvotrError(
            "side_by_side needs a dict or list of one or more results of fit or evaluate."
        )
    for each in results.values():
        each._backend.in_memory("side_by_side()")
    named = {str(name): (each._results, each._notes) for name, each in results.items()}
    return Summary(layout.comparison(named, level))
