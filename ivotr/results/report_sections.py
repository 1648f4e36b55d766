"""Gather the sections of an evaluation's or a fit's report."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivotr.engine.backend import Backend
from ivotr.engine.record import RuleRecord
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.estimands.identification import Quantity
from ivotr.questions.average_effects import average_effects
from ivotr.questions.by_arm import by_arm
from ivotr.questions.checks import checks
from ivotr.questions.heterogeneity import heterogeneity
from ivotr.report import context
from ivotr.report.document import Document, Table
from ivotr.report.page import Part, Section
from ivotr.report.rule_text import MOST_TERMS
from ivotr.results.reporting import if_it_applies, pictures
from ivotr.rules.arm_policies import ArmLines
from ivotr.rules.problem import LinearPolicy
from ivotr.summary import findings, layout

if TYPE_CHECKING:
    from ivotr.results.evaluation import Evaluation

PLOTS = {
    "values": "Each regime's value, with its interval",
    "cutoff": "The jumps in treatment and outcome at the cutoff",
    "survival": "Each regime's chance of passing each time, with pointwise bands",
    "rule": "The learned rule",
    "effect": "The modelled effect against one covariate, which a default model shrinks",
    "dose": "The weight of each step of the dose in the compliers' effect",
    "bounds": "Bounds on each regime's value",
    "diagnostics": "The balance of the covariates across the instrument",
}


def sections_of(result: Evaluation, level: float) -> list[Section]:
    results, notes = result._results, result._notes
    analysis, summary = results.analysis, layout.summary(results, notes, level, True)
    finding, warned = (
        [*findings.finding(results, notes, level)],
        findings.warnings_of(analysis, notes),
    )
    instrumented, compared = analysis.has(Quantity.INSTRUMENT), analysis.has(Quantity.DIFFERENCES)
    robustness = [result.robustness(level).summary()._document] if compared else []
    rest = [each for each in summary.notes if each not in (*finding, *warned)]
    estimates = [replace(summary, title="", rule=[], notes=rest)]
    estimates += if_it_applies(lambda: average_effects(results, level))
    estimates += _survival(result, level)
    return [
        Section("Finding", [*finding, *(each.notes[0] for each in robustness)], "finding"),
        Section("Warnings", warned, "warnings"),
        Section("Participants", participants(results.backend)),
        Section("Estimates", estimates),
        Section("Rule", whole_rule(result, summary.rule)),
        Section("Plots", pictures(_drawings(result))),
        Section(
            "Checks", [checks(results, [], level, for_a_report=True)[1]] if instrumented else []
        ),
        Section("Robustness", robustness),
        Section("Sensitivity", _sensitivity(result, level)),
    ]


def whole_rule(result: Evaluation, lines: list[str]) -> list[Part]:
    """Give a rule as the summary prints it; and all of a line's terms, if that leaves some out."""
    if (rule := getattr(result, "rule", None)) is None:
        return []
    tables = []
    if rule._record.kind == "linear":
        coef = pd.DataFrame(rule.coef)
        if len(coef := coef[coef.any(axis=1)]) > MOST_TERMS + 2:
            rows = [[str(term), *(f"{k:.6g}" for k in row)] for term, row in coef.iterrows()]
            heads = ["Coefficient"] if coef.shape[1] == 1 else list(map(str, coef.columns))
            tables = [Table(["Term", *heads], rows)]
    return [Document("", [], lines, tables, [])]


def _survival(result: Evaluation, level: float) -> list[Document]:
    if result._backend.analysis.study.times is None:
        return []
    try:
        return [result.survival_curves(level=level).summary()._document]
    except IvotrError as refusal:
        return [Document("Survival curves", [], [], [], [str(refusal)])]


def _sensitivity(result: Evaluation, level: float) -> list[Part]:
    """Give the table for the learned rule if that has a value and selects, or for treating all."""
    learned = result._backend.learned
    selects = learned is not None and learned.valued and not learned.uniform
    try:
        return [result.sensitivity(None if selects else "all", level=level).summary()._document]
    except NotIdentifiedError:  # There is no instrument, or no effect.
        return []
    except IvotrError as refusal:
        return [str(refusal)]


def participants(backend: Backend[Any]) -> list[Part]:
    """Give the table by arm; or if there are no arms, the rows that were analysed and lost."""
    has_arms = all(map(backend.analysis.has, (Quantity.INSTRUMENT, Quantity.RANDOMISED)))
    tables = if_it_applies(lambda: by_arm(backend)) if has_arms else []
    return [context.facts(backend)[1], *context.dropped_sentences(backend.dropped_for), *tables]


def _drawings(result: Evaluation) -> dict[str, Callable[[Any], Any]]:
    """The effect is drawn against the covariate that it most clearly varies with."""
    backend, kinds = result._backend, [kind for kind in PLOTS if kind in result._PLOTS]
    if backend.learned is not None and backend.learned.uniform:
        kinds.remove("rule")
    test, inputs = backend.once(heterogeneity), backend.analysis.study.covariates.matrix_spec.inputs
    leading = [
        name for term in (test.terms if test else ()) for name in term.columns if name in inputs
    ]
    options: dict[str, dict[str, Any]] = {"effect": {"x": next(iter(leading), None)}}
    if "rule" in kinds and backend.learned is not None:
        options["rule"] = dict(zip("xy", weightiest_inputs(backend.learned.record)))
    return {PLOTS[kind]: partial(result.plot, kind, **options.get(kind, {})) for kind in kinds}


def weightiest_inputs(record: RuleRecord) -> list[str]:
    """Rank a linear rule's covariates by how far they move it. Another rule keeps its own plot."""
    if not isinstance(policy := record.policy, LinearPolicy | ArmLines) or record.spreads is None:
        return []
    slopes = np.ptp(policy.slopes, axis=1) if isinstance(policy, ArmLines) else policy.slopes
    order, matrix_spec = np.argsort(-np.abs(slopes * record.spreads)), record.matrix_spec
    names = (name for column in order for name in sorted(matrix_spec.sources[column]))
    return [name for name in dict.fromkeys(names) if name in matrix_spec.inputs]
