"""Put a learned rule into the user's own words."""

from itertools import compress

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.numbers import percent, significant
from ivotr.engine.record import POPULATION, RuleRecord
from ivotr.formulas.matrix_spec import MatrixSpec
from ivotr.frames.binary import Coding
from ivotr.frames.labels import plain_label
from ivotr.report.plots import Box
from ivotr.rules.arm_policies import ArmKernels, ArmLines, ArmPolicy, ArmTree
from ivotr.rules.from_cate import KernelSum
from ivotr.rules.problem import Constant, LinearPolicy
from ivotr.rules.tree import TreePolicy
from ivotr.rules.tree_search import Branch, Leaf, Node

MOST_TERMS = 5  # As many as a reader takes in.
Remaining = dict[int, set[int]]  # For each factor, the levels that can still reach a node.


def rule_lines(record: RuleRecord) -> list[str]:
    lines, matrix_spec = _decision_lines(record), record.matrix_spec
    fills = []
    for name, value in matrix_spec.flagged.items():
        dated = matrix_spec.inputs[name] == "date"
        fills.append(f"{name} = {pd.Timestamp(value, unit='D') if dated else plain_label(value)}")
    alike = isinstance(record.policy, ArmPolicy) and record.policy.shares.max() == 1
    if fills and not alike and not isinstance(record.policy, Constant):
        more = (
            f", and so on for {len(fills) - MOST_TERMS:,} more" if len(fills) > MOST_TERMS else ""
        )
        lines.append(f"  Where missing, take {', '.join(fills[:MOST_TERMS])}{more}")
    if POPULATION in record.settings:
        lines.append(f"  Only for {record.settings[POPULATION]}")
    return lines


def _decision_lines(record: RuleRecord) -> list[str]:
    policy, treatment = record.policy, record.treatment
    if isinstance(policy, ArmPolicy):
        return _arm_lines(record, policy)
    share = f"({percent(record.share)} of rows)"
    if isinstance(policy, TreePolicy) and isinstance(policy.root, Branch):
        tree = tree_lines(policy.root, record.matrix_spec, treatment, {})
        return [f"Rule: {treatment.says()} in {percent(record.share)} of rows", *tree]
    condition, verb = "", treatment.decides
    if isinstance(policy, LinearPolicy) and policy.slopes.any():
        score = linear_score(policy, record.matrix_spec.names, record.spreads, record.digits)
        condition = f"{score} > 0"
    elif not isinstance(policy, Constant | TreePolicy | LinearPolicy):
        made_by = record.settings.get("classifier", "Gaussian-kernel")
        condition = f"the {made_by} score of {_inputs_used(record)} is positive"
    if 0 < record.share < 1:
        nearly = "none" if record.share < 0.01 else "all" if record.share > 0.99 else ""
        lead = f"{verb} almost {nearly}. " if nearly else ""
        return [f"Rule: {lead}{treatment.says()} if {condition} {share}"]
    who = "all" if record.share else "none"
    lines = [f"Rule: {verb} {who} ({treatment.says(int(record.share))} in every row of the data)"]
    return lines + ([f"  For other rows: {treatment.says()} if {condition}"] if condition else [])


def _arm_lines(record: RuleRecord, policy: ArmPolicy) -> list[str]:
    coding, names = record.treatment, record.matrix_spec.names
    if policy.shares.max() == 1:
        return [f"Rule: {coding.says(int(policy.shares.argmax()))} for everyone"]
    shares = {arm: f"{percent(policy.shares[arm])} of rows" for arm in coding.shown}
    if not isinstance(policy, ArmLines):
        given = ", ".join(f"{coding.says(arm)} in {share}" for arm, share in shares.items())
        if isinstance(policy, ArmTree):
            return [f"Rule: {given}", *tree_lines(policy.root, record.matrix_spec, coding, {})]
        inputs = _inputs_used(record)
        return [f"Rule: the arm with the highest Gaussian-kernel score of {inputs}", f"  {given}"]
    lines = ["Rule: the arm with the highest score"]
    for arm, line in against_reference(policy, coding).items():
        score = linear_score(line, names, record.spreads, record.digits)
        lines.append(f"  {coding.says(arm)} ({shares[arm]}): {score}")
    return lines


def against_reference(policy: ArmLines, coding: Coding) -> dict[int, LinearPolicy]:
    """Give each arm's line less the reference's, in the tables' order."""
    intercepts, slopes, first = policy.intercepts, policy.slopes.T, coding.shown[0]
    return {
        arm: LinearPolicy(float(intercepts[arm] - intercepts[first]), slopes[arm] - slopes[first])
        for arm in coding.shown
    }


def _inputs_used(record: RuleRecord) -> str:
    names = list(record.matrix_spec.inputs)
    parts = record.policy.parts if isinstance(record.policy, ArmKernels) else [record.policy]
    if kernels := [each.used for each in parts if isinstance(each, KernelSum)]:
        names = list(compress(record.matrix_spec.names, np.any(kernels, axis=0)))
    return ", ".join(names[:8]) + (f" and {len(names) - 8:,} more" if len(names) > 8 else "")


def linear_terms(rule: LinearPolicy, names: tuple[str, ...], spreads: Array | None) -> pd.DataFrame:
    """List the intercept, and then the terms by how far each moves the rule's score."""
    sizes = np.abs(rule.slopes) * (np.nan if spreads is None else spreads)
    table = pd.DataFrame({"term": names, "coef": rule.slopes, "importance": sizes})
    table = table.sort_values("importance", ascending=False, kind="stable")
    first = pd.DataFrame({"term": ["Intercept"], "coef": rule.intercept, "importance": np.nan})
    return pd.concat([first, table], ignore_index=True) if names else first


def linear_score(
    rule: LinearPolicy, names: tuple[str, ...], spreads: Array | None, digits: int
) -> str:
    """Write a line whole, or a long one's leading terms."""
    used = [(name, slope) for name, slope in zip(names, rule.slopes) if slope]
    rest = []
    if len(used) > MOST_TERMS + 1:
        ranked = linear_terms(rule, names, spreads)[1:].query("coef != 0")[:MOST_TERMS]
        rest = [f"+ {len(used) - MOST_TERMS:,} more terms (see rule.tidy())"]
        used, digits = list(zip(ranked["term"], ranked["coef"])), 3
    terms = [
        f"{'-' if slope < 0 else '+'} {significant(abs(slope), digits)} {name}"
        for name, slope in used
    ]
    return " ".join([significant(rule.intercept, digits), *terms, *rest])


def tree_leaves(
    node: Node, matrix_spec: MatrixSpec, remaining: Remaining
) -> list[tuple[list[str], Leaf]]:
    """List each leaf, with the conditions that lead to it."""
    if isinstance(node, Leaf):
        return [([], node)]
    return [
        ([condition, *conditions], leaf)
        for child, condition, reaching in _sides(node, matrix_spec, remaining)
        for conditions, leaf in tree_leaves(child, matrix_spec, reaching)
    ]


def tree_lines(
    node: Node, matrix_spec: MatrixSpec, coding: Coding, remaining: Remaining
) -> list[str]:
    """Write a tree as nested conditions."""
    assert isinstance(node, Branch)
    lines = []
    for child, condition, reaching in _sides(node, matrix_spec, remaining):
        if isinstance(child, Leaf):
            lines.append(
                f"  if {condition}: {coding.says(child.treat)} ({percent(child.share)} of rows)"
            )
        else:
            lines.append(f"  if {condition}:")
            lines += [f"  {line}" for line in tree_lines(child, matrix_spec, coding, reaching)]
    return lines


def tree_boxes(node: Node, matrix_spec: MatrixSpec, coding: Coding, remaining: Remaining) -> Box:
    if isinstance(node, Leaf):
        return Box(
            f"{coding.says(node.treat)}\n{percent(node.share)} of rows",
            shaded=node.treat != coding.shown[0],
        )
    sides = _sides(node, matrix_spec, remaining)
    children = (tree_boxes(child, matrix_spec, coding, reaching) for child, _, reaching in sides)
    return Box(f"{sides[0][1]}?", tuple(children))


def _sides(
    node: Branch, matrix_spec: MatrixSpec, remaining: Remaining
) -> list[tuple[Node, str, Remaining]]:
    name = matrix_spec.names[node.column]
    if node.levels is None:
        assert node.threshold is not None
        edge = f"{node.threshold:.15g}"
        if matrix_spec.inputs.get(name) == "date":
            zone = matrix_spec.traits.get(name, {}).get("zone")
            moment = pd.Timestamp(0, tz=zone) + pd.Timedelta(days=node.threshold)
            edge = str(moment.round("us") if zone is None else moment).removesuffix(" 00:00:00")
        return [
            (node.left, f"{name} <= {edge}", remaining),
            (node.right, f"{name} > {edge}", remaining),
        ]
    labels = matrix_spec.levels[name]
    here = remaining.get(node.column, set(range(len(labels))))
    sides = []
    for child, codes in (
        (node.left, here & set(node.levels)),
        (node.right, here - set(node.levels)),
    ):
        listed = ", ".join(str(labels[code]) for code in sorted(codes))
        condition = f"{name} is {listed}" if len(codes) == 1 else f"{name} is one of {listed}"
        sides.append((child, condition, remaining | {node.column: codes}))
    return sides
