"""One estimated number with its uncertainty."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from ivotr.core.arguments import check_level, check_number
from ivotr.core.arrays import Array
from ivotr.core.numbers import number_format, write
from ivotr.errors import IvotrError, warn
from ivotr.inference.fold_variance import Spread
from ivotr.inference.forms import Form, Leaf, Scale, one_family, scale_of
from ivotr.inference.influence import InfluenceFunction, Part

ROUNDING = 1e-12  # A numerical tolerance.
_OPERATORS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
}


def critical_value(level: float, df: float) -> float:
    """Give Student's two-sided quantile, which is the normal's at infinite `df`."""
    check_level(level)
    if df == math.inf:
        return NormalDist().inv_cdf(0.5 + level / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, 0.5 + level / 2))


def z_statistic(estimate: float, se: float) -> float:
    """Give ``estimate / se``; or with no error, 0 or an infinity."""
    if se == 0:
        return math.copysign(math.inf, estimate) if estimate else 0.0
    return estimate / se


def two_sided_p(z: float, df: float) -> float:
    """Give ``2 P(X > |z|)``, for X normal or Student's on `df` degrees of freedom."""
    if df == math.inf:
        return math.erfc(abs(z) / math.sqrt(2))
    from scipy.special import stdtr

    return float(2 * stdtr(df, -abs(z)))


def degrees_of_freedom(estimate: Estimate) -> float:
    """Give Student's; for independent samples, by Welch and Satterthwaite's rule."""
    parts = estimate._influences
    if len(parts) == 1:
        return parts[0].df
    doubt = sum((part.variance() / estimate.se**2) ** 2 / part.df for part in parts if estimate.se)
    return 1 / doubt if doubt else math.inf


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate with its standard error, interval and test.

    Estimates add, subtract, multiply and divide with numbers and with each other, and take
    ``np.log`` and ``np.exp``. Those from the same rows keep their covariance, even for two
    outcomes. Equal expressions get the same interval and test: see docs/api.md. A format such as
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
    _influences: tuple[Part, ...]
    _positive: bool = False  # It is the mean of something that cannot be negative.
    _family: object = None  # The values of regimes in one result share this.
    _made: Form | None = None

    @property
    def influence(self) -> Array:
        """Each row's weighted influence, with independent samples end to end.

        Any drop-outs follow the rows used. With independent rows, no counts and no learned
        rule, the standard error is ``sqrt(sum(influence**2)) / n``.
        """
        if len(self._influences) == 1:
            return self._influences[0].influence.copy()
        total = sum(part.size for part in self._influences)
        return np.concatenate([part.influence * total / part.size for part in self._influences])

    @cached_property
    def se(self) -> float:
        """The standard error."""
        error = math.sqrt(sum(part.variance() for part in self._influences))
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
        """The two-sided p-value against 0; or for a ratio, against its value if all were equal.

        It is NaN where that is not one number, as for a reciprocal. `test` then serves.
        """
        return math.nan if math.isnan(self._scale.null) else self.test(self._scale.null)

    def test(self, value: float) -> float:
        """Give the two-sided p-value against `value`, in agreement with the interval.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
        >>> round(res.late.test(res.late.ci_high), 3)
        0.05
        """
        check_number("The value to test against", value)
        gap = self._scale.gap(self.estimate, float(value))
        return two_sided_p(z_statistic(gap, self.se), degrees_of_freedom(self))

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give the confidence interval at `level`."""
        return self._scale.interval(self.estimate, self._margin(level))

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
        return replace(
            self, _influences=tuple(part.declared_independent() for part in self._influences)
        )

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
        """Add the estimates, and the influence functions of the samples that they share."""
        if isinstance(other, Real):
            return self._rescaled(float(other), 1.0)
        if not isinstance(other, Estimate):
            return NotImplemented
        total = _linear(self.estimate + other.estimate, (self, 1.0), (other, 1.0))
        rounding = 100 * ROUNDING * (abs(self.estimate) + self.se)
        if abs(total.estimate) <= rounding and total.se <= rounding:
            return _linear(0.0, (total, 0.0))
        first, second = _operands(self, other)
        return replace(total, _made=first.plus(second))

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self + -other if isinstance(other, Estimate | Real) else NotImplemented

    def __rsub__(self, other: float) -> Estimate:
        return -self + other

    def __mul__(self, other: Estimate | float) -> Estimate:
        """Give ``a b``, whose influence is ``b phi_a + a phi_b``, by the delta method."""
        if isinstance(other, Real):
            return self._rescaled(0.0, float(other))
        if not isinstance(other, Estimate):
            return NotImplemented
        product = self.estimate * other.estimate
        result = _linear(product, (self, other.estimate), (other, self.estimate))
        return replace(result, _made=Form.of(np.multiply, *_operands(self, other)))

    def __truediv__(self, other: Estimate | float) -> Estimate:
        """Give ``a / b``, with the influence ``(phi_a - (a / b) phi_b) / b``."""
        if not isinstance(other, Estimate | Real):
            return NotImplemented
        if float(other) == 0:
            raise IvotrError("The divisor is 0, so there is no ratio. Report a difference.")
        if not isinstance(other, Estimate):
            return self._rescaled(0.0, 1 / float(other))
        if other.ci_low <= 0 <= other.ci_high:
            warn(
                f"The divisor, {other}, is not clearly different from 0, so the ratio's interval "
                "does not hold. Report a difference."
            )
        result = quotient(self, other)
        return replace(result, _made=Form.of(np.divide, *_operands(self, other)))

    def __rtruediv__(self, other: float) -> Estimate:
        if not isinstance(other, Real):
            return NotImplemented
        return Estimate(float(other), (), _made=Form({}, float(other))) / self

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """By the delta method, ``np.log`` has the influence ``phi / a``, and ``np.exp`` has
        ``exp(a) phi``.
        """
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.log and self.estimate <= 0:
            raise IvotrError(f"The estimate is {self}, which has no logarithm.")
        if ufunc in (np.log, np.exp):
            value = float(ufunc(self.estimate))
            result = _linear(value, (self, value if ufunc is np.exp else 1 / self.estimate))
            return replace(result, _made=Form.of(ufunc, self._form))
        if ufunc not in _OPERATORS or not all(isinstance(x, Estimate | Real) for x in inputs):
            return NotImplemented
        return _OPERATORS[ufunc](*(x if isinstance(x, Estimate) else float(x) for x in inputs))

    __radd__ = __add__
    __rmul__ = __mul__

    def _rescaled(self, shift: float, scale: float) -> Estimate:
        """Give ``shift + scale a``, whose influence is ``scale phi``."""
        noise = tuple(part.times(scale) for part in self._influences)
        positive = self._positive and scale > 0 and shift >= 0
        form = self._form.rescaled(shift, scale)
        return Estimate(shift + scale * self.estimate, noise, positive, None, form)

    def _margin(self, level: float) -> float:
        """The standard error times the normal, or Student's, critical value."""
        return critical_value(level, degrees_of_freedom(self)) * self.se

    def _is_clear_of(self, value: float) -> bool:
        return abs(self.estimate - value) > self._margin(0.95)

    def _whole(self, family: object = None) -> Form:
        signed = (self._positive and self.estimate > 0) or self._is_clear_of(0.0)
        return Form({Leaf(self.estimate, self.se, signed, family, self._positive): 1.0})

    @cached_property
    def _form(self) -> Form:
        return self._made or self._whole(self._family)

    @cached_property
    def _scale(self) -> Scale:
        return scale_of(self._made, self.estimate, self._is_clear_of) if self._made else Scale()


def _operands(first: Estimate, second: Estimate) -> tuple[Form, Form]:
    """Take each sum whole, unless both are in one result's values or they share a part."""
    forms = first._form, second._form
    if one_family(*forms) or not set(forms[0].leaves).isdisjoint(forms[1].leaves):
        return forms
    left, right = (
        each._whole(object() if _is_level(form) else None) if form.is_sum and form.terms else form
        for each, form in zip((first, second), forms)
    )
    return left, right


def _is_level(form: Form) -> bool:
    """Say whether a sum is made of regimes' values, and is no difference between them."""
    weights = list(form.terms.values())
    of_values = all(leaf.family is not None for leaf in form.leaves)
    return of_values and abs(sum(weights)) > ROUNDING * max(map(abs, weights))


def _linear(estimate: float, *terms: tuple[Estimate, float]) -> Estimate:
    """Make an estimate whose error is a weighted sum of others'."""
    parts: list[Part] = []
    for part in (noise.times(factor) for each, factor in terms for noise in each._influences):
        same = [k for k, known in enumerate(parts) if known.same_rows(part)]
        if same:
            parts[same[0]] = parts[same[0]].plus(part)
        else:
            parts.append(part)
    if sum(not part.independent for part in parts) > 1:
        raise IvotrError(
            "These estimates come from different samples, so their covariance is unknown. Value "
            "both with one result, as in res.value(other_fit), or fit both on the same rows in the "
            "same order. If the samples share no one, write first - second.independent()."
        )
    return Estimate(estimate, tuple(parts))


def quotient(top: Estimate, bottom: Estimate) -> Estimate:
    """Give a ratio of means as one figure, with the usual interval."""
    ratio = top.estimate / bottom.estimate
    return _linear(ratio, (top, 1 / bottom.estimate), (bottom, -ratio / bottom.estimate))


def own_noise(estimate: Estimate) -> InfluenceFunction:
    """Give the error of an estimate that comes from one analysis."""
    (noise,) = estimate._influences
    assert isinstance(noise, InfluenceFunction)
    return noise


def with_spread(estimate: Estimate, spread: Spread) -> Estimate:
    """Add the variance that comes from the folds' rules."""
    return replace(estimate, _influences=(replace(own_noise(estimate), spread=spread),), _made=None)


def inflated(estimate: Estimate, factors: Array, df: float) -> Estimate:
    """Scale each row's influence, for the degrees of freedom that its residual has lost."""
    noise = own_noise(estimate)
    return Estimate(estimate.estimate, (replace(noise, by_row=noise.influence * factors, df=df),))


def as_first_stage(estimate: Estimate, joint_f: float | None) -> FirstStage:
    return FirstStage(estimate.estimate, estimate._influences, _joint_f=joint_f)


def as_level(estimate: Estimate, positive: bool, family: object) -> Estimate:
    """Mark a regime's value. If it is `positive`, its outcome is never negative."""
    return replace(estimate, _positive=positive, _family=family)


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
