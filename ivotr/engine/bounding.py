"""Bounds on values, and the check of the instrumental inequalities."""

from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.thresholds import CLEAR_Z
from ivotr.core.tracked import Tracked
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.engine.headline import ALL, LEARNED, NONE
from ivotr.engine.predictions import predict_regularised
from ivotr.errors import DataError, listing
from ivotr.estimands.balke_pearl import CELLS, CellScores, arm_bounds, cell
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.frames.labels import as_written
from ivotr.frames.table import Table
from ivotr.inference.estimate import two_sided_p, z_statistic
from ivotr.inference.fold_variance import Decisions
from ivotr.inference.interval import Interval

PAIRS = list(product((0, 1), repeat=2))


class Bounding:
    def __init__(self, analysis: Analysis, learned: Decisions | None = None) -> None:
        self.analysis, self.learned = analysis, learned
        cells = CellScores(analysis.scores)
        self.sides = [(side(0).score, side(1).score) for side in (cells.lower, cells.upper)]
        names = ["estimate", "std_error", "p_value", "share_above", "violated"]
        self.inequalities = pd.DataFrame(
            [self._check(cells, *pair) for pair in PAIRS], columns=names
        )

    @cached_property
    def ate(self) -> Interval:
        """[L, U] = [L_1 - U_0, U_1 - L_0]."""
        (low_0, low_1), (high_0, high_1) = self.sides
        return Interval(self.analysis.mean(low_1 - high_0), self.analysis.mean(high_1 - low_0))

    def value(self, decisions: Decisions) -> Interval:
        """Bound ``mean[D (B_1 - charge) + (1 - D) B_0]``, with B each action's lower, or upper,
        score.
        """
        arms = [(none, treated - self.analysis.charge) for none, treated in self.sides]
        return Interval(*(self.analysis.regime_mean(decisions, each) for each in arms))

    @cached_property
    def values(self) -> dict[str, Interval]:
        regimes = {} if self.learned is None else {LEARNED: self.learned}
        regimes |= {ALL: self.analysis.constant(1.0), NONE: self.analysis.constant(0.0)}
        return {name: self.value(decisions) for name, decisions in regimes.items()}

    def modelled(self, table: Table | None) -> list[tuple[Array, Array]]:
        """Give the fitted bounds on each arm's mean, in each row."""

        def fitted(role: str, t: int | None, s: int) -> Tracked:
            return Tracked(predict_regularised(self.analysis, table, Key(role, t, s)))

        treated = [fitted("treatment", None, s) for s in (0, 1)]
        outcome = {(t, s): fitted("outcome", t, s) for t, s in PAIRS}
        cells = np.array([cell(y, t, treated[s], outcome[t, s]).value for y, t, s in CELLS])
        return [arm_bounds(cells.reshape(2, 2, 2, cells.shape[1]), t) for t in (0, 1)]

    def _check(self, cells: CellScores, t: int, s: int) -> tuple[float, float, float, float, bool]:
        """Test one of Pearl's (1995) instrumental inequalities: that `CellScores.inequality` is at
        most 1.

        Gives its mean, error and one-sided p-value, the share of rows fitted above 1, and whether
        it fails: by three errors, overall or in those rows.
        """
        analysis, bound = self.analysis, cells.inequality(t, s)
        above = bound.fitted > 1 + 1e-6
        total = analysis.mean(bound.score)
        excess = analysis.mean((bound.score - 1.0).replaced(~above, 0.0))
        z = z_statistic(round(total.estimate - 1, 9), total.se)
        tail = two_sided_p(z, analysis.design.leverage.df) / 2
        p = tail if z > 0 else 1 - tail
        violated = z > CLEAR_Z or excess.estimate > CLEAR_Z * excess.se + 1e-9
        return total.estimate, total.se, p, analysis.rows.mean(above), violated


def require_boundable(study: Study, estimand: Estimand) -> None:
    estimand.require("A bound", Quantity.ASSIGNMENT, Quantity.RANDOMISED)
    if study.times is not None:
        raise DataError("Bounds do not take Surv(time, event). Use method='mr'.")
    if not estimand.has(Quantity.TREATMENT):
        raise DataError(
            "Bounds need the treatment, which was not recorded. Name it in the formula."
        )
    estimand.require("A bound", Quantity.TWO_TREATMENTS)
    if not study.binary:
        values, name = np.unique(study.y), study.outcome_name
        inner = name[1:] if name.startswith("I(") else as_written(name, study.table.names)
        raise DataError(
            f"Bounds need a binary outcome, but {name!r} has the values "
            f"{listing(float(f'{value:.6g}') for value in values)}. Write a condition such as "
            f"I({inner} > {values[(len(values) - 1) // 2]:g})."
        )
