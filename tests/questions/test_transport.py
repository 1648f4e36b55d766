"""Estimates for another population, against closed forms and numerical derivatives."""

import pickle

import numpy as np
import pandas as pd
import pytest
from generators.designs import trial
from generators.question_designs import EFFECTS, elsewhere
from scipy.optimize import root

import ivotr
from ivotr.design.rows import Rows
from ivotr.nuisance.entropy_balancing import Balanced

FORMULA = "y ~ x1 + x2 | a | z"


@pytest.fixture
def data(rng):
    frame = trial(rng, 900, EFFECTS["linear"], covariates=2).drop(columns="effect")
    return frame.assign(
        g=rng.choice(["east", "north", "west"], 900),
        w=rng.integers(1, 4, 900),
        home=np.arange(900) // 6,
        z2=rng.normal(size=900),
        price=rng.random(900),
    )


@pytest.fixture
def there(rng):
    return 0.95 * elsewhere(rng, 400, "tilted")


def figures(estimate):
    return pytest.approx((estimate.estimate, estimate.se), rel=1e-5)


@pytest.mark.exact
@pytest.mark.one_in(2)
@pytest.mark.parametrize("mix", [(0, 30, 10), (70, 20, 10)])
def test_with_one_factor_it_averages_the_levels_wald_ratios(data, mix):
    res = ivotr.evaluate("y ~ g | a | z", data, adaptive=False, delta_floor=0)
    arms = data.groupby(["z", "g"])[["y", "a"]].mean()
    ratios = (arms.loc[1] - arms.loc[0]).eval("y / a")
    moved, shares = res.transport({"g": ratios.index.repeat(mix)}), np.array(mix) / sum(mix)
    assert moved.ate.estimate == pytest.approx(shares @ ratios, abs=1e-5)
    gain = moved.difference("g == 'west'", "none")
    assert gain.estimate == pytest.approx(shares[2] * ratios["west"], abs=1e-5)
    assert moved.effective_size == pytest.approx(1 / np.sum(shares**2 / data.groupby("g").size()))
    # The levels are independent studies, and the mix is a multinomial sample.
    errors = np.array([res.subgroup(f"g == '{level}'").se for level in ratios.index])
    variance = shares**2 @ errors**2 + shares @ (ratios - shares @ ratios) ** 2 / sum(mix)
    assert moved.ate.se == pytest.approx(np.sqrt(variance), rel=0.01)


@pytest.mark.exact
def test_the_estimate_is_entropy_balancing_with_a_regression(data, there):
    res = ivotr.evaluate(FORMULA, data, adaptive=False, weights="w")
    x, target = (np.column_stack([np.ones(len(d)), d["x1"], d["x2"]]) for d in (data, there))
    own, score = data["w"].to_numpy() / data["w"].sum(), res.scores["effect"].to_numpy()
    solved = root(lambda coef: (own * np.exp(x @ coef)) @ x - target.mean(axis=0), np.zeros(3))
    w = own * np.exp(x @ solved.x)
    beta = np.linalg.solve((x.T * w) @ x, (x.T * w) @ score)
    expected = np.mean((target[:, 2] > 0) * (target @ beta)) + w @ (
        (x[:, 2] > 0) * (score - x @ beta)
    )
    assert res.transport(there).difference("x2 > 0", "none").estimate == pytest.approx(expected)


@pytest.mark.exact
def test_each_samples_influence_is_the_derivative_in_its_weights(data, there, monkeypatch):
    monkeypatch.setattr(Balanced, "left_out", lambda self, values: self.x @ self.coef(values))
    data, models = data.assign(y=data["y"] + 4 * data["a"] * data["x1"] ** 2), {"delta": "~ 1"}

    def gain(ours, theirs):
        res = ivotr.evaluate("y ~ x1 | a | z", data, adaptive=False, weights=ours, nuisance=models)
        return res.transport(there, theirs).difference("x1 > 0.3", "none")

    step = 1e-3 * np.cos(np.arange(1300) ** 2)
    influence = gain(None, None).influence / 1300
    for part in (np.arange(1300) < 900, np.arange(1300) >= 900):
        high, low = (gain(*np.split(1 + k * step * part, [900])).estimate for k in (1, -1))
        assert (high - low) / 2 == pytest.approx(influence @ (step * part), rel=1e-3)


@pytest.mark.exact
@pytest.mark.parametrize("clusters", [None, np.arange(40) // 5])
def test_a_left_out_fit_is_the_regression_without_that_unit(rng, clusters):
    x, (y, u) = np.column_stack([np.ones(40), rng.normal(size=(40, 2))]), rng.random((2, 40))
    rows = Rows(np.ones(40), clusters, np.arange(40), np.arange(40))
    others = u * (rows.unit_of != rows.unit_of[7])
    expected = x[7] @ np.linalg.solve((x.T * others) @ x, (x.T * others) @ y)
    assert Balanced(x, u, rows).left_out(y)[7] == pytest.approx(expected, rel=1e-5)


def test_one_person_who_stands_for_many_keeps_their_noise(data):
    data = data.assign(rare=data.index == 5)
    res = ivotr.evaluate(
        "y ~ rare | a | z",
        data,
        nuisance=dict.fromkeys(("instrument", "treatment", "outcome", "delta", "gamma"), "~ 1"),
    )
    with pytest.warns(ivotr.OverlapWarning, match="differ most in rare"):
        moved = res.transport({"rare": np.arange(50_000) < 10_000}).ate
    own = res.scores["effect"]
    assert (
        moved.se >= 0.2 * abs(own[5] - own.mean()) and moved.ci_high > moved.estimate + 4 * moved.se
    )


@pytest.mark.exact
@pytest.mark.one_in(10)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"weights": "w", "cluster": "home", "cost": "price", "budget": 0.4}),
        (FORMULA, {"counts": "w"}),
        (FORMULA, {"strata": "g", "means": "anchored"}),
        (FORMULA, {"maximize": False, "cost": 0.2, "rule": "tree"}),
        (FORMULA, {"nuisance": "boosting"}),
        ("y ~ x1 + g | a | z", {"missing": "keep"}),
        ("y ~ x1 + x2 | Dose(I(a * w)) | z + z2", {}),
        ("y ~ x1 + x2 | a | 0", {"method": "owl"}),
        ("y ~ x1 + x2 | 0 | z", {"nuisance": {"delta": 0.55}}),
        ("Surv(exp(y), w > 1) ~ x1 + x2 | a | z", {"horizon": 3}),
    ],
)
def test_the_studys_own_rows_get_its_own_estimates(data, formula, options):
    if "missing" in options:
        data = data.assign(
            **{k: data[k].mask(data.index % 11 == j) for j, k in enumerate(["y", "x1"])}
        )
    res = ivotr.fit(formula, data, **options)
    weights = options.get("weights", options.get("counts"))
    moved = res.transport(data, weights, cluster=options.get("cluster"))
    ours, own = moved.tidy().set_index("term"), res.tidy().set_index("term")
    assert ours["estimate"].tolist() == pytest.approx(
        own["estimate"][ours.index].tolist(), abs=1e-6
    )
    assert moved.ate.estimate == pytest.approx(res.ate.estimate, abs=1e-6)
    # Counts are read as weights in a population, which widens its part of the error.
    slack = 0.25 if "counts" in options else 0.1
    assert ours["std_error"].tolist() == pytest.approx(
        own["std_error"][ours.index].tolist(), rel=slack
    )


@pytest.mark.exact
def test_units_order_and_repeated_rows_change_nothing(data, there):
    def rescaled(frame):
        return frame.assign(x1=5e6 - 1e4 * frame["x1"])[::-1]

    copies = np.arange(400) % 3
    res = ivotr.evaluate(FORMULA, data, adaptive=False)
    moved = res.transport(there, weights=1e9 * copies)
    other = res.update(data=rescaled(data)).transport(rescaled(there), pd.Series(copies))
    assert (other.ate.estimate, other.ate.se) == figures(moved.ate)
    repeated = res.transport(there.loc[there.index.repeat(copies)].reset_index(), cluster="index")
    assert (repeated.ate.estimate, repeated.ate.se) == pytest.approx(
        (moved.ate.estimate, moved.ate.se), rel=1e-3
    )


def test_every_form_of_a_regime_agrees_and_estimates_combine(data, there):
    res = ivotr.fit(FORMULA, data, cost=0.1)
    moved = pickle.loads(pickle.dumps(res.transport(there)))
    table = moved.compare({"text": "x1 > 0", "function": lambda d: d.x1 > 0}, versus="none")
    assert table.iloc[0, 1:].tolist() == table.iloc[1, 1:].tolist()
    assert table["share_treated"][0] == pytest.approx((there["x1"] > 0).mean())
    half = moved.difference(ivotr.Randomized(0.5), ivotr.Everyone(0))
    assert (half.estimate, half.se) == figures((moved.ate - 0.1) / 2)
    assert moved.difference(ivotr.Randomized(lambda d: 1.0 * (d.x1 > 0)), "x1 > 0").se == 0
    assert (moved.value().estimate, moved.value().se) == figures(moved.value(res))
    share = moved.compare({"rule": res})["share_treated"][0]
    assert share == pytest.approx(res.predict(there).mean())
    gain, truth = (
        moved.difference(moved, "none"),
        (EFFECTS["linear"](there) - 0.1) * res.predict(there),
    )
    assert abs(gain.estimate - truth.mean()) < 2 * gain.se < 0.5
    assert gain.se > np.linalg.norm(gain.influence) / 1300 * 1.001  # The folds' rules add to it.
    assert (moved.ate - res.ate).se < moved.ate.se
    assert (moved.ate - res.transport(there).ate).se == 0
    with pytest.raises(ivotr.IvotrError, match="different samples of a population"):
        moved.ate - res.transport(there[:200]).ate


def test_a_population_that_is_not_covered_is_refused_with_its_covariate(data):
    data = data.assign(adult=1, twice=2 * data["x2"], near=data["x1"] + 0.05 * data["price"])
    res = ivotr.evaluate("y ~ x1 + x2 + g + adult + twice + near | a | z", data, adaptive=False)
    refused = {
        "'x1' runs from -0.9.* as far as 1.49": data.assign(x1=data["x1"] + 0.5),
        "'g' has the level 'south'": data.assign(g=data["g"].mask(data.index == 0, "south")),
        "1 row of the population: 'adult' never varies": data.assign(adult=1 * (data.index > 0)),
        "'x2', 'twice' are constant, or fixed": data.assign(twice=-data["twice"]),
        "no weights give it.*'(x1|near)', whose mean": data.assign(x1=0.4, near=-0.4),
        "effective people.*'x1'": data.nlargest(6, "x1"),
        "lacks 'g'": data.drop(columns="g"),
        "'x2' is missing in 3 rows": data.assign(x2=data["x2"].mask(data.index < 3)),
        "no rows": data[:0],
    }
    for message, population in refused.items():
        with pytest.raises(ivotr.DataError, match=message):
            res.transport(population)


@pytest.mark.slow
def test_doubts_are_warned_of_and_repeated_in_the_summary(data, there):
    res = ivotr.fit(
        "y ~ x1 | a | z",
        data.assign(a=data["a"].where(data["x1"] < 0.7, data["w"] // 3)),
        budget=0.2,
        cluster="home",
    )
    doubts = {
        "population-beyond-range": there.assign(x1=there["x1"].mask(there.index < 12, 1.1)),
        "population-design-unused": data,
        "population-weak-instrument": data.loc[data["x1"] > 0.75, ["x1"]],
        "population-over-budget": there,
    }
    for code, population in doubts.items():
        with pytest.warns(ivotr.IvotrWarning) as caught:
            text = " ".join(res.transport(population).summary().as_text().split())
        (warning,) = (each.message for each in caught if each.message.code == code)
        assert str(warning) in text


def test_what_cannot_be_transported_is_refused_by_name(data, there):
    def result(formula=FORMULA, entry=ivotr.evaluate, **options):
        return lambda: entry(formula, data, **options).transport(there)

    res = ivotr.evaluate(FORMULA, data)
    moved = res.transport(there.assign(w=1))
    refused = {
        "target='compliers'": result(target="compliers"),
        "with Arms": result("y ~ x1 | Arms(a) | z"),
        r"transport\(\).*[Cc]utoff": result("y ~ x1 | I(x2 > 0) | Cutoff(x2, bandwidth=0.8)"),
        "no covariates": result("y ~ 1 | a | z"),
        "Another population's effect": result("y ~ x1 | 0 | z"),
        "bounds of method": result("I(y > 1) ~ x1 | a | z", ivotr.fit, method="maximin"),
        "are -1 in 400 rows": lambda: res.transport(there, np.full(400, -1)),
        "one cluster": lambda: res.transport(there, cluster=np.ones(400)),
        "no learned rule": moved.value,
        "no 'late'": lambda: moved.late,
        "'as observed'": lambda: moved.value("as observed"),
        "row by row": lambda: moved.value(data["x1"] > 0),
        "uses 'w'": lambda: moved.value("w > 1"),
        "may read only 'x1', 'x2'": lambda: moved.value(lambda d: d.w > 1),
        "other rows": lambda: moved.value(lambda d: d.x1 > d.x1.median()),
        "come from one imputed copy": lambda: ivotr.pool([moved.ate, moved.ate]),
    }
    for message, call in refused.items():
        with pytest.raises(ivotr.IvotrError, match=message):
            call()


@pytest.mark.slow
def test_it_has_its_own_methods_specification_and_report(data, there, tmp_path):
    data, there = (each.rename(columns={"x2": "<b>"}) for each in (data, there))
    data["y"] += 4 * data["a"] * data["x1"] ** 2
    moved = ivotr.evaluate("y ~ x1 + `<b>` | a | z", data).transport(there)
    assert "Entropy balancing (Hainmueller 2012)" in moved.methods().as_markdown()
    assert "@article{dahabreh2020" in moved.references()
    assert "bend(x1" in moved.specification._record.chosen["balanced on"]
    moved.specification.save(tmp_path / "plan.json")
    again = ivotr.evaluate(ivotr.load_specification(tmp_path / "plan.json"), data).transport(there)
    assert (again.ate.estimate, again.ate.se) == figures(moved.ate)
    assert moved.update(". ~ x1").balance()["term"].tolist() == ["x1"]
    balance = moved.balance()
    assert balance["weighted"].tolist() == pytest.approx(there.mean().tolist())
    assert balance["study"].tolist() == pytest.approx(data[list(there)].mean().tolist())
    moved.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Transport assumes" in page and "&lt;b&gt;" in page and "<b>`" not in page


def test_gaps_in_a_population_are_warned_of(data):
    gappy = data.assign(x1=data["x1"].where(data["price"] > 0.3))
    res = ivotr.evaluate(FORMULA, gappy, missing="keep")
    with pytest.warns(ivotr.IvotrWarning, match=r"x1 is missing in \d\d% of the population"):
        res.transport(gappy)
