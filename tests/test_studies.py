"""Weights, clusters, weak instruments and diagnostics."""

import warnings

import designs
import numpy as np
import pytest
from designs import trial
from pytest import approx
from sklearn.linear_model import LinearRegression, LogisticRegression

import ivotr

FORMULA = "ok ~ x1 + scale(age) | a | z"
OPTIONS = [
    {},
    {"method": "iw", "rule": ivotr.Linear("hinge")},
    {"method": "owl", "rule": "tree"},
    {"method": "rwl", "rule": LogisticRegression()},
    {"method": "maximin", "budget": 0.3},
    {"method": "minimax_regret", "rule": "tree"},
    {"target": "compliers", "rule": "gaussian", "cost": 0.05},
    {"nuisance": dict.fromkeys(designs.KEYS, LinearRegression())},
]


def numbers(res):
    return res.tidy()[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("options", OPTIONS)
def test_zero_weights_are_dropped_rows_and_the_scale_does_not_matter(people, options):
    weights = people["w"] * (people.index % 7 > 0)
    kept = ivotr.fit(FORMULA, people[weights > 0], weights="w", cluster="home", **options)
    zeroed = ivotr.fit(
        FORMULA, people, weights=1e6 * weights / 3, cluster=people["home"].to_numpy(), **options
    )
    assert numbers(zeroed) == approx(numbers(kept), rel=1e-6)
    assert zeroed.predict(people).equals(kept.predict(people))
    assert "86 dropped with zero weight" in str(zeroed.summary())
    assert zeroed.nobs == 514


@pytest.mark.parametrize("method", ["iw", "owl", "rwl", "maximin"])
def test_whole_weights_equal_repeated_rows(people, method):
    options = {"method": method, "rule": ivotr.Linear(penalty=0.02), "estimate_value": False}
    options["adaptive"] = False  # Repeated rows are more evidence, and so are shrunk less.
    weighted = ivotr.fit("ok ~ x1 + age | a | z", people, weights="w", **options)
    repeated = ivotr.fit(
        "ok ~ x1 + age | a | z", people.loc[people.index.repeat(people["w"])], **options
    )
    assert weighted.rule.coef.to_numpy() == approx(repeated.rule.coef.to_numpy(), rel=1e-5)
    assert numbers(weighted)[:, 0] == approx(numbers(repeated)[:, 0])


def test_clustering_copies_of_a_row_undoes_the_copying(people):
    copies = people.loc[people.index.repeat(3)]
    for run, pick in ((ivotr.evaluate, lambda r: r.ate), (ivotr.bounds, lambda r: r.ate.lower)):
        single = pick(run("ok ~ x1 | a | z", people))
        assert pick(run("ok ~ x1 | a | z", copies, cluster=copies.index)).se == approx(
            single.se * np.sqrt(600 / 599)
        )


def test_clusters_stay_whole_in_folds(people):
    fold_of = ivotr.fit(FORMULA, people, cluster="home")._learned.crossfit.task.fold_of(3)
    assert (people.assign(fold=fold_of).groupby("home")["fold"].nunique() == 1).all()


def test_the_first_stage_f_is_the_robust_one(people):
    import statsmodels.formula.api as smf

    regression = smf.ols("a ~ z", people).fit(cov_type="HC0")
    stage = ivotr.evaluate("y ~ 1 | a | z", people).first_stage
    assert stage.f_statistic == approx(regression.tvalues["z"] ** 2)


def test_the_robust_set_is_anderson_and_rubins_in_each_of_its_shapes():
    import statsmodels.formula.api as smf

    shapes = set()
    for seed in range(12):
        data = trial(np.random.default_rng(seed), 300, lambda frame: 6.0, first_stage=0.08)
        found = ivotr.evaluate("y ~ 1 | a | z", data).robust_set("all", versus="none")
        shapes.add((found.bounded, len(found.intervals)))
        for effect in (-300, -8, 0, 6, 15, 300):
            test = smf.ols(f"I(y - {effect} * a) ~ z", data).fit(cov_type="HC1", use_t=True)
            assert (effect in found) == (test.pvalues["z"] >= 0.05)
    assert shapes == {(True, 1), (False, 2), (False, 1)}


def caught(run):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always")
        result = run()
        result.summary()
    return result, records


def test_a_weak_instrument_warns_once_and_shows_robust_sets(rng):
    data = trial(rng, 500, lambda frame: 1.0, first_stage=0.04)
    res, records = caught(lambda: ivotr.fit("y ~ x1 + x2 | a | z", data))
    weak = [record for record in records if record.category is ivotr.WeakInstrumentWarning]
    assert [record.filename for record in weak] == [__file__]
    assert len({str(record.message) for record in records}) == len(records)
    assert "valid for a weak instrument" in str(res.summary())


def test_a_sound_study_gives_no_warning(people):
    assert caught(lambda: ivotr.fit("y ~ x1 + region | a | z", people))[1] == []


def test_poor_overlap_and_imbalance_are_reported(rng):
    data = trial(rng, 4000, lambda frame: 1.0)
    data = data[(data["z"] == 1) == (rng.random(4000) < 1 / (1 + np.exp(-6 * data["x1"])))]
    with pytest.warns(ivotr.OverlapWarning, match="Poor overlap"):
        tables = ivotr.evaluate("y ~ x1 | a | z", data).diagnostics()
    arms = data.groupby("z")["x1"].mean()
    assert tables["balance"]["difference"][0] == approx(
        (arms[1] - arms[0]) / data["x1"].std(ddof=0)
    )
    assert tables["overlap"]["rows_extreme"].sum() > 100
    with pytest.warns(ivotr.IvotrWarning, match="x1 still differs"):
        ivotr.evaluate("y ~ x1 | a | z", data, nuisance={"instrument": "~ 1"})


def test_floored_rows_are_counted_and_a_known_delta_is_never_floored(rng):
    data = trial(rng, 5000, lambda frame: 1.0, first_stage=lambda f: 0.25 + 0.33 * f["x1"])
    with pytest.warns(ivotr.IvotrWarning, match="floored in"):
        res = ivotr.evaluate("y ~ x1 | a | z", data)
    delta, table = res.nuisance["delta"].fitted, res.diagnostics()["delta"]
    assert table["rows_floored"][0] == (delta.abs() < 0.1 * delta.abs().mean()).sum() > 0
    assert table["rows_other_sign"][0] == (delta < 0).sum()
    for options in ({"delta_floor": 0}, {"nuisance": {"delta": delta}}):
        assert (
            ivotr.evaluate("y ~ x1 | a | z", data, **options).diagnostics()["delta"][
                "rows_floored"
            ][0]
            == 0
        )


def test_a_dominant_row_is_named(people):
    people.loc[17, "y"] = 500
    with pytest.warns(ivotr.IvotrWarning, match="of the variance"):
        table = ivotr.evaluate("y ~ x1 | a | z", people).diagnostics()["influence"]
    assert table.loc[table["variance_share"].idxmax(), "row"] == 17


def test_an_impossible_probability_is_flagged(people):
    data = people.assign(ok=people["z"] * people["a"])
    with pytest.warns(ivotr.IvotrWarning, match="outside 0 to 1"):
        assert ivotr.evaluate("ok ~ 1 | a | z", data).diagnostics()["range"]["outside_0_1"].any()
