import io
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


def test_near_misses_for_a_table_get_their_own_remedy(people):
    rule = ivotr.fit("y ~ x1 | a | z", people, estimate_value=False).rule
    for new, remedy in (
        (people.iloc[0], "double brackets"),
        (pl.LazyFrame({"x1": [0.0]}), "collect"),
        (np.zeros((2, 1)), "Name its columns"),
    ):
        with pytest.raises(ivotr.DataError, match=remedy):
            rule.predict(new)


@pytest.mark.parametrize(
    "twin", ["west.", "we st", "w\u0435st", "we\u200bst", "\uff57est", "'west'"]
)
def test_a_look_alike_label_is_named(people, twin):
    people.loc[0, "region"] = twin
    with pytest.raises(ivotr.DataError, match="look-alike"):
        ivotr.evaluate("y ~ region | a | z", people)


def test_marks_with_meaning_are_kept_and_unicode_forms_are_one(people):
    labels = np.resize(["A", "A-", "A+", "caf\xe9", "cafe\u0301"], 600)
    assert len(ivotr.evaluate("y ~ g | a | z", people.assign(g=labels)).effect_modifiers()) == 4


def test_a_partly_labelled_number_is_not_taken_for_a_factor(people):
    file = io.BytesIO()
    people.to_stata(file, write_index=False, value_labels={"age": {60: "60 or older"}})
    file.seek(0)
    with pytest.raises(ivotr.DataError, match=r"'60 or older'.*convert_categoricals"):
        ivotr.evaluate("y ~ age | a | z", pd.read_stata(file))


def test_a_function_sees_the_frames_own_column_labels(people):
    res = ivotr.evaluate("y ~ . | a | z", people[["x1", "y", "a", "z"]].rename(columns={"x1": 0}))
    assert res.value(lambda frame: frame[0] > 0).estimate == res.value("`0` > 0").estimate


def test_no_shared_or_returned_array_reaches_the_estimates(people):
    numbers = people[["y", "a", "z", "x1"]].to_numpy(dtype=float, copy=True)
    frame = pd.DataFrame(numbers, columns=["y", "a", "z", "x1"], copy=False)
    expected = ivotr.evaluate("y ~ x1 | a | z", frame).average_effects()
    res = ivotr.evaluate("y ~ x1 | a | z", frame)
    numbers *= 2
    res.ate.influence[:] = 0
    assert res.average_effects().equals(expected)
