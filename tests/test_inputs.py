"""Data as users bring it: the clean frame's result, or an error that names the cause."""

import io
import subprocess
import sys
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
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


TWINS = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow dtypes": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda f: f.astype({"region": "string"}),
    "int8": lambda f: f.astype({"age": "int8", "a": "int8", "z": "uint8", "ok": "int8"}),
    "object": lambda f: f.astype(object),
    "decimal": lambda f: f.assign(x1=f["x1"].map(Decimal)),
    "fractions as text": lambda f: f.assign(x1=f["x1"].map(repr)),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
    "dict": lambda f: f.to_dict("list"),
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "duplicated index": lambda f: f.set_axis(f.index // 3),
    "string index": lambda f: f.set_axis("r" + f.index.astype(str)),
    "multi-level index": lambda f: f.set_index(["home", "w"], drop=False),
    "holes in unused columns": lambda f: f.assign(x2=np.nan, y=np.inf),
    "padded labels": lambda f: f.assign(region=f["region"] + np.resize(["", " "], len(f))),
    "unused level": lambda f: f.assign(
        region=pd.Categorical(f["region"], ["east", "mars", "north", "west"])
    ),
    "extreme scales": lambda f: f.assign(x1=f["x1"] * 1e-6, age=f["age"] * 1e9),
}


@pytest.mark.parametrize("twin", TWINS)
def test_a_twin_gives_the_clean_result(people, twin):
    options = {"weights": "w", "cluster": "home"}
    same(numbers(TWINS[twin](people), **options), numbers(people, **options))


@pytest.mark.parametrize(
    "twin", ["nullable", "arrow dtypes", "object", "duplicated index", "dict", "polars NaN"]
)
def test_missing_rows_are_dropped_once_for_all_parts(people, twin):
    holes = people.copy()
    for row, column in enumerate(["ok", "x1", "region", "a", "z", "x2", "w", "home", "age"]):
        holes[column] = holes[column].where(holes.index != row)
    if twin == "polars NaN":
        data = pl.from_pandas(holes).with_columns(pl.col(pl.Float64).fill_null(np.nan))
    else:
        data = TWINS[twin](holes)
    formula = "ok ~ x1 + scale(age) + region | a | z"
    options = {"nuisance": {"delta": "~ x2"}, "weights": "w", "cluster": "home"}
    same(numbers(data, formula, **options), numbers(people[9:], formula, **options))
    assert "591 (9 dropped as missing" in str(ivotr.evaluate(formula, data, **options).summary())


def test_values_beside_the_frame_are_aligned_by_index(people):
    data = people.assign(x1=people["x1"].where(people.index != 3)).sample(frac=1, random_state=0)
    same(
        numbers(data, weights=people["w"], cluster=people["home"]),
        numbers(data, weights="w", cluster="home"),
    )
    res = ivotr.evaluate(FORMULA, data)
    for regime in (people["age"] > 40, (data["age"] > 40).to_numpy()):
        assert res.value(regime).estimate == res.value("age > 40").estimate
    with pytest.raises(ivotr.DataError, match="index of weights lacks"):
        numbers(data, weights=people["w"][:10])


def test_dates_and_all_integer_frames(people):
    expected = numbers(people, "ok ~ age | a | z")
    same(numbers(people[["ok", "age", "a", "z"]], "ok ~ age | a | z"), expected)
    born = pd.Timestamp("2000-01-01") + pd.to_timedelta(people["age"], unit="D")
    for dates in (born, born.dt.date, born.dt.tz_localize("UTC")):
        same(numbers(people.assign(age=dates), "ok ~ age | a | z"), expected)
    res = ivotr.evaluate("ok ~ born | a | z", people.assign(born=born))
    assert res.value("born > '2000-02-10'").estimate == res.value(people["age"] > 40).estimate


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("`my x` + log(`âge.1`)", "x1 + log(age)"),
        ("âge.1 + I(âge.1^2 + 1)", "age + I(age**2)"),
        ("halve(x1) + I(age > cutoff)", "x1 + I(age > 40)"),
        ("factor(w)", "C(w)"),
        ("as.factor(w)", "I(w == 2) + I(w == 3)"),
        ("I((x1 > 0) + (x2 > 0))", "I(1*(x1 > 0) + 1*(x2 > 0))"),
        ("I(x1 > 0 & age < 40)", "I((x1 > 0) * (age < 40))"),
        ("(x1 + x2)^2", "x1*x2"),
        ("x1 + I(2*x1) + one + C(one)", "x1"),
    ],
)
def test_formulas_as_r_users_write_them(people, written, meant):
    def halve(x):
        return x / 2

    cutoff = 40  # noqa: F841
    data = people.assign(**{"my x": people["x1"], "âge.1": people["age"], "one": 1})
    first, second = (
        ivotr.fit(f"y ~ {written} | a | z", data),
        ivotr.fit(f"y ~ {meant} | a | z", data),
    )
    same(first.tidy()["estimate"].to_numpy(), second.tidy()["estimate"].to_numpy())
    assert first.predict(data[:50]).equals(second.predict(data[:50]))


def test_the_dot_takes_only_columns_without_a_role(people):
    data = people[["y", "x1", "age", "a", "z", "w", "home"]]
    res = ivotr.fit("y ~ . | a | z", data, weights="w", cluster="home")
    assert list(res.rule.coef.index) == ["Intercept", "x1", "age"]
    assert list(ivotr.fit("y ~ . - w - home | a | z", data).rule.coef.index) == [
        "Intercept",
        "x1",
        "age",
    ]


def test_aliased_columns_are_named_and_a_raw_cubic_is_kept(people):
    data = people.assign(twice=2 * people["x1"], year=1970 + people["age"])
    assert "collinear: 'twice'" in str(ivotr.evaluate("y ~ x1 + twice | a | z", data).summary())
    raw, centred = (
        ivotr.evaluate(f"y ~ {x} | a | z", data)
        for x in ("year + I(year^2) + I(year^3)", "poly(age, 3)")
    )
    assert raw.ate.estimate == approx(centred.ate.estimate, rel=1e-6)


@pytest.mark.parametrize("rule", ["linear", "gaussian", "tree"])
@pytest.mark.parametrize("rows", [1, 2, 4])
def test_a_rare_level_is_no_failure(people, rule, rows):
    clean = ivotr.evaluate("y ~ x1 + region | a | z", people).ate
    people.loc[: rows - 1, "region"] = "rare"
    res = ivotr.fit("y ~ x1 + region | a | z", people, rule=rule)
    assert res.ate.estimate == approx(clean.estimate, abs=clean.se)
    assert res.value().se < 2 * clean.se


@pytest.mark.parametrize("uptake", ["a * z", "a + z - a * z", "z"])
@pytest.mark.parametrize("outcome", ["y", "ok"])
def test_ordinary_trial_designs_give_no_warning(people, uptake, outcome):
    data = people.assign(a=people.eval(uptake))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = ivotr.fit(f"{outcome} ~ x1 + x2 | a | z", data)
        res.summary()
    arms = data.groupby("z")[[outcome, "a"]].mean().diff().iloc[1]
    assert res.late.estimate == approx(arms[outcome] / arms["a"], abs=res.late.se)


@pytest.mark.parametrize("rule", ["linear", "gaussian", "tree"])
@pytest.mark.parametrize(
    ("outcome", "treated"), [("0 * a", 0), ("0 * a + 5", 0), ("3 * a", 1), ("-3 * a", 0)]
)
def test_scores_of_one_sign_or_all_zero_give_a_constant_rule(people, rule, outcome, treated):
    res = ivotr.fit("y ~ x1 | a | z", people.assign(y=people.eval(outcome)), rule=rule)
    assert set(res.predict(people)) == {treated}
    text = str(res.summary())
    assert f"Rule: treat {'all' if treated else 'none'}" in text
    assert "identical" in text and "nan" not in text


def test_the_users_frame_is_never_changed_and_later_changes_do_not_reach_the_result(people):
    def careless(x):
        x[:] = x.clip(30, 50)
        return x

    before = people.copy()
    res = ivotr.fit("y ~ careless(age) + region | a | z", people)
    value = res.value(lambda frame: frame.pop("age") > 40).estimate
    pd.testing.assert_frame_equal(people, before)
    people.loc[:, ["age", "y"]] = 0
    assert res.value("age > 40").estimate == value


@pytest.fixture
def rich_fit(people):
    return ivotr.fit("y ~ scale(x1) * region + bs(age, df=4) + poly(x2, 2) | a | z", people)


def test_prediction_is_row_by_row_and_by_name(people, rich_fit):
    expected = rich_fit.decision_function()
    new = people.loc[[5, 5, 2], ["region", "x2", "age", "x1"]]
    pd.testing.assert_series_equal(rich_fit.decision_function(new), expected[[5, 5, 2]])
    assert rich_fit.predict(new[:0]).empty
    assert np.isfinite(rich_fit.decision_function(new.assign(age=99))).all()


@pytest.mark.parametrize("column", ["x1", "region"])
def test_a_missing_covariate_gives_a_missing_recommendation(people, rich_fit, column):
    new = people[:3].assign(**{column: people[column].where(people.index != 1)})
    assert rich_fit.predict(new).isna().tolist() == [False, True, False]
    assert rich_fit.effect(new)["estimate"].isna().tolist() == [False, True, False]
    assert rich_fit.predict(new.assign(**{column: None})).isna().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": "south"}, "'south'"),
        ({"region": 1}, "'region'.*'text'"),
        ({"age": "40"}, "'age'.*'number'"),
    ],
)
def test_prediction_refuses_new_levels_and_changed_kinds(people, rich_fit, change, message):
    with pytest.raises(ivotr.DataError, match=message):
        rich_fit.predict(people.assign(**change))


def test_a_callers_variable_never_stands_in_for_a_column(people, rich_fit):
    age = people["age"]
    with pytest.raises(ivotr.FormulaError, match="no column 'age'"):
        rich_fit.predict(people.drop(columns="age"))
    with pytest.raises(ivotr.FormulaError, match="no column 'age'"):
        ivotr.fit("y ~ I(x1 * age) | a | z", people.drop(columns=age.name))


@pytest.mark.parametrize("term", ["I(age - age.mean())", "I(age > age.median())", "pd.qcut(x1, 3)"])
def test_a_term_that_depends_on_other_rows_is_not_applied_to_new_ones(people, term):
    res = ivotr.fit(f"y ~ {term} | a | z", people)
    with pytest.raises(ivotr.FormulaError, match="depends on the other rows"):
        res.predict(people[:5])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 | a", r"'y ~ x1 \| a \| instrument'"),
        ("y ~ x1 | a | z | w", r"outcome ~ covariates \| treatment \| instrument"),
        ("y ~ x1 | | z", "treatment part .* is empty"),
        ("~ x1 | a | z", "outcome part .* is empty"),
        ("y ~ x1 | a ~ z", r"'y ~ x1 \| a \| z'"),
        ("y ~ x1 | home | a ~ z", r"'y ~ x1 \+ C\(home\) \| a \| z'"),
        ("y ~ 1 + x1 + [a ~ z]", r"'y ~ x1 \| a \| z'"),
        ("y ~ a + x1 | z + x1", r"'y ~ x1 \| a \| z'"),
        ("y ~ log(x1 | a | z", "not closed"),
        ("y ~ x1 x2 | a | z", "Cannot read"),
        ("y ~ x1 + | a | z", "Cannot read"),
        ("y ~ x1 - 1 | a | z", "intercept"),
        ("y ~ agee | a | z", "closest names are 'age'"),
        ("y ~ lg(age) | a | z", r"lg\(\), which is not defined"),
        ("y ~ log(x1) | a | z", r"'log\(x1\)' is undefined in \d+ rows"),
        ("y ~ x1 + a | a | z", "'a' is used in two roles: treatment and covariates"),
        ("y ~ x1 | a | a", "treatment and instrument"),
        ("y ~ x1 | w | z", r"3 levels: 1, 2, 3.*I\(w > 1\)"),
        ("y ~ x1 | a | region", r"'east', 'north', 'west'.*I\(region == 'west'\)"),
        ("y ~ x1 | I(age > 0) | z", "one level, True"),
        ("y ~ x1 | a + ok | z", r"one variable.*'a', 'ok'.*I\("),
        ("region ~ x1 | a | z", "'region' was read as text"),
    ],
)
def test_a_bad_formula_is_explained(people, formula, message):
    with pytest.raises(ivotr.IvotrError, match=message):
        ivotr.fit(formula, people)


@pytest.mark.parametrize("stray", ["1,5", "12 000", "$300", ".", "n/a"])
@pytest.mark.parametrize("column", ["age", "y", "w"])
def test_numbers_read_as_text_are_named(people, stray, column):
    people[column] = people[column].astype(str).where(people.index != 4, stray)
    with pytest.raises(ivotr.DataError) as error:
        ivotr.fit("y ~ age | a | z", people, weights="w")
    assert repr(stray) in str(error.value) and repr(column) in str(error.value)
    assert ("C(age)" in str(error.value)) == (column == "age")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(x1=f["x1"].where(f.index > 1, np.inf)), "'x1' is infinite .* 2 rows"),
        (
            lambda f: f.assign(ok=np.where(f.index > 0, f["ok"], -np.inf)),
            "'ok' is infinite .* 1 row",
        ),
        (lambda f: f.assign(w=f["w"].where(f.index > 2, -1)), "'w' are negative in 3 rows"),
        (lambda f: f.assign(w=0), "No rows are left"),
        (lambda f: f.assign(age=np.nan), "No rows are left.*'age' in 600"),
        (lambda f: f[:0], "0 rows"),
        (lambda f: f[:5], r"5 rows for \d parameters"),
        (
            lambda f: pd.concat([f.assign(z=0), f.assign(z=1)]),
            "moves nobody.*nothing is identified",
        ),
        (
            lambda f: f.assign(z=f["region"] == "east"),
            "determine the instrument.*nothing is identified",
        ),
        (lambda f: f.assign(z=f["age"] > 40), "determine the instrument.*nothing is identified"),
        (lambda f: f.assign(region=f["region"].where(f.index > 0, "East")), "letter case"),
        (lambda f: f.assign(region="2020-01-" + (f["w"] + 10).astype(str)), "dates as text"),
        (lambda f: pd.concat([f, f["age"]], axis=1), "2 columns named 'age'"),
        (lambda f: f.to_numpy(), "must be a pandas"),
    ],
)
def test_bad_data_are_explained(people, change, message):
    with pytest.raises(ivotr.DataError, match=message):
        ivotr.fit(FORMULA, change(people), weights="w")


SAVED = {
    "semicolons": (lambda f: f.to_csv(index=False, sep=";"), "sep=';'"),
    "semicolons and decimal commas": (
        lambda f: f.to_csv(index=False, sep=";", decimal=","),
        "sep=';'",
    ),
    "quoted decimal commas": (lambda f: f.to_csv(index=False, decimal=","), "decimal="),
    "tabs": (lambda f: f.to_csv(index=False, sep="\t"), "tabs"),
    "upper-case header": (lambda f: f.rename(columns=str.upper).to_csv(index=False), "letter case"),
    "upper-case values": (
        lambda f: f.assign(region=f["region"].str.upper()).to_csv(index=False),
        None,
    ),
    "spaces in the header": (lambda f: f.to_csv(index=False).replace(",", ", "), "spaces"),
    "spaces in values": (
        lambda f: ",".join(f) + "\n" + f.to_csv(index=False, header=False).replace(",", " , "),
        None,
    ),
    "empty rows": (lambda f: f.to_csv(index=False).replace("\n", "\n,,,,,\n\n", 3), None),
    "title line": (lambda f: "Trial data,,,,,\n" + f.to_csv(index=False), "title line"),
    "bare title line": (lambda f: "Trial data\n" + f.to_csv(index=False), "title line"),
    "row numbers": (lambda f: f.to_csv(), None),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_csv_as_people_save_it(people, form):
    frame = people[["ok", "x1", "age", "region", "a", "z"]].round(4)
    save, message = SAVED[form]
    data = pd.read_csv(io.StringIO(save(frame)))
    if message is None:
        same(numbers(data), numbers(frame))
    else:
        with pytest.raises(ivotr.IvotrError, match=message):
            numbers(data)


LIMITS = """
import os, resource
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2)
import numpy as np, ivotr
data = ivotr.simulation.paper_scenario(1, 300_000)
data = data.assign(id=np.arange(300_000), g=np.arange(300_000) % 100, h=np.arange(300_000) % 99)
data["name"] = "p" + data["id"].astype(str)
many = [f"I(x1 + {k})" for k in range(40)]
for terms in ["C(id)", "name", "C(g):C(h)", "poly(x1, 50000)", "bs(x1, df=50000)", "*".join(many),
              f"({'+'.join(many)})**9", "x1 + " * 2001 + "x2"]:
    try:
        ivotr.fit(f"y ~ {terms} | a | z", data)
    except ivotr.IvotrError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The memory cap is reliable only on Linux.")
def test_input_past_a_limit_is_refused_under_a_memory_cap():
    lines = subprocess.run(
        [sys.executable, "-c", LIMITS], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert ["limit of 2,000" in line for line in lines] == [True] * 7 + [False]
    assert "C(id)" in lines[0] and "limit of 10,000" in lines[-1]
    with pytest.raises(ivotr.IvotrError, match="limit of 3"):
        ivotr.Tree(depth=4)


def test_labels_in_a_comparison_get_the_checks_of_a_factor(people):
    data = people.assign(
        code=people["w"].astype(str), smoker=np.where(people["x1"] > 0, "Yes", "No")
    )
    res = ivotr.fit("y ~ I(code == '2') + I(smoker == 'Yes') + I('east' == region) | a | z", data)
    same(
        res.tidy()["estimate"].to_numpy(),
        numbers(data, "y ~ I(w == 2) + I(x1 > 0) + I(region == 'east') | a | z")[:, 0],
    )
    assert res.predict(data.assign(smoker=data["smoker"].str.lower())).equals(res.predict())
    with pytest.raises(ivotr.DataError, match="'East'"):
        res.predict(data.assign(region="East"))
    with pytest.raises(ivotr.DataError, match="missing value"):
        ivotr.fit("y ~ x1 | I(region == 'east') | z", data.replace({"region": {"west": "n/a"}}))


def test_folds_ignore_the_reference_level_and_the_order_of_terms(people):
    renamed = people.replace({"region": {"east": "zone"}})
    first, second = (
        ivotr.fit("ok ~ x1 + region | a | z", people),
        ivotr.fit("ok ~ region + x1 | a | z", renamed),
    )
    assert (first._learned.crossfit.task.fold_of() == second._learned.crossfit.task.fold_of()).all()
    assert first.value().estimate == approx(second.value().estimate, abs=first.value().se / 4)


def test_near_misses_for_a_table_get_their_own_remedy(people):
    rule = ivotr.fit("y ~ x1 | a | z", people, estimate_value=False).rule
    for new, remedy in (
        (people.iloc[0], "double brackets"),
        (pl.LazyFrame({"x1": [0.0]}), "collect"),
        (np.zeros((2, 1)), "Name its columns"),
    ):
        with pytest.raises(ivotr.DataError, match=remedy):
            rule.predict(new)
