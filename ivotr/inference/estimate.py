"""One estimated number with its uncertainty."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.checks import check_level
from ivotr.core.numbers import number_format, write
from ivotr.errors import IvotrError, warn
from ivotr.inference.fold_variance import Spread
from ivotr.inference.noise import Noise

ROUNDING = 1e-12


def critical_value(level: float, df: float) -> float:
    """Give Student's two-sided quantile, which is the normal's at infinite `df`."""
    check_level(level)
    if df == math.inf:
        return NormalDist().inv_cdf(0.5 + level / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, 0.5 + level / 2))


def z_statistic(estimate: float, se: float) -> float:
    if se == 0:
        return math.copysign(math.inf, estimate) if estimate else 0.0
    return estimate / se


def two_sided_p(z: float, df: float) -> float:
    if df == math.inf:
        return math.erfc(abs(z) / math.sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(df, -abs(z)))


def degrees_of_freedom(estimate: Estimate) -> float:
    """Give Student's; for independent samples, by Welch and Satterthwaite's rule."""
    parts = estimate._noise
    if len(parts) == 1:
        return parts[0].df
    doubt = sum((part.variance() / estimate.se**2) ** 2 / part.df for part in parts if estimate.se)
    return 1 / doubt if doubt else math.inf


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate with its standard error, interval and test against zero.

    Estimates add, subtract, multiply and divide with numbers and with each other. Those from the
    same rows keep their covariance, even for two outcomes. A ratio of two estimates is tested
    against 1, and has its interval on the log scale if they clearly share a sign. A format such as
    ``f"{estimate:.2f}"`` writes the estimate and its 95% interval for a sentence.

    Attributes
    ----------
    estimate : float

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> f"{res.value('all') - res.value('none'):.2f}"
    '-0.22 (95% CI -0.42 to -0.03)'
    """

    estimate: float
    _noise: tuple[Noise, ...]
    _positive: bool = False  # It is the mean of something that cannot be negative.
    _ratio: tuple[float, float] | None = None  # It is a + b times a ratio that must be positive.
    _null: float = 0.0

    __array_ufunc__ = None  # Makes a NumPy number on the left defer to this class.

    @property
    def influence(self) -> Array:
        """Each row's weighted influence, with independent samples end to end.

        Any drop-outs follow the rows used. With independent rows and no learned rule, the standard
        error is ``sqrt(sum(influence**2)) / n``.
        """
        if len(self._noise) == 1:
            return self._noise[0].influence.copy()
        total = sum(len(part.design.rows) for part in self._noise)
        return np.concatenate(
            [part.influence * total / len(part.design.rows) for part in self._noise]
        )

    @cached_property
    def se(self) -> float:
        """The standard error."""
        error = math.sqrt(sum(part.variance() for part in self._noise))
        return 0.0 if error < ROUNDING * abs(self.estimate) else error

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
        """The two-sided p-value against zero, or for a ratio against 1."""
        if self._ratio is None:
            return two_sided_p(
                z_statistic(self.estimate - self._null, self.se), degrees_of_freedom(self)
            )
        ratio, error = self._on_log_scale(*self._ratio)
        return two_sided_p(z_statistic(math.log(ratio), error), degrees_of_freedom(self))

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give the confidence interval at `level`."""
        quantile = critical_value(level, degrees_of_freedom(self))
        if self._ratio is None:
            return self.estimate - quantile * self.se, self.estimate + quantile * self.se
        (shift, scale), (ratio, error) = self._ratio, self._on_log_scale(*self._ratio)
        factor = math.exp(min(quantile * error, 700))
        low, high = sorted((shift + scale * ratio / factor, shift + scale * ratio * factor))
        return low, high

    def independent(self) -> Estimate:
        """Declare that this sample is independent of others, so that their estimates combine.

        Examples
        --------
        >>> data = ivotr.datasets.angrist_evans()
        >>> parts = (data[data["black"] == k] for k in (0, 1))
        >>> first, second = (ivotr.evaluate("y ~ 1 | kids3 | samesex", p).late for p in parts)
        >>> (first - second.independent()).se > first.se
        True
        """
        return replace(self, _noise=tuple(replace(part, independent=True) for part in self._noise))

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
        return self._rescaled(0.0, -1.0)

    def __add__(self, other: Estimate | float) -> Estimate:
        if isinstance(other, Real):
            return self._rescaled(float(other), 1.0)
        if not isinstance(other, Estimate):
            return NotImplemented
        total = _linear(self.estimate + other.estimate, (self, 1.0), (other, 1.0))
        rounding = 100 * ROUNDING * (abs(self.estimate) + self.se)
        if abs(total.estimate) <= rounding and total.se <= rounding:
            return _linear(0.0, (total, 0.0))
        return total

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self + -other if isinstance(other, Estimate | Real) else NotImplemented

    def __rsub__(self, other: float) -> Estimate:
        return -self + other

    def __mul__(self, other: Estimate | float) -> Estimate:
        if isinstance(other, Real):
            return self._rescaled(0.0, float(other))
        if not isinstance(other, Estimate):
            return NotImplemented
        return _linear(
            self.estimate * other.estimate, (self, other.estimate), (other, self.estimate)
        )

    def __truediv__(self, other: Estimate | float) -> Estimate:
        if not isinstance(other, Estimate | Real):
            return NotImplemented
        if float(other) == 0:
            raise IvotrError("The divisor is 0, so there is no ratio. Report a difference.")
        if not isinstance(other, Estimate):
            return self._rescaled(0.0, 1 / float(other))
        if other._ratio is None and other.ci_low <= 0 <= other.ci_high:
            warn(
                f"The divisor, {other}, is not clearly different from 0, so the ratio's interval "
                "does not hold. Report a difference."
            )
        ratio = self.estimate / other.estimate
        result = _linear(ratio, (self, 1 / other.estimate), (other, -ratio / other.estimate))
        clear = all(e._positive or not e.ci_low <= 0 <= e.ci_high for e in (self, other))
        return replace(result, _ratio=(0.0, 1.0) if clear and ratio > 0 else None, _null=1.0)

    def __rtruediv__(self, other: float) -> Estimate:
        return Estimate(1.0, ()) / self * other

    __radd__ = __add__
    __rmul__ = __mul__

    def _rescaled(self, shift: float, scale: float) -> Estimate:
        ratio = self._ratio and (shift + scale * self._ratio[0], scale * self._ratio[1])
        noise = tuple(part.times(scale) for part in self._noise)
        positive = self._positive and scale > 0 and shift >= 0
        null = shift + scale * self._null if self._null else 0.0
        return Estimate(
            shift + scale * self.estimate, noise, positive, ratio if scale else None, null
        )

    def _on_log_scale(self, shift: float, scale: float) -> tuple[float, float]:
        """Give the ratio, and the standard error of its logarithm."""
        ratio = (self.estimate - shift) / scale
        return ratio, self.se / abs(scale) / ratio


def _linear(estimate: float, *terms: tuple[Estimate, float]) -> Estimate:
    """Make an estimate whose error is a weighted sum of others'."""
    parts: list[Noise] = []
    for part in (noise.times(factor) for each, factor in terms for noise in each._noise):
        same = [k for k, known in enumerate(parts) if known.origin.same_rows(part.origin)]
        if same:
            parts[same[0]] = parts[same[0]].plus(part).allowing_for_events()
        else:
            parts.append(part)
    if sum(not part.independent for part in parts) > 1:
        raise IvotrError(
            "These estimates come from different samples, so their covariance is unknown. Value "
            "both with one result, as in res.value(other_fit), or fit both on the same rows in the "
            "same order. If the samples share no one, write first - second.independent()."
        )
    return Estimate(estimate, tuple(parts))


def with_spread(estimate: Estimate, spread: Spread) -> Estimate:
    """Add the variance that comes from the folds' rules."""
    return replace(estimate, _noise=(replace(estimate._noise[0], spread=spread),))


def inflated(estimate: Estimate, factors: Array, df: float) -> Estimate:
    """Scale each row's influence, for the degrees of freedom that its residual has lost."""
    noise = estimate._noise[0]
    return replace(estimate, _noise=(replace(noise, influence=noise.influence * factors, df=df),))


def as_first_stage(estimate: Estimate, joint_f: float | None) -> FirstStage:
    return FirstStage(estimate.estimate, estimate._noise, _joint_f=joint_f)


def as_level(estimate: Estimate, positive: bool) -> Estimate:
    """Mark the mean of an outcome that is never negative, whose ratios belong on the log scale."""
    return replace(estimate, _positive=positive)


@dataclass(frozen=True, eq=False, repr=False)
class FirstStage(Estimate):
    """The instrument's covariate-adjusted effect on the probability of treatment.

    For an instrument that is not binary, it is per standard deviation of its index.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> round(res.first_stage.f_statistic)
    96
    """

    _joint_f: float | None = None

    @property
    def f_statistic(self) -> float:
        """The robust first-stage F, of all instruments jointly. Infinite for perfect compliance."""
        if self._joint_f is not None:
            return self._joint_f
        return z_statistic(self.estimate, self.se) ** 2
