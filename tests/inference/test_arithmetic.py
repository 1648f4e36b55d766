"""Arithmetic on estimates, against closed forms."""

import numpy as np
import pytest

import ivotr


def late(outcome, data, **options):
    return ivotr.evaluate(f"{outcome} ~ x1 | a | z", data, adaptive=False, **options).late


def test_numbers_shift_and_scale(people):
    effect = late("y", people)
    changed = np.float64(1) - (effect * 6 + 2) / 3
    assert changed.estimate == pytest.approx(1 - (effect.estimate * 6 + 2) / 3)
    assert changed.se == pytest.approx(2 * effect.se)
    assert sum([effect, effect]).se == pytest.approx(2 * effect.se)


def test_two_outcomes_on_the_same_rows_keep_their_covariance(people):
    data = people.assign(v=people["y"] + people["x2"] * 3)
    both = late("y", data, cluster="home") - late("v", data, cluster="home")
    direct = late("I(y - v)", data, cluster="home")
    assert (both.estimate, both.se) == pytest.approx((direct.estimate, direct.se))


def test_a_risk_ratio_has_katzs_interval(people):
    res = ivotr.evaluate("ok ~ 1 | a | 0", people)
    ratio = res.value("all") / res.value("none")
    events, sizes = people.groupby("a")["ok"].sum(), people.groupby("a").size()
    expected, error = (
        (events / sizes)[1] / (events / sizes)[0],
        np.sqrt((1 / events - 1 / sizes).sum()),
    )
    ends = expected * np.exp(np.array([-1, 1]) * 1.959964 * error)
    assert ratio.conf_int() == pytest.approx(tuple(ends))
    assert (1 - ratio).conf_int() == pytest.approx(tuple(1 - ends[::-1]))


def test_other_samples_combine_only_when_declared_independent(people):
    first, second = late("y", people[:300]), late("y", people[300:])
    with pytest.raises(ivotr.IvotrError, match="independent"):
        first - second
    assert (first - second.independent()).se == pytest.approx(np.hypot(first.se, second.se))
    assert (first - first.independent()).se == 0


def test_a_divisor_that_may_be_zero_warns(people):
    with pytest.warns(ivotr.IvotrWarning, match="not clearly different from 0"):
        1 / late("x2", people)


def test_a_ratio_is_tested_against_one_whatever_its_signs(people):
    first, second = (
        late("v", people.assign(v=people["y"] + k * people["a"] + (k - 3) * 10 * people["x2"]))
        for k in (3, 3.1)
    )
    assert ((-first) / (-second)).pvalue == pytest.approx((first / second).pvalue)
    assert (first / second).pvalue > 0.01 > (late("x2", people) / second).pvalue
