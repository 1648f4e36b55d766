"""The first stage by least squares: how well the instrument tells each pair of arms apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array, gram
from ivotr.design.design import Design


@dataclass(frozen=True, eq=False)
class LinearFirstStage:
    """The residuals `d` (n, q) of the arms and `z` (n, m) of the instruments, given the covariates.

    `fitted` (n, q) is the regression of d on z.
    """

    d: Array
    z: Array
    weights: Array
    fitted: Array

    @classmethod
    def of(cls, d: Array, z: Array, weights: Array) -> LinearFirstStage:
        coef = np.linalg.pinv(gram(z, weights), 1e-12, True) @ gram(z, weights, d)
        return cls(d, z, weights, z @ coef)

    def unmoved(self) -> Array | None:
        """Give a contrast (q,) of the arms that the instrument does not move at all, if any."""
        sizes, directions = np.linalg.eigh(gram(self.fitted, self.weights) / self.weights.sum())
        return directions[:, 0] if sizes[0] < 1e-13 else None

    def direction(self, contrast: Array) -> Array:
        """Give ``h'v`` (n,), for the fit h and ``v = (sum w h h')^-1 contrast``.

        Its weighted sum with an outcome is that contrast by two-stage least squares.
        """
        return np.asarray(self.fitted @ self._solved(contrast))

    def conditional_f(self, contrast: Array, design: Design) -> float:
        """Give a robust form of Sanderson and Windmeijer's (2016) conditional F for one `contrast`.

        With h'v the `direction`, it is ``(sum w (h'v)**2)**2 / var(sum w h'v (d - h)'v) / (m - q +
        1)``. It asks whether the instrument moves people between these arms in a way of its own.
        With two arms it is the usual robust F. It is infinite if everyone complies.
        """
        solved, rows = self._solved(contrast), len(self.d)
        direction = self.fitted @ solved
        strength = (self.weights @ direction**2 / rows) ** 2
        terms = direction * (self.d @ solved - direction)
        noise = float(design.covariance(design.influence(self.weights * terms, terms)))
        spare = self.z.shape[1] - self.d.shape[1] + 1
        return float(strength / noise / spare) if noise > 1e-20 * strength else np.inf

    def _solved(self, contrast: Array) -> Array:
        return np.linalg.solve(gram(self.fitted, self.weights), contrast)
