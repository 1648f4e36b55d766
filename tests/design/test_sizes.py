"""Each threshold on size is tried from both sides, on the same data and folds."""

import pickle

import numpy as np
import pytest
from generators import designs
from pytest import approx

import ivotr
from ivotr.core import sizes

FORMULA, NEVER = "y ~ x1 + x2 | a | z", 10**9
TALL = {"TALL": 0}
CLASSIFIER, PLAIN = {"rule": ivotr.Linear("logistic")}, {"adaptive": False}
FACTOR, COUNTS = "y ~ x1 + x2 + C(g) | a | z", "I(y > 1) ~ round(x1, 1) | a | z"
# The thresholds on one side, those on the other, and a study that reaches them.
SIDES = [
    ({"FIXED_EFFECT_UNITS": (4, 16)}, {"FIXED_EFFECT_UNITS": (3, 15)}, FORMULA, {"strata": "of_4"}),
    (
        {"FIXED_EFFECT_UNITS": (4, 16)},
        {"FIXED_EFFECT_UNITS": (5, 17)},
        FORMULA,
        {"strata": "of_16"},
    ),
    ({"OWN_SHARE": (8, 88)}, {"OWN_SHARE": (7, 87)}, FORMULA, {"strata": "of_16", "weights": "w"}),
    ({"WIDE_TERM": (0, 1)}, {"WIDE_TERM": (NEVER, NEVER + 1)}, FACTOR, {}),
    ({"WIDE_MODEL": 0}, {"WIDE_MODEL": NEVER}, FORMULA, {}),
    ({"SMALL_STRATUM": 0}, {"SMALL_STRATUM": NEVER}, FORMULA, {"strata": "of_40"}),
    ({"FEWEST_FOLD_GROUPS": 0}, {"FEWEST_FOLD_GROUPS": NEVER}, FORMULA, {"strata": "of_16"}),
    ({"MOST_HELD": 0, "BLOCK": 500, "TALL": 0}, {"TALL": 0}, FORMULA, {}),
    ({"MEANS_AT_ONCE": 1}, {}, FORMULA, {"strata": "of_16", "cost": 0.1}),
    ({"MOST_PAIRED": 0}, {}, FORMULA, {}),
    ({"WIDE": 0}, {}, FACTOR, {}),
    ({"STATSMODELS_ROWS": 0}, {}, FORMULA, {}),
    ({"STATSMODELS_WORK": 0}, {}, FORMULA, {}),
    ({"WARM_START_ROWS": 1000}, {}, FORMULA, CLASSIFIER),
    (TALL, {}, FORMULA, {}),
    (TALL, {}, FORMULA, {"rule": "tree", "strata": "of_4"}),
    (TALL, {}, FORMULA, {"rule": "gaussian", "cluster": "of_4"}),
    ({"TALL": 0, "ROWS_PER_ROOT": 30}, {}, FORMULA, {}),
    ({"COUNTED_ROWS": 0}, {"COUNTED_ROWS": 0, "MOST_PATTERNS": 1}, COUNTS, {}),
    ({"COUNTED_ROWS": 0}, {"COUNTED_ROWS": 0, "LEAST_SAVING": 2000}, COUNTS, {}),
    ({"MOST_CUTS": 1024}, {"MOST_CUTS": 10**9}, "I(y + 3 * (x2 > 0.3)) ~ x1 + x2 | a | z", {}),
    ({"SMALL_STUDY": 100}, {}, FORMULA, {"repeats": None}),
    ({"COUNTED_ROWS": 0, "SIZING_ROWS": 500}, {"COUNTED_ROWS": 0}, COUNTS, {}),
    ({"SIZING_ROWS": 1000}, {}, FORMULA, {}),
    ({"SHAPING_ROWS": 500}, {"SHAPING_ROWS": NEVER}, FORMULA, {"rule": "gaussian"}),
    ({"SEARCH_ROWS": 1000}, {}, FORMULA, {}),
    ({"TUNING_ROWS": 1000}, {}, FORMULA, CLASSIFIER),
    ({"FITTING_ROWS": 1000}, {}, FORMULA, PLAIN),
    ({"ROWS_PER_CURVE": (0, NEVER, NEVER)}, {}, FORMULA, {"rule": "gaussian"}),
    ({"WIDEST_IN_A_SURFACE": 99}, {}, FACTOR, {"rule": "gaussian"}),
    ({"THOROUGH_ROWS": 0}, {}, FORMULA, {"rule": "gaussian"}),
    ({"EXACT_ROWS": NEVER}, {}, FORMULA, {"rule": ivotr.Gaussian("logistic", 1e-3, 2)}),
    ({"MOST_FOR_PRODUCTS": 0}, {}, FORMULA, PLAIN),
    ({"MOST_COLUMNS": 1}, {}, FORMULA, PLAIN),
    ({"BINS": 128}, {}, FORMULA, {"rule": "tree", **PLAIN}),
    ({"SMOOTH_BINS": 256}, {}, FORMULA, {"rule": "tree"}),
    ({"MOST_LEVELS_FOR_SUBSETS": 9}, {}, FACTOR, {"rule": "tree"}),
    ({"MOST_SINGLE_LEVELS": 2}, {}, FACTOR, {"rule": "tree"}),
]


def test_every_threshold_is_tried():
    tried = {name for first, second, *_ in SIDES for name in first | second}
    tried |= {"LEAST_DRAWN", "BUCKETS", "DRAWN_CLUSTERS"}  # In tests/dask, against memory.
    tried |= {"MOST_REPEATED"}  # With the tests of counts.
    tried |= {"OWN_EFFECTS", "MOST_OWN_EFFECTS"}  # In tests/arms.
    assert tried == {name for name in vars(sizes) if name.isupper()}


@pytest.mark.default_repeats
@pytest.mark.parametrize(
    ("first", "second", "formula", "options"), SIDES, ids=["-".join(a | b) for a, b, *_ in SIDES]
)
def test_both_sides_agree(rng, monkeypatch, first, second, formula, options):
    size = 1600 if "EXACT_ROWS" in first else 6400
    data = designs.trial(rng, size, lambda frame: 4 * frame["x1"], covariates=2)
    place = data.groupby("z").cumcount()
    data = data.assign(**{f"of_{m}": place // (m // 2) for m in (4, 16, 40)})
    data = data.assign(g=rng.integers(0, 9, size), w=rng.integers(1, 4, size))
    data["y"] += 2 * data["x2"] ** 2 + np.sin(data["of_40"])
    found = []
    for side in (first, second):
        with monkeypatch.context() as patch:
            for name, value in side.items():
                patch.setattr(sizes, name, value)
            res = ivotr.fit(formula, data, **{"repeats": 1, "folds": 3, **options})
            found.append([res.ate, res.late, res.value("x1 > 0"), res.difference(res, "none")])
    for one, other, share in zip(*found, (0.1, 0.1, 0.1, 0.5)):
        assert one.estimate == approx(other.estimate, abs=share * other.se)
        assert one.se == approx(other.se, rel=0.1 if share < 0.5 else 0.3)


def test_a_sixty_first_covariate_keeps_its_curve(rng):
    data = designs.trial(rng, 3000, lambda frame: 6 * frame["x1"] ** 2 - 2, covariates=61)
    res = ivotr.fit(
        "y ~ . | a | z", data.drop(columns="effect"), rule="gaussian", estimate_value=False
    )
    assert (res.predict() == (data["effect"] > 0)).mean() > 0.85


def test_a_group_with_no_events_is_never_certain_however_tall_the_data(rng):
    z, group = rng.integers(0, 2, 100_001), np.arange(100_001) < 400
    data = {"y": (rng.random(100_001) < 0.05) & ~group, "a": z, "z": z, "k": group}
    assert 0.005 < ivotr.evaluate("y ~ k | a | z", data).subgroup("k").se < 0.012


def test_tall_data_allow_for_unseen_events_in_long_sums_and_after_pickling(rng, monkeypatch):
    z, group = np.arange(4000) % 2, np.arange(4000) // 200
    data = {"y": (rng.random(4000) < 0.3) & (group > 0), "a": z, "z": z, "g": group}

    def error():
        res = ivotr.evaluate("y ~ I(g == 0) | a | z", data)
        whole = sum(res.difference(f"g == {k}", "none") for k in range(20))
        return (pickle.loads(pickle.dumps(whole)) - res.difference("g > 0", "none")).se

    usual = error()
    monkeypatch.setattr(sizes, "TALL", 0)
    assert error() == approx(usual) and usual == approx(1.5 * 2 / 4000, rel=0.01)
