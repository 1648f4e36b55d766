"""The ordinary regressions: of the instrument, the treatment and the outcome."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.errors import DataError
from ivotr.nuisance import glm
from ivotr.nuisance.equations import Root, level_root, shifted, solve_level
from ivotr.nuisance.model import Fallback, Key, Model, Spec, mean_and_slope, stack_equations
from ivotr.nuisance.out_of_fold import cross_fit
from ivotr.nuisance.shrinking import Moment, shrunk_root

if TYPE_CHECKING:
    from ivotr.nuisance.fitting import Nuisance

STATSMODELS_ROWS = 100_000
STATSMODELS_WORK = 2e8  # Rows times the square of the columns.
ROWS_PER_SLOPE = 10
EVENTS_PER_SLOPE = 4


def fit_regression(nuisance: Nuisance, key: Key) -> Model:
    spec, sample = nuisance.spec(key), nuisance.sample
    y, chosen = _rows(nuisance, key)
    seen = y if chosen.all() else y.compress(chosen)
    if len(seen) == 0 and key.role == "treatment":
        raise DataError("An arm of the instrument has no rows. Use more data or folds.")
    if len(seen) == 0 or np.ptp(seen) == 0:
        level = seen[0] if len(seen) else y.mean()
        return Model("constant", Tracked(np.broadcast_to(level, len(y))))
    link = _link(nuisance, key)
    if spec.estimator is not None:
        return cross_fit(nuisance, key, lambda _: (y, 1.0 * chosen), link == "logit")
    slopes = spec.x.shape[1] - 1
    if key.role == "outcome" and slopes:
        counts = chosen if sample.rows.counts is None else chosen * sample.rows.counts
        if _is_wide(spec) and _is_thin(counts.sum(), float(counts @ y), slopes, sample.binary):
            return _fit_glm(nuisance, key, Fallback.POOLED_SLOPES)
        if counts.sum() < 2 * (slopes + 1):
            return _fit_glm(nuisance, key, Fallback.PLAIN_MEAN)
    return _fit_glm(nuisance, key)


def steady_regression(nuisance: Nuisance, key: Key) -> Model:
    """Refit a default regression with its terms shrunk, for choices that noise would bias."""
    model, spec = nuisance.model(key), nuisance.spec(key)
    if not _is_wide(spec) or spec.family is not None or model.kind != "glm":
        return model
    y, chosen = _rows(nuisance, key)
    root = shrunk_root(
        nuisance,
        spec,
        Moment(Tracked(y) * chosen, Tracked(chosen), Tracked(chosen), model.link),
        None,
    )
    mean = mean_and_slope(spec.x, root.coef, model.link)[0]
    return Model("glm", Tracked(mean), link=model.link, root=root)


def statsmodels_results(nuisance: Nuisance, key: Key, model: Model) -> Any:
    """Fit a regression with statsmodels, starting from `model`."""
    spec, root = nuisance.spec(key), model.root
    assert spec.matrix is not None and root is not None and nuisance.index is not None
    y, chosen = _rows(nuisance, key)
    family = spec.family or glm.default_family(model.link)
    regression = glm.Regression(key.role, y, chosen * nuisance.sample.rows.weights, family)
    start = root.coef
    if Fallback.POOLED_SLOPES in model.fallbacks:
        pooled = _pooled_coef(nuisance, spec)
        regression, start = replace(regression, offset=spec.x @ pooled), (start - pooled)[:1]
    unique = root.converged and not root.separated and not root.uninformed
    clusters = nuisance.sample.rows.clusters
    return glm.fit_in_units(regression, spec.matrix, start, nuisance.index, clusters, unique)


def _rows(nuisance: Nuisance, key: Key) -> tuple[Array, Array]:
    """Give a regression's response, and its weights apart from the sampling weights."""
    sample = nuisance.sample
    response = {"instrument": sample.s, "treatment": sample.t, "observed": sample.seen}.get(
        key.role, sample.y
    )
    assert response is not None
    chosen = np.ones(len(sample.y), dtype=bool)
    if response is sample.y and sample.seen is not None:
        chosen &= sample.seen
    if key.role == "outcome_weighted":
        return response, chosen * np.abs(nuisance.scores().treatment_weight().value)
    for level, observed in ((key.treated, sample.t), (key.encouraged, sample.s)):
        if level is not None:
            chosen &= observed == level
    return response.astype(float, copy=False), chosen


def _link(nuisance: Nuisance, key: Key) -> str:
    if key.role == "instrument" and nuisance.sample.instruments is not None:
        return "identity"
    if key.role in ("instrument", "treatment", "observed"):
        return "logit"
    return "logit" if nuisance.sample.binary and key.role != "pooled_linear" else "identity"


def _is_wide(spec: Spec) -> bool:
    """Say whether a default model has enough terms to need steadying. Small ones stay exact."""
    return spec.terms is not None and (len(spec.terms.sources) > 3 or spec.x.shape[1] > 10)


def _is_thin(rows: float, events: float, slopes: int, binary: bool) -> bool:
    if binary and min(events, rows - events) < EVENTS_PER_SLOPE * slopes:
        return True
    return rows < ROWS_PER_SLOPE * slopes


def _pooled_key(spec: Spec) -> Key:
    return Key("pooled" if spec.family is None else "pooled_family")


def _pooled_coef(nuisance: Nuisance, spec: Spec) -> Array:
    root = nuisance.model(_pooled_key(spec)).root
    assert root is not None
    return root.coef


def _fit_glm(nuisance: Nuisance, key: Key, simpler: Fallback | None = None) -> Model:
    spec, weights = nuisance.spec(key), nuisance.sample.rows.weights
    y, chosen = _rows(nuisance, key)
    x = spec.x[:, :1] if simpler is Fallback.PLAIN_MEAN else spec.x
    pooled = _pooled_coef(nuisance, spec) if simpler is Fallback.POOLED_SLOPES else None
    link, residual = _link(nuisance, key), None
    if spec.family is not None:
        link = type(spec.family.link).__name__.lower()
        regression = glm.Regression(key.role, y, chosen * weights, spec.family)
        root, residual = _family_root(regression, x, pooled)
    elif pooled is not None:
        few, rows, (a, b) = nuisance.distinct(x, chosen * y, chosen)
        root = solve_level(few, rows.weights * a, rows.weights * b, link, pooled)
    else:
        root = nuisance.solve(key, x, chosen * y, chosen, link)
    fallbacks = (*([simpler] if simpler else []), *_troubles(root))
    model = Model("glm", Tracked(y), fallbacks, link, root, family=spec.family)
    if nuisance.track and len(y) <= min(STATSMODELS_ROWS, STATSMODELS_WORK / x.shape[1] ** 2):
        assert spec.matrix is not None
        results = statsmodels_results(nuisance, key, model)
        if pooled is None:
            root = glm.adopt(results, spec.matrix, root)
        model = replace(model, root=root, results=results)
    values = nuisance.predict(key, x, root.coef, link, spec.family)
    if not nuisance.track:
        return replace(model, values=values)
    unexplained = (y - values.with_slopes({}) if residual is None else Tracked(residual)) * chosen
    anchor = None if pooled is None else _pooled_key(spec)
    equations = stack_equations(x, unexplained, root, weights, nuisance.models, anchor)
    return replace(model, values=values, equations=equations)


def _family_root(regression: glm.Regression, x: Array, pooled: Array | None) -> tuple[Root, Array]:
    if pooled is None:
        return glm.solve_family(regression, x)[:2]
    level, residual, curvature = glm.solve_family(replace(regression, offset=x @ pooled), x[:, :1])
    return level_root(level, shifted(pooled, level), x.T @ curvature), residual


def _troubles(root: Root) -> list[Fallback]:
    found = []
    if not root.converged:
        found.append(Fallback.UNCONVERGED)
    elif root.separated:
        found.append(Fallback.SEPARATED)
    if root.uninformed:
        found.append(Fallback.UNINFORMED)
    return found
