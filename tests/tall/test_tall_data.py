"""The shortcuts for tall data change no figure, or change it only by noise."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from generators import designs
from pandas.testing import assert_frame_equal
from pytest import approx

import ivotr
from ivotr.core import sizes, tracked, walks

FORMULA = "y ~ x1 + x2 | a | z"


@pytest.mark.parametrize("options", [{}, {"budget": 0.3, "cost": 0.05}, {"target": "compliers"}])
def test_counts_give_the_figures_of_the_rows(rng, monkeypatch, options):
    data = designs.trial(rng, 12_000, lambda f: 2 * f["x1"], covariates=2)
    data = data.assign(y=1 * (data["y"] > 1), x1=data["x1"].round(1), x2=data["x2"].round())
    counted = ivotr.fit(FORMULA, data, **options)
    assert counted._backend.analysis.nuisance.patterns is not None
    monkeypatch.setattr(sizes, "COUNTED_ROWS", 10**9)
    plain = ivotr.fit(FORMULA, data, **options)
    assert (counted.ate.estimate, counted.ate.se) == approx((plain.ate.estimate, plain.ate.se))
    assert counted.learning_scores.tolist() == approx(plain.learning_scores.tolist(), abs=0.01)
    # Each value of x1 has 5% of the rows, so a near tie at the rule's edge can move that many.
    differ = counted.predict() != plain.predict()
    assert data["x1"][differ].nunique() <= 3 and differ.mean() < 0.1
    assert counted.value().estimate == approx(plain.value().estimate, abs=0.1 * plain.value().se)


def test_a_wide_factor_gives_the_same_figures_sparsely(rng, monkeypatch):
    data = designs.trial(rng, 6000, lambda f: 2 * f["x1"]).assign(g=rng.integers(0, 70, 6000))
    data["x2"] += 1e6
    formula = "y ~ x1 + x2 + C(g) | a | z"
    sparse = ivotr.fit(formula, data, folds=2)
    assert sparse._backend.analysis.study.covariates.basis.factors is not None
    monkeypatch.setattr(sizes, "WIDE", 10**9)
    dense = ivotr.fit(formula, data, folds=2)
    for table in ("tidy", "effect_modifiers", "effect"):
        assert_frame_equal(getattr(sparse, table)(), getattr(dense, table)(), atol=1e-4)


@pytest.mark.exact
@pytest.mark.parametrize("tall", [0, 10**9])
def test_derivatives_match_finite_differences(rng, monkeypatch, tall):
    monkeypatch.setattr(sizes, "TALL", tall)
    monkeypatch.setattr(sizes, "BLOCK", 7)
    first, second, share = rng.uniform(0.2, 0.8, (3, 20))

    def score(u, v):
        a, b = tracked.Tracked(u**2, {"u": 2 * u}), tracked.Tracked(v, {"v": 1.0})
        shared = (a - b * 3.0) / (1.0 + a)
        kept = (2.0 - shared * shared).replaced(share > 0.6, 5.0)
        return tracked.blend(share, kept, shared.held() + b.reciprocal())

    sweeps = [tracked.Sweep(part) for part in walks.row_blocks(20)]
    for key, (du, dv) in {"u": (1e-6, 0), "v": (0, 1e-6)}.items():
        change = score(first + du, second + dv).value - score(first - du, second - dv).value
        found = [sweep.partials(score(first, second))[key] for sweep in sweeps]
        assert np.concatenate(found) == approx(change / 2e-6, abs=1e-6)


TALL_STUDIES = {
    "plain": (FORMULA, {}),
    "tree": (FORMULA, {"rule": "tree", "budget": 0.3, "weights": "w"}),
    "gaussian": (FORMULA, {"rule": "gaussian", "cluster": "home", "cost": "w"}),
    "strata": (FORMULA, {"strata": "home", "target": "compliers"}),
    "gaps": ("gappy ~ x1 + x2 | a | z", {"missing": "keep"}),
    "instruments": ("y ~ x1 + x2 | a | z + w", {}),
    "rare": ("I(y > 5) ~ x1 + x2 | a | z", {}),
}


@pytest.mark.one_in(3)
@pytest.mark.parametrize("study", TALL_STUDIES)
def test_saving_memory_changes_no_figure(rng, monkeypatch, study):
    data = designs.trial(rng, 2500, lambda f: 2 * f["x1"] + 4 * f["x1"] * f["x2"])
    data = data.assign(y=data["y"] + 3 * data["x2"] ** 2, w=rng.uniform(0.1, 1, 2500))
    data = data.assign(home=np.arange(2500) // 25, gappy=data["y"].where(data["x3"] < 0.6))
    formula, options = TALL_STUDIES[study]

    def tables():
        res = ivotr.fit(formula, data, repeats=1, folds=3, **options)
        return res.tidy(), res.effect_modifiers(), res.gain_curve([0.3]), res.rule.predict(data)

    dense = tables()
    for module in (tracked, walks):  # Only the arithmetic is that of tall data.
        monkeypatch.setattr(module, "sizes", SimpleNamespace(TALL=0, BLOCK=1000, MOST_HELD=0))
    monkeypatch.setattr(sizes, "MOST_HELD", 0)
    for first, second in zip(dense, tables()):
        assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second), atol=1e-6)


def test_tall_data_find_their_bends_and_do_not_depend_on_their_order(rng):
    data = designs.nonlinear(rng, 100_000)
    first, second = (ivotr.fit("y ~ x1+x2+x3 | a | z", each) for each in (data, data[::-1]))
    assert first.ate.estimate == approx(1.0, abs=3 * first.ate.se)
    assert_frame_equal(first.tidy(), second.tidy(), rtol=1e-6)


def test_a_bend_is_found_in_the_minority_in_whom_a_covariate_varies(rng, monkeypatch):
    monkeypatch.setattr(sizes, "TALL", 1000)
    monkeypatch.setattr(sizes, "ROWS_PER_ROOT", 1)
    data = designs.trial(rng, 40_000, lambda f: 1.0, covariates=2)
    member = rng.random(40_000) < 0.02
    data = data.assign(y=data["y"] + 3 * member * data["x2"] ** 2, g=member, v=member * data["x2"])
    coef = ivotr.evaluate("y ~ x1 + x2 + g + v | a | z", data).nuisance["instrument"].coef
    assert any("bend" in name and "v" in name for name in coef.index)


def test_the_methods_say_when_terms_were_sought_in_a_sample(rng, monkeypatch):
    data = designs.trial(rng, 2500, lambda f: 1.0, covariates=2)
    assert "random sample" not in str(ivotr.evaluate(FORMULA, data).methods())
    monkeypatch.setattr(sizes, "TALL", 1000)
    monkeypatch.setattr(sizes, "ROWS_PER_ROOT", 24)
    text = " ".join(str(ivotr.evaluate(FORMULA, data).methods()).split())
    assert "sought in a random sample of 1,200 observations" in text


def test_single_precision_features_give_the_same_rule(rng, monkeypatch):
    data = designs.trial(rng, 6000, lambda f: 3 * f["x1"] + 3 * f["x2"] ** 2, covariates=2)
    data["price"] = 1 + data["x2"] / 3
    monkeypatch.setattr(sizes, "TALL", 0)
    monkeypatch.setattr(sizes, "BLOCK", 2500)
    for rule in ("linear", "gaussian"):
        found = []
        for most in (10**9, 0):
            monkeypatch.setattr(sizes, "MOST_HELD", most)
            found.append(ivotr.fit(FORMULA, data, rule=rule, cost="price", folds=3))
        double, single = (each.decision_function() for each in found)
        assert single.tolist() == approx(double.tolist(), abs=1e-3 * double.std())
        assert found[1].value().estimate == approx(found[0].value().estimate, abs=1e-3)
