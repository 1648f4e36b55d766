"""Several, many-levelled and continuous instruments."""

import numpy as np
import pytest
from formulaic import model_matrix
from generators.field_designs import INSTRUMENTS, instruments
from linearmodels.iv import IV2SLS
from pytest import approx

import ivotr


def formula(kind):
    return f"y ~ x1 + x2 | a | {INSTRUMENTS[kind]}"


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_two_stage_least_squares_and_f_match_linearmodels(rng, kind):
    data = instruments(rng, 3000, kind)
    res = ivotr.evaluate(formula(kind), data)
    columns = model_matrix(INSTRUMENTS[kind], data).iloc[:, 1:]
    peer = IV2SLS(data["y"], model_matrix("x1 + x2", data), data["a"], columns)
    row = res.average_effects().set_index("term").loc["Two-stage least squares"]
    assert (row["estimate"], row["std_error"]) == approx(
        (peer.fit().params["a"], peer.fit().std_errors["a"])
    )
    stage = peer.fit(cov_type="unadjusted", debiased=True).first_stage.diagnostics["f.stat"]["a"]
    assert res.first_stage.f_statistic == approx(stage, rel=0.15)


@pytest.mark.exact
def test_one_number_gives_the_instrumental_slope(rng):
    data = instruments(rng, 2000, "continuous")
    res, peer = (
        ivotr.evaluate("y ~ 1 | a | z", data),
        IV2SLS.from_formula("y ~ 1 + [a ~ z]", data).fit(),
    )
    for effect in (res.late, res.ate):
        assert (effect.estimate, effect.se) == approx((peer.params["a"], peer.std_errors["a"]))


@pytest.mark.exact
def test_a_row_is_left_out_of_its_own_index(rng):
    data = instruments(rng, 2000, "judges")
    same = np.equal.outer(data["z"].to_numpy(), data["z"].to_numpy())
    centring, judge_mean = np.eye(2000) - 1 / 2000, same / same.sum(axis=1)
    np.fill_diagonal(judge_mean, judge_mean.sum(axis=1) - judge_mean.diagonal())
    np.fill_diagonal(judge_mean, judge_mean.diagonal() / 1999)  # What centring takes back.
    smoother = centring @ judge_mean @ centring
    assert smoother.diagonal() == approx(0, abs=1e-3 / 25)  # A row's own part was 1/25.
    index = smoother @ data["a"]
    expected = (index @ data["y"]) / (index @ data["a"])
    assert ivotr.evaluate("y ~ 1 | a | C(z)", data).late.estimate == approx(expected)


@pytest.mark.parametrize("kind", INSTRUMENTS)
def test_values_and_rules_recover_the_truth(rng, kind):
    data = instruments(rng, 30_000, kind, slope=3)
    res = ivotr.fit(formula(kind), data)
    assert res.value("none").estimate == approx(1, abs=0.12)
    assert res.difference(res, "none").estimate == approx(data["effect"].clip(0).mean(), abs=0.12)
    assert res.subgroup("x1 < -0.5").estimate == approx(-1.25, abs=0.3)
    assert 1 in res.robust_set("all", "none") and res.heterogeneity().pvalue < 1e-6


def test_instruments_agree_given_the_covariates_until_one_is_invalid(rng):
    data = instruments(rng, 20_000, "two", slope=3)
    assert IV2SLS.from_formula("y ~ 1 + x1 + x2 + [a ~ z + z2]", data).fit().sargan.pval < 1e-6
    assert ivotr.evaluate(formula("two"), data).diagnostics()["instruments"]["p_value"][0] > 0.01
    with pytest.warns(ivotr.IvotrWarning, match="instruments disagree"):
        ivotr.evaluate(formula("two"), data.assign(y=data["y"] + 0.3 * data["z2"]))


@pytest.mark.exact
def test_the_coding_and_order_of_instruments_do_not_matter(rng):
    data = instruments(rng, 2000, "two", slope=3).assign(site=np.arange(2000) % 50)
    recoded = data.assign(z=5 - 3 * data["z"]).sample(frac=1, random_state=1)
    options = {"strata": "site", "weights": 1 + data["x2"].abs()}
    first = ivotr.fit(formula("two"), data, **options).value()
    second = ivotr.fit("y ~ x1 + x2 | a | C(z2) + z", recoded, **options).value()
    assert (second.estimate, second.se) == approx((first.estimate, first.se))


def test_judges_may_also_be_the_clusters(rng):
    data = instruments(rng, 4000, "judges")
    plain, clustered = (
        ivotr.evaluate(formula("judges"), data, cluster=c).late for c in (None, "z")
    )
    assert clustered.estimate == approx(plain.estimate, abs=0.02)
    stages = [ivotr.evaluate(formula("judges"), data, cluster=c).first_stage for c in (None, "z")]
    assert stages[0].f_statistic == approx(stages[1].f_statistic)


@pytest.mark.parametrize(
    "levels",
    [
        [0, 1, 99],
        [1, 2, 9],
        [0, 1, -1],
        [0, 1] * 30 + [2],
        ["no", "yes", "maybe"],
        ["A", "B", "unknown"],
        ["small", "large", "Small", "medium"],
        [*np.linspace(0, 5, 50), -99],
    ],
)
def test_a_stray_level_makes_no_richer_instrument(people, levels):
    data = people.assign(z=np.resize(levels, len(people)))
    with pytest.raises(ivotr.DataError, match="stray label or a code"):
        ivotr.evaluate("y ~ 1 | a | z", data)


@pytest.mark.parametrize(
    "levels", [[0, 1, 2], ["control", "treatment", "both"], list(range(1, 10))]
)
def test_plain_richer_instruments_are_taken_and_named(people, levels):
    res = ivotr.evaluate("y ~ 1 | a | z", people.assign(z=np.resize(levels, len(people))))
    assert "the index of z" in str(res.summary())


def test_what_needs_a_binary_instrument_refuses_by_name(people):
    text = "ok ~ x1 | a | z + w"
    res = ivotr.evaluate(text, people)
    calls = [res.compliers, lambda: res.sensitivity(gap=1), lambda: res.assignment_value("all")]
    calls += [lambda: ivotr.bounds(text, people), lambda: ivotr.fit(text, people, method="maximin")]
    for call in calls:
        with pytest.raises(ivotr.NotIdentifiedError, match="needs a binary instrument"):
            call()
    with pytest.raises(ivotr.IvotrError, match="encouraged= has no meaning"):
        ivotr.evaluate(text, people, encouraged=1)
    with pytest.raises(ivotr.FormulaError, match="must be one variable"):
        ivotr.evaluate("y ~ x1 | a | z - w", people)


@pytest.mark.exact
def test_an_instrument_may_be_crossed_with_a_covariate_but_not_include_one(people):
    star, colon = (ivotr.evaluate(f"y ~ x1 | a | {z}", people) for z in ("z*x1", "z + z:x1"))
    assert star.difference("x1 > 0", "none").estimate == approx(
        colon.difference("x1 > 0", "none").estimate
    )
    with pytest.raises(ivotr.FormulaError, match="two roles"):
        ivotr.evaluate("y ~ x1 | a | z + x1", people)
