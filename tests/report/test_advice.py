"""Doing what a message says runs, and gives a right answer."""

import re
import warnings

import pandas as pd
import pytest
from pytest import approx

import ivotr


def test_a_discontinuity_is_refused_as_one(rng):
    score = rng.uniform(-1, 1, 3000)
    data = {
        "score": score,
        "z": score > 0,
        "a": rng.random(3000) < 0.2 + 0.6 * (score > 0),
        "y": score,
    }
    with pytest.raises(
        ivotr.NotIdentifiedError, match="cut in 'score': a regression discontinuity"
    ):
        ivotr.evaluate("y ~ score | a | z", data)


def test_the_advised_cut_in_a_dose_parts_none_from_some(rng):
    z = rng.integers(0, 2, 2000)
    dose = z * (rng.random(2000) < 0.8) * rng.integers(1, 21, 2000)
    data = {"y": 1.0 * (dose > 0), "dose": dose, "z": z}
    with pytest.raises(ivotr.DataError) as refusal:
        ivotr.evaluate("y ~ 1 | dose | z", data)
    advised = re.search(r"such as (.*)\.$", str(refusal.value))[1]
    assert ivotr.evaluate(f"y ~ 1 | {advised} | z", data).late.estimate == approx(1)


def test_an_evenly_rare_instrument_has_no_rows_to_drop(rng):
    z = rng.random(60_000) < 0.005
    data = {"z": z, "a": z & (rng.random(60_000) < 0.5), "x": rng.random(60_000)}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ivotr.OverlapWarning)
        late = ivotr.evaluate("y ~ x | a | z", data | {"y": data["a"] + data["x"]}).late
    assert late.estimate == approx(1, abs=0.02)


def test_a_group_in_one_cluster_is_told_so(people):
    data = people.assign(site=people.index // 150)
    with pytest.raises(ivotr.NotIdentifiedError, match="lies in one cluster"):
        ivotr.evaluate("y ~ x1 | a | z", data, cluster="site").subgroup("site == 3")
    assert ivotr.evaluate("y ~ x1 | a | z", data.query("site == 3")).ate.se > 0


def test_lists_of_names_are_taken_or_explained(people):
    listed, named = (
        ivotr.evaluate("y ~ x1 | a | z", people, cluster=c) for c in (["home"], "home")
    )
    assert listed.late.se == named.late.se
    with pytest.raises(ivotr.IvotrError, match="clustering is one way"):
        ivotr.evaluate("y ~ x1 | a | z", people, cluster=["home", "region"])
    with pytest.raises(ivotr.DataError, match=r"use subgroups\('region'\)"):
        named.subgroups(["region", "w"])
    assert len(named.subgroups("region")) == 3


@pytest.mark.parametrize("floor", [0, 1])
def test_what_was_spent_is_no_price_but_may_join_the_outcome(rng, floor):
    z, x = rng.integers(0, 2, 3000), rng.normal(size=3000)
    a = z * (rng.random(3000) < 0.7)
    spent = floor * rng.random(3000) + a * rng.uniform(0, 1, 3000)
    data = pd.DataFrame({"y": a + x, "a": a, "z": z, "x": x, "spent": spent})
    with pytest.raises(ivotr.DataError, match="what was spent"):
        ivotr.fit("y ~ x | a | z", data, cost="spent")
    assert ivotr.evaluate("I(y - spent) ~ x | a | z", data).ate.estimate == approx(0.5, abs=0.08)
