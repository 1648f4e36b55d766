"""Blockwise matrices and their products equal NumPy's."""

import numpy as np
import pytest
from pytest import approx

from ivotr.core import sizes
from ivotr.core.arrays import gram, grams, moments, take_rows
from ivotr.core.computed import Computed, row_by_row, side_by_side

pytestmark = pytest.mark.exact


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    for name, value in {"TALL": 0, "MOST_HELD": 0, "BLOCK": 7}.items():
        monkeypatch.setattr(sizes, name, value)


def test_a_computed_matrix_acts_as_its_array(rng):
    given, more, w = rng.normal(size=(30, 3)), rng.normal(size=(30, 2)), rng.random(30)
    first = row_by_row(np.sin, [side_by_side(list(given.T), 30)], 3)
    x, whole = side_by_side([first, more], 30), np.hstack([np.sin(given), more])
    for use in (
        lambda x: x[3:12],
        lambda x: x[np.array([9, 2, 2]), 1:],
        lambda x: x[:, :3][5:6],
        lambda x: x @ np.arange(5.0),
        lambda x: x @ np.ones((5, 2)),
        lambda x: np.array([w, w**2]) @ x,
        lambda x: gram(x, w),
        lambda x: take_rows(x, np.array([4, 1])),
        lambda x: np.array(moments(x, w)),
    ):
        assert use(x) == approx(use(whole))
        assert isinstance(x, Computed) and x.whole is None
    for use in (lambda x: x.T, lambda x: 2 - x, lambda x: x[w > 0.5], lambda x: x[3], np.abs):
        assert use(x) == approx(use(whole))
    assert np.shares_memory(np.asarray(first), np.asarray(x))


@pytest.mark.parametrize(("width", "count"), [(1, 3), (4, 2), (4, 5), (30, 3)])
def test_several_weighted_cross_products(rng, width, count):
    x, weights = rng.normal(size=(20, width)), rng.normal(size=(count, 20))
    assert grams(x, list(weights)) == approx(np.einsum("mi,ij,ik->mjk", weights, x, x))
