"""The libraries' own limits do not reach the user."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit
from statsmodels.genmod import families

import ivotr


def test_threads_leave_the_warning_filters_alone(people, rng):
    data, family = people.assign(k=rng.poisson(2, 600)), families.Poisson()
    ivotr.fit("k ~ x1 | a | z", data, family=family)  # Libraries add filters as they are imported.
    before = list(warnings.filters)
    ivotr.fit("k ~ x1 | a | z", data, family=family, n_jobs=2, repeats=3)
    assert warnings.filters == before


def test_an_inverse_link_that_crosses_its_pole_is_refused(rng):
    x, z = np.append(9, rng.normal(size=2999)), rng.integers(0, 2, 3000)
    data = {"bill": rng.gamma(1, np.exp(0.8 * x.clip(max=3))), "x": x, "a": z, "z": z}
    with pytest.raises(ivotr.DataError, match="link"):
        ivotr.evaluate("bill ~ x | a | z", data, family=families.Gamma())
    family = families.Gamma(families.links.Log())
    assert ivotr.evaluate("bill ~ x | a | z", data, family=family).ate.se > 0


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1, 1e9)])
def test_a_forest_is_free_of_units(rng, scale, shift):
    x = rng.normal(size=1500)
    z = 1 * (rng.random(1500) < expit(x))
    data = pd.DataFrame({"y": z + 2 * x, "a": z, "z": z, "x": scale * x + shift})
    late = ivotr.evaluate("y ~ x | a | z", data, nuisance="forest", target="compliers").late
    assert late.estimate == approx(1, abs=0.2)


@pytest.mark.parametrize("cluster", [None, "home"])
def test_a_term_that_is_constant_in_a_cell_costs_no_robust_error(people, cluster):
    data = people.assign(k=(people["age"] > 50) * (1 - people["a"]))
    singular, plain = (
        ivotr.evaluate(f"y ~ {terms} | a | z", data, cluster=cluster, adaptive=False)
        .nuisance["outcome_treated"]
        .results
        for terms in ("x1 + k", "x1")
    )
    assert singular.cov_type == plain.cov_type
    assert singular.bse["x1"] == pytest.approx(plain.bse["x1"], rel=0.04)
