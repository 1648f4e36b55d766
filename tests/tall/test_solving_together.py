"""Tall data's models are solved together, and give the figures of models solved one by one."""

import numpy as np
import pytest
import statsmodels.api as sm
from generators import designs
from pytest import approx

import ivotr
from ivotr.core import sizes
from ivotr.estimands.keys import Key
from ivotr.tall import in_memory, newton

X, ROWS = "x1 + x2 + x3", 16_000
FORMULA = f"y ~ {X} | a | z"
WRONG = {"outcome": "~ x3", "treatment": "~ 1", "gamma": "~ 1"}  # The models' errors then count.
STUDIES = {
    "plain": (FORMULA, {}),
    "wrong models": (FORMULA, {"nuisance": WRONG, "weights": "w"}),
    "as written": (FORMULA, {"adaptive": False}),
    "binary": (f"I(y > 2) ~ {X} + C(g) | a | z", {}),
    "one-sided": (f"y ~ {X} | offered | z", {}),
    "clusters": (FORMULA, {"cluster": "home"}),
    "compliers": (FORMULA, {"target": "compliers"}),
    "gaps kept": (f"gappy ~ {X} | a | z", {"missing": "keep"}),
    "drop-outs": (f"y ~ {X} | lost | z", {"missing": "keep"}),
    "dose": (f"y ~ {X} | Dose(dose) | z", {}),
    "numeric instrument": (f"y ~ {X} | a | noisy", {}),
    "no instrument": (f"y ~ {X} | a | 0", {}),
}


@pytest.fixture
def data(rng):
    frame = designs.trial(
        rng, ROWS, lambda f: 1 + 2 * f["x1"], lambda f: 0.5 + 0.15 * np.tanh(3 * f["x2"]), 3
    )
    return frame.assign(
        y=frame["y"] + 2 * frame["x2"] ** 2,
        w=rng.integers(1, 4, ROWS),
        g=rng.integers(0, 7, ROWS),
        home=rng.integers(0, 2000, ROWS),
        offered=frame["a"] * frame["z"],
        gappy=frame["y"].where(rng.random(ROWS) < 0.8 + 0.1 * frame["x1"]),
        lost=frame["a"].where(rng.random(ROWS) < 0.8 + 0.1 * frame["x1"]),
        dose=frame["a"] * rng.gamma(3, 1, ROWS),
        noisy=frame["z"] + rng.normal(0, 0.3, ROWS),
    )


@pytest.fixture
def make_tall(monkeypatch):
    """Solve from a quarter of the rows. Terms are still sought in them all."""

    def patch():
        monkeypatch.setattr(in_memory, "sizes", Sizes)
        monkeypatch.setattr(sizes, "STATSMODELS_ROWS", 0)

    class Sizes:
        TALL, ROWS_PER_ROOT = 0, 32

    return patch


def solved(res):
    return {key.name for key in res._backend.analysis.nuisance.solved}


def figures(res):
    tables = res.tidy(), res.effect_modifiers()
    return np.vstack([each[["estimate", "std_error"]].dropna().to_numpy() for each in tables]).T


def assert_agree(first, second):
    (estimates, errors), (others, other_errors) = figures(first), figures(second)
    assert (np.abs(estimates - others) <= 0.03 * errors).all()
    assert errors == approx(other_errors, rel=0.01)


@pytest.mark.parametrize("study", STUDIES)
def test_the_figures_are_those_of_models_solved_one_by_one(data, make_tall, study):
    formula, options = STUDIES[study]
    usual = ivotr.evaluate(formula, data, **options)
    make_tall()
    res = ivotr.evaluate(formula, data, **options)
    assert len(solved(res)) >= 3 and not solved(usual)
    assert_agree(res, usual)


def test_the_penalties_are_those_of_models_solved_one_by_one(rng, make_tall):
    """The first stage is weak and varies, so the penalty along its slopes matters."""
    data = designs.trial(
        rng, ROWS, lambda f: 1 + f["x1"], lambda f: 0.15 + 0.04 * (f["x1"] + f["x2"]).clip(-3, 3), 3
    )
    formula = f"I(y > 1) ~ {X} | a | z"
    usual = ivotr.evaluate(formula, data)
    make_tall()
    res = ivotr.evaluate(formula, data)
    assert "gamma_treated" in solved(res)
    for key in (Key("gamma", 0), Key("gamma", 1)):
        ours, theirs = (k._backend.analysis.nuisance.model(key).root for k in (res, usual))
        assert theirs.penalties.along_compliance > 0
        assert ours.penalties.along_compliance == approx(theirs.penalties.along_compliance, rel=0.1)
    assert_agree(res, usual)


def test_a_regression_has_the_coefficients_and_errors_of_all_rows(data, make_tall):
    make_tall()
    res = ivotr.evaluate(FORMULA, data, adaptive=False)
    arm = data[data["z"] == 1]
    peer = sm.Logit(arm["a"], sm.add_constant(arm[X.split(" + ")])).fit(disp=0, cov_type="HC0")
    assert "treatment_encouraged" in solved(res)
    ours = res.nuisance["treatment_encouraged"].coef
    assert (np.abs(ours.to_numpy() - peer.params) < 0.002 * peer.bse).all()


def test_the_direct_effect_s_models_are_solved_together_too(data, make_tall):
    usual = ivotr.evaluate(FORMULA, data).sensitivity("x1 > 0", direct=0.3)
    make_tall()
    res = ivotr.evaluate(FORMULA, data)
    adjusted = res.sensitivity("x1 > 0", direct=0.3)
    (other,) = res._backend.analysis.derived.values()
    assert any(key.role == "gamma" for key in other.nuisance.solved)
    assert adjusted.estimate == approx(usual.estimate, abs=0.03 * usual.se)
    assert adjusted.se == approx(usual.se, rel=0.005)


def test_a_specification_repeats_the_same_steps(data, make_tall):
    make_tall()
    res = ivotr.evaluate(FORMULA, data)
    assert figures(ivotr.evaluate(res.specification, data)) == approx(figures(res), rel=1e-9)


def test_a_specification_s_penalties_are_kept_on_other_rows(data, make_tall):
    specification = ivotr.evaluate(FORMULA, data[:500]).specification
    usual = ivotr.evaluate(specification, data)
    make_tall()
    res = ivotr.evaluate(specification, data)
    assert "delta" in solved(res)
    afresh = ivotr.evaluate(FORMULA, data)
    for name in ("delta", "gamma_treated"):
        ours, kept, chosen = (each.nuisance[name].fitted for each in (res, usual, afresh))
        assert (ours - kept).std() < 0.05 * (chosen - kept).std()


@pytest.mark.parametrize("formula", [f"y ~ {X} + rare | a | z", f"y ~ {X} | crossed | z"])
def test_what_the_sample_lacks_is_fitted_by_itself_with_its_notes(data, make_tall, formula):
    """Three rows have a level of their own, and two take the treatment without encouragement."""
    first = np.flatnonzero(data["z"] == 0)[:2]
    data = data.assign(rare=data.index < 3, crossed=data["offered"] | data.index.isin(first))
    data["crossed"] = data["crossed"].astype(int)
    usual = ivotr.evaluate(formula, data)
    make_tall()
    res = ivotr.evaluate(formula, data)
    assert "treatment" not in solved(res)
    assert_agree(res, usual)
    assert all(res.nuisance[name].notes == each.notes for name, each in usual.nuisance.items())


def test_steps_that_do_not_settle_are_thrown_away(data, make_tall, monkeypatch):
    usual = ivotr.evaluate(FORMULA, data)
    make_tall()
    monkeypatch.setattr(newton, "SLIGHT", 0.0)
    monkeypatch.setattr(newton, "NEGLIGIBLE", -1.0)
    res = ivotr.evaluate(FORMULA, data)
    assert not solved(res) and figures(res) == approx(figures(usual))
