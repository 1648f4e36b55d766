"""Test that several instruments give the same effect among people with the same covariates.

If they do, Y less the modelled effect times T is unrelated to every combination of them. Hansen's J
takes one effect for all, and so rejects whenever the effect varies with the covariates.
"""

from dataclasses import dataclass

import numpy as np

from ivotr.analysis.engine import Analysis
from ivotr.core.arrays import blocks, gram
from ivotr.core.strata import stratum_means
from ivotr.inference.sandwich import blocking_of, moment_covariance

DISAGREEMENT_P = 0.01


@dataclass(frozen=True)
class Agreement:
    chi_square: float
    df: int
    p_value: float


def agreement(analysis: Analysis) -> Agreement | None:
    """Give None if there is only one instrument, or too few clusters for the test."""
    from scipy.special import chdtrc

    instruments, rows, scores = analysis.study.instruments, analysis.rows, analysis.scores
    if instruments is None or not 1 < instruments.count < rows.units / 2:
        return None
    contrasts, residual = instruments.contrasts(), scores.residual(1) - scores.residual(0)
    # Shrinking leaves some of the effect's slopes in the residual, so the contrasts are made blind
    # to those slopes, by what an unshrunk step on the index would take off.
    x, weights = analysis.study.covariates.basis, rows.weights
    moved = gram(x, weights * scores.uptake.value, contrasts)
    step = np.linalg.pinv(gram(x, weights * scores.delta.value), 1e-10, True) @ moved
    for part in blocks(*contrasts.shape):
        contrasts[part] -= scores.r.value[part, None] * (x[part] @ step)
    values = residual.value
    means = (rows.weights * values) @ contrasts / len(rows)
    if (blocking := blocking_of(analysis.nuisance.models)) is not None:
        within = values - stratum_means(blocking.strata, values, rows.weights)
        residual = residual + (within * blocking.inflation - values)
    inverse = np.linalg.pinv(
        moment_covariance(contrasts, residual, analysis.nuisance.models, rows), 1e-10, True
    )
    statistic, df = float(means @ inverse @ means), instruments.count - 1
    return Agreement(statistic, df, float(chdtrc(df, statistic)))
