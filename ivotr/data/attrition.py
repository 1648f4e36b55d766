"""Find loss that differs between the arms."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.data.plan import Plan
from ivotr.data.selection import Selection, instrument_labels
from ivotr.design.groups import means
from ivotr.formulas.variables import gaps
from ivotr.frames.columns import Column
from ivotr.frames.grouping import MOST_NUMBERS
from ivotr.frames.labels import plain_label
from ivotr.inference.estimate import two_sided_p


def _arms(instrument: Column) -> tuple[Array, list[str]]:
    """Number the instrument's levels, or the halves of a number with many, and name them."""
    name = instrument.name
    codes, levels = pd.factorize(instrument.values, sort=True)
    if instrument.kind == "text" or instrument.declared is not None or len(levels) <= MOST_NUMBERS:
        return codes, [f"{name} = {plain_label(level)}" for level in levels]
    middle = np.quantile(instrument.numbers(), 0.5, method="lower")
    return 1 * (instrument.numbers() > middle), [
        f"{name} <= {middle:.4g}",
        f"{name} > {middle:.4g}",
    ]


@dataclass(frozen=True)
class AttritionTest:
    """The `arm` whose `share` of lost rows differs most clearly from that of the `others`."""

    arm: str
    share: float
    others: float
    p_value: float


def differential_attrition(
    plan: Plan, columns: Mapping[str, Column], extras: Mapping[str, Column], selection: Selection
) -> AttritionTest | None:
    """Test that each arm loses the same share of rows as the others. None means that none is lost.

    With a and l the indicators of the arm and of loss, centred in their strata, ``z = sum a l /
    sqrt(sum_g u_g**2)``. u_g sums ``a l sqrt(m / (m - 1))`` over unit g, for m people in the
    stratum. That error is far too small if a small arm loses nobody, so it is held above the pooled
    one of the Cochran-Mantel-Haenszel test, which has the stratum's mean of ``l**2`` for each row's
    own. The largest z gets Bonferroni's p-value.
    """
    lost = selection.incomplete
    if "instrument" not in plan.roles or not lost.any():
        return None
    groups = {key: extras[key] for key in ("strata", "cluster") if key in extras}
    unplaced = [*gaps(plan.roles["instrument"], columns, plan.scope).values()]
    rows = ~np.any(
        [
            ~(lost | selection.kept) | (selection.counts == 0),
            *unplaced,
            *(g.missing for g in groups.values()),
        ],
        axis=0,
    )
    codes = {key: pd.factorize(group.take(rows).values)[0] for key, group in groups.items()}
    lost, strata = 1.0 * lost[rows], codes.get("strata", np.zeros(int(rows.sum()), dtype=int))

    counts = 1.0 * selection.counts[rows]

    def centred(values: Array) -> Array:
        return values - means(strata, values, counts)

    members = np.bincount(strata, counts)[strata]
    inflation, tests = np.sqrt(members / np.maximum(members - 1, 1)), []
    residual, units = centred(lost), codes.get("cluster", np.arange(len(lost)))
    pooled = means(strata, residual**2, counts) * inflation**2
    for column in instrument_labels(plan, columns, rows):
        arms, names = _arms(column)
        for arm in np.argsort(-np.bincount(arms, counts))[: 1 if len(names) == 2 else MOST_NUMBERS]:
            side = centred(1.0 * (arms == arm))
            parts = side * residual * counts
            each = parts * inflation / (1.0 if "cluster" in codes else np.sqrt(counts))
            robust = float(np.linalg.norm(np.bincount(units, each)))
            error = max(robust, math.sqrt(counts @ (side**2 * pooled)))
            if error > 1e-9:
                shares = (
                    np.average(lost[k], weights=counts[k]) for k in (arms == arm, arms != arm)
                )
                tests.append((abs(parts.sum()) / error, names[arm], *shares))
    if not tests:
        return None
    z, name, share, others = max(tests)
    df = math.inf if "cluster" not in codes else max(int(units.max()), 1)
    return AttritionTest(name, share, others, min(len(tests) * two_sided_p(z, df), 1.0))
