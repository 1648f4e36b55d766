"""The instrument's adjusted effect on columns other than the outcome, and tests of several."""

import math

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.design.rows import Rows
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import ZERO
from ivotr.inference.estimate import Estimate
from ivotr.inference.sandwich import moment_covariance

DRAWS = 20_000  # They leave a p-value of 0.01 an error of 0.0007.
SLACK = 2.5  # In standard errors. An inequality that holds so clearly does not count as a try.
SIGN_OF_Z = "A positive z is as it should be, and only one well below 0 is a violation"


def unexplained(analysis: Analysis, values: Array, seen: Array | bool = True) -> Array:
    """Take the default models' terms, and any strata, out of `values` where they were `seen`."""
    within = analysis.design.unexplained(matrix_of(analysis, Key("pooled")).basis, seen)
    return within(np.where(seen, values, 0.0)) * seen


def instrument_effect(
    analysis: Analysis, values: Array, seen: Array
) -> tuple[Estimate, float] | None:
    """Estimate the instrument's effect on `values` (n,) among those `seen`: ``mean[r v] / mean[r
    s]``.

    v and s are the residuals of the values and the instrument. A test must multiply its error by
    the `rare_event_factor` given beside it. With two arms, its q is ``r**2`` times the odds of the
    row's own arm, and otherwise ``mean[r**2]``. None means that the instrument does not vary among
    them.
    """
    scores = analysis.scores
    left, moved = (unexplained(analysis, each, seen) for each in (values, scores.s))
    if np.abs(moved).max() < 1e-6:
        return None
    effect = analysis.mean(scores.r * left, scores.r * moved)
    r = scores.r.value
    usual: Array | float = analysis.rows.mean(r**2)
    if analysis.has(Quantity.TWO_ARMS):
        chance = scores.fitted("instrument").value
        usual = r**2 * np.where(
            scores.s == 1,
            chance / np.maximum(1 - chance, ZERO),
            (1 - chance) / np.maximum(chance, ZERO),
        )
    return effect, rare_event_factor(analysis.rows, left, r, usual)


def rare_event_factor(rows: Rows, v: Array, r: Array, q: Array | float) -> float:
    """Give ``sqrt(sum (w v)**2 q / sum (w v r)**2)``, and at least 1. The arrays are (n,).

    Rare events can all miss a small arm, and ``mean[r v]`` then has too small an error. Each could
    have fallen in any arm, so a test takes q, the expectation of ``r**2``, if that gives more.
    """
    squares = rows.each(rows.weights**2) * v**2
    return float(np.sqrt(max(np.sum(squares * q) / max(squares @ r**2, 1e-300), 1.0)))


def joint_effects(analysis: Analysis, residuals: Array, weight: Tracked) -> tuple[Array, Array]:
    """Give ``mean[weight residual]`` for each row of `residuals` (q, n), and their covariance (q,
    q).
    """
    rows = analysis.rows
    covariance = moment_covariance(residuals.T, weight, analysis.nuisance.models, analysis.design)
    return residuals @ (rows.weights * weight.value) / len(rows), covariance


def worst_shortfall(
    analysis: Analysis, means: Array, covariance: Array, tested: float = 1.0
) -> tuple[int, float, float]:
    """Test that none of the `means` (q,) is below 0. Give the worst's place and z, and a p-value.

    That is the share of normal draws, with the same correlations, whose least is at or below the
    worst z. Means with z over `SLACK` are left out of the draws (Andrews and Soares 2010). With
    clusters the draws are Student's. The means are of the share `tested` of the rows.
    """
    least = _least_error(analysis) / tested
    errors = np.maximum(np.sqrt(np.maximum(np.diag(covariance), 0.0)), least)
    z, df = means / errors, analysis.design.leverage.df
    worst, tried = int(z.argmin()), z < SLACK
    if z[worst] >= 0:
        return worst, float(z[worst]), 1.0
    spreads, vectors = np.linalg.eigh((covariance / np.outer(errors, errors))[np.ix_(tried, tried)])
    live, rng = spreads > 1e-9, np.random.default_rng(analysis.nuisance.seed)
    draws = rng.normal(size=(DRAWS, live.sum())) @ (vectors[:, live] * np.sqrt(spreads[live])).T
    scale = 1.0 if math.isinf(df) else np.sqrt(rng.chisquare(df, DRAWS) / df)
    as_bad = np.sum(draws.min(axis=1, initial=0.0) / scale <= z[worst])
    return worst, float(z[worst]), float((1 + as_bad) / (1 + DRAWS))


def _least_error(analysis: Analysis) -> float:
    """Give ``sqrt(5 mean[r**2]) / n``, the error of a share that rests on five rows. None is
    smaller.
    """
    weighted = analysis.rows.weights * analysis.scores.r.value
    return float(
        np.sqrt(5 * analysis.rows.each(weighted) @ weighted / analysis.rows.size) / len(weighted)
    )


def edges_of(values: Array, most: int) -> Array:
    """Give the distinct values, or if they are many, some quantiles that include both ends."""
    distinct = np.unique(values)
    if len(distinct) <= most + 1:
        return distinct
    between = values[(values > distinct[0]) & (values < distinct[-1])]
    inner = np.quantile(between, np.arange(1, most) / most, method="lower")
    return np.unique([distinct[0], *inner, distinct[-1]])
