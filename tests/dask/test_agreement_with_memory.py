"""A Dask frame gives the figures of the same rows in memory."""

import os
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from generators.designs import encouragement
from pytest import approx

import ivotr
from ivotr.core import sizes
from ivotr.dask import solving
from ivotr.engine import preparation
from ivotr.tall import newton

FORMULA = "y ~ x1 + x2 + region | a | z"


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(sizes, "LEAST_DRAWN", 4000)
    monkeypatch.setattr(sizes, "ROWS_PER_ROOT", 1)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def data(rng):
    return encouragement(rng, 24_000)


def parted(data, by="z", parts=3):
    return dd.from_pandas(data.sort_values(by).reset_index(drop=True), npartitions=parts)


def assert_alike(ours, theirs, within=0.1):
    assert ours.estimate == approx(theirs.estimate, abs=within * theirs.se)
    assert ours.se == approx(theirs.se, rel=0.05)


def assert_tables_alike(ours, theirs, within=0.1, errors=0.05):
    assert list(ours["term"]) == list(theirs["term"]) and list(ours) == list(theirs)
    assert ((ours["estimate"] - theirs["estimate"]).abs() <= within * theirs["std_error"]).all()
    assert ours["std_error"].to_numpy() == approx(theirs["std_error"].to_numpy(), rel=errors)


def words(res):
    return " ".join(str(res.summary()).split())


OPTIONS = {
    "default": {},
    "compliers": {"target": "compliers"},
    "weights": {"weights": "w"},
    "clusters": {"cluster": "home"},
    "anchored": {"means": "anchored"},
    "plain": {"adaptive": False},
    "written": {"nuisance": {"instrument": 0.5, "gamma": "~ x1", "outcome": "~ x1 + region"}},
}


@pytest.mark.one_in(3)
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("outcome", ["y", "I(y > 1)"])
def test_figures_match_those_in_memory(data, options, outcome):
    formula = FORMULA.replace("y ~", f"{outcome} ~")
    ours, theirs = (ivotr.evaluate(formula, d, **OPTIONS[options]) for d in (parted(data), data))
    assert ours.nobs == theirs.nobs
    assert_tables_alike(ours.tidy(), theirs.tidy(), 0.2)
    assert_tables_alike(ours.subgroups("region"), theirs.subgroups("region"), 0.2)
    assert_alike(ours.late, theirs.late)
    assert_alike(ours.ate, theirs.ate, 0.2)
    assert_alike(ours.first_stage, theirs.first_stage)


def test_the_sample_alone_would_not_do(data):
    data = data.assign(y=data["y"] + 5 * data["x2"])
    options = {"nuisance": {"outcome": "~ 1", "gamma": "~ 1"}}
    ours, theirs = (ivotr.evaluate(FORMULA, each, **options) for each in (parted(data), data))
    assert_alike(ours.late, theirs.late, 0.02)
    assert_alike(ours.value("x1 > 0", "iw"), theirs.value("x1 > 0", "iw"))


def test_a_weak_first_stage_gets_the_floor_of_all_rows(rng, monkeypatch):
    data = encouragement(rng, 200_000, 0.07)
    ours = ivotr.evaluate(FORMULA, parted(data, "x1", 5))
    monkeypatch.setattr(preparation, "solve_together", lambda *_: None)  # It shares Dask's steps.
    theirs = ivotr.evaluate(FORMULA, data)
    assert_alike(ours.late, theirs.late, 0.2)
    assert_alike(ours.ate, theirs.ate, 0.3)


def test_a_frame_that_fits_in_the_sample_has_the_same_estimates(data):
    few = data.head(3000)
    ours, theirs = (ivotr.evaluate(FORMULA, each) for each in (parted(few), few))
    assert_tables_alike(ours.tidy(), theirs.tidy(), 1e-6)


@pytest.mark.one_in(3)
@pytest.mark.parametrize("by", ["a", "y", "region", "home"])
def test_no_order_matters_and_clusters_may_span_partitions(data, by):
    ours, theirs = (ivotr.evaluate(FORMULA, d, cluster="home") for d in (parted(data, by, 6), data))
    assert_alike(ours.late, theirs.late)
    assert ours.late.se > 1.1 * ivotr.evaluate(FORMULA, data).late.se


def test_identical_rows_count_as_separate_people():
    data = ivotr.datasets.vitamin_a()
    ours, theirs = (ivotr.evaluate("y ~ 1 | a | z", each) for each in (parted(data), data))
    assert_tables_alike(ours.tidy(), theirs.tidy(), 1e-3)


def test_regimes_of_every_kind_and_their_covariance(data):
    ours, theirs = (ivotr.evaluate(FORMULA, each) for each in (parted(data), data))
    regimes = {
        "condition": "x1 > 0 & region != 'west'",
        "other column": "w > 1",
        "function": lambda frame: frame["x2"] < 0.2,
        "coin": ivotr.Randomized(0.3),
        "today": "as observed",
    }
    tables = [res.compare(regimes, versus="x1 > 0") for res in (ours, theirs)]
    assert_tables_alike(*tables, 0.2)
    assert tables[0]["share_treated"].to_numpy() == approx(tables[1]["share_treated"].to_numpy())
    assert_alike(*(res.value("x1 > 0.1") - res.value("x1 > 0") for res in (ours, theirs)), 0.2)
    ends = [res.robust_set("all", "none").intervals[0] for res in (ours, theirs)]
    assert ends[0] == approx(ends[1], abs=0.2 * theirs.late.se)


def test_levels_that_the_sample_lacks_or_sees_in_one_arm(data):
    rare = [f"rare {k // 12}" for k in range(120)]
    data.loc[:119, ["region", "z"]] = pd.DataFrame({"region": rare, "z": np.arange(120) % 2})
    ours, theirs = (ivotr.evaluate(FORMULA, d) for d in (parted(data, "region", 8), data))
    assert_alike(ours.late, theirs.late, 0.2)
    assert ours.subgroups("region")["rows"].tolist() == theirs.subgroups("region")["rows"].tolist()


@pytest.mark.parametrize("kind", ["three rows", "levels", "events", "far values"])
def test_what_the_sample_hardly_shows_is_fitted_from_all_rows(data, rng, kind):
    # All rows would find a curve in x1 that the sample might not, so neither can look for one.
    rows, formula = len(data), "y ~ I(x1 > 0) + x2 + h | a | z"
    if kind == "three rows":
        data["h"] = np.arange(rows) < 3
    elif kind == "levels":
        data["h"] = pd.Categorical(rng.zipf(2.5, rows).clip(1, 20))
    elif kind == "events":
        data = data.assign(h=data["region"], y=rng.random(rows) < 0.001 * (1 + data["a"]))
    else:
        data["h"] = np.where(np.arange(rows) < 25, rng.exponential(100, rows), 0)
        data["y"] += data["h"]
    ours, theirs = (ivotr.evaluate(formula, each) for each in (parted(data), data))
    assert_tables_alike(ours.tidy(), theirs.tidy(), 0.3, errors=0.1 if kind == "events" else 0.05)
    assert_alike(ours.late, theirs.late, 0.3)
    assert ours.first_stage.estimate > 0


@pytest.mark.exact
def test_a_function_sees_the_same_levels_in_every_partition(data):
    frame = parted(data, "region", 6).astype({"region": "category"})
    table = ivotr.evaluate(FORMULA, frame).compare(
        {"east": lambda rows: rows["region"].cat.codes == 0}
    )
    assert table["share_treated"][0] == approx((data["region"] == "east").mean())


def test_a_few_rows_that_rule_the_variance_are_warned_of(data):
    data.loc[:2, "y"] = 1e4
    with pytest.warns(ivotr.IvotrWarning, match="A few rows or clusters give"):
        ivotr.evaluate(FORMULA, parted(data))


def test_rows_whose_arm_is_determined_are_left_out_as_in_memory(data):
    data.loc[data["region"] == "west", "z"] = 0
    with pytest.warns(ivotr.OverlapWarning, match=f"{(data['region'] == 'west').sum():,} rows"):
        ours = ivotr.evaluate(FORMULA, parted(data, "region", 6))
    assert_alike(ours.late, ivotr.evaluate(FORMULA, data).late)


def test_one_crossover_leaves_the_means_anchored(data):
    data["a"] *= data["z"]
    ours = ivotr.evaluate(FORMULA, parted(data))
    assert "anchored" in words(ours)
    assert_tables_alike(ours.tidy(), ivotr.evaluate(FORMULA, data).tidy(), 0.2)
    # In a corner, so that the covariates nearly single it out.
    data.loc[(data["x1"] + data["x2"])[data["z"] == 0].nlargest(40).index[-1], "a"] = 1
    ours = ivotr.evaluate(FORMULA, parted(data))
    assert "The means are anchored" in words(ours)
    assert_alike(ours.late, ivotr.evaluate(FORMULA, data).late)


def test_missing_rows_are_counted_and_uneven_loss_is_seen_in_all_rows(data, rng):
    data.loc[(data["z"] == 1) & (rng.random(len(data)) < 0.04), "y"] = np.nan
    data.loc[data["x2"] > 0.6, "x1"] = np.nan
    with pytest.warns(ivotr.IvotrWarning, match="Values are missing in"):
        ours = ivotr.evaluate(FORMULA, parted(data, "x2", 10))
    theirs = ivotr.evaluate(FORMULA, data)
    assert f"Rows: {theirs.nobs:,} ({len(data) - theirs.nobs:,} dropped as missing" in words(ours)
    assert f"x1 ({data['x1'].isna().sum():,})" in words(ours)
    assert_alike(ours.late, theirs.late)


def test_labels_and_transforms_mean_the_same_in_every_partition(data):
    data = data.assign(z=data["z"].map({0: "letter", 1: "call"}), a=data["a"] == 1)
    formula = "y ~ scale(x1) + bs(x2, df=4) + C(region) | a | z"
    ours, theirs = (ivotr.evaluate(formula, each) for each in (parted(data, "x2", 5), data))
    assert "z = call raises" in words(ours)
    assert_alike(ours.late, theirs.late)
    assert_alike(ours.value("scale(x1) > 0"), theirs.value("scale(x1) > 0"), 0.5)


def test_the_instrument_is_oriented_by_all_rows(data, monkeypatch):
    def misled(study, target, options):
        flipped = study.with_instrument_flipped() if options.encouraged is None else study
        return preparation._with_models(flipped, target, options)

    monkeypatch.setattr(preparation, "_oriented", misled)
    assert ivotr.evaluate(FORMULA, parted(data)).first_stage.estimate > 0.2


def test_a_group_with_no_events_is_not_certain(data):
    data = data.assign(y=(data["y"] > 1) & (data["region"] != "west"))
    ours, theirs = (
        ivotr.evaluate(FORMULA, d).subgroup("region == 'west'") for d in (parted(data), data)
    )
    assert 1e-4 < 0.7 * theirs.se < ours.se < 2 * theirs.se


@pytest.mark.one_in(3)
@pytest.mark.parametrize("options", [{}, {"cluster": "home"}, {"target": "compliers", "cost": 0.2}])
def test_a_rule_is_learned_from_a_sample_and_predicts_lazily(data, options):
    frame = parted(data)
    ours, theirs = (ivotr.fit(FORMULA, each, **options) for each in (frame, data))
    treat = ours.predict()
    assert isinstance(treat, dd.Series) and isinstance(theirs.predict(frame), dd.Series)
    assert treat.compute().equals(ours.rule.predict(frame.compute()))
    assert (ours.predict(data) == theirs.predict()).mean() > 0.8
    gain, in_sample = ours.difference(ours, "none"), theirs.difference(ours.predict(data), "none")
    assert gain.estimate == approx(in_sample.estimate, abs=2.5 * gain.se) and gain.ci_low > 0
    assert ours.value().estimate == ours.value(ours.rule).estimate == ours.tidy()["estimate"][0]
    assert ours.compare({"rule": ours})["share_treated"][0] == approx(treat.compute().mean())
    groups = ours.subgroups(ours)
    assert groups["rows"].sum() < len(data) - 3500 and groups["share"].sum() == approx(1)


def test_a_rule_that_learns_its_rows_by_heart_gains_nothing(data):
    from sklearn.tree import DecisionTreeClassifier

    data["y"] -= data["a"] * data["effect"]
    res = ivotr.fit(FORMULA, parted(data), rule=DecisionTreeClassifier())
    gain = res.difference(res, "none")
    assert abs(gain.estimate) < 3.5 * gain.se


def test_a_column_of_costs_and_a_budget(data):
    data["price"] = data["w"] / 10
    options = {"cost": "price", "budget": 0.2, "maximize": False, "estimate_value": False}
    ours, theirs = (ivotr.fit(FORMULA, each, **options) for each in (parted(data), data))
    assert_tables_alike(ours.tidy(), theirs.tidy(), 0.2)
    assert ours.predict().compute().mean() < 0.225 and "only roughly" in words(ours)


def test_the_modifiers_match(data):
    def modifiers(res):
        rows = res.summary()._document.tables[-1].rows
        return np.array([row[1:3] for row in rows], dtype=float)

    ours, theirs = (modifiers(ivotr.evaluate(FORMULA, d)) for d in (parted(data), data))
    assert (np.abs(ours - theirs) < 0.25 * theirs[:, 1:]).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x9 | a | z", {}, "no column 'x9'"),
        (FORMULA, {"strata": "region"}, "strata= cannot be used with a Dask"),
        (FORMULA, {"nuisance": "forest"}, "machine-learning model"),
        (FORMULA, {"missing": "keep"}, "missing='keep' cannot"),
        (FORMULA, {"weights": np.ones(24_000)}, "weights= as values"),
        ("y ~ x1 | Dose(a) | z", {}, r"Dose\(\) cannot"),
        ("y ~ x1 | a | 0", {}, "no instrument cannot"),
    ],
)
def test_what_can_be_refused_unread_is(data, formula, options, message):
    def unreadable(partition):
        raise AssertionError

    with pytest.raises(ivotr.IvotrError, match=message):
        ivotr.evaluate(
            formula, parted(data).map_partitions(unreadable, meta=data.head(0)), **options
        )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("a", 9, "'a' must be binary"),
        ("z", 2, "holds 2 in 1 row"),
        ("w", -1, "weights 'w' are negative.*counted in a sample"),
        ("x1", np.inf, "x1"),
        ("y", np.inf, "'y'"),
    ],
)
def test_one_bad_value_gets_the_usual_message(data, column, value, message):
    data.loc[0, column] = value
    with pytest.raises(ivotr.IvotrError, match=message):
        ivotr.evaluate(FORMULA, dd.from_pandas(data, npartitions=2), weights="w")


def test_whatever_depends_on_other_rows_is_refused(data):
    res = ivotr.evaluate(FORMULA, frame := parted(data))
    for regime in ("x1 > x1.median()", lambda rows: rows["x1"] > rows["x1"].mean()):
        with pytest.raises(ivotr.IvotrError, match="depends on the other rows"):
            res.value(regime)
    with pytest.raises(ivotr.IvotrError, match="depends on the other rows"):
        ivotr.evaluate("I(y > y.median()) ~ x1 | a | z", frame)
    for regime in ("z == 1", lambda rows: rows["z"] == 1):
        with pytest.raises(ivotr.FormulaError, match="which is the instrument"):
            res.value(regime)
    with pytest.raises(ivotr.IvotrError, match="too few or too uneven"):
        ivotr.evaluate(FORMULA, parted(data.assign(home=data["home"] % 20)), cluster="home")


def test_every_other_member_is_refused_by_name(data):
    res = ivotr.fit(FORMULA, frame := parted(data))
    offered = {"summary", "tidy", "value", "difference", "compare", "ate", "late", "subgroups"}
    offered |= {"subgroup", "predict", "decision_function", "nobs", "first_stage", "robust_set"}
    offered |= {"update", "params", "bse", "pvalues", "conf_int", "cov_params"}
    needed = {"assignment_value": ["all"], "report": ["report.html"], "transport": [data]}
    for name in {name for name in dir(ivotr.Fit) if name[0] != "_"} - offered:
        with pytest.raises(ivotr.IvotrError, match=rf"^{name}(\(\))? cannot be used with a Dask"):
            getattr(res, name)(*needed.get(name, []))
    for use in (
        lambda: ivotr.side_by_side([res]),
        lambda: ivotr.evaluate(ivotr.evaluate(FORMULA, data[:500]).specification, frame),
        lambda: ivotr.pool([res, res]),
        lambda: ivotr.bounds("I(y > 1) ~ 1 | a | z", frame),
        lambda: res.value(np.ones(len(data))),
    ):
        with pytest.raises(ivotr.IvotrError, match="Dask frame"):
            use()


def test_updates_and_statsmodels_names_use_all_rows(data):
    res = ivotr.evaluate("y ~ x1 | a | z", parted(data)).update(". ~ . + x2")
    assert res.nobs == len(data) and "x1 + x2" in repr(res)
    assert np.diag(res.cov_params()) == approx(res.bse.to_numpy() ** 2)
    assert_alike(res.ate, ivotr.evaluate("y ~ x1 + x2 | a | z", data).ate)


def test_a_frame_that_changes_between_passes_is_refused(data):
    frame = parted(data).map_partitions(lambda rows: rows.assign(x2=np.random.rand(len(rows))))
    with pytest.raises(ivotr.DataError, match="other rows when it was read again"):
        ivotr.evaluate(FORMULA, frame)


def test_models_that_do_not_settle_are_refused(data, monkeypatch):
    monkeypatch.setattr(solving, "MOST_PASSES", 2)
    monkeypatch.setattr(newton, "SLIGHT", 0.0)
    monkeypatch.setattr(newton, "NEGLIGIBLE", -1.0)
    with pytest.raises(ivotr.DataError, match="did not converge"):
        ivotr.evaluate(FORMULA, parted(data))


@pytest.mark.slow
def test_a_cluster_shows_progress_and_survives_a_lost_worker(data, dask_client, tmp_path, capsys):
    def fatal_once(rows, partition_info=None):
        calls = tmp_path / "calls"
        if partition_info and partition_info["number"] == 2:
            calls.write_text(seen := (calls.read_text() if calls.exists() else "") + "x")
            if len(seen) == 3:
                os._exit(1)
        return rows

    data.to_parquet(tmp_path / "rows.parquet", row_group_size=6000)
    frame = dd.read_parquet(tmp_path / "rows.parquet", split_row_groups=True)
    expected = ivotr.fit(FORMULA, frame).tidy()
    # By name, since a restarted worker is sent the settings, and a client cannot be pickled.
    with dask.config.set(scheduler="distributed"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        res = ivotr.fit(FORMULA, frame.map_partitions(fatal_once, meta=frame._meta), progress=True)
    assert len((tmp_path / "calls").read_text()) > 3 and res.tidy().equals(expected)
    assert "Fitting the models" in capsys.readouterr().err
