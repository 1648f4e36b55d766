"""Solve ``sum x (a - b h(x'beta)) = 0``, the form of every parametric model here.

A GLM has ``a = wy`` and ``b = w``. In g-estimation both hold the instrument's signed weight.
One Newton solver serves both, and is several times faster than statsmodels on tall data (see
docs/performance.md). Its first column must be the intercept.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ivotr.core import sizes
from ivotr.core.arrays import Array, blocks, expit, gram, take_rows
from ivotr.core.factored import factors_of
from ivotr.core.thresholds import MAX_STEPS
from ivotr.core.tracked import Tracked, by_rows
from ivotr.nuisance.frozen import Penalties

UNINFORMED = 1e-7  # A numerical tolerance, on a direction's share of the information.
SATURATED = 1e-9  # The same, where the link has flattened.


def apply_link(link: str, eta: Array) -> Array:
    """Give the mean at the linear predictor `eta`."""
    return eta if link == "identity" else np.tanh(eta) if link == "tanh" else expit(eta)


def link_slope(link: str, mean: Any) -> Any:
    """Give the mean's derivative in the linear predictor, from an array or a `Tracked`."""
    if link == "identity":
        return np.broadcast_to(1.0, mean.size)
    return 1.0 - mean * mean if link == "tanh" else mean * (1.0 - mean)


def fitted_values(x: Array, coef: Array, link: str, offset: Array | None = None) -> Array:
    """Give ``h(offset + x coef)`` (n,), with h the inverse link."""
    if len(x) > sizes.TALL:
        return predictor(x, coef, link, offset).value
    return _mean(coef, link, x, offset)


def predictor(
    x: Array, coef: Array, link: str = "identity", offset: Array | None = None
) -> Tracked:
    """Give the same, to be computed as they are read."""
    return by_rows(partial(_mean, coef, link), x, offset)


def _mean(coef: Array, link: str, x: Array, offset: Array | None) -> Array:
    return apply_link(link, x @ coef if offset is None else offset + x @ coef)


@dataclass(frozen=True, eq=False)
class Root:
    """A solution, and the inverse of the equations' negative Jacobian there.

    The inverse leaves out two kinds of direction, which are counted: those that the rows say
    nothing about (`uninformed`), and those that ran off to a link's limit (`separated`).
    `pull` is the solution's derivative in the coefficients that it was shrunk toward, by any
    `penalties`. Those were chosen from the equations at `start`.
    """

    coef: Array
    inverse: Array
    uninformed: int
    separated: int = 0
    converged: bool = True
    pull: Array | None = None
    penalties: Penalties | None = None
    start: Array | None = None


@dataclass(frozen=True, eq=False)
class _System:
    """``target - sum x b h(offset + x'beta) - penalty (beta - centre) = 0``."""

    x: Array
    b: Array
    link: str
    target: Array
    offset: Array | None = None
    penalty: Array | None = None
    centre: Array | None = None

    def at(self, coef: Array) -> tuple[Array, Array]:
        """Give the values (k,) and the negative Jacobian, ``sum b h' x x' + penalty``."""
        gap, jacobian = self.target.copy(), np.zeros((len(coef), len(coef)))
        sparse = factors_of(self.x) is not None
        for rows in [slice(None)] if sparse else blocks(*self.x.shape):
            part, b = self.x if sparse else self.x[rows], self.b[rows]
            eta = part @ coef if len(coef) > 1 else part[:, 0] * coef
            if self.offset is not None:
                eta += self.offset[rows]
            mean = apply_link(self.link, eta)
            gap -= (b * mean) @ part
            slope = b * link_slope(self.link, mean)
            jacobian += gram(part, slope) if sparse else (part.T * slope) @ part
        if self.penalty is None:
            return gap, jacobian
        return gap - self.penalty @ (coef - self.centre), jacobian + self.penalty


def solve(
    x: Array,
    a: Array,
    b: Array,
    link: str,
    start: Array | None = None,
    tolerance: float = 1e-8,
    offset: Array | None = None,
) -> Root:
    """Solve ``sum x (a - b h(offset + x'beta)) = 0`` by Newton's method: x is (n, k), the rest
    (n,).

    `start` is used only where the root is plainly unique. Directions that the rows do not inform
    get 0.
    """
    if link == "identity" and offset is not None:
        a, offset = a - b * offset, None
    target = x.T @ a
    # A copy of the rows that count saves work, unless it is so large that making it costs more.
    if len(b) <= sizes.MOST_HELD and (used := b != 0).mean() < 0.8:
        active = np.flatnonzero(used)
        x, b = take_rows(x, active), b[active]
        offset = None if offset is None else offset[active]
    system = _System(x, b, link, target, offset)
    if link != "identity" and start is not None:
        gap, jacobian = system.at(start)
        if np.linalg.eigvalsh(jacobian)[0] > 1e-5 * jacobian[0, 0] > 0:
            return _newton(system, np.eye(len(start)), start, (gap, jacobian), tolerance)
    information = gram(x, b)
    span = informed_span(information, np.abs(b).sum())
    if link == "identity":
        inverse = span @ np.linalg.inv(span.T @ information @ span) @ span.T
        return Root(inverse @ target, inverse, x.shape[1] - span.shape[1])
    mean, zero = apply_link(link, np.zeros(1)), np.zeros(x.shape[1])
    at_zero = target - mean * information[0], link_slope(link, mean) * information
    return _newton(system, span, zero, at_zero if offset is None else system.at(zero), tolerance)


def rough_start(x: Array, a: Array, b: Array, link: str, few: Array) -> Array | None:
    """Solve on a `few` rows, for a start that saves passes over them all."""
    if not b[few].any():
        return None
    root = solve(take_rows(x, few), a[few], b[few], link, tolerance=1e-2)
    return root.coef if root.converged and not root.separated and not root.uninformed else None


def solve_level(
    x: Array, a: Array, b: Array, link: str, centre: Array, offset: Array | None
) -> Root:
    """Solve for the intercept alone, with the slopes held at those of `centre`."""
    # Its intercept is no start: it runs off if, say, nobody in the other arm is treated.
    centre = np.append(0.0, centre[1:])
    level = level_alone(x, a, b, link, centre, offset)
    coef = shifted(centre, level)
    slope = link_slope(link, fitted_values(x, coef, link, offset))
    return level_root(level, coef, x.T @ (b * slope))


def level_alone(
    x: Array,
    a: Array,
    b: Array,
    link: str,
    centre: Array,
    offset: Array | None,
    tolerance: float = 1e-8,
) -> Root:
    """Solve ``sum (a - b h(offset + x'centre + c)) = 0`` for the number c."""
    target, start = np.array([a.sum()]), np.zeros(1)
    if centre.any() or offset is not None:
        system = _System(x[:, :1], b, link, target, fitted_values(x, centre, "identity", offset))
    else:  # All rows then have one mean, so two of opposite sign can stand for them.
        halves = (b.sum() + np.array([1, -1]) * np.abs(b).sum()) / 2
        system = _System(np.ones((2, 1)), halves, link, target)
    return _newton(system, np.eye(1), start, system.at(start), tolerance)


def shifted(centre: Array, level: Root) -> Array:
    return np.append(centre[0] + level.coef[0], centre[1:])


def level_root(level: Root, coef: Array, first_row: Array) -> Root:
    """Write a root in the intercept alone on the whole basis, given the Jacobian's first row J
    (k,).

    Its derivative in the slopes that were held fixed is ``-J[1:] / J[0]``.
    """
    inverse, pull = np.zeros((len(coef), len(coef))), np.eye(len(coef))
    inverse[0, 0] = level.inverse[0, 0]
    pull[0] -= inverse[0, 0] * first_row
    return Root(coef, inverse, 0, level.separated, level.converged, pull)


def solve_shrunk(
    x: Array,
    a: Array,
    b: Array,
    link: str,
    penalty: Array,
    start: Array,
    at_start: tuple[Array, Array],
    tolerance: float,
    offset: Array | None,
) -> Root:
    """Solve ``sum x (a - b h(x'beta)) = penalty (beta - start)``.

    `at_start` is the left side there, and its negative Jacobian.
    """
    system, (gap, jacobian) = _System(x, b, link, x.T @ a, offset, penalty, start), at_start
    root = _newton(system, np.eye(len(start)), start, (gap, jacobian + penalty), tolerance)
    return replace(root, pull=root.inverse @ penalty)


def informed_span(information: Array, mass: float) -> Array:
    """Give orthonormal columns (k, j) for the intercept and the slopes that the rows inform.

    Those are the eigenvectors of the slopes' centred `information` (k, k) whose eigenvalues are not
    negligible beside `mass`. A level with no rows then takes the average of the others, whatever
    the coding.
    """
    total, width = information[0, 0], len(information)
    if abs(total) <= UNINFORMED * mass:
        values, vectors = np.linalg.eigh(information)
        return vectors[:, np.abs(values) > UNINFORMED * mass]
    about_mean = information[1:, 1:] - np.outer(information[0, 1:], information[0, 1:]) / total
    values, vectors = np.linalg.eigh(about_mean)
    slopes = vectors[:, np.abs(values) > UNINFORMED * mass]
    span = np.zeros((width, 1 + slopes.shape[1]))
    span[0, 0], span[1:, 1:] = 1.0, slopes
    return span


class _Inverse:
    """A Jacobian's inverse within an orthonormal `span`, less the directions that have saturated.

    Those have eigenvalues within `floor` of 0. Most steps have none, which a Cholesky
    factorisation shows in a tenth of the time that the eigenvectors take.
    """

    def __init__(self, jacobian: Array, span: Array, floor: float) -> None:
        self.span = None if span.shape[0] == span.shape[1] else span
        self.reduced = jacobian if self.span is None else span.T @ jacobian @ span
        self.eigen: tuple[Array, Array] | None = None
        self.saturated, width = 0, len(self.reduced)
        if not width or lapack.dpotrf(self.reduced - floor * np.eye(width), lower=True)[1]:
            values, vectors = np.linalg.eigh(self.reduced)
            live = np.abs(values) > floor
            self.eigen, self.saturated = (values[live], vectors[:, live]), int((~live).sum())

    def coordinates(self, gap: Array) -> Array:
        """Project on an orthonormal basis of the directions that are left."""
        gap = gap if self.span is None else self.span.T @ gap
        return gap if self.eigen is None else self.eigen[1].T @ gap

    def times(self, gap: Array) -> Array:
        """Multiply a vector, or each column of a matrix."""
        if self.eigen is None:
            step = lapack.dposv(self.reduced, self.coordinates(gap), lower=True)[1]
        else:
            step = (self.eigen[1] / self.eigen[0]) @ self.coordinates(gap)
        return step if self.span is None else self.span @ step


def _newton(
    system: _System, span: Array, coef: Array, first: tuple[Array, Array], tolerance: float
) -> Root:
    """Take damped Newton steps from `coef` (k,), within the columns of `span`.

    A step is halved until the equations' norm falls. `first` is their value and Jacobian at `coef`.
    """
    gap, jacobian = first
    mass, converged = np.abs(system.b).sum(), False
    for _ in range(MAX_STEPS):
        inverse = _Inverse(jacobian, span, SATURATED * mass)
        step = inverse.times(gap)
        size = np.linalg.norm(step)
        if size < tolerance or system.link == "identity":
            coef, converged = coef + step, True
            break
        # The basis is orthonormal, so this bounds the typical change in the linear predictor.
        step *= min(1.0, max(2.0, 0.5 * np.linalg.norm(coef)) / size)
        distance = np.linalg.norm(inverse.coordinates(gap))
        for _ in range(12):
            new_gap, new_jacobian = system.at(coef + step)
            if np.linalg.norm(inverse.coordinates(new_gap)) < distance:
                break
            step /= 2
        else:
            converged = bool(distance < 1e-10 * mass)  # Rounding error is all that is left.
            break
        coef, gap, jacobian = coef + step, new_gap, new_jacobian
    whole = inverse.times(np.eye(len(coef)))
    return Root(coef, whole, len(coef) - span.shape[1], inverse.saturated, converged)
