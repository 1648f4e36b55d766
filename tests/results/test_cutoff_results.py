"""What a study with a cutoff says, checks, repeats and refuses."""

import numpy as np
import pytest
from generators import cutoffs
from pytest import approx

import ivotr

FORMULA = "y ~ x1 + x2 | a | Cutoff(score)"
WHOM = "people at the cutoff, score = 0"


@pytest.fixture(scope="module")
def data():
    return cutoffs.simulate(np.random.default_rng(4), 3000, "covariates shift")[0]


@pytest.fixture(scope="module")
def res(data):
    return ivotr.fit(FORMULA, data, cost=0.5, repeats=1)


def codes(formula, data, **options):
    return {note.kind.code for note in ivotr.evaluate(formula, data, **options)._notes}


def test_every_table_and_the_rule_say_whom_they_are_for(res, tmp_path):
    answers = [res.average_effects(), res.subgroups("x1 > 0"), res.checks(), res.compliers()]
    answers += [res.heterogeneity(), res.effect_modifiers(), res.sensitivity()]
    for table in [*answers, res.tidy(), res.compare(["all"]), res.effect(), res.glance()]:
        assert set(table["population"]) == {WHOM}
    for report in [*(each.summary() for each in answers), res.summary()]:
        assert f"For: {WHOM}" in report.as_text()
    res.rule.save(tmp_path / "rule.json")
    assert f"Only for {WHOM}" in str(ivotr.load_rule(tmp_path / "rule.json"))
    assert "Calonico" in res.references() and "regression discontinuity" in str(res.methods())
    assert "at the cutoff" in res.plot().get_xlabel()


def test_the_plot_shows_both_jumps(data):
    res = ivotr.evaluate("y ~ 1 | a | Cutoff(score, bandwidth=0.5)", data)
    found = res.average_effects().set_index("term")["estimate"]
    for panel, name in zip(res.plot("cutoff").child_axes, ("First stage", "Intention to treat")):
        below, above = (line.get_ydata()[0] for line in panel.lines[2::2])
        assert above - below == approx(found[name])


def test_robustness_halves_and_doubles_the_bandwidth_and_joins_the_report(data, tmp_path):
    formula = "y ~ x1 | a | Cutoff(score, bandwidth={})"
    res = ivotr.evaluate(formula.format(0.4), data)
    table = res.robustness().set_index(["specification", "term"])["estimate"]
    for name, bandwidth in (("Half", 0.2), ("Twice", 0.8)):
        late = ivotr.evaluate(formula.format(bandwidth), data).late.estimate
        assert table[f"{name} the bandwidth", "Compliers' effect (late)"] == approx(late)
    res.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(k in page for k in ("The jumps in", "Density at the cutoff", "Twice the bandwidth"))


def test_a_specification_keeps_the_bandwidths(res, data, tmp_path):
    res.specification.save(path := tmp_path / "plan.json")
    plan = ivotr.load_specification(path)
    assert ivotr.evaluate(plan, data).ate.estimate == approx(res.ate.estimate)
    kept, afresh = (
        ivotr.evaluate(k, data[:2000]).glance()["bandwidth"][0] for k in (plan, FORMULA)
    )
    assert kept == res.glance()["bandwidth"][0] != afresh


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        (lambda f: f[~f["score"].between(-0.3, 0) | (f["x2"].abs() > 1)], "cutoff-density"),
        (lambda f: f.assign(x2=f["x2"] + (f["score"] >= 0)), "cutoff-covariates"),
        (lambda f: f.assign(y=f["y"].where((f["score"] < 0) | (f["x2"] < 0))), "cutoff-attrition"),
        (lambda f: f.assign(score=np.floor(40 * f["score"]) + 1), "cutoff-edge"),
        (lambda f: f[:400], "cutoff-few-rows"),
        (lambda f: f.assign(x2=(f["score"] + f["x2"] / 20).abs()), "cutoff-covariate-follows"),
    ],
)
def test_each_fault_at_the_cutoff_gets_its_warning(rng, fault, code):
    sound = cutoffs.simulate(rng, 6000)[0]
    assert code in codes(FORMULA, fault(sound)) - codes(FORMULA, sound)


def test_scores_with_ties_have_no_jump_in_their_density(rng):
    data = cutoffs.simulate(rng, 30_000, feature="whole scores")[0]
    checks = ivotr.evaluate(FORMULA, data).checks().set_index("term")
    assert checks["estimate"]["Density at the cutoff"] == approx(1, abs=0.1)
    assert checks["verdict"]["Density at the cutoff"] == "passes"


def test_a_cut_that_is_written_as_an_instrument_is_warned_of_if_there_is_a_trend(data, rng):
    code, frame = "instrument-is-a-cutoff", data.assign(above=data["score"] >= 0)
    with pytest.warns(ivotr.IvotrWarning, match=r"write Cutoff\(score, at=0\)"):
        ivotr.evaluate("y ~ x2 | a | I(score > 0)", frame)
    assert code in codes("y ~ x2 | a | above", frame)
    lottery = frame.assign(score=frame["above"] + rng.random(len(frame)))
    assert code not in codes("y ~ x2 | a | I(score >= 1)", lottery)
    numbered = frame.drop(columns="score").sort_values(["above", "y"]).assign(row=range(len(frame)))
    assert code not in codes("y ~ x2 | a | above", numbered)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ score | a | Cutoff(score)", {}, "'score' is the running variable"),
        (FORMULA, {"rule_covariates": "~ x1 + score"}, "no rule may use it"),
        ("y ~ x1 + copy | a | Cutoff(score)", {}, "restate 'score' or its side, and 'copy'"),
        ("y ~ 1 | a | Cutoff(score) + x1", {}, "must be the whole"),
        ("y ~ Cutoff(x1) | a | score", {}, "must be the whole"),
        ("y ~ 1 | a | Cutoff(score, bandwidth=0)", {}, "bandwidth= one above 0"),
        ("y ~ 1 | a | Cutoff(score, c=3)", {}, "must be Cutoff"),
        ("y ~ 1 | a | Cutoff(score, at=5)", {}, "No row has score >= 5: 'score' runs from"),
        ("y ~ 1 | a | Cutoff(score, bandwidth=0.002)", {}, "within the bandwidth of 0.002"),
        ("y ~ 1 | a | Cutoff(coarse)", {}, "distinct values. Choosing a bandwidth needs"),
        ("y ~ 1 | a | Cutoff(coarse, bandwidth=2.5)", {}, "2 distinct values within"),
        ("y ~ 1 | 0 | Cutoff(score)", {}, r"write I\(score >= 0\)"),
        ("y ~ 1 | Arms(a) | Cutoff(score)", {}, r"Arms\(\) cannot be used with Cutoff"),
        ("Surv(w, a) ~ 1 | I(x1 > 0) | Cutoff(score)", {"horizon": 1}, r"event\) cannot be used"),
        (FORMULA, {"strata": "home"}, "strata= cannot be used with Cutoff"),
        (FORMULA, {"counts": "w"}, "counts= cannot be used with Cutoff"),
        (FORMULA, {"missing": "keep"}, "'keep' cannot be used with Cutoff"),
        (FORMULA, {"nuisance": "forest"}, "nuisance= cannot be used with Cutoff"),
        (FORMULA, {"nuisance": {"instrument": 0.5}}, "The cutoff fixes it"),
        (FORMULA, {"method": "owl"}, "'owl' cannot be used with Cutoff"),
        (FORMULA, {"method": "maximin"}, "bound cannot be used with Cutoff"),
    ],
)
def test_what_a_cutoff_cannot_take_is_refused_by_name(data, formula, options, message):
    frame = data.assign(copy=3 * data["score"], coarse=np.floor(8 * data["score"]))
    with pytest.raises(ivotr.IvotrError, match=message):
        ivotr.fit(formula, frame, **options)


def test_questions_that_need_random_assignment_are_refused(res, data):
    asked = [res.by_arm, res.calibration, res.gain_curve, res.risk_groups, lambda: res.scores]
    for ask in [*asked, lambda: res.plot("diagnostics"), lambda: ivotr.pool([res, res])]:
        with pytest.raises(ivotr.IvotrError, match=r"cannot be used with Cutoff\(\)"):
            ask()
    for regime in ("score > 0.1", data["score"].to_numpy() > 0.1, lambda f: f["score"] > 0.1):
        with pytest.raises(ivotr.FormulaError, match="may depend only on covariates"):
            res.value(regime)


def test_the_running_variable_is_refused_under_another_name(data):
    res = ivotr.evaluate(FORMULA, data.assign(mark=60 + 10 * data["score"]))
    asked = [
        lambda: res.value("mark > 61"),
        lambda: res.subgroup(data["score"].abs() < 0.1),
        lambda: res.subgroups("mark"),
        lambda: res.effect_modifiers(formula="~ mark"),
    ]
    for ask in asked:
        with pytest.raises(ivotr.FormulaError, match="restates the running variable 'score'"):
            ask()


def test_no_gap_in_effects_can_erase_a_sharp_designs_gain(rng):
    res = ivotr.evaluate(FORMULA, cutoffs.simulate(rng, 6000, feature="sharp")[0])
    gap = res.sensitivity("x1 > 0").set_index("violation").loc["gap"]
    assert gap["estimate_reaches_zero"] == gap["interval_reaches_zero"] == np.inf
