"""Tests and thresholds on several estimates from one sample."""

import math
from collections.abc import Sequence

import numpy as np

from ivotr.core.sample import Rows
from ivotr.inference.estimate import Estimate, normal_quantile
from ivotr.inference.sandwich import covariance


def equality_p(estimates: Sequence[Estimate], rows: Rows) -> float:
    """Wald's test that all are equal, with Hotelling's allowance for few clusters."""
    from scipy.special import fdtrc

    gaps = [each - estimates[0] for each in estimates[1:]]
    if not gaps:
        return math.nan
    joint = covariance(np.column_stack([gap.influence for gap in gaps]), rows)
    # Folds' rules and unseen events add variance that the influence does not show.
    added = [each.se**2 - float(covariance(each.influence, rows)) for each in estimates]
    joint += max(added[0], 0.0) + np.diag(np.maximum(added[1:], 0.0))
    sizes = np.array([gap.estimate for gap in gaps])
    statistic = sizes @ np.linalg.pinv(joint, 1e-10, True) @ sizes
    count = int(np.linalg.matrix_rank(joint, 1e-10 * np.abs(joint).max(), True))
    if count == 0 or count >= rows.units:
        return 1.0 if count == 0 else math.nan
    spare = rows.units - count
    return float(fdtrc(count, spare, statistic * spare / (count * (rows.units - 1))))


def tipping_points(gain: Estimate, slope: Estimate, level: float) -> tuple[float, float]:
    """Give the b at which ``gain - b slope`` is 0, and the nearest at which its interval is."""
    at_zero = gain.estimate / slope.estimate if abs(slope.estimate) > 1e-12 else math.inf
    critical = normal_quantile(level) ** 2
    c = gain.estimate**2 - critical * gain.se**2
    if c <= 0:
        return at_zero if gain.estimate else 0.0, 0.0
    unit = gain.se / slope.se if gain.se and slope.se else 1.0  # Keeps the subtraction precise.
    shared = (gain.se**2 + (unit * slope.se) ** 2 - (gain - unit * slope).se ** 2) / (2 * unit)
    a = slope.estimate**2 - critical * slope.se**2
    b = gain.estimate * slope.estimate - critical * shared
    divisor = b + math.copysign(math.sqrt(max(b * b - a * c, 0.0)), b)
    return at_zero, c / divisor if divisor else math.inf
