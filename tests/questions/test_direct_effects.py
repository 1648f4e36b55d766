"""Direct effects of instruments that are not binary."""

import numpy as np
import pandas as pd
import pytest
from generators.question_designs import PLEIOTROPY, genotypes

import ivotr

THREE = "y ~ x1 + x2 | a | g1 + g2 + g3"


@pytest.fixture
def data(rng):
    frame = genotypes(rng, 1200)
    return frame.assign(
        w=rng.integers(1, 4, 1200), site=rng.integers(0, 6, 1200), home=frame.index // 4
    )


def same(first, second):
    return (first.estimate, first.se) == pytest.approx((second.estimate, second.se), rel=1e-5)


@pytest.mark.exact
def test_one_number_has_the_bias_of_its_ratio_of_covariances(data):
    res = ivotr.evaluate("y ~ 1 | a | g1", data.assign(g1=-10 * data["g1"]))
    slope = np.polyfit(-10 * data["g1"], data["a"], 1)[0]
    assert res.sensitivity(direct=0.02).estimate == pytest.approx(res.ate.estimate - 0.02 / slope)


@pytest.mark.exact
@pytest.mark.one_in(5)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (THREE, {}),
        (THREE, {"target": "compliers", "weights": "w", "cluster": "home"}),
        (THREE, {"counts": "w"}),
        (THREE, {"strata": "site", "target": "compliers"}),
        ("y ~ x1 | Dose(dose) | g1 + g2 + g3", {}),
    ],
)
def test_adjusting_equals_taking_the_effects_off_the_outcome(data, formula, options):
    cleaned = data.assign(y=data["y"] - data[list(PLEIOTROPY)] @ pd.Series(PLEIOTROPY))
    res, other = (ivotr.evaluate(formula, d, adaptive=False, **options) for d in (data, cleaned))
    assert same(res.sensitivity("x1 > 0", direct=PLEIOTROPY), other.difference("x1 > 0", "none"))


@pytest.mark.exact
def test_shrunk_models_are_adjusted_under_their_own_penalties(data):
    res = ivotr.evaluate(THREE, data)
    other = ivotr.evaluate(res.specification, data.assign(y=data["y"] - data["g1"]))
    assert same(res.sensitivity(direct={"g1": 1}), other.ate)


@pytest.mark.exact
def test_columns_line_up_with_the_rows_that_stayed(data):
    data = data.assign(a=data["a"].mask(data.index % 9 == 0), g2=data["g2"].mask(data.index < 20))
    cleaned, options = data.assign(y=data["y"] - data["g3"]), {"missing": "keep", "adaptive": False}
    res, other = (ivotr.evaluate(THREE, each, **options) for each in (data, cleaned))
    assert same(res.sensitivity(direct={"g3": 1}), other.ate)


@pytest.mark.exact
def test_a_factor_takes_effects_by_level(data):
    data = data.assign(allele=np.array(["GG", "AG", "AA"])[data["g1"]])
    cleaned = data.assign(y=data["y"] - 0.3 * (data["allele"] == "AA"))
    res, other = (ivotr.evaluate("y ~ x1 | a | allele", d, adaptive=False) for d in (data, cleaned))
    assert same(res.sensitivity(direct={"AA": 0.3}), other.ate)
    assert res.sensitivity()["violation"].tolist() == ["direct: AA", "direct: AG", "direct: GG"]
    for call in (lambda: res.sensitivity(direct=0.3), lambda: res.plot("sensitivity")):
        with pytest.raises(ivotr.IvotrError, match="allele is a factor of 3 levels"):
            call()


def test_the_table_gives_the_sizes_that_erase_a_learned_gain(data):
    res = ivotr.fit(THREE, data)
    points = res.sensitivity().set_index("violation")["estimate_reaches_zero"]
    assert list(points.index) == ["direct", "direct: g1", "direct: g2", "direct: g3"]
    alike = pd.Series(points["direct"], ["g3", "g1", "g2"])
    for direct in (points["direct"], alike, {"g2": points["direct: g2"]}):
        assert res.sensitivity(direct=direct).estimate == pytest.approx(0, abs=1e-8)
    assert same(res.sensitivity(direct={"g1": 0}), res.difference(res, "none"))


@pytest.mark.slow
def test_the_report_has_the_table(data, tmp_path):
    ivotr.evaluate(THREE, data).report(tmp_path / "report.html")
    assert "a unit of g2 alone" in (tmp_path / "report.html").read_text("utf-8")


def test_bad_sizes_are_refused_by_name(data):
    res = ivotr.evaluate("y ~ 1 | a | g1 + g2", data)
    refused = {
        "names 'g3'.*'g1', 'g2'": {"g3": 1},
        "names 'g1', twice": pd.Series([1, 2], ["g1", "g1"]),
        r"direct\['g1'\] must be a finite number": {"g1": np.nan},
        "is empty": {},
        "unless it is a dict": [0.1, 0.2],
    }
    for message, direct in refused.items():
        with pytest.raises(ivotr.IvotrError, match=message):
            res.sensitivity(direct=direct)
    with pytest.raises(ivotr.IvotrError, match="binary instrument's level"):
        ivotr.evaluate("y ~ 1 | a | I(g1 > 0)", data).sensitivity(direct={"g1": 1})
