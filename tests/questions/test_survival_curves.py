"""Survival curves, against `evaluate` at each horizon and against Kaplan and Meier."""

import pickle

import numpy as np
import pandas as pd
import pytest
from generators.question_designs import relapses
from statsmodels.duration.survfunc import SurvfuncRight

import ivotr

FORMULA = "Surv(time, event) ~ x1 + x2 | a | z"


@pytest.fixture
def data(rng):
    extras = {"w": rng.integers(1, 4, 900), "home": np.arange(900) // 3, "site": np.arange(900) % 4}
    return relapses(rng, 900).assign(**extras, z2=rng.normal(size=900))


def agree(row, estimate):
    expected = estimate.estimate, estimate.se, estimate.ci_low
    return tuple(row[["estimate", "std_error", "conf_low"]]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.exact
def test_with_perfect_compliance_the_curves_are_kaplan_and_meiers(data):
    res = ivotr.evaluate("Surv(time, event) ~ 1 | a | z", data.assign(a=data["z"]), horizon=2)
    curves = res.survival_curves(times=[3, 0.5, 2, 2]).set_index(["term", "time"])
    for name, arm in (("Treat all", 1), ("Treat none", 0)):
        fitted = SurvfuncRight(*data.loc[data["z"] == arm, ["time", "event"]].to_numpy().T)
        places = np.searchsorted(fitted.surv_times, [0.5, 2, 3], "right") - 1
        assert curves.loc[name, "estimate"].tolist() == pytest.approx(fitted.surv_prob[places])
        assert curves.loc[name, "std_error"].tolist() == pytest.approx(
            fitted.surv_prob_se[places], rel=0.05
        )
    assert curves["at_risk"].tolist() == 2 * [(data["time"] >= t).sum() for t in (0.5, 2, 3)]


@pytest.mark.exact
def test_the_learned_rule_is_the_fits_own_at_every_time_and_before_cost(data):
    res = ivotr.fit(
        "Surv(time, event) ~ x2 | a | z", data, horizon=3, rule_covariates="~ x1", cost=0.1
    )
    table = res.survival_curves(times=[1, 2.5])
    assert table["term"].unique().tolist() == ["Learned rule", "Treat all", "Treat none"]
    for (_, row), regime in zip(table.iterrows(), np.repeat([res, "all", "none"], 2)):
        options = {"horizon": row["time"], "measure": "survival"}
        assert agree(row, ivotr.evaluate(FORMULA, data, **options).value(regime))
    assert "before cost" in table.as_text() and "same at every time" in table.as_text()


@pytest.mark.exact
@pytest.mark.one_in(8)
@pytest.mark.parametrize(
    ("roles", "options"),
    [
        ("a | z", {"weights": "w", "cluster": "home", "target": "compliers"}),
        ("a | z", {"strata": "site", "means": "anchored"}),
        ("a | z", {"missing": "keep"}),
        ("a | z", {"adaptive": False, "measure": "survival"}),
        ("a | z", {"nuisance": {"outcome": "boosting"}}),
        ("a | z + z2", {}),
        ("Dose(I(a * w)) | z", {}),
        ("a | 0", {}),
    ],
)
def test_each_point_is_the_value_at_that_horizon(data, roles, options):
    data = data.assign(
        time=data["time"].mask(data.index < 40), x2=data["x2"].mask(data.index > 870)
    )
    res = ivotr.evaluate(f"Surv(time, event) ~ x1 + x2 | {roles}", data, horizon=2, **options)
    regime = "x1 > 0" if "target" in options else "as observed" if "missing" in options else "all"
    for _, row in res.survival_curves([regime], [1, 2]).iterrows():
        assert agree(row, res.update(horizon=row["time"], measure="survival").value(regime))


@pytest.mark.slow
def test_a_specification_keeps_its_terms_and_seeks_none(data, monkeypatch):
    data = data.assign(time=data["time"] * np.exp(3 * data["x1"] ** 2), event=1)
    res = ivotr.evaluate(FORMULA, data, horizon=6)
    assert "bend(x1" in res.specification.terms["outcome"]
    searched = res.survival_curves(["all"], 5).iloc[0]
    monkeypatch.delattr("ivotr.engine.search.select_terms")
    kept = ivotr.evaluate(res.specification, data).survival_curves(["all"], 5).iloc[0]
    assert kept["estimate"] == pytest.approx(searched["estimate"], abs=searched["std_error"] / 10)


def test_durations_early_times_and_the_plot(data):
    data = data.assign(time=pd.to_timedelta(data["time"] + 1, "D"))
    res = ivotr.evaluate("Surv(time, event) ~ 1 | a | z", data, horizon=3)
    times = [0, 0.5, pd.Timedelta(hours=48)]
    table = pickle.loads(pickle.dumps(res)).survival_curves({"$a<b$": "all"}, times)
    assert table["time"].tolist() == [0, 0.5, 2] and table["estimate"][:2].tolist() == [1, 1]
    assert table["std_error"].isna().tolist() == [True, True, False]
    assert "a&lt;b" in table.as_html()
    (line,) = res.plot("survival", regimes=["all"], times=times).lines
    assert line.get_ydata().tolist() == table["estimate"].tolist()


def test_a_point_that_is_no_probability_gets_a_warning(data):
    ended = (data["a"] == 1) & (data["z"] == 0) | (data["a"] == 0) & (data["z"] == 1)
    data = data.assign(time=np.where(ended, 1, 5), event=1)
    res = ivotr.evaluate("Surv(time, event) ~ 1 | a | z", data, horizon=4)
    with pytest.warns(ivotr.IvotrWarning, match=r"At time 2 \(and likewise at 1 .*outside 0 to 1"):
        assert "outside" in res.survival_curves(times=[2, 3]).as_text()


def test_what_has_no_curve_is_refused_by_name(data):
    def timed(roles="a | z", **options):
        return ivotr.evaluate(f"Surv(time, event) ~ 1 | {roles}", data, horizon=2, **options)

    res = timed()
    refused = {
        "the outcome is time": ivotr.evaluate("time ~ 1 | a | z", data).survival_curves,
        "cannot be used with Arms": timed("Arms(a) | z").survival_curves,
        "A survival curve": timed("0 | z").survival_curves,
        "cannot reach the time 99": lambda: res.survival_curves(times=[1, 99]),
        "a time of 0 or more": lambda: res.survival_curves(times=[-1]),
        "holds plain numbers": lambda: res.survival_curves(times=pd.Timedelta(days=1)),
        "is empty": lambda: res.survival_curves(times=[]),
        "no regimes": lambda: res.survival_curves({}),
        "takes no times": lambda: res.plot("values", times=[1]),
    }
    for message, call in refused.items():
        with pytest.raises(ivotr.IvotrError, match=message):
            call()


@pytest.mark.slow
def test_the_report_has_the_curves_and_their_method(data, tmp_path):
    res = ivotr.fit(FORMULA, data, horizon=2, estimate_value=False)
    res.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(each in page for each in ("At risk", "pointwise bands", "Any survival curves"))
    assert res.survival_curves()["time"].tolist() == pytest.approx(2 * [*np.arange(1, 21) / 10])
