"""Instruments that were assigned within strata."""

import numpy as np
import pytest
from generators import field_designs, mixes
from linearmodels.iv import IV2SLS
from pytest import approx

import ivotr

FORMULA = "y ~ x1 + x2 | a | z"


def contrasts(data, column):
    means = data.groupby(["block", "z"])[column].mean().unstack()
    return (means[1] - means[0]) * data.groupby("block").size()


@pytest.mark.exact
@pytest.mark.parametrize("size", [7, 80])
def test_late_is_the_ratio_of_size_weighted_contrasts(rng, size):
    data = field_designs.blocks(rng, 12, size, [size // 3, size // 2]).iloc[3:]
    data = data[data.groupby("block")["z"].transform("nunique") == 2]
    expected = contrasts(data, "y").sum() / contrasts(data, "a").sum()
    assert ivotr.evaluate("y ~ 1 | a | z", data, strata="block").late.estimate == approx(expected)


@pytest.mark.exact
def test_pairs_get_the_paired_error(rng):
    data = field_designs.blocks(rng, 60, 2, [1])
    res = ivotr.evaluate("y ~ 1 | a | z", data, strata="block")
    left = contrasts(data, "y") - res.late.estimate * contrasts(data, "a")
    expected = np.linalg.norm(left) / contrasts(data, "a").sum()
    assert (res.late.se, res.ate.se) == approx((expected, expected))
    assert res.average_effects().set_index("term")["std_error"][
        "Two-stage least squares"
    ] == approx(expected)
    clustered = ivotr.evaluate("y ~ 1 | a | z", data, strata="block", cluster="block")
    assert clustered.late.se == approx(expected * np.sqrt(60 / 59))


def test_large_strata_agree_with_a_saturated_factor(rng):
    data = field_designs.sites(rng, 5000).assign(w=rng.uniform(1, 3, 5000))
    blocked = ivotr.evaluate("y ~ 1 | a | z", data, strata="block", weights="w").late
    factor = ivotr.evaluate("y ~ C(block) | a | z", data, weights="w", adaptive=False).late
    assert blocked.estimate == approx(factor.estimate)
    assert blocked.se == approx(factor.se, rel=0.01)


@pytest.mark.exact
def test_two_stage_least_squares_has_the_strata(rng):
    data = field_designs.blocks(rng, 40, 7, [1, 3])
    table = ivotr.evaluate(FORMULA, data, strata="block").average_effects().set_index("term")
    peer = IV2SLS.from_formula("y ~ 1 + x1 + x2 + C(block) + [a ~ z]", data).fit()
    assert table["estimate"]["Two-stage least squares"] == approx(peer.params["a"])


def test_sites_enter_the_models_but_not_the_rule(rng):
    data = field_designs.sites(rng, 40_000).drop(columns="effect")
    res = ivotr.fit("y ~ . | a | z", data, strata="block", estimate_value=False)
    assert (res.ate.estimate, res.late.estimate) == approx((1, field_designs.SITES_LATE), abs=0.1)
    assert list(res.rule.coef.index) == ["Intercept", "x1", "x2"]
    assert res.effect({"x1": [0], "x2": [0]})["estimate"][0] == approx(1, abs=0.1)


def test_one_armed_strata_are_dropped_and_counted(rng):
    data = field_designs.blocks(rng, 100, 4, [0, 1, 2])
    lost = int((data.groupby("block")["z"].sum() == 0).sum())
    res = ivotr.evaluate(FORMULA, data, strata="block")
    text = " ".join(str(res.summary(notes="all")).split())
    assert res.nobs == 400 - 4 * lost and f"{lost} strata in which z does not vary" in text
    assert "cannot be measured well" in text and "random within strata" in text


@pytest.mark.exact
def test_strata_may_be_named_in_any_way_and_rows_come_in_any_order(rng):
    data = field_designs.blocks(rng, 200, 4, [1, 2], slope=3)
    data = data.assign(tens=data["block"] // 10, units=(data["block"] % 10).map("u{}".format))
    shuffled = data.sample(frac=1, random_state=0)
    ways = [
        (data, "block"),
        (shuffled, ["tens", "units"]),
        (shuffled, -shuffled["block"].to_numpy()),
    ]
    values = [ivotr.fit(FORMULA, frame, strata=strata).value() for frame, strata in ways]
    assert [(v.estimate, v.se) for v in values] == [approx((values[0].estimate, values[0].se))] * 3


def test_pairs_in_the_formula_are_pointed_to_strata(rng):
    with pytest.warns(ivotr.IvotrWarning, match="pass it as strata="):
        ivotr.evaluate("y ~ C(block) | a | z", field_designs.blocks(rng, 60, 2, [1]))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | a | 0", {}, "has no instrument"),
        ("y ~ 1 | a | z", {"nuisance": {"instrument": 0.5}}, "can only be a formula"),
        ("y ~ 1 | a | I(home + 0 * z > 40)", {}, "does not vary within any stratum"),
    ],
)
def test_what_strata_cannot_do_is_refused(people, formula, options, message):
    with pytest.raises(ivotr.IvotrError, match=message):
        ivotr.evaluate(formula, people, strata="home", **options)


@pytest.mark.exact
def test_a_level_for_each_stratum_changes_no_error(rng):
    data = field_designs.blocks(rng, 200, 8, [1, 3, 6])
    shifted = data.assign(y=data["y"] + 5 * data.groupby("block")["z"].transform("sum"))
    first, second = (
        ivotr.evaluate("y ~ 1 | a | z", d, strata="block").late for d in (data, shifted)
    )
    assert (second.estimate, second.se) == approx((first.estimate, first.se))


def test_pairs_of_large_clusters_get_the_paired_error(rng):
    data = field_designs.blocks(rng, 30, 100, [50])
    data["village"] = 2 * data["block"] + data["z"]
    data["y"] += rng.normal(size=60)[data["village"].astype(int)]
    res = ivotr.evaluate("y ~ 1 | a | z", data, strata="block", cluster="village")
    left = contrasts(data, "y") - res.late.estimate * contrasts(data, "a")
    expected = np.linalg.norm(left) / contrasts(data, "a").sum()
    assert res.late.se == approx(expected * np.sqrt(30 / 29))
    assert res.late.ci_high - res.late.estimate == approx(2.04523 * res.late.se)  # t on 29 df.
    assert "cannot be measured well in 30 strata" in " ".join(str(res.summary(notes="all")).split())


def test_a_pair_that_lost_a_member_leaves_no_error_to_rounding():
    mix = mixes.PLAIN | {"strata": "pairs", "loss": "drop-out", "effect": "varying"}
    data, arguments, _ = mixes.simulate(np.random.default_rng(0), mix, 720)
    results = (ivotr.evaluate(data=data.assign(x1=k * data["x1"]), **arguments) for k in (1, 3, 5))
    first, *others = (each.average_effects()["std_error"].tolist() for each in results)
    assert others == [approx(first, rel=1e-7)] * 2
