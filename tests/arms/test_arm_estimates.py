"""Estimates for several arms, against two-stage least squares, closed forms and two arms."""

import numpy as np
import pandas as pd
import pytest
from generators import arms
from linearmodels.iv import IV2SLS
from pytest import approx

import ivotr
from ivotr import Everyone
from ivotr.core import sizes

BARE, FORMULA = "y ~ 1 | Arms(a) | C(z)", "y ~ x1 + x2 | Arms(a) | C(z)"


def same(one, other, tolerance=1e-8):
    assert (one.estimate, one.se) == approx((other.estimate, other.se), rel=tolerance)


def two_stage(data):
    d, z = (pd.get_dummies(data[k], prefix=k, drop_first=True, dtype=float) for k in "az")
    return IV2SLS(data["y"], np.ones(len(data)), d, z, weights=data.get("w")).fit()


@pytest.mark.exact
@pytest.mark.parametrize(("count", "spare"), [(3, 0), (4, 0), (3, 1)])
def test_with_no_covariates_the_effects_are_those_of_two_stage_least_squares(rng, count, spare):
    data = arms.trial(rng, 1500, count + spare)[0].assign(w=rng.uniform(1, 3, 1500))
    data["a"] %= count
    found = ivotr.evaluate(BARE, data, weights="w").average_effects()
    peer = two_stage(data)
    assert found["estimate"].to_numpy() == approx(peer.params.to_numpy()[1:])
    assert found["std_error"].to_numpy() == approx(peer.std_errors.to_numpy()[1:], rel=0.02)


@pytest.mark.exact
def test_saturated_models_give_two_stage_least_squares_in_each_cell(rng):
    data = arms.trial(rng, 2400)[0].assign(g=lambda f: f["x1"] > 0)
    res = ivotr.evaluate("y ~ g | Arms(a) | C(z)", data, adaptive=False, delta_floor=0)
    truth = 0.0
    for is_high, cell in data.groupby("g"):
        coef = two_stage(cell).params.to_numpy()
        truth += len(cell) / len(data) * (coef[0] + coef[1 if is_high else 2])
    assert res.value(lambda f: np.where(f["g"], 1, 2)).estimate == approx(truth, abs=1e-5)


@pytest.mark.exact
def test_with_no_instrument_and_no_covariates_each_value_is_its_arms_mean(rng):
    data = arms.trial(rng, 900)[0]
    res = ivotr.evaluate("y ~ 1 | Arms(a) | 0", data)
    for arm, y in data.groupby("a")["y"]:
        found = res.value(Everyone(arm))
        assert found.estimate == approx(y.mean()) and found.se == approx(y.sem(), rel=0.01)


@pytest.mark.exact
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("y ~ x1 | Arms(a) | z1 + z2", {}),
        ("y ~ x1 | Arms(a) | 0", {}),
        ("some ~ x1 | Arms(a) | C(z)", {"missing": "keep"}),
    ],
)
def test_each_rows_influence_is_the_derivative_in_its_weight(rng, formula, options):
    data = arms.trial(rng, 600, follows=0.8)[0]
    data = data.assign(
        y=data["y"] + data["x1"] ** 2 * (1 + data["a"]),
        some=data["y"].where(rng.random(600) < 0.8),
        **{f"z{k}": (data["z"] == k) + 0.1 * rng.normal(size=600) for k in (1, 2)},
    )

    def value(weights):
        plain = {"adaptive": False, "delta_floor": 0, **options}
        return ivotr.evaluate(formula, data, weights=weights, **plain).value(arms.regime)

    influence, step = value(np.ones(600)).influence, np.zeros(600)
    step[:2] = -1e-4, 1e-4
    slope = (value(1 + step).estimate - value(1 - step).estimate) / 2e-4 * 600
    assert slope == approx(influence[1] - influence[0], abs=1e-3)


@pytest.mark.exact
@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "home"}])
def test_two_levels_give_the_binary_treatments_anchored_figures(people, options):
    several = ivotr.evaluate("y ~ 1 | Arms(a) | z", people, **options)
    binary = ivotr.evaluate("y ~ 1 | a | z", people, means="anchored", **options)
    same(several.value(Everyone(1)), binary.value("all"))
    same(several.value(Everyone(0)), binary.value("none"))
    same(several.difference(Everyone(1), Everyone(0)), binary.ate)
    same(several.value((people["x1"] > 0) * 1), binary.value("x1 > 0"))
    assert several.glance()["first_stage_f"][0] == approx(binary.glance()["first_stage_f"][0])


@pytest.mark.exact
@pytest.mark.parametrize(
    ("rule", "budget"), [("linear", None), ("linear", 0.5), ("gaussian", None), ("tree", 0.5)]
)
def test_neither_the_labels_nor_the_reference_matter(rng, rule, budget):
    data, found = arms.trial(rng, 900, covariates=2)[0], []
    for names, reference in (("abc", "a"), ("qzm", "z")):
        labels = dict(enumerate(names))
        res = ivotr.fit(
            f"y ~ x1 + x2 | Arms(a, reference={reference!r}) | z",
            data.assign(a=data["a"].map(labels), z=data["z"].map(labels)),
            rule=rule,
            folds=2,
            cost=dict(zip(names, (0, 0.1, 0.2))),
            **({"budget": budget, "prices": dict(zip(names, (0, 1, 2)))} if budget else {}),
        )
        values = [res.value(each) for each in (res, *map(Everyone, names))]
        found.append(([(k.estimate, k.se) for k in values], res.predict().map(names.index)))
    assert np.array(found[0][0]) == approx(np.array(found[1][0]), abs=1e-6)
    assert found[0][1].equals(found[1][1]) and found[0][1].nunique() > 1


@pytest.mark.exact
def test_a_lottery_is_the_mixture_of_its_arms(rng):
    res = ivotr.evaluate(FORMULA, arms.trial(rng, 900)[0], adaptive=False)
    mixture = 0.3 * res.value(Everyone(0)) + 0.7 * res.value(Everyone(2))
    same(res.value(ivotr.Randomized({0: 0.3, 2: 0.7})), mixture)


@pytest.mark.exact
def test_with_saturated_models_a_groups_effects_are_its_own_two_stage_estimates(rng):
    data = arms.trial(rng, 900)[0].assign(g=np.arange(900) % 2)
    res = ivotr.evaluate("y ~ g | Arms(a) | C(z)", data, adaptive=False, delta_floor=0)
    found = res.subgroups("g").groupby("arm")["estimate"].last()
    assert found.to_numpy() == approx(two_stage(data[data["g"] == 1]).params.iloc[1:], abs=1e-5)


@pytest.mark.exact
@pytest.mark.parametrize("adaptive", [False, True])
def test_counts_give_the_figures_of_their_people(rng, adaptive):
    data = arms.trial(rng, 3000)[0][["y", "x1", "a", "z"]]
    data = data.assign(y=data["y"] > 0, x1=np.sign(data["x1"]))
    counted, formula = data.value_counts().reset_index(name="n"), "y ~ x1 | Arms(a) | C(z)"
    one = ivotr.evaluate(formula, data, adaptive=adaptive).value(Everyone(1))
    same(
        ivotr.evaluate(formula, counted, counts="n", adaptive=adaptive).value(Everyone(1)),
        one,
        1e-4,
    )


@pytest.mark.exact
def test_copies_in_a_cluster_add_nothing(rng):
    data = arms.trial(rng, 600)[0].assign(home=range(600))
    tripled = ivotr.evaluate(FORMULA, pd.concat([data] * 3), cluster="home", adaptive=False)
    once = ivotr.evaluate(FORMULA, data, adaptive=False)
    one, other = tripled.value(Everyone(2)), once.value(Everyone(2))
    assert one.estimate == approx(other.estimate, abs=1e-5) and one.se == approx(other.se, rel=0.02)


@pytest.mark.parametrize(
    "features",
    [
        {"instrument": "covariate", "choices": "drawn", "effect": "varying", "arms": "four"},
        {"strata": "small", "choices": "one-sided"},
        {"strata": "large", "effect": "varying", "weights": "informative"},
        {"instrument": "numbers", "loss": "drop-out"},
        {"instrument": "none", "effect": "varying"},
        {"instrument": "spare level", "outcome": "time", "loss": "censoring"},
    ],
    ids=lambda features: "-".join(features.values()),
)
def test_a_mix_of_features_recovers_the_truth(rng, features):
    data, arguments, truth = arms.simulate(rng, arms.PLAIN | features)
    res = ivotr.evaluate(data=data, **arguments)
    found = {
        "value": res.value(arms.regime),
        "between": res.difference(Everyone(1), Everyone(2)),
        "over observed": res.difference(arms.regime, "as observed"),
    }
    for name, each in found.items():
        assert each.estimate == approx(truth[name][0] / truth[name][1], abs=3 * each.se)
        assert each.se < 0.3


def test_the_default_models_follow_compliance_and_effects_that_vary_together(rng):
    data = arms.hard(rng, "an interaction")[0]
    default, plain = (
        ivotr.evaluate("y ~ . | Arms(a) | C(z)", data, adaptive=k).average_effects()["estimate"][0]
        for k in (True, False)
    )
    assert abs(default - 1) < 0.25 and plain > default + 0.1


def blocked(rng, size, compliance, n=18_000):
    """Strata of two kinds, h. Arm 1's effects in them are 1 and 3, and arm 2's are 2 and 0."""
    block, z = np.arange(n) // size, np.arange(n) % 3
    h = block % 2
    a = z * (rng.random(n) < np.take(compliance, h))
    y = 0.2 * rng.normal(size=n) + (a == 1) * (1 + 2 * h) + (a == 2) * (2 - 2 * h)
    return pd.DataFrame({"y": y, "a": a, "z": z, "block": block, "h": h})


@pytest.mark.parametrize(
    ("size", "compliance"), [(18, (1, 1)), (18, (0.7, 0.7)), (300, (0.3, 0.9))]
)
def test_each_stratum_has_its_own_effects_and_counts_by_its_size(rng, size, compliance):
    """In the last case a bias of 0.02 remains, of the 0.5 that there is with no correction."""
    res = ivotr.evaluate(BARE, blocked(rng, size, compliance), strata="block")
    assert res.average_effects()["estimate"].to_numpy() == approx([2, 1], abs=0.04)
    assert res.subgroups("h")["estimate"].to_numpy() == approx([1, 3, 2, 0], abs=0.04)
    assert res.value(lambda f: 2 - f["h"]).estimate == approx(2.5, abs=0.04)


def test_a_difference_between_strata_does_not_pass_into_the_slopes(rng):
    data = blocked(rng, 90, (0.4, 0.9))
    data["x"] = data["h"] + 0.5 * rng.normal(size=len(data))
    res = ivotr.evaluate("y ~ x | Arms(a) | C(z)", data, strata="block")
    assert res.average_effects()["estimate"].to_numpy() == approx([2, 1], abs=0.03)
    assert "Mundlak" in str(res.methods())


@pytest.mark.parametrize(("compliance", "warned"), [((0.4, 0.9), True), ((0.6, 0.6), False)])
def test_strata_too_small_to_correct_get_a_warning_if_it_matters(rng, compliance, warned):
    res = ivotr.evaluate(BARE, blocked(rng, 12, compliance, 6000), strata="block")
    assert ("vary together" in " ".join(str(res.average_effects().summary()).split())) == warned
    assert "biased" not in str(res.subgroups("h").summary())


def test_strata_at_the_threshold_for_their_own_effects_give_much_the_same(rng, monkeypatch):
    data, found = arms.trial(rng, 3000)[0].assign(site=np.arange(3000) % 10), []
    for name, value in (("OWN_EFFECTS", 50), ("MOST_OWN_EFFECTS", 5), ("OWN_EFFECTS", 10**9)):
        with monkeypatch.context() as patch:
            patch.setattr(sizes, name, value)
            found.append(ivotr.evaluate(FORMULA, data, strata="site").value(Everyone(1)))
    same(found[1], found[2])
    assert 0 < abs(found[0].estimate - found[1].estimate) < 0.3 * found[0].se


def complete_blocks(rng, size, blocks=150):
    """Each block has every arm equally often, and everyone complies."""
    z, block = np.arange(size * blocks) % 3, np.arange(size * blocks) // size
    return pd.DataFrame({"y": z + rng.normal(size=len(z)), "a": z, "z": z, "block": block})


@pytest.mark.exact
def test_in_triplets_an_effect_has_the_paired_error(rng):
    data = complete_blocks(rng, 3)
    data["y"] += 5 * rng.normal(size=150)[data["block"]]
    found = ivotr.evaluate(BARE, data, strata="block").difference(Everyone(2), Everyone(0))
    gaps = data["y"].to_numpy()[2::3] - data["y"].to_numpy()[::3]
    assert found.estimate == approx(gaps.mean())
    assert found.se == approx(gaps.std() / np.sqrt(150), rel=0.01)


@pytest.mark.exact
def test_a_small_stratums_level_is_no_noise_in_an_effect_and_counts_once_in_a_mean(rng):
    data = complete_blocks(rng, 6)
    shifted = data.assign(y=data["y"] + 5 * rng.normal(size=150)[data["block"]])
    plain, res = (ivotr.evaluate(BARE, each, strata="block") for each in (data, shifted))
    same(*(each.difference(Everyone(2), Everyone(1)) for each in (plain, res)))
    assert res.value(Everyone(1)).se == approx(shifted["y"].std() / 30, rel=0.05)
