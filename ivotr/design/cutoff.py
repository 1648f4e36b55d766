"""A regression discontinuity, as a design. docs/methods/cutoffs.md has the derivation.

X is the running variable less the cutoff. A local polynomial's limit on each side is a weighted sum
of the rows. Those weights, which have either sign, make a population at the cutoff in which the
side is a fair coin. So every score for a binary instrument holds there. Arrays are (n,).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array, gram, take_rows
from ivotr.core.tracked import CONTRAST, Tracked
from ivotr.design.assignment import Assignment
from ivotr.design.design import Design
from ivotr.design.groups import Within, means, renumbered
from ivotr.design.leverage import LEAST_KEPT, Leverage, crowding_of_rows, leverage_of
from ivotr.design.rows import Rows

UNITS_PER_BIN, MOST_BINS = 10, 40  # Our choices, for `Window.determines`.


def triangular(distance: Array, bandwidth: float) -> Array:
    """``max(0, 1 - |X| / h)``, the usual kernel at a boundary."""
    return np.maximum(1 - np.abs(distance) / bandwidth, 0.0)


def local_polynomial(x: Array, weights: Array, order: int) -> Array:
    """Give the matrix (order + 1, n) that takes values to their weighted fit's coefficients on
    1, x, x**2 and so on. A row with no weight gets 0.
    """
    used, found = weights > 0, np.zeros((order + 1, len(x)))
    scale, root = np.abs(x[used]).max() or 1.0, np.sqrt(weights[used])
    powers = np.vander(x[used] / scale, order + 1, increasing=True)
    found[:, used] = np.linalg.pinv(powers * root[:, None]) * root
    return found / scale ** np.arange(order + 1)[:, None]


@dataclass(frozen=True)
class Bandwidths:
    """`main` is the local linear fit's. `pilot` is that of its bias, or None to leave that in."""

    main: float
    pilot: float | None

    @property
    def reach(self) -> float:
        """The distance within which a row counts."""
        return max(self.main, self.pilot or 0.0)

    @property
    def order(self) -> int:
        """That of the polynomial whose residuals give the errors."""
        return 1 if self.pilot is None else 2

    def times(self, factor: float) -> Bandwidths:
        return Bandwidths(self.main * factor, self.pilot and self.pilot * factor)


@dataclass(frozen=True, eq=False)
class Window:
    """The rows within reach of the cutoff, at the `distance` X. A row at 0 is above it.

    `weights` have mean 1, and are any sampling weights times the kernel of that reach.
    """

    distance: Array
    weights: Array
    bandwidths: Bandwidths

    @cached_property
    def sides(self) -> tuple[Array, Array]:
        """Mark the rows below the cutoff, and those above it."""
        return self.distance < 0, self.distance >= 0

    @property
    def sampled(self) -> Array:
        """The weights without their kernel."""
        return self.weights / triangular(self.distance, self.bandwidths.reach)

    def kernel(self, bandwidth: float) -> Array:
        return self.sampled * triangular(self.distance, bandwidth)

    @cached_property
    def limits(self) -> Array:
        """Give l, whose sum with any values over one side is their limit at the cutoff.

        It is the local linear intercept's weight. With a pilot, it loses that intercept's bias
        under X**2, times the weight of the local quadratic's last coefficient (Calonico, Cattaneo
        and Titiunik 2014). With equal bandwidths, that is the local quadratic intercept's weight.
        """
        x, (main, pilot) = self.distance, (self.bandwidths.main, self.bandwidths.pilot)
        found = np.zeros(len(x))
        for side in self.sides:
            own = local_polynomial(x, self.kernel(main) * side, 1)[0]
            if pilot is not None:
                own -= (own @ x**2) * local_polynomial(x, self.kernel(pilot) * side, 2)[2]
            found += own
        return found

    @cached_property
    def to_cutoff(self) -> Array:
        """``a = n l / (2 w)``. The weighted mean of ``a V`` is the average of V's two limits."""
        return self.limits * len(self.weights) / (2 * self.weights)

    @property
    def jump(self) -> Array:
        """``2a`` above and ``-2a`` below. The weighted mean of this times V is the jump in V."""
        return np.where(self.sides[1], 2.0, -2.0) * self.to_cutoff

    @property
    def effective_rows(self) -> tuple[float, float]:
        """Give ``1 / sum l**2`` on each side: the rows whose plain mean would be as precise."""
        below, above = (1 / float(self.limits**2 @ side) for side in self.sides)
        return below, above

    def powers(self, side: Array) -> Array:
        """Give X, and X**2 if there is a pilot, on one `side`, and 0 on the other: (n, order)."""
        x = self.distance / self.bandwidths.reach
        return np.column_stack([side * x**k for k in range(1, self.bandwidths.order + 1)])

    @cached_property
    def trends(self) -> Array:
        """Both sides' `powers`: terms that may bend at the cutoff, but do not jump."""
        return np.hstack([self.powers(side) for side in self.sides])

    @cached_property
    def _polynomials(self) -> Within:
        return Within.of(np.column_stack([*self.sides, self.trends]), self.weights, None)

    def residual(self, values: Array) -> Array:
        """Give `values` (..., n) less their local polynomial on each side."""
        return self._polynomials(values)

    @cached_property
    def inflation(self) -> Array:
        """``(1 - h)**-0.5``, with h a row's leverage on those polynomials, as in HC2."""
        leverage = (self._polynomials.x**2).sum(axis=1) * self.weights / self.weights.sum()
        return np.asarray(np.maximum(1 - leverage, LEAST_KEPT) ** -0.5)

    def determines(self, values: Array, units: int) -> float:
        """Give the share of the variance of `values` that lies between narrow bins of X.

        It is an adjusted R squared, so it is near 0 by chance, given the number of independent
        `units`. It is near 1 for any function of X that has few steps.
        """
        if not np.ptp(values):
            return 0.0
        shares = np.linspace(0, 1, int(np.clip(units // UNITS_PER_BIN, 2, MOST_BINS)) + 1)[1:-1]
        edges = np.append(np.quantile(self.distance, shares), 0.0)
        bins = renumbered(np.searchsorted(np.sort(edges), self.distance, "right"))
        left = np.var(values - means(bins, values, np.ones(len(values)))) / np.var(values)
        return float(1 - left * (units - 1) / max(units - bins.max() - 1, 1))

    def take(self, positions: Array) -> Window:
        weights = self.weights[positions]
        return Window(self.distance[positions], weights / weights.mean(), self.bandwidths)


@dataclass(frozen=True, eq=False, kw_only=True)
class CutoffDesign(Design):
    """Its r is the `Window.jump`, signed toward the `encouraged` side. `basis` has the covariates.

    A score is ``u + r b``. The terms that r multiplies are already those at the cutoff, and the
    rest are taken there by `Window.to_cutoff`.
    """

    window: Window
    encouraged: Array
    basis: Array

    @classmethod
    def of(
        cls, assignment: Assignment, rows: Rows, window: Window, s: Array, basis: Array
    ) -> CutoffDesign:
        """Rows count toward crowding by Kish's effective number, under the weights ``|l|``."""
        r, size = 2 * window.to_cutoff * (2 * s - 1), np.abs(window.limits)
        leverage = Leverage(
            crowding=crowding_of_rows(basis.shape[1] - 1, size.sum() ** 2 / (size @ size))
        )
        if assignment.clusters is not None:
            within = Within.of(np.hstack([basis, window.trends]), assignment.weights, None)
            leverage = leverage_of(within, r, assignment.clusters, 1.0)
        return cls(
            assignment,
            rows,
            contrast=r,
            chance=np.full(len(s), 0.5),
            leverage=leverage,
            window=window,
            encouraged=s == 1,
            basis=basis,
        )

    @property
    def tracks_contrast(self) -> bool:
        return True

    def contribution(self, score: Tracked) -> Tracked:
        """Turn the `score` ``u + r b`` into ``a u + r b``, or ``r (u / c + b)`` with c = ±2."""
        coin = np.where(self.encouraged, 2.0, -2.0)
        fair = score.moved(CONTRAST, coin - self.contrast)
        return fair / coin * Tracked(np.asarray(self.contrast), {CONTRAST: 1.0})

    def influence(self, weighted: Array, b: Array | None) -> Array:
        """Replace ``w r b`` by ``w r e``, where e is the `Window.residual` of b.

        That is the sandwich of a local polynomial regression of b.
        """
        if b is None:
            return weighted
        inflation = self.window.inflation if self.rows.separate else 1.0
        residual = self.window.residual(b) * inflation
        return np.asarray(weighted + (residual - b) * (self.rows.weights * self.contrast))

    def with_trend(self, fitted: Tracked, observed: Callable[[], Array], arm: int) -> Tracked:
        """Add each side's polynomial in X, from a regression that has the covariates too.

        The part of it that the covariates explain in the `arm` is in `fitted` already. The sum does
        not jump at the cutoff, so this changes no estimand, and takes the trend out of the noise.
        """
        values = observed()
        trend = np.add(*(powers @ (solver @ values) for _, powers, solver in self._arms))
        return fitted + (trend - self._arms[arm][0].explained(trend))

    @cached_property
    def _arms(self) -> list[tuple[Within, Array, Array]]:
        """Give each arm's fit on the covariates, its powers of X, and their slopes' matrix."""
        found = []
        for side in (~self.encouraged, self.encouraged):
            weights = np.abs(self.window.limits) * side  # As the arm's own regressions have them.
            within, powers = Within.of(self.basis, weights, None), self.window.powers(side)
            left = within(powers.T).T
            found.append(
                (within, powers, np.linalg.pinv(gram(left, weights), 1e-9, True) @ left.T * weights)
            )
        return found

    def unexplained(self, basis: Array, among: Array | bool = True) -> Within:
        return super().unexplained(np.hstack([basis, self.window.trends]), among)

    def stratum_weights(self, treatment_residual: Array) -> None:
        return None

    def take(self, positions: Array) -> Design:
        part, s = super().take(positions), 1.0 * self.encouraged[positions]
        window, basis = self.window.take(positions), take_rows(self.basis, positions)
        design = CutoffDesign.of(part.assignment, part.rows, window, s, basis)
        return replace(design, leverage=Leverage(crowding=self.leverage.crowding))
