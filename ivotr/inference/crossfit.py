"""Decisions that differ between the folds' rules, and the variance that this adds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ivotr.core.arrays import Array
from ivotr.core.sample import Rows

# The folds' rules share training rows, which the influence function alone does not see.
ADDED_VARIANCE_FACTOR = 1.5
Spread = dict[Any, sparse.csc_array]


@dataclass(frozen=True, eq=False)
class Decisions:
    """Each row's probability of treatment under a regime.

    For a learned rule, `by_fold` maps its split into folds to every fold's rule's decisions, of
    shape (folds, rows).
    """

    treat: Array
    by_fold: dict[Any, Array] = field(default_factory=dict)


def fold_spread(decisions: Decisions, effect: Array, rows: Rows) -> Spread:
    """Give how each unit's contribution to a value deviates across the folds' rules.

    Only rows on which the rules disagree are stored.
    """
    spread = {}
    for split, by_fold in decisions.by_fold.items():
        unsettled = np.flatnonzero((by_fold != by_fold[0]).any(axis=0))
        deviations = by_fold[:, unsettled] - by_fold[:, unsettled].mean(axis=0)
        deviations *= rows.weights[unsettled] * effect[unsettled] / len(rows)
        units = unsettled if rows.clusters is None else rows.clusters[unsettled]
        places = np.tile(units, len(by_fold)), np.repeat(np.arange(len(by_fold)), len(units))
        spread[split] = sparse.csc_array((deviations.ravel(), places), (rows.units, len(by_fold)))
    return spread


def subtract_spreads(first: Spread, second: Spread) -> Spread:
    """Rules learned on the same folds are compared fold by fold; otherwise variances add."""
    return first | {
        key: first[key] - part if key in first else -part for key, part in second.items()
    }


def added_variance(spread: Mapping[Any, sparse.csc_array]) -> float:
    return ADDED_VARIANCE_FACTOR * sum(float(p.data @ p.data) / p.shape[1] for p in spread.values())
