"""The methods section names what was applied, and nothing else."""

import re
from pathlib import Path

import numpy as np
import pytest

import ivotr
from ivotr.report.references import REFERENCES

MANUAL = "".join(p.read_text("utf-8") for p in Path(__file__).parents[2].glob("docs/methods/*.md"))
FORMULA = "y ~ x1 | a | z"
# Each study, and the words that it alone of these should have.
STUDIES = {
    "clustered": (FORMULA, {"cluster": "home"}, "CR2"),
    "weighted": (FORMULA, {"weights": "w"}, "sampling weights (w)"),
    "in strata": (FORMULA, {"strata": "region"}, "fixed effect for each stratum"),
    "missing": ("gappy ~ x1 | a | z", {"missing": "keep"}, "outcome was missing for 60"),
    "filled": ("y ~ gappy | a | z", {"missing": "keep"}, "indicator of missingness"),
    "dropped": ("y ~ gappy | a | z", {}, "excluded 60 with missing values of gappy"),
    "drop-outs": ("y ~ x1 | lost | z", {"missing": "keep"}, "60 lacked the treatment"),
    "censored": ("Surv(age, ok) ~ x1 | a | z", {"horizon": 50}, "Rubin and van der Laan"),
    "dose": ("y ~ x1 | Dose(I(a * w)) | z", {}, "average causal response"),
    "several": ("y ~ x1 | a | z + x2", {}, "Ackerberg"),
    "anchored": (FORMULA, {"means": "anchored"}, "anchored to those observed"),
    "known": (FORMULA, {"nuisance": {"instrument": 0.5}}, "known to be 0.5"),
    "written": (FORMULA, {"nuisance": {"delta": "~ 1"}}, "only an intercept"),
    "boosted": (FORMULA, {"nuisance": {"outcome": "boosting"}}, "Chernozhukov"),
    "no instrument": ("y ~ x1 | a | 0", {}, "assume no unmeasured confounding"),
    "unrecorded": ("y ~ x1 | 0 | z", {"target": "compliers"}, "not recorded"),
}


def words(res):
    return " ".join(res.methods().as_text().split())


@pytest.mark.parametrize("name", STUDIES)
def test_each_method_is_named_only_where_it_is_used(people, name):
    gone = people.index % 10 == 0
    data = people.assign(gappy=people["y"].mask(gone), lost=people["a"].mask(gone))
    formula, options, _ = STUDIES[name]
    res = ivotr.evaluate(formula, data, **options)
    text, _, listed = words(res).partition(" References ")
    assert [key for key, (*_, said) in STUDIES.items() if said in text] == [name]
    assert f"ivotr {ivotr.__version__}" in text and "rule learned" not in text
    cited = {
        k
        for k, each in REFERENCES.items()
        if re.search(rf"(?<!and ){each.names} \(?{each.year}", text)
    }
    assert cited == set(re.findall(r"@article\{(\w+),", res.references()))
    assert all(REFERENCES[key].listed in listed for key in cited)
    assert all(f"# {heading}\n" in MANUAL for heading in re.findall(r'under "(.*?)"', text))


def test_plain_models_have_no_step_of_our_own(people):
    plain, default = (words(ivotr.evaluate(FORMULA, people, adaptive=k)) for k in (False, True))
    for said in ("unpublished", "ridge", "forward selection"):
        assert said in default and said not in plain
    for said in ("estimand", "complier average causal effect", "propensity score", "monotonicity"):
        assert said in plain


def test_compliers_and_bounds_name_no_model_of_the_population(people):
    compliers = ivotr.evaluate(FORMULA, people, target="compliers")
    before = words(compliers)
    assert np.isfinite(compliers.ate.estimate) and words(compliers) == before
    bounds = words(ivotr.bounds("ok ~ x1 | a | z", people))
    assert all(
        "g-estimation" not in text and "Assumption 7" not in text for text in (before, bounds)
    )
    assert "Balke and Pearl (1997)" in bounds and "monotonicity" not in bounds


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (
            {"budget": 0.3, "cost": 0.1},
            "net of a cost of 0.1 for each treated person, within a budget of 30%",
        ),
        (
            {"rule": "tree", "maximize": False},
            "depth at most 2, with at least 6 observations in a leaf",
        ),
        ({"rule": ivotr.Linear("hinge", 0.5), "adaptive": False}, "hinge loss (penalty 0.5)"),
        ({"method": "owl", "estimate_value": False}, "Its value was not estimated"),
    ],
)
def test_a_rule_is_described(people, options, said):
    text = words(ivotr.fit(FORMULA, people, **options))
    assert said in text and all(f"# {k}\n" in MANUAL for k in re.findall(r'under "(.*?)"', text))


def test_knots_can_be_told_apart(rng, people):
    data = people.assign(born=1980 + people["x1"] / 2, y=people["y"] + 6 * people["x1"] ** 2)
    data["z"] = np.where(rng.random(600) < 0.3, people["x1"] ** 2 > 0.3, people["z"])
    knots = re.search(r"knots at (.*?)\)", words(ivotr.evaluate("y ~ born | a | z", data)))[1]
    expected = data["born"].quantile([0.05, 0.275, 0.5, 0.725, 0.95]).to_numpy()
    assert np.array(knots.split(", "), dtype=float) == pytest.approx(expected, abs=0.01)


def test_names_stay_text(people):
    res = ivotr.evaluate("y ~ `<b>$x_1` | a | z", people.rename(columns={"x1": "<b>$x_1"}))
    for summary in (res.methods(), res.specification.summary()):
        assert "<b>" not in summary.as_html() + summary.as_markdown()
        assert "$x_1" not in summary.as_latex() and "<b>$x_1" in summary.as_text()
