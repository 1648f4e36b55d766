"""The members of a result that ask who benefits, who complies, and how far to trust it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, overload

import pandas as pd

from ivotr.core.arguments import check_integer, check_level, check_number
from ivotr.core.notes import Note
from ivotr.core.parallel import one_blas_thread
from ivotr.data.instrument_columns import Direct, columns_of_instrument
from ivotr.engine.analysis import Analysis
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.decisions import side_matrix
from ivotr.engine.groups import Placement, Subgroup, p_equal
from ivotr.engine.headline import ALL, LEARNED, NONE
from ivotr.engine.preparation import check_folds
from ivotr.engine.results import Results
from ivotr.engine.unseen_events import effect_projection
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.estimands.identification import Quantity
from ivotr.frames.grouping import MOST_GROUPS
from ivotr.frames.table import Values
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import Interval
from ivotr.questions.average_effects import average_effects
from ivotr.questions.calibration import risk_groups, risk_groups_table
from ivotr.questions.compliers import compliers
from ivotr.questions.dose_weights import dose_weights_table
from ivotr.questions.heterogeneity import heterogeneity, heterogeneity_table
from ivotr.questions.modifiers import modifier_frame, modifiers_table
from ivotr.questions.sensitivity import Sensitivity, sensitivity, sensitivity_table, without_direct
from ivotr.questions.subgroups import subgroups
from ivotr.questions.survival_curves import (
    Curves,
    TimePoints,
    curves_table,
    read_time_points,
    require_curves,
    survival_curves,
)
from ivotr.report.sentences import give_warnings, sentence
from ivotr.results.call import Call
from ivotr.results.regimes import (
    CrossFitted,
    Regime,
    as_given,
    is_observed,
    named_regimes,
    read_regime,
    regime_name,
)
from ivotr.results.result_table import ResultTable, result_table
from ivotr.results.rule import Rule

Condition: TypeAlias = "str | Values | Callable[[pd.DataFrame], Values] | Rule | CrossFitted"
Grouping: TypeAlias = "Condition | Mapping[str, Condition]"


class Questions:
    def __init__(self, results: Results, notes: Sequence[Note], call: Call) -> None:
        self._call = call
        self._results, self._notes, self._backend = results, notes, results.backend
        self._usual_curves: Curves | None = None

    def average_effects(self, level: float = 0.95) -> ResultTable:
        """Tabulate the averages that open an analysis, from the first stage to `ate`.

        Returns
        -------
        ResultTable
            The columns of `tidy`, before cost, with whom each row is ``about`` and what it
            ``assumes``. Rows that the study cannot identify are left out.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
        >>> res.average_effects()["estimate"].round(3).tolist()
        [0.055, -0.012, -0.132, -0.221, -0.221, -0.221]
        """
        self._backend.in_memory("average_effects()")
        return result_table(average_effects(self._results, level))

    def subgroup(self, condition: Condition) -> Estimate:
        """Estimate the target group's average effect, before cost, where `condition` holds.

        A `Fit` or `Rule` stands for those whom it treats.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(1, n=5000))
        >>> (res.subgroup("x2 < 0") - res.subgroup("x2 >= 0")).ci_low > 1
        True
        """
        self._require("A subgroup's effect", Quantity.DIFFERENCES, Quantity.TWO_ACTIONS)
        found: list[Note] = []
        name = condition if isinstance(condition, str) else "the group"
        (group,) = self._backend.groups_where({name: as_given(condition)}, found)
        if group.effect is None:
            raise NotIdentifiedError(sentence(found[-1], self._backend.analysis))
        self._warn(found)
        return group.effect

    def subgroups(self, by: Grouping, level: float = 0.95) -> ResultTable:
        """Tabulate the target group's average effect in several groups, and test that they agree.

        Parameters
        ----------
        by : str, values, dict or Fit
            A column or expression, whose levels are the groups; a number with over ten values is
            cut into quarters. Or a dict of conditions. Or a `Fit`, for those whom it does and does
            not treat, cross-fitted.
        level : float

        Returns
        -------
        ResultTable
            The columns of `tidy`, before cost, with ``rows``, ``share``, ``first_stage``,
            ``first_stage_f`` and ``p_equal``. Its ``pvalue`` is that test's too.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(1, n=5000))
        >>> res.subgroups("x2 > 0").pvalue < 0.001
        True
        """
        self._require("A subgroup's effect", Quantity.DIFFERENCES)
        check_level(level)
        found: list[Note] = []
        groups, placement = self._groups(by, found)
        self._warn(found)
        return result_table(*subgroups(self._results, groups, placement, found, level))

    def risk_groups(self, groups: int = 4, level: float = 0.95) -> ResultTable:
        """Tabulate the effect by the outcome that people are predicted to have without treatment.

        Each row's prediction is made without its fold, so its own outcome does not place it.

        Returns
        -------
        ResultTable
            As for `subgroups`, from the lowest prediction to the highest, with each group's mean
            ``predicted`` outcome.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(1, n=5000))
        >>> bool(res.risk_groups()["estimate"].is_monotonic_decreasing)
        True
        """
        analysis, found = self._backend.in_memory("risk_groups()"), list[Note]()
        self._require("An outcome without treatment", Quantity.LEVELS)
        self._require("risk_groups()", Quantity.RANDOMISED)
        self._check_ranking(groups, level)
        ranked = risk_groups(self._backend.once(ConditionalEffects), groups, found)
        p = p_equal(analysis.design, ranked.groups)
        self._warn(found)
        return result_table(risk_groups_table(self._results, ranked, p, found, level), p)

    def heterogeneity(self) -> ResultTable:
        """Test whether the effect is the same at all values of the covariates.

        Returns
        -------
        ResultTable
            Its ``pvalue`` is the overall test's. The rows test each term, the clearest first.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ x2+x3 | a | z", ivotr.simulation.paper_scenario(1, n=5000))
        >>> test = res.heterogeneity()
        >>> test.pvalue < 0.001, test["term"][0]
        (True, 'x2')
        """
        self._backend.in_memory("heterogeneity()")
        self._require("A test of heterogeneity", Quantity.DIFFERENCES)
        if (test := self._backend.once(heterogeneity)) is None:
            raise IvotrError("The formula has no covariates for the effect to vary with. Add some.")
        return result_table(heterogeneity_table(self._results, test), test.pvalue)

    def effect_modifiers(
        self, level: float | str = 0.95, formula: str | None = None
    ) -> ResultTable:
        """Give the best linear projection of the target group's effect on the covariates.

        Parameters
        ----------
        level : float
        formula : str, optional
            Terms of your own, such as ``"~ age"``. It may also be the first argument.
        """
        analysis, found = self._backend.in_memory("effect_modifiers()"), list[Note]()
        self._require("The size of the effect", Quantity.DIFFERENCES)
        if isinstance(level, str):
            if formula is not None:
                raise IvotrError("effect_modifiers() was given two formulas. Pass one.")
            formula, level = level, 0.95
        check_level(level)
        if formula is None:
            matrix, own = analysis.study.covariates, self._backend.modifiers
            fitted = own.coef, own.covariance
        else:
            matrix = side_matrix(formula, analysis.study, found)
            fitted = effect_projection(analysis, matrix)
        self._warn(found)
        table = modifier_frame(matrix, fitted, analysis.design.leverage.df, level)
        return result_table(modifiers_table(self._results, table, level))

    def dose_weights(self, level: float = 0.95) -> ResultTable:
        """Tabulate how much each step of a dose counts in `late`.

        Returns
        -------
        ResultTable
            For each stretch from ``low`` to ``high``, its ``weight``, with the columns of `tidy`.
            A dose with over 25 values is cut at its quantiles.

        Examples
        --------
        >>> res = ivotr.evaluate("lwage ~ 1 | Dose(educ) | nearc4", ivotr.datasets.card())
        >>> round(float(res.dose_weights().set_index("term")["weight"]["12 to 13"]), 3)
        0.147
        """
        self._backend.in_memory("dose_weights()")
        return result_table(dose_weights_table(self._results, level))

    def compliers(self, formula: str | None = None, level: float = 0.95) -> ResultTable:
        """Describe the compliers, always-takers and never-takers.

        Parameters
        ----------
        formula : str, optional
            The terms to describe them by, such as ``"~ age"``. By default the covariates.
        level : float

        Returns
        -------
        ResultTable
            For each ``group``, its "Share" and its mean of each ``term``. The other groups' means
            also have their ``difference`` from the compliers', with its error and ``p_value``.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ 1 | a | z", ivotr.datasets.vitamin_a())
        >>> res.compliers()["estimate"].round(2).tolist()
        [0.8, 0.0, 0.2]
        """
        study = self._backend.in_memory("compliers()").study
        needs = Quantity.FIRST_STAGE, Quantity.ASSIGNMENT, Quantity.TWO_TREATMENTS
        self._require("A description of the compliers", *needs)
        matrix = study.covariates if formula is None else side_matrix(formula, study, [])
        return result_table(compliers(self._results, matrix, level))

    @overload
    def sensitivity(
        self, regime: Regime | None = ..., versus: Regime = ..., *, level: float = ...
    ) -> ResultTable: ...
    @overload
    def sensitivity(
        self, regime: Regime | None = ..., versus: Regime = ..., *, direct: Direct
    ) -> Estimate: ...
    @overload
    def sensitivity(
        self, regime: Regime | None = ..., versus: Regime = ..., *, direct: float = ..., gap: float
    ) -> Interval: ...
    def sensitivity(
        self,
        regime: Regime | None = None,
        versus: Regime = "none",
        *,
        direct: Direct | None = None,
        gap: float | None = None,
        level: float | None = None,
    ) -> ResultTable | Estimate | Interval:
        """Find how large a violation would erase the difference between two regimes.

        Parameters
        ----------
        regime, versus : regime
            By default, the learned rule or else ``"all"``, against ``"none"``.
        direct : float or dict, optional
            A direct effect of the instrument on the outcome. For a binary instrument, it is that of
            the encouraging level. For any other it is per unit of each column, such as an allele
            count: one number for all, or a dict or Series by the columns' names, with 0 for those
            left out. A factor takes a dict by its levels.
        gap : float, optional
            The most by which other people's effect differs from that of compliers like them. It
            needs a binary instrument.
        level : float
            Of the interval in the table; 0.95 by default.

        Returns
        -------
        ResultTable, Estimate or Interval
            The sizes at which the estimate and its interval reach 0. With `direct`, the adjusted
            difference. With `gap`, bounds on it.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
        >>> res.sensitivity()["estimate_reaches_zero"].round(3).tolist()
        [-0.012, 0.234]

        A four-year college nearby might raise wages by 2%, whatever one's schooling:

        >>> res = ivotr.evaluate("lwage ~ 1 | Dose(educ) | nearc2 + nearc4", ivotr.datasets.card())
        >>> round(res.ate.estimate, 2), round(res.sensitivity(direct={"nearc4": 0.02}).estimate, 2)
        (0.2, 0.18)
        """
        analysis, first, second = self._to_compare(regime, versus)
        if direct is None and gap is None:
            compared, level = self._compared(regime, versus), 0.95 if level is None else level
            return result_table(sensitivity_table(self._results, first, second, compared, level))
        if level is not None:
            raise IvotrError(
                "level= is for the table. Call conf_int(level) on this result instead."
            )
        if gap is None:
            return without_direct(analysis, first, second, 0.0 if direct is None else direct)
        check_number("gap, a size of 0 or more,", gap, 0)
        if analysis.has(Quantity.TREATMENT):
            self._require("gap=", Quantity.TWO_TREATMENTS, Quantity.ASSIGNMENT)
        (size,) = columns_of_instrument(analysis.study).sizes(0.0 if direct is None else direct)
        if (found := sensitivity(analysis, first, second)).gap is None:
            raise IvotrError(
                "Compliers' figures do not assume that others' effects agree. Leave gap out."
            )
        return found.with_gap(gap, float(size))

    def survival_curves(
        self,
        regimes: Mapping[str, Regime] | Iterable[str] | None = None,
        times: TimePoints | None = None,
        level: float = 0.95,
    ) -> ResultTable:
        """Estimate the target group's chance of passing each time, under each of some regimes.

        The outcome must be ``Surv(time, event)``. Each point is the value that `evaluate` gives
        with that time as its horizon and ``measure="survival"``, so it is before cost, and a curve
        can rise by chance. A learned rule is this fit's at every time.

        Parameters
        ----------
        regimes : dict of name to regime, or list of conditions, optional
            By default any learned rule, treating all, and treating none.
        times : list of numbers or durations, optional
            By default 20 even steps up to the horizon. Later times serve if the follow-up does.
        level : float
            Of the pointwise intervals.

        Returns
        -------
        ResultTable
            A row for each regime's ``term`` and ``time``, with ``estimate``, ``std_error``,
            ``conf_low``, ``conf_high``, and the people ``at_risk`` in the whole study. Before the
            first event the estimate is 1, and the other three are NaN.

        Examples
        --------
        >>> trial = ivotr.simulation.paper_scenario(1, n=2000)
        >>> trial = trial.assign(months=2 ** trial["y"], relapsed=1)
        >>> res = ivotr.evaluate("Surv(months, relapsed) ~ x1 | a | z", trial, horizon=4)
        >>> res.survival_curves(times=[1, 4])["term"].tolist()
        ['Treat all', 'Treat all', 'Treat none', 'Treat none']
        """
        check_level(level)
        curves = self._curves(regimes, times)
        given = self._usual_regimes() if regimes is None else named_regimes(regimes)
        learned = any(isinstance(each, CrossFitted) for each in given.values())
        return result_table(curves_table(self._results, curves, learned, level))

    def _curves(
        self, regimes: Mapping[str, Regime] | Iterable[str] | None, times: TimePoints | None
    ) -> Curves:
        """The usual curves are kept, since their table, plot and report would each refit them."""
        analysis, options = self._backend.in_memory("survival_curves()"), self._call.options()
        require_curves(analysis, options)
        usual = regimes is None and times is None
        if not usual or (curves := self._usual_curves) is None:
            named = self._usual_regimes() if regimes is None else named_regimes(regimes)
            if not named:
                raise IvotrError("survival_curves() was given no regimes. Name at least one.")
            read = {
                str(name): analysis.as_observed() if is_observed(each) else self._read(each)
                for name, each in named.items()
            }
            points = read_time_points(times, analysis.study)
            with one_blas_thread():
                curves = survival_curves(analysis, options, self._call.rule_needs, read, points)
        if usual:
            self._usual_curves = curves
        self._warn(curves.notes)
        return curves

    def _usual_regimes(self) -> dict[str, Regime]:
        """Name any learned rule that has a value, treating all, and treating none."""
        label, regimes = self._results.headline.label, dict[str, Regime]()
        if isinstance(self, CrossFitted) and self._backend.learned_regime is not None:
            regimes[LEARNED] = self
        return regimes | {label(ALL): "all", label(NONE): "none"}

    def _check_ranking(self, groups: int, level: float) -> None:
        check_integer("groups", groups, 2)
        check_level(level)
        analysis = self._backend.analysis
        if groups > MOST_GROUPS:
            raise IvotrError(f"groups={groups} is over the limit of {MOST_GROUPS}.")
        if not analysis.study.covariates.matrix_spec.names:
            raise IvotrError("The formula has no covariates to rank people by. Add some.")
        check_folds(analysis.study, analysis.nuisance.folds)

    def _sensitivity(self, regime: Regime | None, versus: Regime) -> Sensitivity:
        return sensitivity(*self._to_compare(regime, versus))

    def _to_compare(self, regime: Regime | None, versus: Regime) -> tuple[Analysis, Any, Any]:
        analysis = self._backend.in_memory("sensitivity()")
        self._require("Sensitivity to the instrument", Quantity.INSTRUMENT, Quantity.DIFFERENCES)
        return analysis, self._read(self._or_default(regime)), self._read(versus)

    def _compared(self, regime: Regime | None, versus: Regime) -> str:
        first, second = self._name(self._or_default(regime)), self._name(versus)
        return f"the difference between {first} and {second}"

    def _or_default(self, regime: Regime | None) -> Regime:
        if regime is not None:
            return regime
        return self if isinstance(self, CrossFitted) else "all"

    def _usual_groups(self) -> Grouping:
        if isinstance(self, CrossFitted):
            return self
        columns = self._backend.analysis.study.covariates.matrix_spec.inputs
        return next(iter(columns), {"Everyone": "all"})

    def _groups(self, by: Grouping, found: list[Note]) -> tuple[list[Subgroup], Placement]:
        backend, given = self._backend, self._named_groups(by)
        if isinstance(by, Rule | CrossFitted):
            return backend.groups_by_rule(as_given(by), found)
        if isinstance(given, Mapping):
            return backend.groups_where(given, found), Placement.AS_GIVEN
        return backend.groups_by_column(given, found), Placement.AS_GIVEN

    def _named_groups(self, by: Grouping) -> Any:
        """Give any conditions by their names, as a backend takes them. Leave all else as it is."""
        # A list as long as the table has a label for each row. Any other lists conditions.
        if isinstance(by, Sequence) and not isinstance(by, str):
            conditions = len(by) != len(self._backend.analysis.study.table)
            by = {str(each): each for each in by} if conditions else by
        if not isinstance(by, Mapping):
            return by
        if not by:
            raise IvotrError("subgroups() was given no groups. Name at least one.")
        return {str(name): as_given(each) for name, each in by.items()}

    def _read(self, regime: Regime) -> Any:
        return read_regime(regime, self._backend)

    def _name(self, regime: Regime) -> str:
        return regime_name(regime, self._backend.analysis.study.kind.words)

    def _warn(self, notes: Iterable[Note]) -> None:
        give_warnings(notes, self._backend.analysis)

    def _require(self, subject: str, *quantities: Quantity) -> None:
        self._backend.analysis.estimand.require(subject, *quantities)
