"""The results of `evaluate` and `fit` for several arms.

They give their own form of each answer that has one. `ArmsBackend` refuses the rest by name.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ivotr.arms import checks, methods, questions, summary
from ivotr.arms.backend import OVER_BEST, ArmsBackend, arms_headline, over
from ivotr.checks.influence import influence_table
from ivotr.core.arguments import check_choice, check_level
from ivotr.core.notes import Note
from ivotr.engine.analysis import Analysis
from ivotr.engine.headline import LEARNED
from ivotr.engine.results import Results
from ivotr.engine.training_rows import marked
from ivotr.estimands.identification import Quantity
from ivotr.frames.table import Frame
from ivotr.inference.estimate import Estimate
from ivotr.methods.section import put_together
from ivotr.questions.average_effects import TWO_STAGE
from ivotr.questions.by_arm import by_arm
from ivotr.questions.checks import tabulated
from ivotr.questions.robustness import Variant, compared
from ivotr.report import context
from ivotr.report.document import Document
from ivotr.report.page import Section
from ivotr.report.references import Sources
from ivotr.report.sentences import give_warnings
from ivotr.results.call import Call
from ivotr.results.evaluation import Evaluation
from ivotr.results.fit import Fit, Stability
from ivotr.results.questions import Grouping
from ivotr.results.regimes import as_given
from ivotr.results.report_sections import PLOTS, participants, weightiest_inputs, whole_rule
from ivotr.results.reporting import pictures
from ivotr.results.result_table import ResultTable, result_table
from ivotr.results.rule import ArmRule
from ivotr.results.scrutiny import placebo_names
from ivotr.results.specification import Specification
from ivotr.results.specification_record import record_of, versions
from ivotr.results.summary import Summary
from ivotr.summary import findings, plotting
from ivotr.summary.glance import sample_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FOR_TWO_ARMS = (
    "treated",
    "encouraged",
    "fixed effects",
    "stratum weights",
)  # Rows of a specification.


class ArmsEvaluation(Evaluation):
    _backend: ArmsBackend
    _PLOTS: tuple[str, ...] = ("values", "subgroups")

    def __init__(self, backend: ArmsBackend, call: Call) -> None:
        """Estimate the values, then run the checks, and warn of what they find."""
        results = Results(backend, arms_headline(backend), None)
        Evaluation.__init__(self, results, checks.arms_notes(backend, results), call)
        give_warnings(self._notes, backend.analysis)

    def average_effects(self, level: float = 0.95) -> ResultTable:
        analysis = self._backend.analysis
        return result_table(questions.average_effects(analysis, self._results, self._notes, level))

    def subgroups(self, by: Grouping, level: float = 0.95) -> ResultTable:
        check_level(level)
        found: list[Note] = []
        members = self._backend.members(as_given(self._named_groups(by)), found)
        answer = questions.subgroups(self._backend.analysis, self._results, members, found, level)
        self._warn(found)
        return result_table(*answer)

    def checks(
        self, placebos: str | Sequence[str] | None = None, level: float = 0.95
    ) -> ResultTable:
        self._require("checks()", Quantity.INSTRUMENT)
        check_level(level)
        rows = checks.arms_rows(self._backend, self._results, placebo_names(placebos))
        return result_table(tabulated(self._results, rows, level))

    def by_arm(self) -> ResultTable:
        self._require("by_arm()", Quantity.INSTRUMENT)
        return result_table(by_arm(self._backend))

    def robustness(self, level: float = 0.95) -> ResultTable:
        check_level(level)
        analysis, variants = self._backend.analysis, self._variants()
        columns = {k: _main_estimates(v) for k, v in variants.items() if v.results}
        if analysis.has(Quantity.INSTRUMENT):
            found = questions.two_stage_least_squares(analysis)
            columns[TWO_STAGE] = {questions.effect_label(analysis, k): v for k, v in found.items()}
        return result_table(compared(variants, columns, [], level))

    @property
    def scores(self) -> pd.DataFrame:
        analysis, order = self._backend.analysis, list(self._backend.analysis.arms.order)
        labels = [analysis.arms.labels[arm] for arm in order]
        return pd.DataFrame(analysis.arm_scores.by_arm[:, order], analysis.study.index, labels)

    def diagnostics(self) -> dict[str, pd.DataFrame]:
        analysis = self._backend.analysis
        tables = {
            "uptake": summary.uptake(analysis),
            "strength": summary.strengths(analysis) if analysis.has(Quantity.INSTRUMENT) else None,
            "balance": checks.balance_table(analysis),
            "influence": influence_table(analysis, self._results.headline.gross),
        }
        return {name: table for name, table in tables.items() if table is not None}

    def glance(self) -> pd.DataFrame:
        analysis, rule, headline = (
            self._backend.analysis,
            self._backend.rule,
            self._results.headline,
        )
        row = {**sample_columns(analysis), "n_arms": len(analysis.arms.labels)}
        if analysis.has(Quantity.INSTRUMENT):
            row["first_stage_f"] = analysis.least_f
        if rule is not None:
            row |= {"method": "mr", "rule": rule.record.kind, "share_treated": rule.record.share}
            if (value := headline.values.get(LEARNED)) is not None:
                row |= {"value": value.estimate, "value_se": value.se}
            row |= rule.record.settings
        return pd.DataFrame([row])

    def summary(self, level: float = 0.95, notes: Literal["main", "all"] = "main") -> Summary:
        check_level(level)
        check_choice("notes", notes, ("main", "all"))
        headline = self._results.headline
        return Summary(summary.summary(self._backend, headline, self._notes, level, notes == "all"))

    @cached_property
    def specification(self) -> Specification:
        analysis = self._backend.analysis
        record = record_of(self._call, analysis, None)
        codings = {k: v for k, v in record.choices.codings.items() if k == "outcome"}
        shared = {k: v for k, v in record.chosen.items() if k not in _FOR_TWO_ARMS}
        return Specification(
            replace(
                record,
                choices=replace(record.choices, codings=codings, models=analysis.chosen),
                terms=record.terms | methods.fitted_terms(analysis),
                chosen=methods.chosen_rows(analysis, self._backend.rule) | shared,
                models=methods.model_rows(analysis) | record.models,
            )
        )

    def _described(self, what: str) -> Analysis:
        return self._backend.analysis

    def _methods(self, what: str) -> tuple[Document, Sources]:
        analysis, sources = self._backend.analysis, Sources()
        topics = methods.topics(analysis, self._backend.rule, sources)
        return put_together(analysis, topics, sources, versions())

    def _sections(self, level: float) -> tuple[list[str], list[Section]]:
        backend, results, notes = self._backend, self._results, self._notes
        whole = self.summary(level, "all")._document
        finding = [*summary.finding(backend, results.headline, notes, level)]
        warned, robustness = findings.warnings_of(backend.analysis, notes), self.robustness(level)
        rest = [each for each in whole.notes if each not in (*finding, *warned)]
        drawings = {PLOTS["values"]: partial(self.plot, "values")}
        if backend.rule and not backend.rule.uniform:
            axes: dict[str, Any] = dict(zip("xy", weightiest_inputs(backend.rule.record)))
            drawings[PLOTS["rule"]] = partial(self.plot, "rule", **axes)
        checked = []
        if backend.analysis.has(Quantity.INSTRUMENT):
            checked = [tabulated(results, checks.arms_rows(backend, results, []), level, True)[1]]
        return context.facts(backend), [
            Section("Finding", [*finding, robustness.summary()._document.notes[0]], "finding"),
            Section("Warnings", warned, "warnings"),
            Section("Participants", participants(backend)),
            Section("Estimates", [replace(whole, title="", rule=[], notes=rest)]),
            Section("Rule", whole_rule(self, whole.rule)),
            Section("Plots", pictures(drawings)),
            Section("Checks", checked),
            Section("Robustness", [robustness.summary()._document]),
        ]

    def _plot_subgroups(self, by: Grouping | None, ax: Axes | None) -> Axes:
        analysis = self._backend.analysis
        usual = next(iter(analysis.study.covariates.matrix_spec.inputs), {"Everyone": "all"})
        table = self.subgroups(usual if by is None else by)
        named = table.assign(term=[f"{k}, {v}" for k, v in zip(table["arm"], table["term"])])
        reference = analysis.arms.says(analysis.arms.reference)
        measure = f"Effect on {analysis.study.outcome_name}, against {reference}"
        return plotting.plot_groups(named, None, measure, ax)


def _main_estimates(variant: Variant) -> dict[str, Estimate]:
    assert variant.results is not None and isinstance(variant.results.backend, ArmsBackend)
    analysis, differences = variant.results.backend.analysis, variant.results.headline.differences
    found = {questions.effect_label(analysis, arm): each for arm, each in analysis.effects.items()}
    gains = [over(analysis, arm) for arm in analysis.arms.order if OVER_BEST in differences]
    return found | {name: differences[name] for name in gains}


class ArmsFit(ArmsEvaluation, Fit):
    _backend: ArmsBackend
    _PLOTS = (*ArmsEvaluation._PLOTS, "rule")

    def __init__(self, backend: ArmsBackend, call: Call) -> None:
        super().__init__(backend, call)
        assert backend.rule is not None
        self._rule, self.rule = backend.rule, ArmRule(backend.rule.record)

    def predict(self, new: Frame | None = None) -> pd.Series:
        if new is not None:
            return self.rule.predict(new)
        record, index = self._rule.record, self._backend.analysis.study.index
        return marked(record.treatment.decode(1.0 * self._rule.given, index), record.training)

    def decision_function(self, new: Frame | None = None) -> Any:
        return self.rule.decision_function(
            self._backend.analysis.study.used_frame if new is None else new
        )

    def stability(self) -> Stability:
        overall, by_row = self._rule.agreement()
        return Stability(
            overall, pd.Series(by_row, self._backend.analysis.study.index, name="agreement")
        )

    def _plot(self, kind: str, ax: Axes | None, x: str | None, y: str | None) -> Axes:
        if kind == "rule":
            return plotting.plot_rule(self._backend.analysis.study, self._rule.record, x, y, ax)
        return super()._plot(kind, ax, x, y)
