"""Tests and thresholds on several estimates from one sample."""

import math
from collections.abc import Sequence

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.design import Design
from ivotr.inference.estimate import ROUNDING, Estimate, critical_value, degrees_of_freedom


def equality_p(estimates: Sequence[Estimate], design: Design) -> float:
    """Test that all are equal, by Wald's test of their differences from the first.

    Any variance that an estimate has beyond its influence is taken as independent of the others'.
    """
    gaps = [each - estimates[0] for each in estimates[1:]]
    if not gaps:
        return math.nan
    joint = design.covariance(np.array([gap.influence for gap in gaps]))
    # Folds' rules and unseen events add variance that the influence does not show.
    added = [each.se**2 - float(design.covariance(each.influence)) for each in estimates]
    joint += max(added[0], 0.0) + np.diag(np.maximum(added[1:], 0.0))
    return _wald_p(np.array([gap.estimate for gap in gaps]), joint, design)


def joint_p(estimates: Sequence[Estimate], inflation: Sequence[float], design: Design) -> float:
    """Test that all are 0, with each error times its `inflation`. They may be in any units."""
    errors = np.array([each.se or abs(each.estimate) or 1.0 for each in estimates])
    joint = design.covariance(np.array([each.influence for each in estimates]) / errors[:, None])
    sizes = np.array([each.estimate for each in estimates]) / errors
    return _wald_p(sizes, joint, design, np.array(inflation))


def _wald_p(sizes: Array, joint: Array, design: Design, inflation: Array | float = 1.0) -> float:
    """Test that k estimates, `sizes`, with the covariance `joint` (k, k), are 0.

    With ``d = sizes / inflation``, ``W = d' V^-1 d`` and df the design's degrees of freedom, ``W
    (df + 1 - k) / (k df)`` is set against F(k, df + 1 - k) (Hotelling 1931). A combination with no
    variance is left out if it is 0, as the sum over a factor's levels is. If it is not, every unit
    agrees on its sign, and the p-value is the sign test's, ``2**-df``. It is NaN if the units are
    too few for so many estimates.
    """
    from scipy.special import fdtrc

    variances, directions = np.linalg.eigh(joint)
    varies = variances > 1e-10 * variances.max()
    count, df = int(varies.sum()), min(design.leverage.df, design.rows.size - 1)
    rounding = np.sqrt(np.maximum(np.abs(variances), 1e-15 * variances.max()))
    if (np.abs(sizes @ directions) > 100 * rounding)[~varies].any():
        # With no more units than estimates, some combination must lack a variance.
        return 0.5**df if count < min(df, design.rows.units - 2) else math.nan
    if count == 0 or (spare := df + 1 - count) < 1:
        return 1.0 if count == 0 else math.nan
    statistic = np.sum(((sizes / inflation) @ directions[:, varies]) ** 2 / variances[varies])
    return float(fdtrc(count, spare, statistic * spare / (count * df)))


def tipping_points(gain: Estimate, slope: Estimate, level: float) -> tuple[float, float]:
    """Give the b at which ``gain - b slope`` is 0, and the nearest at which its interval holds 0.

    The second is the smaller root of ``(gain - b slope)**2 = t**2 var(gain - b slope)``, as in
    Fieller (1954).
    """
    moves = abs(slope.estimate) > ROUNDING
    at_zero = gain.estimate / slope.estimate if moves else math.inf
    critical = critical_value(level, degrees_of_freedom(gain)) ** 2
    c = gain.estimate**2 - critical * gain.se**2
    if c <= 0:
        return at_zero if gain.estimate else 0.0, 0.0
    if not moves and slope.se <= ROUNDING:
        return math.inf, math.inf
    unit = gain.se / slope.se if gain.se and slope.se else 1.0  # Keeps the subtraction precise.
    shared = (gain.se**2 + (unit * slope.se) ** 2 - (gain - unit * slope).se ** 2) / (2 * unit)
    a = slope.estimate**2 - critical * slope.se**2
    b = gain.estimate * slope.estimate - critical * shared
    divisor = b + math.copysign(math.sqrt(max(b * b - a * c, 0.0)), b)
    return at_zero, c / divisor if divisor else math.inf
