"""The methods section and the specification state what this fit did, and not what a fit may do."""

import re

import numpy as np
import pandas as pd
import pytest

import ivotr
from ivotr.checks import departures
from ivotr.core.notes import NoteKind
from ivotr.estimands.keys import Key
from ivotr.methods.departures import WORDING
from ivotr.nuisance.model import Fallback
from ivotr.summary import fitted

FORMULA = "y ~ x1 | a | z"


def words(res):
    return " ".join(res.methods().as_text().split())


def chosen(res):
    return res.specification._record.chosen


@pytest.mark.parametrize(("every", "said"), [(4, "z, with its inter"), (30, "z, with no inter")])
def test_drop_outs_have_interactions_only_if_they_are_many(people, every, said):
    gone = people.index % every == 0
    data = people.assign(a=people["a"].mask(gone), x1=people["x1"].mask(people.index == 0))
    res = ivotr.evaluate(FORMULA, data, missing="keep")
    row, text = chosen(res)["model of drop-outs"], words(res)
    assert said in row and row.endswith("truncated at 0.01 in 0 rows")
    assert "For that regression, missing values of x1 were replaced by the median" in text
    assert "the error from estimating the drop-out weights." in text


@pytest.mark.filterwarnings("ignore::ivotr.IvotrWarning")
def test_truncated_chances_are_counted_among_those_who_stayed(people):
    lost = pd.concat([people.assign(a=np.nan, far=1)] * 2)
    data = pd.concat([people.assign(far=1 * (people.index < 3)), lost], ignore_index=True)
    res = ivotr.evaluate("y ~ far | a | z", data, missing="keep")
    assert chosen(res)["model of drop-outs"].endswith("truncated at 0.01 in 3 rows")
    assert "truncated at 0.01 (which affected 3)" in words(res)


def test_each_cox_model_says_whether_treatments_share_slopes(people):
    data = people.assign(ended=1 * (people.index % 40 > 0))
    rows = chosen(ivotr.evaluate("Surv(age, ended) ~ x1 | a | z", data, horizon=50))
    assert "separate slopes for each treatment" in rows["model of events"]
    assert "one set of slopes for all" in rows["model of censoring"]
    assert rows["model of censoring"].endswith("truncated at 0.01 in 0 rows")


def test_the_floor_is_the_one_that_its_formula_gives(people):
    res = ivotr.evaluate(FORMULA, people, delta_floor=0.2)
    text, scores = words(res), res._backend.analysis.scores
    mean, size, _ = scores.delta_spread
    floor = max(0.2 * size, min(9 * scores.delta_error, 0.75 * mean))
    assert f"bounded below by {floor:.3g} in size" in text
    assert "larger of 0.2 times its mean absolute value and min(9 standard errors" in text
    plain = words(ivotr.evaluate(FORMULA, people, adaptive=False))
    assert "That floor was 0.1 times its mean absolute value." in plain
    assert "That floor was" not in words(ivotr.evaluate(res.specification, people))


def test_fallbacks_name_their_models_once(people):
    rare = (people["z"] == 1) & (people["a"] == 1) & (people.index < 40)
    res = ivotr.fit("y ~ x1 + rare | a | z", people.assign(rare=1 * rare))
    text = words(res)
    assert "y where a = 0 and z = 0; " in text and "the average of the others" in text
    assert "groups" not in text and "rule's fallbacks" not in chosen(res)
    study = res._backend.analysis.study
    for fallback in Fallback:
        (said,) = fitted.fallback_sentences(study, [(Key("instrument"), fallback)])
        assert said.startswith("In the model of z, ")


def test_the_search_names_only_the_regressions_that_it_used(people):
    res = ivotr.evaluate(FORMULA, people)
    text = words(res)
    assert "regressions of z and y, and in regressions of pseudo-outcomes for compliance" in text
    assert "as in Friedman (1991)" in text and "above log n for each of its columns" in text
    assert "found no further pattern" in text and "p < 0.05" in chosen(res)["search's conditions"]
    alone = words(ivotr.evaluate("y ~ x1 | a | 0", people, nuisance={"treatment": "~ x1"}))
    assert "sought in the regression of y." in alone and "boosting" not in alone


@pytest.mark.parametrize(
    ("outcome", "said"),
    [
        ("y", "for the treated potential outcome toward those for the untreated"),
        ("ok", "and the treated potential outcome toward those of the pooled outcome regression"),
    ],
)
def test_shrinkage_says_toward_what(people, outcome, said):
    text = words(ivotr.evaluate(f"{outcome} ~ x1 | a | z", people))
    assert said in text and "for the first stage toward zero" in text


def test_stratum_weights_are_in_the_errors_only_where_they_are_used(people):
    data = people.assign(site=people["region"].mask(people.index < 6, "tiny"))
    text = words(ivotr.evaluate(FORMULA, data, strata="site"))
    assert "residualised by weighted least squares on the strata and the instrument's" in text
    assert re.search(r"In 1 stratum, [^.]* under half [^.]*\.[^.]* that stratum's effect", text)
    assert "behind the stratum weights" in text
    compliers = ivotr.evaluate(FORMULA, data, strata="site", target="compliers")
    assert "stratum weights" not in words(compliers)


def test_a_cross_fitted_rule_is_described(people):
    res = ivotr.fit(FORMULA, people, maximize=False, repeats=2)
    text = words(res)
    for said in (
        "the greatest estimated fall in the mean outcome",
        "the modelled effect and the outcome's residual were refitted on flexible terms",
        "smoothing included, without its fold",
        "decisions were averaged over 2 random splits",
        "1.5 (an empirical factor) times the sum over observations of two terms",
    ):
        assert said in text
    assert "penalty" not in chosen(res)["rule's settings"] and "maximis" not in text
    plain = ivotr.fit(FORMULA, people, adaptive=False)
    assert "penalty" in chosen(plain)["rule's settings"] and "rule's smoothing" not in chosen(plain)
    assert "smooth" not in words(plain) and "two terms" not in words(plain)


@pytest.mark.parametrize(("cost", "decision"), [(-50, "a = 1"), (50, "a = 0")])
def test_a_uniform_rule_says_which_decision(people, cost, decision):
    res = ivotr.fit(FORMULA, people.assign(y=people["y"] - cost * people["a"]))
    assert f"everyone the same decision ({decision})" in words(res)
    assert "with no cross-fitting" in words(res) and "splits into folds" not in chosen(res)


def test_assumptions_and_exclusions_are_in_the_fields_words(people):
    data = people.assign(y=people["y"].mask(people.index == 0), a=people["a"] * people["z"])
    text = words(ivotr.evaluate(FORMULA, data.assign(x1=data["x1"].mask(data.index == 1))))
    for said in (
        "missing values of y or x1",
        "there are no defiers",
        "the average effect is the same in the treated and the untreated",
        "No regression was needed for a where z = 0",
        "The first stage, estimated by augmented inverse probability weighting",
    ):
        assert said in text
    assert chosen(ivotr.evaluate(FORMULA, people))["kind of mean"].startswith("unanchored (Cui")


@pytest.mark.parametrize("target", ["population", "compliers"])
def test_only_the_models_with_fixed_effects_are_said_to_have_them(people, target):
    res = ivotr.evaluate(FORMULA, people, strata="region", target=target)
    assert "The outcome's models had a fixed effect for each stratum" in words(res)
    for other in (res.update(nuisance=res.specification.terms), res.update(adaptive=False)):
        text = words(other)
        assert "regressions had no fixed effects" in text and "models had a fixed" not in text
        assert ("potential outcome had a fixed effect" in text) == (target == "population")


@pytest.mark.parametrize(("role", "name"), [("delta", "first stage"), ("gamma", "potential")])
def test_a_model_that_was_written_out_is_not_said_to_be_shrunk(people, role, name):
    text = words(ivotr.evaluate(FORMULA, people, nuisance={role: "~ x1"}))
    assert name not in re.search(r"We used ridge penalties[^.]*", text)[0]


def test_departures_from_a_specification_are_stated(people):
    plan = ivotr.evaluate("y ~ x1 + x2 | a | z", people, missing="keep").specification
    assert "Except as follows" not in words(ivotr.evaluate(plan, people))
    other = people.assign(x1=people["x1"].shift(9), x2=1.0, a=people["z"])
    text = words(ivotr.evaluate(plan, other))
    for said in ("Except as follows", "'x2' were left out", "were added", "the specified link"):
        assert said in text
    kinds = {each for each in vars(departures).values() if isinstance(each, NoteKind)}
    assert kinds == set(WORDING)
