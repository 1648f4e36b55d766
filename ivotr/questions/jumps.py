"""The conventional estimate at a cutoff, and the binned means that show its jumps."""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.cutoff import Window, local_polynomial
from ivotr.design.groups import Within, quotient, totals
from ivotr.design.leverage import leverage_of
from ivotr.engine.analysis import Analysis
from ivotr.errors import NotIdentifiedError
from ivotr.inference.estimate import Estimate
from ivotr.inference.event_impact import EventImpact
from ivotr.inference.influence import InfluenceFunction

BINS, ROWS_IN_A_BIN, CURVE_POINTS = 15, 10, 40  # On each side. All are chosen for legibility.


def local_linear(analysis: Analysis, window: Window) -> Estimate:
    """Give ``step sum k s y / sum k s t``, with k the kernel's weights at the main bandwidth.

    s, y and t are the residuals of the side, Y and T on the covariates and each side's line in X.
    That is two-stage least squares, and with no covariates the ratio of the local linear jumps
    (Hahn, Todd and van der Klaauw 2001). Its error is robust, and allows for no bias.
    """
    study, rows, design = analysis.study, analysis.rows, analysis.design
    kernel, lines = (
        window.kernel(window.bandwidths.main),
        [window.powers(k)[:, 0] for k in window.sides],
    )
    within = Within.of(np.column_stack([study.covariates.basis, *lines]), kernel, None)
    s, y, t = within(np.array([analysis.scores.s, study.y, analysis.scores.t]))
    if abs(moved := rows.mean(kernel / rows.weights * s * t)) < analysis.scores.no_move:
        raise NotIdentifiedError(
            "The local linear jump in treatment is 0, so nothing is identified."
        )
    effect = (kernel * s) @ y / (len(s) * moved)
    own = leverage_of(within, s, None if rows.separate else rows.unit_of, 1.0)
    inflation = own.inflation / design.leverage.inflation * np.ones(rows.units)
    influence = kernel * s * (y - effect * t) / moved * inflation[rows.unit_of]
    noise = InfluenceFunction(influence, design, analysis.origin, own.df, {}, EventImpact())
    return Estimate(float(effect), (noise,)) * study.kind.step


@dataclass(frozen=True, eq=False)
class SideFit:
    """One side's binned `means` at their `centres`, and a `curve` along a `grid`, all in X."""

    centres: Array
    means: Array
    grid: Array
    curve: Array


def side_fits(window: Window, values: Array) -> list[SideFit]:
    """Bin some `values` (n,) evenly on each side, and fit the polynomial behind their errors.

    That is a quadratic at the window's reach, or with no bias correction a line. Its end is near
    the estimated limit, and is that limit if the two bandwidths are equal.
    """
    x, reach, found = window.distance, window.bandwidths.reach, []
    for side in window.sides:
        distinct, place = np.unique(x[side], return_inverse=True)
        if len(distinct) > (most := int(min(BINS, side.sum() // ROWS_IN_A_BIN))):
            place = (np.abs(x[side]) / np.abs(x[side]).max() * (most - 1e-9)).astype(int)
        weights = window.sampled[side]
        mass = totals(place, weights)
        centres, means = (
            quotient(totals(place, weights * k[side]), mass)[mass > 0] for k in (x, values)
        )
        coef = local_polynomial(x / reach, window.weights * side, window.bandwidths.order) @ values
        grid = np.linspace(0, x[side][np.abs(x[side]).argmax()], CURVE_POINTS)
        found.append(
            SideFit(centres, means, grid, np.polynomial.polynomial.polyval(grid / reach, coef))
        )
    return found
