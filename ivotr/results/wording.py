"""Put a learned rule into the user's own words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.numbers import percent
from ivotr.design.binary import Coding
from ivotr.design.recipe import Recipe
from ivotr.report.plots import Box
from ivotr.rules.linear import LinearDecider
from ivotr.rules.tree_search import Branch, Leaf, Node

Remaining = dict[int, set[int]]  # For each factor, the levels that can still reach a node.


def faithful_digits(rule: LinearDecider, x: Array) -> int:
    """Find how many digits a linear rule needs for the printed rule to decide as it does."""
    exact = rule.decide(x) > 0
    for digits in range(3, 17):
        coef = np.array([float(f"{c:.{digits}g}") for c in (rule.intercept, *rule.slopes)])
        if np.mean((coef[0] + x @ coef[1:] > 0) != exact) <= 0.001:
            return digits
    return 17


def linear_condition(rule: LinearDecider, names: tuple[str, ...], digits: int) -> str:
    terms = [
        f"{'-' if slope < 0 else '+'} {abs(slope):.{digits}g} {name}"
        for slope, name in zip(rule.slopes, names)
        if slope
    ]
    return " ".join([f"{rule.intercept:.{digits}g}", *terms, "> 0"])


def tree_lines(node: Node, recipe: Recipe, coding: Coding, remaining: Remaining) -> list[str]:
    """Write a tree as nested conditions."""
    assert isinstance(node, Branch)
    lines = []
    for child, condition, reaching in _sides(node, recipe, remaining):
        if isinstance(child, Leaf):
            lines.append(
                f"  if {condition}: {coding.says(child.treat)} ({percent(child.share)} of rows)"
            )
        else:
            lines.append(f"  if {condition}:")
            lines += [f"  {line}" for line in tree_lines(child, recipe, coding, reaching)]
    return lines


def tree_boxes(node: Node, recipe: Recipe, coding: Coding, remaining: Remaining) -> Box:
    if isinstance(node, Leaf):
        return Box(f"{coding.says(node.treat)}\n{percent(node.share)} of rows", shaded=node.treat)
    sides = _sides(node, recipe, remaining)
    children = (tree_boxes(child, recipe, coding, reaching) for child, _, reaching in sides)
    return Box(f"{sides[0][1]}?", tuple(children))


def _sides(node: Branch, recipe: Recipe, remaining: Remaining) -> list[tuple[Node, str, Remaining]]:
    name = recipe.names[node.column]
    if node.levels is None:
        assert node.threshold is not None
        edge = f"{node.threshold:.15g}"
        if recipe.inputs.get(name) == "date":
            edge = str(pd.Timestamp(0) + pd.Timedelta(days=node.threshold)).removesuffix(
                " 00:00:00"
            )
        return [
            (node.left, f"{name} <= {edge}", remaining),
            (node.right, f"{name} > {edge}", remaining),
        ]
    labels = recipe.levels[name]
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
