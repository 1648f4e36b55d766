"""Everything that a learned rule is, apart from its data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.engine.training_rows import Training
from ivotr.formulas.matrix_spec import MatrixSpec
from ivotr.frames.binary import Coding
from ivotr.frames.table import Table
from ivotr.rules.arm_policies import ArmPolicy
from ivotr.rules.problem import LinearPolicy, Policy

POPULATION = "population"  # The setting that names a rule's people, if they are only some.


@dataclass(frozen=True, eq=False)
class RuleRecord:
    """`spreads` are the model columns' standard deviations, which format version 1 lacks."""

    kind: str
    treatment: Coding
    settings: dict[str, Any]
    share: float
    digits: int
    matrix_spec: MatrixSpec
    policy: Policy | ArmPolicy
    training: Training
    spreads: Array | None

    def decide(self, table: Table) -> Array:
        """Score each row, with NaN where a covariate is missing."""
        x, complete = self.matrix_spec.apply(table)
        values = np.full(len(table), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            values[complete] = self.policy.decide(x)
        return values


def faithful_digits(rule: Policy, x: Array) -> int:
    """Find how many digits a linear rule needs for the printed rule to decide as it does."""
    if not isinstance(rule, LinearPolicy):
        return 3
    exact = rule.decide(x) > 0
    for digits in range(3, 17):
        coef = np.array([float(f"{c:.{digits}g}") for c in (rule.intercept, *rule.slopes)])
        if np.mean((coef[0] + x @ coef[1:] > 0) != exact) <= 0.001:
            return digits
    return 17
