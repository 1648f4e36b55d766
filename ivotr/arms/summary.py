"""The summary of a study with several arms, and the finding that opens its report."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ivotr.arms.analysis import ArmsAnalysis
from ivotr.arms.backend import OVER_BEST, ArmsBackend, affordable, best_arm, over
from ivotr.arms.checks import pair_name
from ivotr.arms.learning import LearnedArms
from ivotr.core.notes import Note, Rank
from ivotr.core.numbers import percent
from ivotr.design.assignment import strata_words
from ivotr.engine.headline import LEARNED, OVER_LOTTERY, Headline
from ivotr.engine.predictions import matrix_of
from ivotr.errors import count, joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.inference.interval import shared_format
from ivotr.report import cells, context
from ivotr.report.answers import estimate_header
from ivotr.report.document import Document, Table
from ivotr.report.rule_text import rule_lines
from ivotr.report.sentences import sentences
from ivotr.summary.findings import size_in_words
from ivotr.summary.verdicts import instability


def uptake(analysis: ArmsAnalysis) -> pd.DataFrame | None:
    """Give the weighted share that took each arm, at each of the instrument's levels, if any."""
    study, rows, arms = analysis.study, analysis.rows, analysis.arms
    if study.s is None or study.levels is None:
        return None
    table = []
    for level in study.levels.order:
        totals = np.bincount(study.taken, rows.weights * (study.s == level), len(arms.labels))
        shares = totals[list(arms.order)] / totals.sum()
        table.append([study.levels.says(level), rows.tally(study.s == level), *shares])
    return pd.DataFrame(table, columns=["level", "rows", *map(arms.says, arms.order)])


def strengths(analysis: ArmsAnalysis) -> pd.DataFrame:
    rows = [(pair_name(analysis, pair), f) for pair, f in analysis.strengths.items()]
    return pd.DataFrame(rows, columns=["pair", "conditional_f"])


def _tables(analysis: ArmsAnalysis, headline: Headline, level: float) -> Iterator[Table]:
    spec = shared_format([*headline.values.values(), *headline.differences.values()])
    rows = [[name, *cells.figures(each, spec, level)] for name, each in headline.values.items()]
    yield Table(estimate_header(f"{context.measure_name(analysis)} under", level), rows)
    yield [*cells.value_tables(analysis, headline, level)][-1]
    if (taken := uptake(analysis)) is not None:
        rows = [
            [name, f"{size:,}", *map(percent, shares)] for name, size, *shares in taken.to_numpy()
        ]
        labels = [str(analysis.arms.labels[arm]) for arm in analysis.arms.order]
        yield Table([f"Share by {analysis.arms.name}, where", "Rows", *labels], rows)
    if analysis.has(Quantity.INSTRUMENT):
        rows = [
            [name, "perfect" if f == np.inf else context.written_f(f)]
            for name, f in strengths(analysis).to_numpy()
        ]
        yield Table(["Pair of arms", "Conditional F"], rows)


def summary(
    backend: ArmsBackend, headline: Headline, notes: Sequence[Note], level: float, everything: bool
) -> Document:
    analysis, rule = backend.analysis, backend.rule
    lines = [*sentences(notes, analysis, Rank.REFUTATION), *verdict(backend, headline, level)]
    lines += sentences(notes, analysis, Rank.CAUTION)
    paragraphs = [
        cost_sentences(analysis),
        [context.assumptions(analysis)],
        [*context.data_sentences(backend), *_strata_sentences(analysis)],
    ]
    lines += filter(None, map(" ".join, paragraphs))
    details = [*_details(analysis, rule), *sentences(notes, analysis, Rank.DETAIL)]
    if details and not everything:
        more = count(len(details), "more note")
        details = [f'summary(notes="all") gives {more} on how the models were fitted.']
    basis = (
        "instrumental variable" if analysis.has(Quantity.INSTRUMENT) else "assuming no confounding"
    )
    how, title = f"{analysis.identification.robustness} robust", "Values of several arms"
    if rule is not None:
        title, kind = "Optimal choice of arm", rule.record.kind
        how += f", {'Gaussian' if kind == 'gaussian' else kind} rule"
    return Document(
        f"{title}, {basis} ({how})",
        context.facts(backend),
        [] if rule is None else rule_lines(rule.record),
        list(_tables(analysis, headline, level)),
        [*lines, *details],
        context.names(analysis),
    )


def verdict(backend: ArmsBackend, headline: Headline, level: float) -> Iterator[str]:
    """Say plainly whether the rule beats every single arm that could be given to all."""
    analysis, rule = backend.analysis, backend.rule
    if rule is None:
        return
    if LEARNED not in headline.values:
        yield "The learned rule's value was not estimated."
        return
    said = [_claim(analysis, rule, headline, level)]
    if not rule.uniform:
        best = analysis.arms.labels[best_arm(analysis)]
        said += instability(rule.agreement()[0])
        said += [f"The best single arm{_within_budget(headline)} in these data is {best}."]
    if (budget := analysis.goal.budget) is not None:
        spent = analysis.rows.mean(np.array(analysis.goal.prices)[rule.given])
        said.append(f"The rule spends {spent:.3g} of the budget of {budget:g}.")
    yield " ".join(said)


def _within_budget(headline: Headline) -> str:
    return " within the budget" if OVER_LOTTERY in headline.differences else ""


def _claim(analysis: ArmsAnalysis, rule: LearnedArms, headline: Headline, level: float) -> str:
    """To beat the best arm, the rule must beat each, which needs no correction for choosing."""
    if analysis.weak:
        return "The instrument is too weak to show that the rule beats giving everyone one arm."
    if rule.uniform:
        opening = "The data give no reason to personalise:"
        if not rule.record.matrix_spec.names:
            opening = "With no covariates,"
        opening = opening if analysis.goal.budget is None else "Within the budget,"
        return (
            f"{opening} the rule gives everyone {analysis.arms.labels[rule.given[0]]}. That arm "
            "was picked from these data, so its value and its lead may be overstated."
        )
    rivals = {
        f"giving everyone {analysis.arms.labels[k]}": over(analysis, k)
        for k in affordable(analysis)
    }
    if OVER_LOTTERY in headline.differences:
        rivals["a lottery with the same shares"] = OVER_LOTTERY
    ends = {
        k: (analysis.goal.sign * headline.differences[v]).conf_int(level) for k, v in rivals.items()
    }
    clear = f"(p < {1 - level:g})"
    if worse := [name for name, (_, high) in ends.items() if high < 0]:
        return f"The rule does clearly worse than {joined(worse)} {clear}. Do not use it."
    if unbeaten := [name for name, (low, _) in ends.items() if low <= 0]:
        return (
            "The data do not show that the rule beats treating everyone alike: it is not clearly "
            f"better than {joined(unbeaten, 'or')}."
        )
    return f"The rule does better than {joined(rivals)} {clear}."


def by_arm_in_words(analysis: ArmsAnalysis, values: Sequence[float]) -> str:
    return joined(f"{values[arm]:g} for {analysis.arms.labels[arm]}" for arm in analysis.arms.order)


def cost_sentences(analysis: ArmsAnalysis) -> list[str]:
    goal, outcome, said = analysis.goal, analysis.study.outcome_name, []
    if not goal.maximize:
        said.append(f"Lower {outcome} is better, so a negative difference is a gain.")
    if goal.cost:
        said.append(
            f"Values are net of cost, which is {'subtracted' if goal.maximize else 'added'}: "
            f"{by_arm_in_words(analysis, goal.costs)}, in units of {outcome}."
        )
    if goal.budget is not None:
        said.append(
            f"The budget is {goal.budget:g} for the average person, at prices of "
            f"{by_arm_in_words(analysis, goal.prices)}."
        )
    return said


def uncorrected_strata(analysis: ArmsAnalysis) -> int:
    """Count the strata whose own compliance is not allowed for."""
    scores, several = analysis.arm_scores, len(analysis.study.assignment.labels) > 1
    return scores.stratification.count(~scores.in_strata.corrected) if several else 0


def _strata_sentences(analysis: ArmsAnalysis) -> Iterator[str]:
    if (left := uncorrected_strata(analysis)) and analysis.least_f < np.inf:
        yield (
            f"Compliance cannot be measured well in {strata_words(left)}, so the figures assume "
            "that it and the effects do not vary together across them."
        )


def _details(analysis: ArmsAnalysis, rule: LearnedArms | None) -> Iterator[str]:
    if rule is not None and rule.crossfit is not None and not rule.uniform:
        splits = count(len(rule.crossfit.by_fold), "split")
        yield (
            "The rule's figures are cross-fitted: rules learned without each row decide it "
            f"({splits} into {analysis.nuisance.folds} folds)."
        )
    yield from context.model_sentences(analysis)
    if floored := analysis.rows.tally(analysis.arm_scores.floored):
        yield f"In {count(floored)}, the first stage was too weak, and was drawn toward its mean."
    if analysis.study.levels is None and matrix_of(analysis, Key("instrument")).names:
        yield (
            "The instruments' covariance is taken as the same at all covariates. If it is not, the "
            "figures rest on the model of the effects."
        )


def finding(
    backend: ArmsBackend, headline: Headline, notes: Sequence[Note], level: float
) -> Iterator[str]:
    analysis, labels = backend.analysis, backend.analysis.arms.labels
    if analysis.weak or any(note.kind.rank is Rank.REFUTATION for note in notes):
        yield "The instrument is in doubt, so the figures may be far off. Read the warnings first."
    outcome = analysis.study.outcome.says() if analysis.study.outcome else None
    measure = f"P({outcome})" if outcome else f"the mean of {analysis.study.outcome_name}"
    changes = [f"{labels[k]} by {size_in_words(v, level)}" for k, v in analysis.effects.items()]
    yield (
        f"As against {labels[analysis.arms.reference]} for everyone, and before any cost, the "
        f"other arms change {measure}: {'; '.join(changes)}."
    )
    if backend.rule and not backend.rule.uniform and OVER_BEST in headline.differences:
        gain = size_in_words(headline.differences[OVER_BEST], level)
        rival = f"the best single arm{_within_budget(headline)}"
        said = f"As against {rival}, a rule learned from these data changes it by {gain}."
        yield " ".join([said, *cost_sentences(analysis)])
    yield from verdict(backend, headline, level)
