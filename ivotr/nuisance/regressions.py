"""The ordinary regressions: of the instrument, the treatment and the outcome."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.estimands.keys import Key
from ivotr.estimands.sample import Sample
from ivotr.nuisance import glm
from ivotr.nuisance.derivatives import stack_equations
from ivotr.nuisance.equations import Root, fitted_values, level_root, shifted, solve_level
from ivotr.nuisance.model import Anchor, Fallback, Model, Spec
from ivotr.nuisance.setting import Setting
from ivotr.nuisance.shrinking import Moment, shrunk_root

ROWS_PER_SLOPE = 10  # Harrell (2015, section 4.4).
EVENTS_PER_SLOPE = 4  # Below five, bias is common (Vittinghoff and McCulloch 2007).
# A model that took one of these has only its intercept for statsmodels to fit.
_GIVEN_SLOPES = {Fallback.POOLED_SLOPES, Fallback.COMMON_SLOPES, Fallback.SHRUNK}


@dataclass(frozen=True, eq=False)
class Response:
    """What a regression predicts. `chosen` has its rows' weights, apart from sampling weights."""

    y: Array
    chosen: Array
    link: str

    def moment(self) -> Moment:
        """The score equations ``sum w c x (y - h(x'beta)) = 0``, with c the `chosen` weights."""
        chosen = Tracked(self.chosen)
        return Moment(chosen * self.y, chosen, chosen, self.link)


def response_of(sample: Sample, key: Key) -> Response:
    """Give the response, rows and link of the regression `key`.

    The link is the logit for a binary response. In strata, an arm's rows are weighted by ``|r| P(S
    = s)``.
    """
    role = key.role.removeprefix("common_")
    y = {"instrument": sample.s, "treatment": sample.t, "observed": sample.seen}.get(role, sample.y)
    assert y is not None
    chosen, chance = np.ones(len(y), dtype=bool), role != "instrument" or not sample.design.index
    if role == "treatment":
        chance = sample.binary_treatment
    if y is sample.y:
        chance = sample.binary and role != "pooled_linear"
        chosen = chosen if sample.seen is None else chosen & sample.seen
    for level, observed in ((key.treated, sample.t), (key.encouraged, sample.s)):
        if level is not None:
            chosen &= observed == level
    if key.encouraged is not None and (r := sample.design.contrast) is not None:
        # Weighted so, an arm stands for everyone, although the model lacks the design's groups.
        chosen = chosen * np.abs(r) * np.mean(sample.s == key.encouraged)
    return Response(y.astype(float, copy=False), chosen, "logit" if chance else "identity")


def simplification(sample: Sample, key: Key, spec: Spec, response: Response) -> Fallback | None:
    """Say how a regression must be simplified, if its rows or units are too few for its terms."""
    in_a_cell = key.treated is not None or key.encouraged is not None
    if spec.adapts and spec.crowded and (in_a_cell or spec.crowded is Fallback.SHRUNK):
        return spec.crowded
    if key.role != "outcome":
        return None
    people = (response.chosen > 0) * sample.rows.people
    return for_a_thin_cell(spec, sample.binary, float(people.sum()), float(people @ response.y))


def for_a_thin_cell(spec: Spec, binary: bool, rows: float, events: float) -> Fallback | None:
    """Give the simpler fit for a cell with too few `rows` or `events`, if it needs one.

    A wide default model borrows the pooled slopes under 10 rows, or 4 events, for each slope. Any
    model with under 2 rows for each coefficient becomes a mean.
    """
    if not (slopes := spec.x.shape[1] - 1):
        return None
    few_events = binary and min(events, rows - events) < EVENTS_PER_SLOPE * slopes
    if is_wide(spec) and (few_events or rows < ROWS_PER_SLOPE * slopes):
        return Fallback.POOLED_SLOPES
    return Fallback.PLAIN_MEAN if rows < 2 * (slopes + 1) else None


def is_wide(spec: Spec) -> bool:
    """Say whether a default model has enough terms to need regularising. Small ones stay exact."""
    if spec.terms is None:
        return False
    return len(spec.terms.sources) > 3 or spec.x.shape[1] - 1 >= sizes.WIDE_MODEL


def regularised_name(key: Key) -> str:
    return f"{key.name}, regularised"


def regularised_regression(setting: Setting, key: Key, spec: Spec, response: Response) -> Model:
    """Fit a default regression with its terms shrunk, for choices that noise would bias."""
    root = shrunk_root(setting, regularised_name(key), spec, response.moment(), None)
    offset = spec.offsets.get(response.link)
    mean = fitted_values(spec.x, root.coef, response.link, offset)
    return Model(
        "glm", Tracked(mean), link=response.link, root=root, offset=offset, basis_of=spec.basis_of
    )


def fit_glm(
    setting: Setting,
    key: Key,
    spec: Spec,
    response: Response,
    simpler: Fallback | None,
    anchor: Anchor | None,
) -> Model:
    """Solve the GLM's score equations, ``sum w x (y - h(offset + x'beta)) = 0``, on its chosen
    rows.

    Our Newton solver finds the root, and statsmodels then refits from it unless the data are large.
    With an `anchor`, the slopes are that model's, and only the intercept is fitted. If `simpler`
    says so, the model is shrunk, or is a plain mean.
    """
    y, chosen, weights = response.y, response.chosen, setting.sample.rows.weights
    x = spec.x[:, :1] if simpler is Fallback.PLAIN_MEAN else spec.x
    link = response.link if spec.family is None else glm.link_name(spec.family)
    offset, residual = spec.offsets.get(link), None
    if spec.family is not None:
        regression = glm.Regression(key.role, y, chosen * weights, spec.family, offset)
        root, residual = _family_root(regression, x, anchor)
    elif anchor is not None:
        few, rows, (a, b) = setting.distinct(x, chosen * y, chosen)
        root = solve_level(few, rows.weights * a, rows.weights * b, link, anchor.coef, offset)
    elif simpler is Fallback.SHRUNK:
        root = shrunk_root(setting, key.name, spec, response.moment(), None)
    else:
        root = setting.solve(key, x, chosen * y, chosen, link, offset)
    fallbacks = (*([simpler] if simpler else []), *_troubles(root))
    model = Model("glm", Tracked(y), fallbacks, link, root, family=spec.family, offset=offset)
    quick = len(y) <= min(sizes.STATSMODELS_ROWS, sizes.STATSMODELS_WORK / x.shape[1] ** 2)
    if setting.track and quick:
        assert spec.matrix is not None
        results = statsmodels_results(setting, key, spec, response, model)
        root = root if simpler in _GIVEN_SLOPES else glm.adopt(results, spec.matrix, root)
        model = replace(model, root=root, results=results)
    values = setting.predict(key, x, root.coef, link, offset, spec.family)
    if not setting.track:
        return replace(model, values=values)
    if spec.family is not None:
        glm.check_means(spec.family, values.value)
    unexplained = (y - values.with_slopes({}) if residual is None else Tracked(residual)) * chosen
    equations = stack_equations(x, unexplained, root, weights, setting.models, anchor)
    return replace(model, values=values, equations=equations)


def statsmodels_results(
    setting: Setting, key: Key, spec: Spec, response: Response, model: Model
) -> Any:
    """Fit a regression with statsmodels, starting from `model`."""
    rows, root = setting.sample.rows, model.root
    assert spec.matrix is not None and root is not None and setting.labels is not None
    start, offset = root.coef, model.offset
    if _GIVEN_SLOPES & set(model.fallbacks):
        start, offset = start[:1], fitted_values(spec.x[:, 1:], start[1:], "identity", offset)
    family = spec.family or glm.default_family(model.link)
    regression = glm.Regression(
        key.role, response.y, response.chosen * rows.weights, family, offset
    )
    unique = root.converged and not root.separated and not root.uninformed
    return glm.fit_in_units(regression, spec.matrix, start, setting.labels, rows, unique)


def _family_root(regression: glm.Regression, x: Array, anchor: Anchor | None) -> tuple[Root, Array]:
    """Fit a user's family on `x` (n, k): every coefficient, or with an `anchor` only the intercept.

    Also gives each row's factor (n,) in the score.
    """
    if anchor is None:
        return glm.solve_family(regression, x)[:2]
    offset = fitted_values(x, anchor.coef, "identity", regression.offset)
    level, residual, curvature = glm.solve_family(replace(regression, offset=offset), x[:, :1])
    return level_root(level, shifted(anchor.coef, level), x.T @ curvature), residual


def _troubles(root: Root) -> list[Fallback]:
    found = []
    if not root.converged:
        found.append(Fallback.UNCONVERGED)
    elif root.separated:
        found.append(Fallback.SEPARATED)
    if root.uninformed:
        found.append(Fallback.UNINFORMED)
    return found
