import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ivotr

FORMULA = "ok ~ x1 + age + I(age**2) + region | a | z"


def numbers(data, formula=FORMULA, **options):
    return ivotr.fit(formula, data, **options).tidy()[["estimate", "std_error"]].to_numpy()


def same(first, second):
    assert first == approx(second, rel=1e-6, abs=1e-9)


def untidy_words(column):
    return np.where(
        column,
        np.resize(["Yes", " yes", "YES "], len(column)),
        np.resize(["No", "no "], len(column)),
    )


CODINGS = {
    "plus and minus one": lambda c: 2 * c - 1,
    "bool": lambda c: c.astype(bool),
    "nullable bool": lambda c: c.astype("boolean"),
    "object bool": lambda c: c.astype(bool).astype(object),
    "untidy words": untidy_words,
    "digits as text": lambda c: c.astype(str),
    "categorical": lambda c: c.astype("category"),
    "categorical out of order": lambda c: pd.Categorical(
        c.map({0: "no", 1: "yes"}), ["yes", "maybe", "no"]
    ),
    "treated and control": lambda c: c.map({0: "Control", 1: "Treated"}),
}


@pytest.mark.parametrize("coding", CODINGS)
def test_binary_columns_in_any_coding(people, coding):
    same(
        numbers(people.assign(**{c: CODINGS[coding](people[c]) for c in ("ok", "a", "z")})),
        numbers(people),
    )


@pytest.mark.parametrize(("off", "on"), [(1, 2), ("aspirin", "Placebo")])
def test_other_labels_go_by_rs_order_and_the_summary_says_so(people, off, on):
    data = people.assign(a=people["a"].map({0: off, 1: on}), z=people["z"].map({0: on, 1: off}))
    same(numbers(data), numbers(people))
    res = ivotr.fit(FORMULA, data)
    assert f"a = {on} counts as treated" in str(res.summary())
    assert set(res.predict(data)) == {off, on}
    assert ivotr.evaluate(FORMULA, data, treated=off).ate.estimate == approx(
        -res.ate.estimate, abs=0.05
    )
    for option in ({"cost": 0.1}, {"budget": 0.5}):
        with pytest.raises(ivotr.IvotrError, match="treated="):
            ivotr.fit(FORMULA, data, **option)
        same(numbers(data, treated=on, **option), numbers(people, **option))


def test_a_treatment_made_in_the_formula_drops_its_missing_rows(people):
    data = people.assign(educ=(10 + 4 * people["a"]).where(people.index >= 9))
    same(numbers(data, "ok ~ x1 | I(educ > 12) | z"), numbers(people[9:], "ok ~ x1 | a | z"))
