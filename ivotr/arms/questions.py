"""Each arm's effect against the reference: on average, by group, and by two-stage least squares."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivotr.arms.analysis import ArmsAnalysis
from ivotr.arms.checks import pair_name
from ivotr.arms.first_stage import LinearFirstStage
from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.core.numbers import p_value
from ivotr.core.thresholds import FEWEST_UNITS, WEAK_F
from ivotr.core.tracked import Tracked
from ivotr.engine.groups import (
    GROUP_IS_ONE_UNIT,
    GROUP_SMALL,
    GROUP_UNIDENTIFIED,
    GROUP_WEAK,
    TESTABLE_UNITS,
    Placement,
)
from ivotr.engine.results import Results
from ivotr.errors import count
from ivotr.estimands.identification import Quantity
from ivotr.inference.equality import joint_p
from ivotr.inference.estimate import Estimate, inflated
from ivotr.inference.interval import shared_format
from ivotr.questions.subgroups import REMARKS, equality_line
from ivotr.report import cells, context
from ivotr.report.answers import Answer, document, effect_name, estimate_header
from ivotr.report.document import Table
from ivotr.report.sentences import sentences
from ivotr.report.tables import tidy_estimates


def effect_label(analysis: ArmsAnalysis, arm: int) -> str:
    return pair_name(analysis, (arm, analysis.arms.reference))


def average_effects(
    analysis: ArmsAnalysis, results: Results, notes: Sequence[Note], level: float
) -> Answer:
    found = {effect_label(analysis, arm): each for arm, each in analysis.effects.items()}
    assumes = "no confounding beyond the covariates"
    if analysis.has(Quantity.INSTRUMENT):
        assumes = f"a valid instrument, and {analysis.study.kind.words.ate_assumes}"
    table = tidy_estimates(found, level).assign(about="for everyone", assumes=assumes)
    table["arm"] = [analysis.arms.labels[arm] for arm in analysis.effects]
    spec = shared_format(found.values())
    rows = [[k, *cells.figures(v, spec, level), p_value(v.pvalue)] for k, v in found.items()]
    lines = sentences((each for each in notes if each.kind.category), analysis)
    lines.append(f"Each is for everyone, and before cost. It assumes {assumes}.")
    printed = Table([*estimate_header("Effect", level), "Pr(>|z|)"], rows)
    return table, document(results, f"Average effects {effect_name(analysis)}", printed, lines)


def two_stage_least_squares(analysis: ArmsAnalysis) -> dict[int, Estimate]:
    """Give each arm's coefficient, with a robust error, given the formula's covariates and strata.

    A written model of the instrument gives its terms in their place.
    """
    scores, study, weights = analysis.arm_scores, analysis.study, analysis.rows.weights
    within = scores.stratification.within(study.matrices.get("instrument", study.covariates).basis)
    d, z = (within(each.T).T for each in (scores.taken, scores.first_stage.regressors[:, 1:]))
    stage, y = LinearFirstStage.of(d, z, weights), within(scores.y.value)
    coef = np.array([stage.direction(each) for each in np.eye(d.shape[1])]) @ (weights * y)
    residual, found = scores.y - (scores.y.value - y + d @ coef), {}
    for arm in analysis.effects:
        contrast = scores.points[arm] - scores.points[analysis.arms.reference]
        direction = scores.randomised(stage.direction(contrast) * len(y))
        found[arm] = analysis.mean(residual * direction + contrast @ coef)
    return found


@dataclass(frozen=True, eq=False)
class ArmsGroup:
    """A group's `effects` and conditional `strengths`, by arm: none if unidentified."""

    name: str
    rows: int
    share: float
    effects: Mapping[int, Estimate]
    strengths: Mapping[int, float]
    testable: bool = False


def _group(analysis: ArmsAnalysis, name: str, group: Array, found: list[Note]) -> ArmsGroup:
    """Estimate each arm's effect among the rows marked in `group` (n,), by `group_effect`."""
    scores, rows, reference = analysis.arm_scores, analysis.rows, analysis.arms.reference
    people, share, weights = rows.tally(group), rows.mean(group), rows.weights * group
    units = people if rows.separate else int(np.count_nonzero(rows.by_unit(group)))
    if units == 1 and people > 1:
        found.append(GROUP_IS_ONE_UNIT(group=name))
        return ArmsGroup(name, people, share, {}, {})
    takers = min(rows.tally(group * (analysis.study.taken == arm)) for arm in analysis.arms.order)
    d, z = (
        k - weights @ k / (weights.sum() or 1.0)
        for k in (scores.taken, scores.first_stage.regressors[:, 1:])
    )
    if takers < 2 or LinearFirstStage.of(d, z, weights).unmoved() is not None:
        found.append(GROUP_UNIDENTIFIED(group=name))
        return ArmsGroup(name, people, share, {}, {})
    stage = LinearFirstStage.of(scores.taken - scores.p, scores.propensity.z, weights)
    effects, strengths = {}, {}
    for arm in analysis.effects:
        contrast = scores.points[arm] - scores.points[reference]
        score, factor = scores.group_effect(group, contrast)
        correction = analysis.design.for_group(group, factor)
        effects[arm] = inflated(analysis.mean(score, Tracked(group)), *correction)
        strengths[arm] = stage.conditional_f(contrast, analysis.design)
    if (least := min(strengths.values())) < WEAK_F:
        found.append(GROUP_WEAK(group=name, f=np.floor(10 * least) / 10))
    if units < FEWEST_UNITS:
        found.append(
            GROUP_SMALL(group=name, size=count(units, "row" if rows.separate else "cluster"))
        )
    return ArmsGroup(name, people, share, effects, strengths, units >= TESTABLE_UNITS)


def subgroups(
    analysis: ArmsAnalysis,
    results: Results,
    members: Mapping[str, Array],
    found: list[Note],
    level: float,
) -> tuple[Answer, float]:
    """Give a row for each arm in each group, and Wald's p-value for all groups having one set."""
    groups = [_group(analysis, name, each, found) for name, each in members.items()]
    tested = [each.effects for each in groups if each.testable]
    gaps = [each[arm] - tested[0][arm] for each in tested[1:] for arm in each]
    p = joint_p(gaps, [1.0] * len(gaps), analysis.design) if gaps else math.nan
    frames, rows = [], []
    spec = shared_format(effect for each in groups for effect in each.effects.values())
    staged = analysis.has(Quantity.INSTRUMENT)
    for arm in analysis.effects:
        frame = tidy_estimates({g.name: g.effects.get(arm) for g in groups}, level)
        frame.insert(1, "arm", analysis.arms.labels[arm])
        frame = frame.assign(rows=[g.rows for g in groups], share=[g.share for g in groups])
        strengths = [g.strengths.get(arm, np.nan) for g in groups]
        frames.append(frame.assign(first_stage_f=strengths) if staged else frame)
        rows.append([effect_label(analysis, arm), *[""] * (4 + staged)])
        for group, f in zip(groups, strengths):
            figures = cells.figures(group.effects[arm], spec, level) if group.effects else [""] * 3
            strength = "" if math.isnan(f) else "perfect" if f == math.inf else f"{math.floor(f):,}"
            rows.append([f"  {group.name}", f"{group.rows:,}", *[strength] * staged, *figures])
    header = ["Group", "Rows", *["Conditional F"] * staged, *estimate_header("", level)[1:]]
    lines = [] if math.isnan(p) else [equality_line(p)]
    lines += [*sentences(found, analysis), REMARKS[Placement.AS_GIVEN]]
    lines.append(context.assumptions(analysis, levels=False))
    title = f"Effects {effect_name(analysis)}, by group"
    table = pd.concat(frames, ignore_index=True).assign(p_equal=p)
    return (table, document(results, title, Table(header, rows), lines)), p
