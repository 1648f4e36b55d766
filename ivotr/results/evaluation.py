"""The result of `evaluate`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from ivotr.core.options import check_choice, check_level
from ivotr.errors import IvotrError
from ivotr.frames.table import Table as Data
from ivotr.inference.crossfit import Decisions
from ivotr.inference.estimate import Estimate, FirstStage
from ivotr.inference.robust import ConfidenceSet
from ivotr.nuisance.model import Key
from ivotr.report.document import Document, Table
from ivotr.report.summary import Summary
from ivotr.results import diagnostics, notes, plotting, summaries
from ivotr.results.analysis import Analysis
from ivotr.results.diagnostics import Finding
from ivotr.results.headline import Headline, make_headline, share_treated
from ivotr.results.learning import model_notes
from ivotr.results.models import NuisanceModel, predict_effect
from ivotr.results.regimes import decisions_of
from ivotr.results.tables import linear_errors, tidy_estimates, tidy_frame
from ivotr.scores.learning import UNCONFOUNDED


class Evaluation:
    """Fitted models that can value any treatment regime. Get one from `evaluate`.

    A *regime* is ``"all"``, ``"none"``, a condition such as ``"educ < 12"``, a function of the
    frame, a `Fit` or `Rule`, one treatment label or boolean for each row, or `Randomized`.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ age+educ | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> res.compare({"no diploma": "educ < 12", "everyone": "all"}, versus="none")["term"].tolist()
    ['no diploma', 'everyone']
    """

    _PLOTS: tuple[str, ...] = ("values", "effect", "diagnostics")

    def __init__(self, analysis: Analysis, learned: Decisions | None = None) -> None:
        self._analysis, self._learned = analysis, learned

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._analysis.rows)

    def value(self, regime: Any, estimator: str = "mr") -> Estimate:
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
        self._analysis.require_levels("The value of a regime")
        return self._analysis.value(self._decisions(regime), estimator)

    def difference(self, regime: Any, versus: Any, estimator: str = "mr") -> Estimate:
        """Estimate the value of `regime` less that of `versus`.

        This also works with treatment unrecorded and delta known, where values do not.
        """
        analysis = self._analysis
        analysis.require_differences("A difference between regimes")
        first, second = (analysis.value(self._decisions(r), estimator) for r in (regime, versus))
        return first - second

    def compare(
        self,
        regimes: Mapping[str, Any] | Iterable[str],
        versus: Any = None,
        estimator: str = "mr",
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
        analysis = self._analysis
        if not isinstance(regimes, Mapping):
            listed = regimes if isinstance(regimes, list | tuple) else [regimes]
            if not all(isinstance(regime, str) for regime in listed):
                raise IvotrError("Give each regime a name, as in compare({'mine': regime}).")
            regimes = {str(regime): regime for regime in listed}
        if versus is None:
            analysis.require_levels("The value of a regime")
        analysis.require_differences("A difference between regimes")
        base = 0.0 if versus is None else analysis.value(self._decisions(versus), estimator)
        decided = {name: self._decisions(regime) for name, regime in regimes.items()}
        table = tidy_estimates(
            {n: analysis.value(d, estimator) - base for n, d in decided.items()}, level
        )
        return table.assign(share_treated=[share_treated(analysis, d) for d in decided.values()])

    def assignment_value(self, regime: Any) -> Estimate:
        """Estimate everyone's mean outcome, before cost, if `regime` set the instrument."""
        self._analysis.require_instrument("The value of an assignment")
        return self._analysis.assignment_value(self._decisions(regime))

    def robust_set(self, regime: Any, versus: Any = None, level: float = 0.95) -> ConfidenceSet:
        """Give a confidence set that holds however weak the instrument is.

        It is for the compliers' value of `regime`, or its difference from `versus`, whatever
        the target of this result.
        """
        analysis = self._analysis
        analysis.require_instrument("A weak-instrument set")
        if versus is None:
            analysis.require_levels("The value of a regime")
        analysis.require_differences("A difference between regimes")
        other = None if versus is None else self._decisions(versus)
        return analysis.robust_set(self._decisions(regime), other, level)

    @cached_property
    def ate(self) -> Estimate:
        """The population's average effect, before cost."""
        analysis = self._analysis
        analysis.require_differences("The average effect")
        effect = analysis.average_effect(compliers=False)
        if analysis.goal.compliers:  # Delta is fitted only now.
            diagnostics.give_warnings(diagnostics.delta_findings(analysis))
        return effect

    @cached_property
    def late(self) -> Estimate:
        """The compliers' average effect, before cost."""
        self._analysis.require_instrument("The compliers' effect")
        self._analysis.require_differences("The compliers' effect")
        return self._analysis.average_effect(compliers=True)

    @property
    def first_stage(self) -> FirstStage:
        """The instrument's adjusted effect on treatment, with its robust ``f_statistic``."""
        self._analysis.require_instrument("The first stage")
        self._analysis.require_levels("The first stage")
        return self._analysis.first_stage

    def effect(self, new: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Predict the treatment's effect, before cost, from the ``gamma`` model.

        Unlike a value, this needs that model to be right.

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
        self._analysis.require_differences("The size of the effect")
        frame = Data(self._analysis.study.used_frame if new is None else new)
        return predict_effect(self._analysis, frame, level)

    def effect_modifiers(self, level: float = 0.95) -> pd.DataFrame:
        """Give the best linear projection of the target group's effect on the covariates."""
        self._analysis.require_differences("The size of the effect")
        design, (coef, covariance) = self._analysis.study.covariates, self._projection
        errors = linear_errors(design.to_units, covariance)
        return tidy_frame(
            ["Intercept", *design.recipe.names], design.to_units @ coef, errors, level
        )

    @property
    def scores(self) -> pd.DataFrame:
        """Each row's multiply robust scores, before cost, whose weighted means are the values.

        For compliers, divide those means by that of the ``compliance`` column.
        """
        analysis = self._analysis
        compliers = analysis.goal.compliers or not analysis.has_differences
        untreated, treated = (arm.value for arm in analysis.arms(compliers))
        columns = {"untreated": untreated, "treated": treated} if analysis.has_levels else {}
        columns["effect"] = treated - untreated
        if compliers and analysis.has_differences:
            columns["compliance"] = analysis.compliance().value
        return pd.DataFrame(columns, analysis.study.index)

    @property
    def nuisance(self) -> dict[str, NuisanceModel]:
        """The models fitted so far, by name. See docs/api.md for the names."""
        return {
            key.name: NuisanceModel(self._analysis, key) for key in self._analysis.nuisance.models
        }

    def diagnostics(self) -> dict[str, pd.DataFrame]:
        """Give the tables ``overlap``, ``balance``, ``influence``, ``delta`` and ``range``.

        The last two are there when delta is used and when the outcome is binary.
        """
        analysis, values = self._analysis, self._headline.gross
        tables = {
            "overlap": diagnostics.overlap_table(analysis),
            "balance": diagnostics.balance_table(analysis),
            "influence": diagnostics.influence_table(analysis, values),
        }
        if Key("delta") in analysis.nuisance.models:
            tables["delta"] = diagnostics.delta_table(analysis)
        if analysis.study.binary and analysis.has_levels:
            tables["range"] = diagnostics.range_table(values)
        return tables

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the summary's values and differences, with broom's columns."""
        headline = self._headline
        estimates = headline.values | headline.differences
        return tidy_estimates({headline.label(name): e for name, e in estimates.items()}, level)

    def glance(self) -> pd.DataFrame:
        """Describe the analysis in one row. Figures that do not apply are left out."""
        analysis = self._analysis
        row: dict[str, Any] = {
            "nobs": self.nobs,
            "n_dropped": analysis.study.missing + analysis.study.weightless,
            "target": "compliers" if analysis.goal.compliers else "population",
        }
        if analysis.rows.clusters is not None:
            row["n_clusters"] = analysis.rows.units
        if analysis.has_first_stage:
            stage = analysis.first_stage
            row |= {"first_stage": stage.estimate, "first_stage_f": stage.f_statistic}
        return pd.DataFrame([row])

    def summary(self, level: float = 0.95) -> Summary:
        """Give the report: values, differences, effect modifiers and notes."""
        check_level(level)
        analysis, design = self._analysis, self._analysis.study.covariates
        tables, lines = self._tables(level), []
        if summaries.is_weak(analysis):
            tables.append(summaries.robust_table(analysis, self._headline, level))
        if analysis.has_differences and design.recipe.names:
            tables.append(summaries.modifier_table(self.effect_modifiers(), design.values))
            lines = summaries.modifier_notes(len(design.recipe.names))
        return Summary(
            Document(
                self._title(),
                notes.facts(analysis),
                self._rule_lines(),
                tables,
                [*self._notes(level), *lines],
                notes.names(analysis),
            )
        )

    def plot(
        self, kind: str = "values", ax: Any = None, *, x: str | None = None, y: str | None = None
    ) -> Any:
        """Draw a plot, and return its matplotlib axes.

        Parameters
        ----------
        kind : str
            ``"values"``, ``"effect"`` or ``"diagnostics"``. A `Fit` also has ``"rule"``,
            ``"gain"`` and, under bounds, ``"bounds"``.
        ax : Axes, optional
        x, y : str, optional
            The columns on the axes: `x` for ``"effect"``, and both for ``"rule"``.
        """
        check_choice("kind", kind, self._PLOTS)
        for name, given, kinds in (("x", x, ("effect", "rule")), ("y", y, ("rule",))):
            if given is not None and kind not in kinds:
                raise IvotrError(f"The {kind!r} plot takes no {name}=. Leave it out.")
        return self._plot(kind, ax, x, y)

    def __repr__(self) -> str:
        formula = self._analysis.study.formula
        return f"<ivotr.{type(self).__name__}: {formula}, {self.nobs:,} rows. See .summary()>"

    def _decisions(self, regime: Any) -> Decisions:
        return decisions_of(regime, self._analysis.study)

    @cached_property
    def _headline(self) -> Headline:
        return make_headline(self._analysis, self._learned)

    @cached_property
    def _projection(self) -> tuple[Any, Any]:
        return self._analysis.effect_projection(self._analysis.study.covariates.basis)

    @cached_property
    def _findings(self) -> list[Finding]:
        analysis, values = self._analysis, self._headline.gross
        found = list(diagnostics.first_stage_findings(analysis)) if analysis.has_first_stage else []
        found += diagnostics.design_findings(analysis)
        if analysis.has_first_stage and analysis.goal.method in UNCONFOUNDED:
            found += diagnostics.baseline_findings(analysis)
        if Key("delta") in analysis.nuisance.models:
            found += diagnostics.delta_findings(analysis)
        return [*found, *diagnostics.value_findings(analysis, values)]

    def _fallbacks(self) -> list[Finding]:
        return notes.fallbacks(self._analysis, model_notes(self._analysis.nuisance))

    def _all_findings(self) -> list[Finding]:
        return [*self._findings, *self._fallbacks()]

    def _title(self) -> str:
        if self._analysis.study.s is None:
            return "Treatment values, assuming no confounding (doubly robust)"
        robust = (
            "doubly"
            if self._analysis.goal.compliers or not self._analysis.has_levels
            else "multiply"
        )
        return f"Treatment values, instrumental variable ({robust} robust)"

    def _rule_lines(self) -> list[str]:
        return []

    def _tables(self, level: float) -> list[Table]:
        return list(summaries.value_tables(self._analysis, self._headline, level))

    def _notes(self, level: float) -> list[str]:
        analysis = self._analysis
        lines = [finding.message for finding in self._findings]
        lines += notes.cost_notes(analysis)
        if self._headline.assigned:
            lines.append(
                "With treatment unrecorded, the value of treating is not identified. The tables "
                "give everyone's mean if the instrument were set by each regime."
            )
        elif not analysis.has_levels:
            lines.append("With treatment unrecorded, differences are identified but means are not.")
        lines += [notes.assumptions(analysis), *notes.data_notes(analysis)]
        return lines + [finding.message for finding in self._fallbacks()]

    def _plot(self, kind: str, ax: Any, x: str | None, y: str | None) -> Any:
        if kind == "values":
            return plotting.plot_values(self._analysis, self._headline, ax)
        if kind == "effect":
            return plotting.plot_effect(self._analysis, x, ax)
        return plotting.plot_diagnostics(self._analysis, ax)
