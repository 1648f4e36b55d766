"""Weigh the rows that stayed to stand for drop-outs, and find loss that differs between arms."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.sample import Rows
from ivotr.core.strata import centring_inflation, clumps, large_strata, stratum_means, stratum_sums
from ivotr.errors import NotIdentifiedError
from ivotr.formulas.model_matrix import bent_matrix, make_matrix
from ivotr.formulas.recipe import Draft
from ivotr.formulas.variables import gaps
from ivotr.frames.columns import Column
from ivotr.frames.labels import plain_label
from ivotr.intake.findings import Finding, Issue
from ivotr.intake.plan import COVARIATES, Plan
from ivotr.intake.selection import Selection, instrument_labels
from ivotr.nuisance.bending import Curvature, choose_bends, possible_bends
from ivotr.nuisance.equations import fitted_values, solve
from ivotr.scores.values import LEAST_SEEN, SELDOM_SEEN

EVENTS_PER_TERM = 10
UNEVEN_P = 0.01
MOST_ARMS = 10


def stayers_weights(
    plan: Plan,
    columns: Mapping[str, Column],
    extras: Mapping[str, Column],
    selection: Selection,
    adaptive: bool,
    found: list[Finding],
) -> tuple[Array, Array | None]:
    """Divide the kept rows' weights by their chance of staying, given covariates and instrument.

    In small strata, shares taken among those who stayed would bias the figures. So this also gives
    the shares as assigned: each kept row's chance of the instrument's level in the first kept row.
    """
    rows = selection.kept | selection.dropouts
    stayed, used = selection.kept[rows], {name: c.take(rows) for name, c in columns.items()}
    weights = (
        extras["weights"].take(rows).numbers() if "weights" in extras else np.ones(len(stayed))
    )
    weights = weights / weights.mean()
    instrument = plan.instrument
    terms = (*plan.terms.get("observed", plan.terms[COVARIATES]), *instrument)
    draft = Draft(tuple(dict.fromkeys(terms)), used, plan.scope, len(stayed), keep=True)
    matrix, order = make_matrix(*draft.build(), weights), np.arange(len(stayed))
    test = Curvature(matrix.basis, 1.0 * stayed, [], Rows(weights, None, order, order), True)
    bends = possible_bends(matrix.recipe.sources, matrix.own) if adaptive else []
    x = bent_matrix(matrix, choose_bends(bends, matrix.own, [test], len(stayed)), weights).basis
    arms = np.zeros(len(x), dtype=int)
    if instrument:
        arms = _arms(instrument_labels(plan, columns, rows)[0])[0]
    events = np.bincount(2 * arms + stayed, minlength=2 * arms.max() + 2).min()
    apart = arms if events >= EVENTS_PER_TERM * x.shape[1] else 0 * arms
    chance = np.empty(len(x))
    for own in (apart == arm for arm in np.unique(apart)):
        root = solve(x, weights * own * stayed, weights * own, "logit")
        chance[own] = fitted_values(x, root.coef, "logit")[own]
    if seldom := int((chance < SELDOM_SEEN).sum()):
        found.append(Finding.of(Issue.SELDOM_STAYS, rows=seldom))
    result = weights * stayed / np.maximum(chance, LEAST_SEEN)
    if "strata" not in extras:
        return result[stayed], None
    strata = pd.factorize(extras["strata"].take(rows).values)[0]
    if not selection.as_assigned:  # Each keeps the size that it had, however many left it.
        return (result * stratum_sums(strata, weights) / stratum_sums(strata, result))[stayed], None
    if len(instrument) > 1 or instrument_labels(plan, columns, rows)[0].values.nunique() > 2:
        raise NotIdentifiedError(
            "Drop-outs in small strata can be weighted for only with one binary instrument. Make "
            "one, or use missing='drop'."
        )
    if clumps(strata, large_strata(strata), arms, stayed - chance):
        found.append(Finding.of(Issue.LOSS_BY_STRATUM, lost="a drop-out"))
    return result[stayed], stratum_means(strata, 1.0 * (arms == arms[stayed][0]), weights)[stayed]


def _arms(instrument: Column) -> tuple[Array, list[str]]:
    """Number the instrument's levels, or the halves of a number with many, and name them."""
    name = instrument.name
    codes, levels = pd.factorize(instrument.values, sort=True)
    if instrument.kind == "text" or instrument.declared is not None or len(levels) <= MOST_ARMS:
        return codes, [f"{name} = {plain_label(level)}" for level in levels]
    middle = np.quantile(instrument.numbers(), 0.5, method="lower")
    return 1 * (instrument.numbers() > middle), [
        f"{name} <= {middle:.4g}",
        f"{name} > {middle:.4g}",
    ]


def uneven_loss(
    plan: Plan, columns: Mapping[str, Column], extras: Mapping[str, Column], selection: Selection
) -> list[Finding]:
    """Find the arm whose share of lost rows differs most clearly from the rest's, if one does."""
    lost = np.any([selection.unseen, selection.dropouts, *selection.lacking.values()], axis=0)
    if "instrument" not in plan.roles or not lost.any():
        return []
    groups = {key: extras[key] for key in ("strata", "cluster") if key in extras}
    unplaced = [*gaps(plan.roles["instrument"], columns, plan.scope).values()]
    rows = ~np.any(
        [~(lost | selection.kept), *unplaced, *(g.missing for g in groups.values())], axis=0
    )
    codes = {key: pd.factorize(group.take(rows).values)[0] for key, group in groups.items()}
    lost, strata = 1.0 * lost[rows], codes.get("strata", np.zeros(int(rows.sum()), dtype=int))

    def centred(values: Array) -> Array:
        return values - stratum_means(strata, values, np.ones(len(values)))

    inflation, tests = centring_inflation(strata), []
    residual, units = centred(lost), codes.get("cluster", np.arange(len(lost)))
    for column in instrument_labels(plan, columns, rows):
        arms, names = _arms(column)
        for arm in np.argsort(-np.bincount(arms))[: 1 if len(names) == 2 else MOST_ARMS]:
            parts = centred(1.0 * (arms == arm)) * residual
            error = np.linalg.norm(np.bincount(units, parts * inflation))
            if error > 1e-9:
                shares = lost[arms == arm].mean(), lost[arms != arm].mean()
                tests.append((abs(parts.sum()) / error, names[arm], *shares))
    if not tests or max(tests)[0] < NormalDist().inv_cdf(1 - UNEVEN_P / 2 / len(tests)):
        return []
    _, name, share, others = max(tests)
    issue = Issue.UNEVEN_LOSS_KEPT if selection.keeps else Issue.UNEVEN_LOSS
    return [Finding.of(issue, arm=name, share=share, others=others)]
