"""The fitted models' predictions for a table, or with None for the rows used."""

import numpy as np

from ivotr.analysis.engine import Analysis
from ivotr.core.arrays import Array
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.frames.table import Table
from ivotr.inference.sandwich import coefficient_covariance, linear_errors
from ivotr.intake.findings import Finding, Issue
from ivotr.nuisance.model import Key, mean_and_slope


def matrix_of(analysis: Analysis, key: Key) -> ModelMatrix:
    matrix = analysis.nuisance.spec(key).matrix
    assert matrix is not None
    return matrix


def _new_rows(analysis: Analysis, key: Key, table: Table | None) -> tuple[Array, Array, Array]:
    matrix = matrix_of(analysis, key)
    if table is None:
        return matrix.basis, matrix.values, np.ones(len(matrix.basis), dtype=bool)
    values, complete = matrix.recipe.apply(table)
    return matrix.basis_of(values), values, complete


def predict_steady(analysis: Analysis, table: Table | None, key: Key) -> Array:
    basis, values, complete = _new_rows(analysis, key, table)
    result = np.full(len(complete), np.nan)
    result[complete] = analysis.nuisance.steady_model(key).predict(basis, values)
    return result


def predict_effect(
    analysis: Analysis, table: Table | None, found: list[Finding]
) -> tuple[Array, Array]:
    """Give mu_1 - mu_0 in each row, with the delta method's error where there is one."""
    signs = analysis.target.effect_models
    basis, values, complete = _new_rows(analysis, next(iter(signs)), table)
    estimates, errors = np.full((2, len(complete)), np.nan)
    estimates[complete], gradients = 0.0, {}
    for key, sign in signs.items():
        model = analysis.nuisance.model(key)
        estimates[complete] += sign * model.predict(basis, values)
        if model.root is not None:
            slope = mean_and_slope(basis, model.root.coef, model.link, model.family)[1]
            gradients[key] = sign * basis[:, : len(model.root.coef)] * slope[:, None]
    if gradients:
        covariance = coefficient_covariance([*gradients], analysis.nuisance.models, analysis.rows)
        errors[complete] = linear_errors(np.hstack(list(gradients.values())), covariance)
    if analysis.study.binary and (certain := errors < 1e-3 / len(analysis.rows)).any():
        errors[certain] = np.nan
        found.append(Finding.of(Issue.CERTAIN_EFFECT, rows=int(certain.sum())))
    return estimates, errors
