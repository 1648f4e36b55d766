"""What a result for several arms shows, warns of and refuses."""

import inspect

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from generators import arms
from pytest import approx
from scipy.stats import chi2_contingency

import ivotr
from ivotr import Everyone

FORMULA, NAMES = "y ~ x1 + x2 | Arms(a) | z", {0: "none", 1: "pill", 2: "<b>talk"}
WORKING = {
    *("average_effects", "by_arm", "checks", "compare", "conf_int", "cov_params", "bse"),
    *("decision_function", "diagnostics", "glance", "methods", "params", "plot", "predict"),
    *("pvalues", "references", "robustness", "rule", "scores", "specification", "stability"),
    *("summary", "tidy", "update"),
}


@pytest.fixture(scope="module")
def data():
    frame = arms.trial(np.random.default_rng(3), 900, size=2.0, covariates=3)[0]
    return frame.assign(a=frame["a"].map(NAMES), z=frame["z"].map(NAMES))


@pytest.fixture(scope="module")
def res(data):
    return ivotr.fit(FORMULA, data, repeats=1, folds=3)


def codes(result):
    return {note.kind.code for note in result._notes}


def test_each_member_works_or_is_refused_by_name(res):
    worked = set()
    for name in (each for each in dir(ivotr.Fit) if not each.startswith("_")):
        try:
            if inspect.ismethod(member := getattr(res, name)):
                parameters = inspect.signature(member).parameters.values()
                if any(k.default is k.empty and k.kind is not k.VAR_KEYWORD for k in parameters):
                    continue
                member()
            worked.add(name)
        except ivotr.IvotrError as refusal:
            assert "Arms()" in str(refusal), name
    assert not worked & {"ate", "late", "bounds", "effect", "compliers", "sensitivity"}
    assert WORKING - {"rule", "compare"} <= worked


def test_the_summary_has_the_uptake_the_strengths_the_shares_and_the_gain(res, data):
    text, tables = str(res.summary()), res.diagnostics()
    for words in ("pill against none", "Learned - best single arm", "Everyone: <b>talk"):
        assert words in text
    assert f"{(res.predict() == 'pill').mean():.0%}" in text
    assert len(tables["strength"]) == 3 and len(tables["uptake"]) == 3
    table = res.tidy().set_index("term")["estimate"]
    gains = table[table.index.str.startswith("Learned - everyone")]
    assert table["Learned - best single arm"] == approx(gains.min())


def test_the_report_keeps_labels_as_text(res, tmp_path):
    res.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>talk" not in page and "&lt;b&gt;talk" in page and "Sanderson" in page


@pytest.mark.exact
def test_a_saved_specification_repeats_the_analysis(data, tmp_path):
    curved = data.assign(y=data["y"] + 2 * data["x1"] ** 2)
    first = ivotr.fit(FORMULA, curved, cost={"pill": 0.1}, budget=1, prices={"pill": 3}, folds=2)
    first.specification.save(tmp_path / "plan.json")
    again = ivotr.fit(ivotr.load_specification(tmp_path / "plan.json"), curved)
    pd.testing.assert_frame_equal(again.tidy(), first.tidy(), rtol=1e-8)


def test_arms_that_the_instrument_moves_alike_are_weakly_identified(rng):
    data = arms.trial(rng, 3000)[0]
    assert "weak-instrument" not in codes(ivotr.evaluate("y ~ 1 | Arms(a) | C(z)", data))
    data["a"] = np.where(data["a"] > 0, rng.integers(1, 3, 3000), 0)
    assert "weak-instrument" in codes(ivotr.evaluate("y ~ 1 | Arms(a) | C(z)", data))


def test_a_rare_arm_and_incomplete_strata_are_warned_of(data):
    rare = data[(data["a"] != "pill") | (data.index < 40)]
    assert "rare-arm" in codes(ivotr.evaluate("y ~ 1 | Arms(a) | 0", rare))
    site = np.where((data["z"] == "pill") & (data.index < 450), 0, data.index // 225)
    assert "strata-incomplete" in codes(ivotr.evaluate("y ~ 1 | Arms(a) | z", data, strata=site))


def test_an_invalid_spare_level_is_caught(rng):
    data = arms.trial(rng, 3000, 4)[0].assign(a=lambda f: f["a"] % 3)
    assert "instruments-disagree" not in codes(ivotr.evaluate("y ~ 1 | Arms(a) | C(z)", data))
    data["y"] += data["z"] == 3
    assert "instruments-disagree" in codes(ivotr.evaluate("y ~ 1 | Arms(a) | C(z)", data))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x1 | Arms(a) | I(z == 'none')", {}, "has 2 levels.*assignment_value"),
        ("y ~ x1 | Arms(unused) | z", {}, "Nobody.*'surgery'"),
        ("y ~ x1 | Arms(a, reference='pil') | z", {}, "'pil'"),
        ("y ~ x1 | Arms(x3) | z", {}, "Dose"),
        ("y ~ x1 | a | z", {}, r"write Arms\(a\)"),
        (FORMULA, {"cost": {"pil": 1}}, "cost=.*'pil'"),
        (FORMULA, {"cost": "x3"}, "cost= as a column"),
        (FORMULA, {"budget": 0.5, "prices": {"none": 1}}, "under the lowest price"),
        (FORMULA, {"means": "paper"}, "means='paper'.*Arms"),
        (FORMULA, {"method": "iw"}, "method.*Arms"),
        (FORMULA, {"rule": ivotr.Linear("hinge")}, "own loss.*Arms"),
        (FORMULA, {"nuisance": {"instrument": 0.5}}, "known"),
        (FORMULA, {"treated": "pill"}, "reference="),
        ("y ~ x1 | I(a == 'pill') | I(z == 'pill')", {"prices": {True: 1}}, "prices"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(data, formula, options, words):
    unused = pd.Categorical(data["a"], [*NAMES.values(), "surgery"])
    with pytest.raises(ivotr.IvotrError, match=words):
        ivotr.fit(formula, data.assign(unused=unused), **options)


@pytest.mark.parametrize(
    ("regime", "words"),
    [
        ("all", "Everyone"),
        ("pill", "Everyone"),
        (Everyone("pil"), "'pil'"),
        ("x1 > 0", "has the arms"),
        (ivotr.Randomized(0.5), "each arm's chance"),
        (ivotr.Randomized({"pill": 0.5}), "add up to 0.5"),
        (lambda frame: frame["a"], "treatment"),
    ],
)
def test_a_regime_that_does_not_name_arms_is_refused(res, regime, words):
    with pytest.raises(ivotr.IvotrError, match=words):
        res.value(regime)


def test_a_dask_frame_is_refused_by_name(data):
    with pytest.raises(ivotr.IvotrError, match=r"Arms\(\)"):
        ivotr.evaluate(FORMULA, dd.from_pandas(data, 2))


def test_a_long_heading_in_a_table_leaves_no_blank_line(data):
    wordy = data.assign(a=data["a"].replace("pill", "a pill that is taken twice a day, with food"))
    text = str(ivotr.evaluate(FORMULA, wordy).subgroups({"low": "x1 < 0"}).summary())
    assert "none\n  low" in text


def test_a_rare_placebo_may_miss_a_small_level_by_chance(rng):
    offer = np.where(np.arange(4000) < 80, "visit", rng.choice(["none", "call"], 4000))
    data = pd.DataFrame(
        {"offer": offer, "y": rng.normal(size=4000), "rare": np.arange(4000) >= 3950}
    )
    data["took"] = data["offer"].where(rng.random(4000) < 0.8, "none")
    checks = ivotr.evaluate("y ~ 1 | Arms(took) | C(offer)", data).checks(placebos="rare")
    peer = chi2_contingency(pd.crosstab(data["offer"], data["rare"])).pvalue
    assert checks.set_index("term")["p_value"]["Placebo: rare"] > peer / 3
