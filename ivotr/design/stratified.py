"""The contrast r of an instrument that was assigned within strata, and what that does to errors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.thresholds import CLEAR_P, CLEAR_Z
from ivotr.design.assignment import Assignment
from ivotr.design.fixed_effects import fit_fixed_effects
from ivotr.design.groups import Within, crossed, likeness, means, quotient, ramp, sums, totals

CERTAIN = 1e-4  # A fit that runs off to 0 or 1 stops about this near.


@dataclass(frozen=True, eq=False)
class Blocks:
    """`r` is free of the strata and the covariates, and `chance` is the instrument's modelled mean.

    Strata of one `kind` were assigned alike. `plain` is the contrast as assigned, which sums to 0
    in each stratum when weighted by `mass`.
    """

    assignment: Assignment
    within: Within
    r: Array
    chance: Array
    kind: Array
    plain: Array
    mass: Array
    logistic: bool = False

    def noise(self, b: Array) -> Array:
        """Give the weighted influence of ``r b``, for each row of `b` (k, n). In turn:

            e = b less its fit on the covariates, and then less its mean, by w r**2, in each `kind`
            u = w r e, with the part from the drop-outs' model, by `Assignment.for_dropouts`
            l = sum_stratum(plain u) / sum_stratum(mass plain**2)
            influence = c (u - l mass plain), where c is `_inflation`

        Since r is balanced, only b's departure from those fits is noise. For pairs this gives the
        paired error (Imai 2008).
        """
        assignment, weighted = self.assignment, self.assignment.weights * self.r
        b, size, part = b - self.within.explained(b), weighted * self.r, self.mass * self.plain
        shares = quotient(size, sums(self.kind, size))
        for row in np.atleast_2d(b):  # One at a time and in place, since they may be long.
            raw = assignment.for_dropouts(weighted * (row - sums(self.kind, shares * row)))
            # The stratum's level times `mass` and `plain` is what it adds to the influence.
            level = sums(assignment.strata, self._gather * raw)
            np.multiply(raw - level * part, self._inflation, out=row)
        return b

    @cached_property
    def _gather(self) -> Array:
        """``plain / sum_stratum(mass plain**2)``: (n,)."""
        return quotient(self.plain, sums(self.assignment.strata, self.mass * self.plain**2))

    @cached_property
    def _inflation(self) -> Array:
        """Give ``sqrt(1 + q (1 - v) / v)`` (n,), and at least 1, which restores what centring
        takes.

        A unit with the share h of its stratum's ``sum mass plain**2`` keeps ``v = 1 - 2h +
        sum_stratum h**2`` of its variance. For m equal units, the result is the root of m / (m -
        1). q is 1, unless rows were assigned within clusters. Then it is ``(sum a)**2 / sum a**2``
        over the cluster's rows in the stratum, with ``a = mass plain``.
        """
        assignment, shares = self.assignment, self._gather * self.mass * self.plain
        own = sums(assignment.units, shares)
        variance_centred = 1 - 2 * own + sums(assignment.strata, own * shares)
        added = quotient(1 - variance_centred, variance_centred * (variance_centred > 1e-9))
        if assignment.clusters is not None and assignment.units is None:
            # Centring takes nothing from a cluster's sum, as far as its own rows are balanced.
            cells = crossed(assignment.clusters, assignment.strata)
            added = added * quotient(
                sums(cells, self.mass * self.plain) ** 2, sums(cells, (self.mass * self.plain) ** 2)
            )
        return np.sqrt(np.maximum(1 + added, 1.0))


def binary_blocks(
    assignment: Assignment, s: Array, basis: Array, logistic: bool | None = None
) -> Blocks:
    """Make ``r = S / pi - (1 - S) / (1 - pi)`` (n,), balanced within strata and free of `basis` (n,
    k).

    pi is each stratum's share encouraged; or a `logistic` fit, by default if `_follows_covariates`.
    Each arm's weights are scaled to sum to their group's, as in Hajek's estimator. The group is the
    stratum, as far as `_own_share` says, and otherwise all strata with the same share encouraged,
    since a weighted share is biased in a small stratum. Last, r loses its fit on the covariates,
    and is scaled so that ``mean[r S] = 1``.
    """
    strata, weights, rows = assignment.strata, assignment.weights, np.ones(len(s))
    assert strata is not None
    logistic = _follows_covariates(assignment, s, basis) if logistic is None else logistic
    chance = _logistic_chance(assignment, s, basis) if logistic else means(strata, s, rows)
    open_to_both = (chance > 0) & (chance < 1)
    plain = quotient(open_to_both, chance - (1 - s))
    plain -= open_to_both * means(strata, plain, 1.0 * open_to_both)
    unit_share = 1 / sums(assignment.units, rows)
    arms = [sums(strata, unit_share * (s == arm)) for arm in (0, 1)]
    kind = pd.factorize((arms[1] / (arms[0] + arms[1])).round(9))[0]

    def balanced(groups: Array) -> Array:
        cells = 2 * groups + s.astype(int)
        size = sums(cells, weights * plain * (2 * s - 1))
        both = (sums(groups, weights * s) > 0) & (sums(groups, weights * (1 - s)) > 0)
        return plain * both * quotient(sums(groups, weights), size)

    own, pooled = (
        _own_share(assignment, np.minimum(*arms), plain, 2 * kind + (s > 0)),
        balanced(kind),
    )
    within = Within.of(basis, weights, strata, _mass(assignment, weights, own))
    r = own * balanced(strata) + (1 - own) * pooled
    r = r - within.explained(r)
    if (moved := weights @ (r * s) / weights.sum()) > 1e-6:
        r = r / moved
    plain, mass = r - (1 - own) * (pooled - plain), _mass(assignment, assignment.sampled, own)
    return Blocks(
        assignment, within, r, chance, kind, plain - means(strata, plain, mass), mass, logistic
    )


def index_blocks(assignment: Assignment, index: Array, basis: Array) -> Blocks:
    """Make r (n,) the `index` less its stratum's mean, and then its fit on `basis` (n, k).

    That mean is weighted as far as `_own_share` says, with half of the units taken for an arm.
    """
    strata, rows = assignment.strata, np.ones(len(index))
    assert strata is not None
    plain, kind = index - means(strata, index, rows), np.zeros(len(index), dtype=int)
    half = sums(strata, 0.5 / sums(assignment.units, rows))
    own = _own_share(assignment, half, plain, 1 * (plain > 0))
    within = Within.of(
        basis, assignment.weights, strata, _mass(assignment, assignment.weights, own)
    )
    r, mass = within(index), _mass(assignment, assignment.sampled, own)
    return Blocks(assignment, within, r, index - r, kind, r - means(strata, r, mass), mass)


def _follows_covariates(assignment: Assignment, s: Array, basis: Array) -> bool:
    """Say whether the covariates `basis` (n, k) predict the instrument within strata, at p < 0.01.

    The test is the robust score test ``U' V^-1 U``, with ``U = sum (S - share) (x - x_stratum)``.
    """
    from scipy.special import chdtrc

    strata, rows = assignment.strata, np.ones(len(s))
    assert strata is not None
    share, slopes = means(strata, s, rows), basis[:, 1:].T
    parts = totals(assignment.units, (s - share) * (slopes - means(strata, slopes, rows)))
    units, score = parts.shape[1], parts.sum(axis=1)
    spreads, vectors = np.linalg.eigh(parts @ parts.T * units / max(units - strata.max() - 1, 1))
    live = spreads > 1e-10 * len(s)
    chi_square = ((score @ vectors[:, live]) ** 2 / spreads[live]).sum()
    return bool(live.any() and chdtrc(live.sum(), chi_square) <= CLEAR_P)


def _logistic_chance(assignment: Assignment, s: Array, basis: Array) -> Array:
    """Give pi (n,) by logistic regression on `basis` (n, k), with a fixed effect for each stratum.

    Its chances are close to those of conditional logistic regression even in small strata, although
    its slopes are not.
    """
    strata, rows = assignment.strata, np.ones(len(s))
    assert strata is not None
    share = means(strata, s, rows)
    everyone, start = np.ones(strata.max() + 1), np.log(share / (1 - share))
    chance = fit_fixed_effects(basis, s, rows, "logit", strata, everyone, start).mean
    missed = np.abs(chance - s)
    # If no row is on the wrong side, only the weak prior keeps the fit from running off.
    return s if missed.max() < 0.5 else np.where(missed < CERTAIN, s, chance)


def _own_share(assignment: Assignment, arm_units: Array, plain: Array, cells: Array) -> Array:
    """Give each row the share, from 0 to 1, by which its stratum is balanced by its own weights.

    It is the larger of two ramps. One rises from 20 to 100 units in the stratum's smaller arm. The
    other rises as z goes from 3 to 4, in the `likeness` test that the weights favour one arm more
    in some strata than in others.
    """
    strata, weights, rows = assignment.strata, assignment.weights, np.ones(len(plain))
    assert strata is not None
    excess = plain * (quotient(weights, means(cells, weights, rows)) - 1)
    home = totals(assignment.units, 1.0 * strata) / totals(assignment.units, rows)
    evidence = likeness(home.round().astype(int), totals(assignment.units, excess))
    return np.maximum(ramp(arm_units, sizes.OWN_SHARE), ramp(evidence, (CLEAR_Z, CLEAR_Z + 1)))


def _mass(assignment: Assignment, weights: Array, own: Array) -> Array:
    """Give ``own w + (1 - own) mean_stratum(w)`` (n,): the weights by which each stratum is
    centred.
    """
    assert assignment.strata is not None
    return own * weights + (1 - own) * means(assignment.strata, weights, np.ones(len(weights)))
