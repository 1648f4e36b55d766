"""The best linear projection of the effect, with errors that allow for levels with no events.

Such a level's residuals are all 0, and so is its part of the sandwich. It gets the error of one and
a half events instead, so that an interval reaches about three (Hanley and Lippman-Hand 1983).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array, gram
from ivotr.design.groups import same_rows
from ivotr.engine.analysis import Analysis
from ivotr.engine.averaging import outcome_derivatives
from ivotr.estimands.targets import POPULATION
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.inference.influence import UNSEEN_EVENTS


@dataclass(frozen=True, eq=False)
class Level:
    """The rows whose model `columns` have these `values`. All that were seen had one `outcome`.

    `members` has their positions, and `centre` their mean on the matrix's basis.
    """

    columns: list[int]
    values: Array
    outcome: float
    members: Array
    centre: Array

    def holds(self, values: Array) -> Array:
        """Mark the level's rows among any with the same model columns (rows by columns)."""
        return np.asarray((values[:, self.columns] == self.values).all(axis=1))


def effect_projection(analysis: Analysis, matrix: ModelMatrix) -> tuple[Array, Array]:
    """Give the coefficients on the matrix's basis, and their covariance."""
    coef, covariance = analysis.effect_projection(matrix.basis)
    if not covariance.any() or not (levels := levels_without_events(analysis, matrix)):
        return coef, covariance
    rows, study = analysis.rows, analysis.study
    untreated, treated = analysis.action_scores(analysis.estimand)
    base = analysis.estimand.share(analysis.scores)
    information = gram(matrix.basis, rows.weights * (1.0 if base is None else base.value))
    moves = np.where(study.complete, outcome_derivatives(treated - untreated, rows), 0.0)
    added = unseen_covariance(
        levels,
        level_sums(levels, matrix.own, study.y, moves),
        np.linalg.pinv(information, 1e-9, True) * analysis.nuisance.sample.event_size,
    )
    return coef, covariance + added


def unseen_errors(analysis: Analysis) -> list[tuple[Level, float]]:
    """Give each level with no events an error for its effect: ``1.5 size mean|w d score/dY| / sum
    w``.

    size is that of one event, the score is the effect's, and the mean and sum are over the level's
    rows.
    """
    if not (levels := levels_without_events(analysis, analysis.study.covariates)):
        return []
    rows, size = analysis.rows, UNSEEN_EVENTS * analysis.nuisance.sample.event_size
    untreated, treated = analysis.action_scores(analysis.estimand.for_target(POPULATION))
    moves = np.abs(outcome_derivatives(treated - untreated, rows))
    return [(k, size * moves[k.members].mean() / rows.weights[k.members].sum()) for k in levels]


def levels_without_events(analysis: Analysis, matrix: ModelMatrix) -> list[Level]:
    """Find the levels, of factors and their interactions, in which the outcome never varies."""
    if not analysis.nuisance.sample.may_lack_events:
        return []
    seen, sources, found = analysis.study.complete, matrix.matrix_spec.sources, {}
    y, own = analysis.study.y[seen], matrix.own if seen.all() else matrix.own[seen]
    for source in dict.fromkeys(sources):
        columns = [k for k, each in enumerate(sources) if each <= source]
        if len(np.unique(own[:1000, columns[0]])) > len(columns) + 1:  # It is a number.
            continue
        level = same_rows(own[:, k] for k in columns)
        if level.max() > len(columns):
            continue
        first = np.unique(level, return_index=True)[1]
        for k in np.flatnonzero(np.bincount(level, y != y[first][level]) == 0):
            members = np.flatnonzero(seen)[level == k]
            centre = matrix.basis[members].mean(axis=0)
            found[members.tobytes()] = Level(
                columns, own[first[k], columns], y[first[k]], members, centre
            )
    return list(found.values())


def level_sums(levels: Sequence[Level], values: Array, y: Array, moves: Array) -> Array:
    """Give each level's events, rows that `moves` reach, and sum of those moves (levels by 3).

    `values` has the model columns, and `moves` each score's weighted derivative in its outcome.
    """
    found = np.zeros((len(levels), 3))
    for row, level in zip(found, levels):
        inside = level.holds(values) & (moves != 0)
        row[:] = np.sum(y[inside] != level.outcome), inside.sum(), np.abs(moves[inside]).sum()
    return found


def unseen_covariance(levels: Sequence[Level], sums: Array, inverse: Array) -> Array:
    """Give ``sum_l s_l s_l'`` (k, k), over the levels with no events: ``s_l = 1.5 m_l inverse
    centre_l``.

    m_l is a row's mean move, from `level_sums`. `inverse` (k, k) takes a change in the sums of
    basis times score to one in the coefficients.
    """
    events, rows, moved = sums.T
    size = UNSEEN_EVENTS * (events == 0) * moved / np.maximum(rows, 1)
    shifts = (np.array([level.centre for level in levels]) * size[:, None]) @ inverse
    return np.asarray(shifts.T @ shifts)
