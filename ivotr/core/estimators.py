"""Fit a user's scikit-learn estimator: on a copy, seeded, and with weights where it takes them."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, Protocol

import numpy as np

from ivotr.core.arrays import Array
from ivotr.errors import IvotrError, count

# Their n_jobs=None means every core, where scikit-learn's means one.
_OWN_THREADS = ("lightgbm", "xgboost")


class Estimator(Protocol):
    """A scikit-learn estimator."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


def is_estimator(value: Any) -> bool:
    if isinstance(value, type) or not all(hasattr(value, name) for name in ("fit", "get_params")):
        return False
    return hasattr(value, "predict") or hasattr(
        type(value), "predict"
    )  # Some hide it until fitted.


def is_classifier(estimator: Any) -> bool:
    from sklearn.base import is_classifier

    return bool(is_classifier(estimator))


def gives_chances(estimator: Any) -> bool:
    """A stack hides predict_proba until it is fitted, if its last estimator is the default."""
    return hasattr(estimator, "predict_proba") or getattr(estimator, "final_estimator", 0) is None


def is_linear(estimator: Any) -> bool:
    """Say whether all that predicts in an estimator is one of scikit-learn's linear models."""
    if is_estimator(estimator) and (parts := _predictors(estimator)):
        return all(map(is_linear, parts))
    return type(estimator).__module__.startswith("sklearn.linear_model")


def takes_weights(estimator: Any) -> bool:
    parts = _predictors(estimator)
    if _names_weights(estimator) and not hasattr(estimator, "steps"):
        # Older votes and stacks name the weights, whether or not their parts take them.
        return not hasattr(estimator, "estimators") or all(map(takes_weights, parts))
    return bool(parts) and _forwards(estimator) and all(map(takes_weights, parts))


def _names_weights(estimator: Any) -> bool:
    return "sample_weight" in inspect.signature(estimator.fit).parameters


def _forwards(estimator: Any) -> bool:
    parameters = inspect.signature(estimator.fit).parameters.values()
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def _predictors(estimator: Any) -> list[Any]:
    """List the estimators that a meta-estimator fits to the response."""
    if hasattr(estimator, "steps"):
        return [estimator.steps[-1][1]]
    given = estimator.get_params(deep=False)
    parts = [given.get(name) for name in ("estimator", "regressor", "final_estimator")]
    parts += [part for _, part in given.get("estimators") or ()]
    return [part for part in parts if hasattr(part, "fit")]


def _keyword(estimator: Any) -> str | None:
    """Name the argument that takes weights without metadata routing, if they then reach all."""
    if hasattr(estimator, "steps"):
        inner = _keyword(estimator.steps[-1][1])
        return inner and f"{estimator.steps[-1][0]}__{inner}"
    direct = all(map(_names_weights, _predictors(estimator)))
    if _names_weights(estimator):
        piped = any(
            hasattr(part, "steps") and takes_weights(part) for part in _predictors(estimator)
        )
        return None if piped and _forwards(estimator) else "sample_weight"
    passes_on = hasattr(estimator, "estimators") or hasattr(estimator, "regressor")
    return "sample_weight" if direct and passes_on else None


def _request_weights(estimator: Any) -> None:
    """Ask for weights in every fit to the response, and in every search's score."""
    from sklearn.metrics import get_scorer

    for _, step in getattr(estimator, "steps", [])[:-1]:
        for part in (step, *(step.get_params().values() if hasattr(step, "get_params") else ())):
            if hasattr(part, "set_fit_request") and _names_weights(part):
                part.set_fit_request(sample_weight=False)
    if _names_weights(estimator) and hasattr(estimator, "set_fit_request"):
        estimator.set_fit_request(sample_weight=True)
    if hasattr(estimator, "set_score_request"):
        estimator.set_score_request(sample_weight=True)
    if (scoring := getattr(estimator, "scoring", None)) and hasattr(estimator, "refit"):

        def weighted(scorer: Any) -> Any:
            scorer = copy.deepcopy(get_scorer(scorer))
            return (
                scorer.set_score_request(sample_weight=True)
                if hasattr(scorer, "set_score_request")
                else scorer
            )

        if isinstance(scoring, list | tuple | dict):
            named = scoring if isinstance(scoring, dict) else {name: name for name in scoring}
            estimator.scoring = {name: weighted(scorer) for name, scorer in named.items()}
        else:
            estimator.scoring = weighted(scoring)
    grid = getattr(estimator, "param_grid", getattr(estimator, "param_distributions", []))
    choices = [v for each in ([grid] if isinstance(grid, dict) else grid) for v in each.values()]
    candidates = [c for v in choices if isinstance(v, list | tuple) for c in v if is_estimator(c)]
    for part in (*_predictors(estimator), *candidates):
        _request_weights(part)


def one_openmp_thread() -> AbstractContextManager[Any]:
    """Hold this thread's OpenMP pool to one thread. On a busy machine its threads spin idly."""
    return _thread_pools().limit(limits=1, user_api="openmp")


@cache
def _thread_pools() -> Any:
    import sklearn.base  # noqa: F401  Loads the OpenMP library, so that it can be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def _settled(estimator: Any, seed: int) -> Any:
    """Copy an estimator, seeding whatever in it is random and unseeded."""
    from sklearn.base import clone

    made = clone(estimator)
    for part in (made, *made.get_params().values()):
        if not isinstance(part, type):
            if getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
                part.random_state = seed % 2**32
            own_threads = type(part).__module__.partition(".")[0] in _OWN_THREADS
            if own_threads and getattr(part, "n_jobs", 1) is None:
                part.set_params(n_jobs=1)
    unseeded = [k for k, v in made.get_params().items() if k.endswith("random_state") and v is None]
    return made.set_params(**dict.fromkeys(unseeded, seed % 2**32))


@contextmanager
def _explained(estimator: Any, action: str, x: Array) -> Iterator[None]:
    try:
        with one_openmp_thread():
            yield
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise IvotrError(
            f"{type(estimator).__name__} could not {action} {count(len(x))} of "
            f"{count(x.shape[1], 'column')} ({error}). Change its settings, or use another "
            "estimator."
        ) from error


def fit_copy(estimator: Any, x: Array, y: Array, weights: Array | None, seed: int) -> Any:
    from sklearn import config_context

    with _explained(estimator, "be fitted to", x):
        made = _settled(estimator, seed)
        keyword = _keyword(made)
        routed = weights is not None and keyword is None
        options = {} if weights is None else {keyword or "sample_weight": weights / weights.mean()}
        with config_context(enable_metadata_routing=routed):
            if routed:
                _request_weights(made)
            made.fit(x, y, **options)
    return made


def predicted(estimator: Any, predict: Callable[[Array], Array], x: Array) -> Array:
    """Call one of a fitted estimator's methods, and refuse a result that is not numbers."""
    with _explained(estimator, "predict", x):
        values = np.asarray(predict(x), dtype=float).reshape(len(x))
    if bad := int((~np.isfinite(values)).sum()):
        raise IvotrError(
            f"{type(estimator).__name__} predicted {values[~np.isfinite(values)][0]} in "
            f"{count(bad)}. Change its settings, or use another estimator."
        )
    return values
