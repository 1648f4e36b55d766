"""Estimates at a cutoff, against local regressions by other packages, and a known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from generators import cutoffs
from linearmodels.iv import IV2SLS
from pytest import approx

import ivotr

FORMULA = "y ~ x1 + x2 | a | Cutoff(score)"


def same(one, other, tolerance=1e-7):
    assert (one.estimate, one.se) == approx((other.estimate, other.se), rel=tolerance)


def two_stage(data, bandwidth, order, covariates=(), **errors):
    near = data[data["score"].abs() < bandwidth]
    x, above = near["score"], 1.0 * (near["score"] >= 0).rename("above")
    terms = [side * x**k for side in (above, 1 - above) for k in range(1, order + 1)]
    exog = np.column_stack([np.ones(len(x)), *terms, *(near[k] for k in covariates)])
    model = IV2SLS(near["y"], exog, near["a"], above, weights=near["w"] * (1 - x.abs() / bandwidth))
    fitted = model.fit(**{k: near.get(v, v) for k, v in errors.items()})
    return fitted.params["a"], fitted.std_errors["a"]


@pytest.mark.exact
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("feature", ["sharp", "dose", "binary", "weights", "clusters"])
def test_with_no_covariates_it_is_the_ratio_of_local_polynomial_jumps(rng, feature, order):
    data, given = cutoffs.simulate(rng, 12_000, "bending apart", feature)
    cutoff = f"Cutoff(score, bandwidth=0.6, correct_bias={order == 2})"
    treatment = given.pop("formula").split(" | ")[1]
    res = ivotr.evaluate(f"y ~ 1 | {treatment} | {cutoff}", data, **given)
    errors = {"cov_type": "clustered", "clusters": "home"} if feature == "clusters" else {}
    estimate, error = two_stage(data, 0.6, order, **errors)
    assert res.late.estimate == approx(estimate) and res.late.se == approx(error, rel=0.01)
    same(res.ate, res.late, 1e-5)
    assert res.difference("all", "none", "iw").estimate == approx(estimate, abs=1e-6)


@pytest.mark.exact
def test_the_conventional_estimate_is_two_stage_least_squares_near_the_cutoff(rng):
    data = cutoffs.simulate(rng, 3000, "covariates shift")[0]
    res = ivotr.evaluate(FORMULA, data)
    row = res.average_effects().set_index("term").loc["Conventional local linear"]
    peer = two_stage(data, res.glance()["bandwidth"][0], 1, ("x1", "x2"))
    assert (row["estimate"], row["std_error"]) == approx(peer)


@pytest.mark.exact
def test_with_chosen_bandwidths_each_limit_loses_its_estimated_bias(rng):
    data = cutoffs.simulate(rng, 3000, "bending apart", "sharp")[0]
    res = ivotr.evaluate("y ~ 1 | I(score >= 0) | Cutoff(score)", data)
    main, pilot = res.diagnostics()["window"].loc[0, ["bandwidth", "pilot"]]

    def limit(side):
        def fit(values, order, bandwidth):
            kernel = (1 - side["score"].abs() / bandwidth).clip(0)
            powers = np.vander(side["score"], order + 1, increasing=True)
            return np.asarray(sm.WLS(values, powers, kernel).fit().params)

        curvature = fit(side["y"], 2, pilot)[2]
        return fit(side["y"] - curvature * side["score"] ** 2, 1, main)[0]

    assert main != pilot
    below, above = limit(data.query("score < 0")), limit(data.query("score >= 0"))
    assert res.late.estimate == approx(above - below)
    assert res.value("as observed").estimate == approx((above + below) / 2)


@pytest.mark.exact
@pytest.mark.parametrize("means", ["paper", "anchored"])
def test_figures_are_for_the_people_at_the_cutoff_and_not_the_window(means):
    """A quarter have g = 1 at the cutoff, and more away from it. The effect bends the outcome."""
    grid = pd.MultiIndex.from_product([np.arange(-20, 20) / 20 + 0.01, (0, 1), (0, 1)])
    data = grid.to_frame(False, ["score", "g", "a"])
    x, g, a = (data[k] for k in data)
    share, chance = 0.25 + 0.5 * x**2, 0.1 + (0.4 + 0.3 * g) * (x >= 0)
    data["w"] = np.where(a, chance, 1 - chance)
    data["y"] = 2 * x + a * (1 + 2 * g) + 3 * x * (x >= 0)
    data["w"] *= np.where(g, share, 1 - share)
    formula = "y ~ g | a | Cutoff(score, bandwidth=1)"
    res = ivotr.evaluate(formula, data, weights="w", adaptive=False, means=means)
    assert res.ate.estimate == approx(1.5, abs=1e-6)
    assert res.late.estimate == approx((0.75 * 0.4 + 0.25 * 0.7 * 3) / 0.475, abs=0.01)
    assert res.value("g == 1").estimate == approx(0.75, abs=0.05)  # It has cubic terms.
    assert res.subgroup("g == 1").estimate == approx(3, abs=0.02)


@pytest.mark.exact
def test_the_scores_units_origin_direction_and_order_change_nothing(rng):
    data = cutoffs.simulate(rng, 2000, "covariates shift")[0]
    moved = data.assign(score=50 - 30 * data["score"]).iloc[::-1]
    res, other = ivotr.fit(FORMULA, data), ivotr.fit(FORMULA[:-1] + ", at=50)", moved)
    same(res.ate, other.ate)
    same(res.value(), other.value(), 1e-5)
    assert "score < 50 raises" in str(other.summary())


@pytest.mark.exact
def test_a_trend_in_the_score_adds_no_noise_to_a_regimes_gain(rng):
    data = cutoffs.simulate(rng, 2000, "covariates shift", "dose")[0]
    steep = data.assign(y=data["y"] + 40 * data["score"].abs() - 60 * data["score"] ** 2)
    formula = "y ~ x1 + x2 | Dose(a) | Cutoff(score, bandwidth=0.7)"
    found = (ivotr.evaluate(formula, each, adaptive=False) for each in (data, steep))
    one, other = (each.difference(cutoffs.REGIME, "none") for each in found)
    assert one.estimate == approx(other.estimate) and one.se == approx(other.se, rel=0.05)


def test_the_bandwidth_is_near_the_one_with_the_least_mean_squared_error(rng):
    """Imbens and Kalyanaraman (2012), equation 7: 3.4375 (2 s**2 / (n f (m'' gap)**2))**(1/5)."""
    x = rng.uniform(-1, 1, 20_000)
    data = pd.DataFrame({"score": x, "y": 2 * x * np.abs(x) + rng.normal(0, 0.5, len(x))})
    res = ivotr.evaluate("y ~ 1 | I(score >= 0) | Cutoff(score)", data)
    best = 3.4375 * (2 * 0.25 / (20_000 * 0.5 * 8**2)) ** 0.2
    assert res.glance()["bandwidth"][0] == approx(best, rel=0.15)


def test_a_rule_is_learned_for_the_people_at_the_cutoff(rng):
    data, people = cutoffs.simulate(rng, 12_000, "covariates shift")[0], cutoffs.at_the_cutoff()
    res, effect = ivotr.fit(FORMULA, data, cost=0.5), people["effect"] - 0.5
    gain, found = np.mean(effect * res.predict(people)), res.difference(res, "none")
    assert gain > 0.85 * effect.clip(0).mean()
    assert found.ci_low < gain < found.ci_high and found.se < 0.12


@pytest.mark.exact
@pytest.mark.parametrize("order", [1, 2])
def test_a_small_sharp_design_has_the_hc2_error_of_its_regression(rng, order):
    data = cutoffs.simulate(rng, 150, "bending apart", "sharp")[0]
    cutoff = f"Cutoff(score, bandwidth=1.5, correct_bias={order == 2})"
    x, above = data["score"], 1.0 * (data["score"] >= 0)
    terms = [side * x**k for side in (above, 1 - above) for k in range(1, order + 1)]
    peer = sm.WLS(data["y"], np.column_stack([above, 1 - above, *terms]), 1 - x.abs() / 1.5)
    jump = peer.fit(cov_type="HC2").t_test([1, -1, *[0] * len(terms)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivotr.IvotrWarning)  # There are few rows.
        found = ivotr.evaluate(f"y ~ 1 | a | {cutoff}", data).late
    assert (found.estimate, found.se) == approx((jump.effect.item(), jump.sd.item()), rel=1e-6)


def test_a_group_that_gathers_at_the_cutoff_has_about_the_error_of_its_own_rows(rng):
    data = cutoffs.simulate(rng, 8000, feature="sharp")[0]
    data["middling"] = (data["score"] + rng.normal(0, 0.1, 8000)).abs() < 0.15
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivotr.IvotrWarning)  # The group follows the score.
        group = ivotr.evaluate("y ~ middling | a | Cutoff(score, bandwidth=0.6)", data)
        own = ivotr.evaluate("y ~ 1 | a | Cutoff(score, bandwidth=0.6)", data[data["middling"]])
    assert 0.6 < group.subgroup("middling").se / own.ate.se < 1.2
