"""Seek the default models' terms for several arms, with the search that two arms have.

Each level of the instrument is paired in turn with the outcome, and each arm's compliance with its
effect. Every model then has all the terms that were found.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ivotr.arms.first_stage import LinearFirstStage
from ivotr.arms.scores import arm_points
from ivotr.core.arrays import Array
from ivotr.core.thresholds import USUAL_P
from ivotr.data.arms import ArmsStudy
from ivotr.design.groups import Centring
from ivotr.design.rows import Rows
from ivotr.engine.search import ChosenTerms, new_search
from ivotr.engine.search_regressions import Regressions, Tests
from ivotr.formulas.model_matrix import Shape, shaped_matrix
from ivotr.nuisance.score_test import ScoreTest


def choose_terms(study: ArmsStudy, rows: Rows, adaptive: bool) -> ChosenTerms:
    plain = study.covariates
    if not plain.matrix_spec.names or not adaptive:
        return ChosenTerms(plain, plain, plain)
    search, columns = new_search(study, rows, None), list(study.assigned_columns.items())
    for name, column in columns[study.levels is not None and len(columns) == 2 :]:
        search.extend(name, partial(_level_and_outcome, name, column))
    arms = range(len(study.arms.labels) == 2, len(study.arms.labels))
    for arm in arms if study.s is not None else ():
        tests = partial(_compliance_and_effect, study, arm)
        search.extend(f"effect of {study.arms.says(arm)}", tests, USUAL_P)
    main = missingness = shaped_matrix(plain, search.shapes, study.weights)
    if not study.complete.all():
        lost = ["outcome", "observed"]
        search.extend("missingness", lambda among, shapes: among.regressions(lost, shapes))
        missingness = shaped_matrix(plain, search.shapes, study.weights)
    return search.chosen(main, main, missingness)


def _level_and_outcome(
    name: str, column: Array, among: Regressions, shapes: Sequence[Shape]
) -> Tests:
    centred = among.study.assignment.centring(among.positions)
    level = ScoreTest(among.basis(shapes), column[among.positions], [], among.rows, True, centred)
    return {name: level} | among.regressions(["outcome"], shapes)


def _compliance_and_effect(
    study: ArmsStudy, arm: int, among: Regressions, shapes: Sequence[Shape]
) -> Tests:
    """Regress pseudo-outcomes whose means follow one arm's first stage, and its effect.

    They are ``r (d - h)'a`` and ``r (y - d'b)``. d and y are the residuals of D and Y given L, h is
    the fit of d on the instruments, and b is the two-stage estimate. a is the arm's point, which
    sets it against the average of the arms, and r is its `LinearFirstStage.direction`.
    """
    chosen, rows, basis, seen = among.positions, among.rows, among.basis(shapes), among.seen
    points, centred = arm_points(len(study.arms.labels)), study.assignment.centring(chosen)
    within = replace(centred, weights=rows.weights).within(basis)
    d, z = (within(each.T).T for each in (points[study.taken[chosen]], study.z[chosen]))
    stage = LinearFirstStage.of(d, z, rows.weights * seen)
    if stage.unmoved() is not None:
        return {}
    y = replace(centred, weights=stage.weights).within(basis)(study.y[chosen] * seen)
    effects = np.array([stage.direction(k) for k in np.eye(d.shape[1])]) @ (stage.weights * y)
    residuals = (d - stage.fitted) @ points[arm], (y - d @ effects) * seen
    if any(np.ptp(each) <= 1e-9 * k for each, k in zip(residuals, (1.0, np.ptp(study.y)))):
        return {}  # With perfect compliance, or no noise, only rounding error is left to test.
    strata, rows = study.assignment.merging_small_strata(chosen, rows)
    names, r = (
        (f"{k} {study.arms.says(arm)}" for k in ("compliance with", "the effect of")),
        stage.direction(points[arm]),
    )
    return {
        name: ScoreTest(
            basis, r / r.std() * each, [], rows, used, Centring(strata, rows.weights * used)
        )
        for name, each, used in zip(names, residuals, (True, seen))
    }
