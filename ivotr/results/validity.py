"""Check that a rule read from a file is whole, so that nothing fails later and obscurely."""

from numbers import Real
from typing import Any

import numpy as np

from ivotr.analysis.record import RuleRecord
from ivotr.frames.binary import DoseCoding
from ivotr.report.wording import rule_lines
from ivotr.rules.gaussian import GaussianDecider
from ivotr.rules.piloted import KernelSum
from ivotr.rules.problem import Constant, LinearDecider
from ivotr.rules.tree import TreeDecider
from ivotr.rules.tree_search import Branch, Leaf

_DECIDERS = {"linear": LinearDecider, "gaussian": GaussianDecider | KernelSum, "tree": TreeDecider}
_KINDS = ("number", "numbers as text", "text", "date")
_LABEL = str | int | float


def check_record(record: RuleRecord) -> None:
    recipe, decider, training = record.recipe, record.decider, record.training
    width, labels = len(recipe.names), record.treatment.labels
    _need("kind", isinstance(decider, _DECIDERS[record.kind] | Constant))
    _need("treatment", isinstance(record.treatment.name, str) and _all(labels, _LABEL))
    _need("labels", len(labels) == 2 and labels[0] != labels[1])
    if isinstance(record.treatment, DoseCoding):
        _need("step", 0 < record.treatment.step < np.inf and list(labels) == [0, 1])
    _need("settings", isinstance(record.settings, dict) and _all(list(record.settings), str))
    _need("share", 0 <= record.share <= 1 + 1e-9 and record.digits in range(1, 18))
    _need("digits", type(record.digits) is int and _all(recipe.names, str))
    _need("spreads", record.spreads is None or _finite(record.spreads, (width,)))
    _need("training", _all(training.columns, str) and _all([*training.hashes, training.total], int))
    _need("training", _all(training.hashes, int) and all(0 <= h < 2**40 for h in training.hashes))
    _need("training", training.rows >= 1 and 0 <= training.repeated <= 1)
    _need("training", _all(training.decimals, int | None))
    _need("inputs", all(isinstance(n, str) and kind in _KINDS for n, kind in recipe.inputs.items()))
    _need("terms", all(recipe.terms) and (bool(recipe.terms) or not width))
    for variable in recipe.variables:
        _need(
            "terms",
            isinstance(variable.text, str) and bool({*variable.names()[0]} & {*recipe.inputs}),
        )
    for levels in recipe.levels.values():
        _need("levels", _all(levels, _LABEL) and 0 < len(levels) == len(set(levels)))
    _need("states", all(_all(states, dict) for states in recipe.states.values()))
    for variable in (variable for variable in recipe.variables if variable.text in recipe.fills):
        fills = recipe.fills[variable.text]
        _need("fills", set(fills) == {*variable.names()[0]} & {*recipe.inputs})
        for name, value in fills.items():
            _need("fills", isinstance(value, str if recipe.inputs[name] == "text" else Real))
    for traits in recipe.traits.values():
        _need(
            "traits",
            _all(traits.get("declared", []), _LABEL) and isinstance(traits.get("zone", ""), str),
        )
    if isinstance(decider, TreeDecider):
        _check_node(decider.root, record)
    else:
        _check_numbers(decider, width)
    with np.errstate(all="ignore"):
        _need("decider", _finite(decider.decide(np.zeros((3, width))), (3,)))
    rule_lines(record)


def _check_numbers(decider: Any, width: int) -> None:
    _need("intercept", isinstance(decider.intercept, Real))
    for name in ("slopes", "centre", "spread"):
        _need(name, not hasattr(decider, name) or _finite(getattr(decider, name), (width,)))


def _check_node(node: Any, record: RuleRecord) -> None:
    if isinstance(node, Leaf):
        _need(
            "leaf",
            isinstance(node.treat, bool) and _finite(np.array([node.mean, node.share]), (2,)),
        )
        return
    _need("branch", isinstance(node, Branch) and type(node.column) is int)
    _need("branch", 0 <= node.column < len(record.recipe.names))
    _need(
        "branch",
        isinstance(node.threshold, Real) if node.levels is None else _all(node.levels, int),
    )
    _check_node(node.left, record)
    _check_node(node.right, record)


def _all(values: Any, kind: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, kind) for value in values)


def _finite(values: Any, shape: tuple[int, ...]) -> bool:
    plain = isinstance(values, np.ndarray) and values.dtype.kind in "fi"
    return plain and values.shape == shape and bool(np.isfinite(values).all())


def _need(part: str, holds: object) -> None:
    if not holds:
        raise ValueError(f"its {part!r} is not as ivotr writes it")
