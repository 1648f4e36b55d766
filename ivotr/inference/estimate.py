"""One estimated number with its uncertainty."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.numbers import number_format, write
from ivotr.core.options import check_level
from ivotr.core.sample import Rows
from ivotr.errors import IvotrError
from ivotr.inference.crossfit import Spread, added_variance, subtract_spreads
from ivotr.inference.sandwich import covariance

ROUNDING = 1e-12


def normal_quantile(level: float) -> float:
    check_level(level)
    return NormalDist().inv_cdf(0.5 + level / 2)


def z_statistic(estimate: float, se: float) -> float:
    if se == 0:
        return math.copysign(math.inf, estimate) if estimate else 0.0
    return estimate / se


def two_sided_p(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate with its standard error, interval and test against zero.

    Subtracting two estimates from the same rows keeps their covariance. A format such as
    ``f"{estimate:.2f}"`` writes the estimate and its 95% interval for a sentence.

    Attributes
    ----------
    estimate : float
    influence : ndarray
        Each row's weighted influence. Without clusters or a learned rule, the standard error is
        ``sqrt(sum(influence**2)) / n``.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> f"{res.value('all') - res.value('none'):.2f}"
    '-0.22 (95% CI -0.42 to -0.03)'
    """

    estimate: float
    influence: Array
    _rows: Rows
    _sample: int
    _spread: Spread = field(default_factory=dict)
    _reach: Array | float = 0.0  # How far an event in each row would move the estimate.

    @cached_property
    def se(self) -> float:
        """The standard error."""
        variance = float(covariance(self.influence, self._rows)) + added_variance(self._spread)
        reach = np.abs(self._reach)
        if np.max(reach) > 0:
            event = float(np.median(reach[reach > 1e-9 * reach.max()]))
            if (
                math.sqrt(variance) < event / 2
            ):  # No event was seen, and up to three could have been.
                return 1.5 * event
        return 0.0 if math.sqrt(variance) < ROUNDING * abs(self.estimate) else math.sqrt(variance)

    @property
    def ci_low(self) -> float:
        """The lower end of the 95% interval."""
        return self.conf_int()[0]

    @property
    def ci_high(self) -> float:
        """The upper end of the 95% interval."""
        return self.conf_int()[1]

    @property
    def pvalue(self) -> float:
        """The two-sided p-value against zero; 1 for the difference of identical regimes."""
        return two_sided_p(z_statistic(self.estimate, self.se))

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give the normal confidence interval at `level`."""
        margin = normal_quantile(level) * self.se
        return self.estimate - margin, self.estimate + margin

    def format(self, spec: str = "", level: float = 0.95) -> str:
        """Write the estimate and interval. With no `spec`, the error sets the digits."""
        spec = spec or number_format([self.se], [self.estimate])
        middle, low, high = (write(value, spec) for value in (self.estimate, *self.conf_int(level)))
        return f"{middle} ({100 * level:g}% CI {low} to {high})"

    def __format__(self, spec: str) -> str:
        return self.format(spec)

    def __str__(self) -> str:
        return self.format()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.format()}, SE {self.se:.3g})"

    def __float__(self) -> float:
        return self.estimate

    def __neg__(self) -> Estimate:
        spread = subtract_spreads({}, self._spread)
        return Estimate(
            -self.estimate, -self.influence, self._rows, self._sample, spread, -self._reach
        )

    def __sub__(self, other: Estimate | float) -> Estimate:
        if isinstance(other, Real):
            parts = self.influence, self._rows, self._sample, self._spread, self._reach
            return Estimate(self.estimate - float(other), *parts)
        if not isinstance(other, Estimate):
            return NotImplemented
        if other._sample != self._sample:
            raise IvotrError(
                "These estimates come from different samples, so their covariance is unknown. "
                "Value both regimes with one result, as in res.value(other_fit)."
            )
        difference = Estimate(
            self.estimate - other.estimate,
            self.influence - other.influence,
            self._rows,
            self._sample,
            subtract_spreads(self._spread, other._spread),
            self._reach - other._reach,
        )
        noise = 100 * ROUNDING * (abs(self.estimate) + self.se)
        if abs(difference.estimate) <= noise and difference.se <= noise:
            return replace(
                difference,
                estimate=0.0,
                influence=np.zeros(len(self._rows)),
                _spread={},
                _reach=0.0,
            )
        return difference


def with_spread(estimate: Estimate, spread: Spread) -> Estimate:
    """Add the variance that comes from the folds' rules."""
    return replace(estimate, _spread=spread)


class FirstStage(Estimate):
    """The instrument's covariate-adjusted effect on the probability of treatment.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> round(res.first_stage.f_statistic)
    96
    """

    @property
    def f_statistic(self) -> float:
        """The robust first-stage F: the squared z statistic. Infinite for perfect compliance."""
        return z_statistic(self.estimate, self.se) ** 2
