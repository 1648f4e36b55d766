"""Fit a user's scikit-learn estimator: on a copy, seeded, and with weights where it takes them."""

import inspect
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Protocol

from ivotr.core.arrays import Array
from ivotr.errors import IvotrError


class Estimator(Protocol):
    """A scikit-learn estimator."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


def is_estimator(value: Any) -> bool:
    methods = ("fit", "predict", "get_params")
    return not isinstance(value, type) and all(hasattr(value, method) for method in methods)


def is_classifier(estimator: Any) -> bool:
    from sklearn.base import is_classifier

    return bool(is_classifier(estimator))


def weight_argument(estimator: Any) -> str | None:
    """Name the argument of `fit` that takes sample weights, if there is one."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    forwards = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    wrapped = getattr(estimator, "estimator", getattr(estimator, "regressor", None))
    if forwards and wrapped is not None:
        return weight_argument(wrapped)
    return None


def one_openmp_thread() -> AbstractContextManager[Any]:
    """Hold this thread's OpenMP pool to one thread. On a busy machine its threads spin idly."""
    return _thread_pools().limit(limits=1, user_api="openmp")


@cache
def _thread_pools() -> Any:
    import sklearn.base  # noqa: F401  Loads the OpenMP library, so that it can be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def fit_copy(estimator: Any, x: Array, y: Array, weights: Array | None, seed: int) -> Any:
    from sklearn.base import clone

    copy = clone(estimator)
    unseeded = [k for k, v in copy.get_params().items() if k.endswith("random_state") and v is None]
    copy.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    options = {} if weights is None else {str(weight_argument(copy)): weights / weights.mean()}
    try:
        with one_openmp_thread():
            return copy.fit(x, y, **options)
    except (ValueError, TypeError) as error:
        raise IvotrError(
            f"{type(estimator).__name__} could not be fitted to {len(x):,} rows and {x.shape[1]} "
            f"columns ({error}). Change its settings, or use another estimator."
        ) from error
