"""The summary, warnings, tables, checks and plots of one result agree with each other."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from generators.designs import trial
from pytest import approx
from scipy.stats import chi2_contingency

import ivotr
from ivotr.core import sizes

FORMULA = "y ~ x1 + x2 | a | z"


def words(res):
    return " ".join(str(res.summary()).split())


def first_note(res):
    return " ".join(str(res.summary()).split("\n- ")[1].split())


def invalid(rng, size):
    """Encouragement raises the outcome of those who stay untreated."""
    data = trial(rng, size, lambda frame: frame["x1"], covariates=2)
    return data.eval("y = y + 4 * z * (1 - a)")


@pytest.mark.parametrize("run", [ivotr.evaluate, ivotr.fit])
def test_a_refuted_instrument_is_a_warning_and_the_first_note(rng, run):
    with pytest.warns(ivotr.IvotrWarning, match="^The data refute z as an instrument"):
        res = run(FORMULA, invalid(rng, 2000))
    assert first_note(res).startswith("The data refute z as an instrument")
    p = res.checks().set_index("term")["p_value"]["Validity"]
    assert f"(p = {p:.1g})" in first_note(res)


@pytest.mark.parametrize("options", [{}, {"cluster": "home"}])
def test_tall_data_test_validity_on_a_sample_and_say_so(rng, monkeypatch, options):
    data = invalid(rng, 8000).assign(home=np.arange(8000) // 8)
    whole = ivotr.evaluate(FORMULA, data, **options).checks().set_index("term").loc["Validity"]
    monkeypatch.setattr(sizes, "TALL", 2000)
    monkeypatch.setattr(sizes, "ROWS_PER_ROOT", 1)
    with pytest.warns(ivotr.IvotrWarning, match="In a sample of 2,000 rows: The data refute"):
        res = ivotr.evaluate(FORMULA, data, **options)
    sampled = res.checks().set_index("term").loc["Validity"]
    assert "in a sample of 2,000 rows" in sampled["meaning"]
    assert 0.4 < sampled["estimate"] / whole["estimate"] < 0.75  # A quarter of the rows gives half.


def test_a_dask_frame_leads_with_its_samples_refutation(rng, monkeypatch):
    monkeypatch.setattr(sizes, "LEAST_DRAWN", 2000)
    monkeypatch.setattr(sizes, "ROWS_PER_ROOT", 1)
    with pytest.warns(ivotr.IvotrWarning, match="In a sample of .* The data refute z"):
        res = ivotr.evaluate(FORMULA, dd.from_pandas(invalid(rng, 6000), npartitions=2))
    assert "The data refute z" in first_note(res)


@pytest.mark.exact
@pytest.mark.parametrize("options", [{}, {"adaptive": False}, {"target": "compliers"}])
@pytest.mark.parametrize("name", ["x1", "region"])
def test_the_effects_plot_is_the_mean_of_effect(people, options, name):
    res = ivotr.evaluate("y ~ x1 * region + x2 | a | z", people, weights="w", **options)
    x, y = max((k.get_data() for k in res.plot("effect", x=name).lines), key=lambda xy: len(xy[0]))
    points = ["east", "north", "west"] if name == "region" else x[::20]
    effects = [res.effect(people.assign(**{name: each}))["estimate"] for each in points]
    drawn = y if name == "region" else y[::20]
    assert list(drawn) == approx([np.average(each, weights=people["w"]) for each in effects])


@pytest.mark.exact
@pytest.mark.parametrize("options", [{}, {"adaptive": False}])
def test_with_one_covariate_the_plots_band_is_effects_interval(people, options):
    res = ivotr.evaluate("y ~ region | a | z", people, **options)
    bars = np.array(res.plot("effect").collections[0].get_segments())[:, :, 1]
    table = res.effect({"region": ["east", "north", "west"]})
    assert bars == approx(table[["conf_low", "conf_high"]].to_numpy())


def beyond_the_range(rng):
    z = np.arange(2000) % 2
    data = {"z": z, "a": z * (rng.random(2000) < 0.2), "y": rng.poisson(3 - 2 * z)}
    return pd.DataFrame(data).assign(x1=rng.normal(size=2000), x2=rng.normal(size=2000))


@pytest.mark.parametrize("parted", [False, True])
def test_an_impossible_mean_is_compared_with_nothing(rng, parted):
    data = beyond_the_range(rng)
    res = ivotr.fit(FORMULA, dd.from_pandas(data, npartitions=2) if parted else data)
    table = res.tidy().set_index("term")["estimate"]
    assert table[["Learned - as observed", "Learned - no encouragement"]].isna().all()
    assert "Learned - as observed not compared" in words(res)
    assert "The rule's outcome is" not in words(res)
    assert "Treat all, means='paper'" in table


def test_asking_for_an_impossible_means_comparison_warns(rng):
    res = ivotr.evaluate(FORMULA, beyond_the_range(rng))
    for ask in (
        lambda: res.difference("all", "as observed"),
        lambda: res.difference("as observed", "all"),
        lambda: res.compare(["all"], versus="as observed"),
    ):
        with pytest.warns(ivotr.IvotrWarning, match="outside 0 to"):
            ask()


@pytest.mark.parametrize("parted", [False, True])
@pytest.mark.parametrize(
    ("slope", "verdict"),
    [
        (3.0, "better than treating none and a lottery for the same share"),
        (0.0, "but not clearly better than a lottery for the same share"),
    ],
)
def test_under_a_budget_the_rule_is_compared_with_a_lottery(rng, parted, slope, verdict):
    data = trial(rng, 6000, lambda frame: 3 + slope * frame["x1"], covariates=2)
    data = dd.from_pandas(data, npartitions=2) if parted else data
    res = ivotr.fit(FORMULA, data, budget=0.3, cost=0.5)
    table = res.tidy().set_index("term")["estimate"]
    share = (table["Lottery"] - table["Treat none"]) / table["Treat all - treat none"]
    assert share == approx(0.3, abs=0.025)
    gain = res.difference(res, ivotr.Randomized(share))
    assert table["Learned - lottery"] == approx(gain.estimate)
    assert verdict in " ".join(str(res.summary(level=0.999)).split())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        (FORMULA, {"budget": 0.3}),
        (FORMULA, {"target": "compliers"}),
        ("ok ~ x1 | a | z", {"method": "maximin"}),
        ("y ~ x1 | Dose(I(a + age / 50)) | z", {}),
        ("y ~ x1 | 0 | z", {"target": "compliers", "budget": 0.4}),
    ],
)
def test_tidy_has_every_value_and_difference_that_the_summary_prints(people, formula, options):
    res = ivotr.fit(formula, people, **options)
    tables = str(res.summary()).split("Effect modifiers")[0].split("\n- ")[0]
    printed = re.findall(r"(-?\d+\.\d+) +\(?\d+\.\d+\)? ", tables.split("Rule:")[1])
    estimates = res.tidy()["estimate"].to_numpy()
    assert len(printed) >= 5
    for text in printed:
        assert np.nanmin(np.abs(estimates - float(text))) <= 0.51 * 10.0 ** -len(text.split(".")[1])


@pytest.mark.parametrize("options", [{}, {"cluster": "home"}, {"strata": "site"}])
def test_one_numeric_instruments_first_stage_has_the_error_of_its_slope(rng, options):
    z = rng.integers(1, 5, 1000) * (rng.random(1000) < 0.3)
    data = pd.DataFrame({"z": z, "t": z * (rng.random(1000) < 0.8), "y": rng.normal(size=1000)})
    data = data.assign(home=data.index // 2, site=data.index % 2)
    stage = ivotr.evaluate("y ~ 1 | Dose(t) | z", data, **options).first_stage
    centred = z - z.mean()
    slope = centred @ data["t"] / (centred @ centred)
    error = np.linalg.norm(centred * (data["t"] - data["t"].mean() - slope * centred))
    assert stage.f_statistic == approx((stage.estimate / stage.se) ** 2)
    assert stage.f_statistic == approx((centred @ data["t"] / error) ** 2, rel=0.15)


def test_unequal_loss_counts_the_missing_among_rows_of_no_weight(people):
    lost = (people["z"] == 1) & (people.index % 3 == 0)
    data = people.assign(y=people["y"].mask(lost), w=1.0 * ~lost)
    with pytest.warns(ivotr.IvotrWarning, match="Values are missing in"):
        res = ivotr.evaluate(FORMULA, data, weights="w", missing="keep")
    assigned, gone = res.by_arm()["z = 1"][:2]
    figure = res.checks().set_index("term")["estimate"]["Unequal loss"]
    assert abs(figure) == approx(gone / assigned)


def test_the_same_call_gives_the_same_warnings(people):
    def said(call):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call()
        return [str(each.message) for each in caught]

    other, res = ivotr.evaluate(FORMULA, people), ivotr.fit(FORMULA, people)
    bare = np.c_[np.ones(600), people[["x1", "x2"]]] @ res.rule.coef.to_numpy() > 0
    calls = [lambda: other.value(bare), lambda: res.value(bare)]
    before = list(map(said, calls))
    res.predict(people), res.predict(), res.effect(), other.effect()
    assert list(map(said, calls)) == before
    assert not before[0] and "in sample" in before[1][0]


def test_a_small_arm_that_loses_nobody_is_no_sign_of_unequal_loss(rng):
    z = 1 * (np.arange(4000) < 80)
    data = pd.DataFrame({"z": z, "a": z * (rng.random(4000) < 0.8), "y": rng.normal(size=4000)})
    data.loc[3950:, "y"] = np.nan
    p = ivotr.evaluate("y ~ 1 | a | z", data).checks().set_index("term")["p_value"]["Unequal loss"]
    assert p == pytest.approx(chi2_contingency([[0, 80], [50, 3870]], False).pvalue, rel=0.01)
