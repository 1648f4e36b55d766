"""A term that gradient boosting learns from all the covariates (Friedman 2001)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ivotr.core.arrays import Array

BINS = 255  # The most values, or levels, that scikit-learn takes in one feature.
ROWS_PER_LEVEL = 10  # scikit-learn does not split on a level with fewer.


@dataclass(frozen=True, eq=False)
class Covariate:
    """The model `columns` that are made from one covariate, as features for trees.

    If they are ordered, each enters as its place among its `cuts`. If their values repeat, as a
    factor's or a site's code do, they also enter as a factor, whose levels' keys lie between
    `edges` and have `codes`.
    """

    columns: list[int]
    cuts: list[Array]
    edges: Array | None = None
    codes: Array | None = None

    @classmethod
    def of(cls, values: Array, columns: list[int]) -> Covariate:
        """Levels are numbered as they first appear in `values`, so no coding of them matters."""
        keys = _keys(values, columns)
        distinct = np.unique(keys)
        apart = np.diff(distinct) > 1e-9 * np.ptp(distinct)
        edges = (distinct[:-1] + distinct[1:])[apart] / 2
        levels = len(edges) + 1
        if levels <= 2:
            return cls(columns[:1], [_cuts(values[:, columns[0]])])
        ordered = levels > len(columns) + 1
        cuts = [_cuts(values[:, column]) for column in columns] if ordered else []
        if ordered and levels * ROWS_PER_LEVEL > len(values):
            return cls(columns, cuts)
        first_row = np.unique(np.searchsorted(edges, keys), return_index=True)[1]
        return cls(columns, cuts, edges, np.argsort(np.argsort(first_row)))

    @property
    def continuous(self) -> bool:
        """Say whether it has too many values for trees to give each its own level."""
        return self.edges is None and len(self.cuts[0]) > 1

    def numbers(self, values: Array) -> list[Array]:
        return [np.searchsorted(cuts, values[:, k]) for k, cuts in zip(self.columns, self.cuts)]

    def factors(self, values: Array) -> list[Array]:
        """A factor with too many levels for one feature is spread over several."""
        if self.edges is None or self.codes is None:
            return []
        level = self.codes[np.searchsorted(self.edges, _keys(values, self.columns))]
        other = BINS - 1  # In each feature, this level stands for those that it does not hold.
        feature, place = np.divmod(level, other)
        return [np.where(feature == k, place, other) for k in range(self.codes.max() // other + 1)]


def _cuts(values: Array) -> Array:
    """Give quantiles that lie between values. scikit-learn's own are slow to find with weights."""
    distinct, counts = np.unique(values, return_counts=True)
    between = (distinct[:-1] + distinct[1:]) / 2
    if len(distinct) <= BINS:
        return between
    place = np.interp(
        np.arange(1, BINS) / BINS, np.cumsum(counts)[:-1] / len(values), np.arange(len(between))
    )
    return between[np.unique(place.round().astype(int))]


def _keys(values: Array, columns: list[int]) -> Array:
    """Reduce some columns to one number, which differs wherever they do."""
    return np.asarray(values[:, columns] @ np.sin(np.arange(1, len(columns) + 1)))


def covariates_of(values: Array, sources: Sequence[frozenset[str]]) -> list[Covariate]:
    """Group the model columns by covariate. Trees need no interaction of covariates they have."""
    alone = {name for source in sources if len(source) == 1 for name in source}
    wanted = [each for each in set(sources) if len(each) == 1 or not each <= alone]
    return [
        Covariate.of(values, [k for k, each in enumerate(sources) if each == source])
        for source in sorted(wanted, key=sorted)
    ]


def features_of(values: Array, covariates: Sequence[Covariate]) -> tuple[Array, Array]:
    """Give the features (rows by features), and mark those that are factors."""
    numbers = [column for each in covariates for column in each.numbers(values)]
    factors = [column for each in covariates for column in each.factors(values)]
    features = np.array([*numbers, *factors], dtype=np.uint8).T
    return features, np.arange(features.shape[1]) >= len(numbers)


@dataclass(frozen=True, eq=False)
class Boosted:
    """The prediction of fitted `trees`, as one model column. `response` names what they learned.

    `leading` has a model column of each covariate that the prediction mostly depends on.
    """

    response: str
    covariates: Sequence[Covariate]
    trees: Any
    leading: tuple[int, ...] = ()

    width = 1

    @property
    def columns(self) -> list[int]:
        return [column for each in self.covariates for column in each.columns]

    def names(self, names: Sequence[str]) -> list[str]:
        return [f"boosted({self.response})"]

    def without(self, places: Sequence[int]) -> None:
        """A prediction that other columns span is left out."""

    def terms(self, values: Array) -> Array:
        if len(values) == 0:
            return np.zeros((0, 1))
        with one_thread():
            return np.asarray(self.trees.predict(features_of(values, self.covariates)[0]))[:, None]


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold boosting to one thread, and skip its checks. On small trees they only cost time."""
    from sklearn import config_context

    with (
        _thread_pools().limit(limits=1),
        config_context(assume_finite=True, skip_parameter_validation=True),
    ):
        yield


@cache
def _thread_pools() -> Any:
    import sklearn.ensemble  # noqa: F401  (It loads the OpenMP library that is to be found.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")
