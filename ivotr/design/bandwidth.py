"""Choose a cutoff's bandwidths, by Calonico, Cattaneo and Titiunik's (2014) plug-in rule.

Each minimises the estimated mean squared error of a jump. Its bias needs a higher derivative, which
needs a bandwidth in turn. So there are three steps, from a polynomial on the whole of each side.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.thresholds import FEW_ROWS
from ivotr.design.cutoff import Bandwidths, local_polynomial, triangular
from ivotr.design.groups import totals

RULE_OF_THUMB = 2.576  # Silverman's (1986) constant, for the triangular kernel.
REGULARISATION = 3.0  # Imbens and Kalyanaraman's (2012) factor on the variance of a bias.
FEWEST_VALUES = 10  # Our choice. On each side of any fit, so that a cubic has some to spare.


@dataclass(frozen=True, eq=False)
class _Side:
    """One side's distances `x`, outcomes, sampling weights and any clusters: each (n,)."""

    x: Array
    y: Array
    weights: Array
    clusters: Array | None

    def fit(self, power: int, order: int, bandwidth: float) -> tuple[Array, float]:
        """Give the weights (n,) of one `power`'s coefficient in a local fit, and its variance."""
        matrix = local_polynomial(self.x, self.weights * triangular(self.x, bandwidth), order)
        residual = self.y - np.polynomial.polynomial.polyval(self.x, matrix @ self.y)
        return matrix[power], float(np.sum(totals(self.clusters, matrix[power] * residual) ** 2))

    @property
    def narrowest(self) -> float:
        """The least bandwidth that holds `FEWEST_VALUES` distinct values, and `FEW_ROWS` rows."""
        far = np.sort(np.abs(self.x))
        return float(max(np.unique(far)[FEWEST_VALUES], far[FEW_ROWS]))


def choose_bandwidths(
    distance: Array, y: Array, t: Array, weights: Array, clusters: Array | None
) -> Bandwidths:
    """Give the bandwidths of the local linear jump, and of its bias. The arguments are (n,).

    The jump is that in ``Y - b T``, with b a first estimate of the effect. To first order, the
    ratio of the two jumps has the same bias and variance (Imbens and Kalyanaraman 2012).
    """
    scale = float(np.abs(distance).max())
    x = distance / scale
    quartiles = np.subtract(*np.quantile(x, [0.75, 0.25])) / 1.349
    start = RULE_OF_THUMB * min(x.std(), quartiles or np.inf) * len(np.unique(x)) ** -0.2
    marks = x < 0, x >= 0
    sides = [
        _Side(x[k], y[k], weights[k], None if clusters is None else clusters[k]) for k in marks
    ]
    narrowest = max(side.narrowest for side in sides)
    start = min(max(start, narrowest), 1.0)

    below, above = (side.fit(0, 1, start)[0] for side in sides)
    moved = above @ t[marks[1]] - below @ t[marks[0]]
    effect = (above @ sides[1].y - below @ sides[0].y) / moved if abs(moved) > 1e-9 else 0.0
    sides = [replace(side, y=side.y - effect * t[k]) for side, k in zip(sides, marks)]

    whole = [1.001 * np.abs(side.x).max() for side in sides]
    found = [_optimal(sides, 3, 3, start, whole, 0.0)]
    for power, order in ((2, 2), (0, 1)):
        earlier = [min(max(found[-1], narrowest), 1.0)] * 2
        found.append(_optimal(sides, power, order, start, earlier, REGULARISATION))
    pilot, main = (scale * min(max(each, narrowest), 1.0) for each in found[1:])
    return Bandwidths(main, pilot)


def _optimal(
    sides: list[_Side], power: int, order: int, start: float, earlier: list[float], penalty: float
) -> float:
    """Give ``h = ((2v + 1) V / (2 (p + 1 - v) (B**2 + R)))**(1 / (2p + 3))``.

    It is for the jump in the coefficient of X**v, by a fit of the `order` p. That has the variance
    ``V / h**(2v + 1)`` and the bias ``B h**(p + 1 - v)``. V and B's factor are measured at the
    bandwidth `start`. B's derivative comes from a fit of one order more, at each side's `earlier`
    bandwidth. R is the `penalty` times B's own variance, which keeps h finite.
    """
    variance = bias = noise = 0.0
    for sign, side, bandwidth in zip((-1.0, 1.0), sides, earlier):
        weights, own = side.fit(power, order, start)
        factor = weights @ side.x ** (order + 1) / start ** (order + 1 - power)
        next_weights, next_variance = side.fit(order + 1, order + 1, bandwidth)
        variance += own * start ** (2 * power + 1)
        bias += sign * factor * (next_weights @ side.y)
        noise += penalty * factor**2 * next_variance
    if bias**2 + noise == 0:
        return 1.0
    ratio = (2 * power + 1) * variance / (2 * (order + 1 - power) * (bias**2 + noise))
    return float(ratio ** (1 / (2 * order + 3)))
