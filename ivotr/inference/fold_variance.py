"""Decisions that differ between the folds' rules, and the variance that this adds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.design.rows import Rows

# The folds' rules share training rows, which the influence function alone does not see.
ADDED_VARIANCE_FACTOR = 1.5
Spread = dict[Any, sparse.csc_array]


@dataclass(frozen=True, eq=False)
class Decisions:
    """A regime on some rows: each one's probability of each action.

    Attributes
    ----------
    probabilities : (n, K). For a learned rule, it averages the cross-fitted decisions.
    by_fold : for each split into folds, whether each fold's rule treats each row: (folds, n).
    printed : (n,), whether the rule that was learned from all rows treats.
    reported : the same, if its departure from the cross-fitted decisions counts as noise.
        With several arms, these three hold the number of the arm that is given.
    observed : whether this is the treatment that people took. That is no function of the
        covariates, and has a score of its own.
    """

    probabilities: Array
    by_fold: dict[Any, Array] = field(default_factory=dict)
    reported: Array | None = None
    printed: Array | None = None
    observed: bool = False

    @property
    def treat(self) -> Array:
        """With two actions, each row's probability of the second."""
        return self.probabilities[:, 1]


def two_actions(treat: Array) -> Array:
    """Turn each row's probability of treatment into probabilities of both actions: (n, 2)."""
    return np.array([1.0 - treat, treat]).T


def fold_spread(decisions: Decisions, effect: Tracked, rows: Rows) -> Spread:
    """Give ``(d_f - mean_f d) w effect / (n sqrt(splits))``, summed by unit: sparse (units, folds).

    d_f (n,) is the decision of fold f's rule, and `effect` (n,) the score of the effect. There is
    one matrix for each split, and one column more for the reported rule's departure from the
    cross-fitted decisions.
    """
    spread = {}
    contribution = (
        effect * (rows.by_unit(rows.weights) if rows.separate else rows.weights) / len(rows)
    )
    for split, by_fold in decisions.by_fold.items():
        unsettled = np.flatnonzero((by_fold != by_fold[0]).any(axis=0))
        deviations = by_fold[:, unsettled] - by_fold[:, unsettled].mean(axis=0)
        deviations *= contribution.at(unsettled) / np.sqrt(len(decisions.by_fold))
        spread[split] = _by_unit(deviations, unsettled, rows)
    if decisions.reported is not None:
        unsettled = np.flatnonzero(decisions.reported != decisions.treat)
        departures = decisions.reported[unsettled] - decisions.treat[unsettled]
        deviations = (departures * contribution.at(unsettled))[None]
        spread["reported", next(iter(decisions.by_fold))] = _by_unit(deviations, unsettled, rows)
    return spread


def spread_of_choices(decisions: Decisions, scores: Array, rows: Rows) -> Spread:
    """Give `fold_spread` for rules that choose among K arms, whose `scores` are (n, K).

    A rule's deviation is the score of the arm that it gives, less that score's mean over the folds.
    """
    everyone, weights = np.arange(len(rows)), rows.weights / len(rows)
    scores = scores * (rows.by_unit(weights) if rows.separate else weights)[:, None]
    spread = {}
    for split, by_fold in decisions.by_fold.items():
        unsettled = np.flatnonzero((by_fold != by_fold[0]).any(axis=0))
        given = scores[unsettled, by_fold[:, unsettled]] / np.sqrt(len(decisions.by_fold))
        spread[split] = _by_unit(given - given.mean(axis=0), unsettled, rows)
    if decisions.reported is not None:
        deviations = scores[everyone, decisions.reported] - (scores * decisions.probabilities).sum(
            1
        )
        spread["reported", next(iter(decisions.by_fold))] = _by_unit(
            deviations[None], everyone, rows
        )
    return spread


def _by_unit(deviations: Array, positions: Array, rows: Rows) -> sparse.csc_array:
    units, rules = positions if rows.separate else rows.unit_of[positions], len(deviations)
    places = np.tile(units, rules), np.repeat(np.arange(rules), len(units))
    return sparse.csc_array(
        (deviations.ravel(), places), (len(rows) if rows.separate else rows.units, rules)
    )


def opposite(decisions: Decisions) -> Decisions:
    """Give the regime that treats with 1 less the chance that this one does."""
    by_fold = {split: 1.0 - decided for split, decided in decisions.by_fold.items()}
    reported = None if decisions.reported is None else 1.0 - decisions.reported
    return Decisions(decisions.probabilities[:, ::-1], by_fold, reported)


def added_variance(spread: Mapping[Any, sparse.csc_array]) -> float:
    """Give 1.5 times the sum, over units and `fold_spread`'s matrices, of the mean squared
    deviation.

    This is our own: see docs/methods/standard-errors.md.
    """
    return ADDED_VARIANCE_FACTOR * sum(float(p.data @ p.data) / p.shape[1] for p in spread.values())
