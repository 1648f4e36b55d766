"""Data too long to hold keep no basis and no influence, and give the same figures."""

import pickle
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from generators import designs
from pandas.testing import assert_frame_equal
from pytest import approx

import ivotr
from ivotr.core import sizes, tracked

FORMULA, ROWS = "y ~ x1 + x2 + x3 | a | z", 4000


@pytest.fixture
def data(rng):
    frame = designs.trial(rng, ROWS, lambda f: 2 * f["x1"], covariates=3)
    return frame.assign(y=frame["y"] + 3 * frame["x2"] ** 2)


@pytest.fixture
def make_long(monkeypatch):
    monkeypatch.setattr(sizes, "TALL", 0)
    monkeypatch.setattr(sizes, "BLOCK", 250)
    return lambda: monkeypatch.setattr(sizes, "MOST_HELD", 0)


def batch_of(res):
    return res.ate._influences[0].by_row.batch


def test_an_influence_is_made_only_when_it_is_asked_for(data, make_long):
    held = ivotr.evaluate(FORMULA, data)
    make_long()
    res = ivotr.evaluate(FORMULA, data)
    assert str(res.summary()) == str(held.summary())
    assert not batch_of(res)._made and res._backend.analysis.study.covariates.basis.whole is None
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert each.ate.influence == approx(held.ate.influence)
        assert each.ate.se == approx(np.linalg.norm(held.ate.influence) / ROWS)
        assert each.difference("x1 > 0", "all").se == approx(held.difference("x1 > 0", "all").se)
        assert (each.ate - each.late).se == approx((held.ate - held.late).se)


def test_a_difference_that_nearly_cancels_keeps_its_digits(data, make_long):
    """Every mean varies with x3 by millions, and their difference does not."""
    data["y"] += 1e7 * data["x3"]
    held = ivotr.evaluate(FORMULA, data)
    make_long()
    assert ivotr.evaluate(FORMULA, data).ate.se == approx(held.ate.se, rel=1e-5)


def test_a_row_that_decides_the_estimate_is_still_found(data, make_long):
    make_long()
    with pytest.warns(ivotr.IvotrWarning) as caught:
        ivotr.evaluate(FORMULA, data.assign(y=data["y"].where(data.index != 3333, 5e3)))
    assert "dominant-rows" in [each.message.code for each in caught]


def test_a_rare_level_s_rows_are_counted_across_blocks(data, make_long):
    data = data.assign(few=data.index.isin([5, 2000, 2001, *range(3900, 3912)]))
    assert "(n=15)" in str(ivotr.evaluate("y ~ x1 + few | a | z", data).summary())


def test_memory_does_not_grow_with_the_covariates(rng, make_long, monkeypatch):
    make_long()
    monkeypatch.setattr(sizes, "ROWS_PER_ROOT", 10)
    monkeypatch.setattr(sizes, "SHAPING_ROWS", 200)
    data = designs.trial(rng, 60_000, lambda f: 2 * f["x1"], covariates=12).drop(columns="effect")
    ivotr.evaluate("y ~ . | a | z", data[:3000]).summary()  # Imports take memory too.
    tracemalloc.start()
    try:
        ivotr.evaluate("y ~ . | a | z", data).summary()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Older pandas must copy the frame, and briefly holds it three times as it does.
    most = 22 if int(pd.__version__[0]) >= 3 else 3 * data.shape[1]
    assert peak / (8 * len(data)) < most


def test_blocks_go_to_threads_and_change_no_digit(data, make_long, monkeypatch):
    make_long()
    alone, seen, start = ivotr.fit(FORMULA, data), set(), tracked.Sweep.__init__

    def watched(sweep, part):
        seen.add(threading.get_ident())
        start(sweep, part)

    monkeypatch.setattr(tracked.Sweep, "__init__", watched)
    ivotr.evaluate(FORMULA, data, n_jobs=2)
    assert len(seen) > 1
    res = ivotr.fit(FORMULA, data, n_jobs=2)
    for table in ("tidy", "effect_modifiers", "heterogeneity"):
        assert_frame_equal(getattr(res, table)(), getattr(alone, table)(), check_exact=True)


@pytest.mark.skipif(int(pd.__version__[0]) < 3, reason="Older pandas gets a copy.")
@pytest.mark.parametrize("change", ["reversed", "one value", "negated"])
def test_changing_the_frame_is_safe_and_overwriting_its_array_is_refused(data, make_long, change):
    make_long()
    x = data[["x1", "x2", "x3"]].to_numpy(copy=True)
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3"], copy=False).assign(**data[["y", "a", "z"]])
    res, expected = ivotr.evaluate(FORMULA, frame), ivotr.evaluate(FORMULA, data)
    frame.loc[:, "x2"] = 0.0
    assert res.value("x1 > 0").estimate == approx(expected.value("x1 > 0").estimate)
    if change == "one value":
        x[1234, 0] = 100.0
    else:
        x[:] = x[::-1] if change == "reversed" else -x
    with pytest.raises(ivotr.DataError, match="overwritten"):
        res.value("x3 > 0")
