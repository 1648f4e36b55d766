"""Weigh the rows that stayed to stand for drop-outs, and find loss that differs between arms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from statistics import NormalDist

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.design.assignment import Assignment
from ivotr.design.groups import means, ramp
from ivotr.design.levels import fit_levels
from ivotr.design.rows import Rows
from ivotr.formulas.model_matrix import ModelMatrix, bent_matrix, extended_matrix, make_matrix
from ivotr.formulas.recipe import Draft
from ivotr.formulas.syntax import Term
from ivotr.formulas.variables import gaps
from ivotr.frames.columns import Column
from ivotr.frames.labels import plain_label
from ivotr.intake.findings import Finding, Issue
from ivotr.intake.plan import COVARIATES, Plan
from ivotr.intake.selection import Selection, instrument_labels
from ivotr.nuisance.bending import Curvature, choose_bends, possible_bends
from ivotr.nuisance.loss import fewest_events, total_level, with_history
from ivotr.scores.values import LEAST_SEEN, SELDOM_SEEN

UNEVEN_P = 0.01
MOST_ARMS = 10


def assigned_matrices(
    plan: Plan,
    columns: Mapping[str, Column],
    order: Array,
    assignment: Assignment,
    instrument: Array | None,
    adaptive: bool,
) -> tuple[ModelMatrix, ModelMatrix]:
    """Give the terms of the instrument's model and of the loss's, for everyone assigned.

    `order` puts the rows of the `columns` as the assignment has them.
    """
    weights, everyone = assignment.sampled / assignment.sampled.mean(), np.arange(len(order))
    responses = [1.0 * (everyone < assignment.kept)]
    responses += (
        []
        if instrument is None or instrument.dtype != float
        else list(np.atleast_2d(instrument.T)[:1])
    )

    @cache
    def matrix_of(terms: tuple[Term, ...], bends: bool) -> ModelMatrix:
        recipe, values = Draft(terms, columns, plan.scope, len(order), keep=True).build()
        matrix = make_matrix(recipe, np.asfortranarray(values[order]), weights)
        if not bends:
            return matrix
        rows = Rows(weights, assignment.clusters, everyone, everyone)
        centred = assignment.centring(everyone)
        tests = [Curvature(matrix.basis, y, [], rows, True, centred) for y in responses]
        candidates = possible_bends(matrix.recipe.sources, matrix.own)
        return bent_matrix(matrix, choose_bends(candidates, matrix.own, tests, len(order)), weights)

    first, second = (
        matrix_of(plan.terms.get(role, plan.terms[COVARIATES]), adaptive and role not in plan.terms)
        for role in ("instrument", "observed")
    )
    return first, second


def with_stayers_weighted(
    assignment: Assignment, matrix: ModelMatrix, instrument: Array | None, found: list[Finding]
) -> Assignment:
    """Divide the kept rows' weights by their chance of staying, given covariates and instrument.

    The `instrument` is binary, columns of numbers, or a factor's codes.
    """
    stayed, weights = np.arange(len(assignment)) < assignment.kept, assignment.sampled
    arms = levels = np.zeros(len(stayed), dtype=int)
    if instrument is not None and instrument.ndim == 2:
        matrix = extended_matrix(matrix, {str(k): z for k, z in enumerate(instrument.T)}, weights)
    elif instrument is not None and instrument.dtype == float:
        arms, events = instrument, fewest_events(instrument, stayed).min()
        matrix = with_history(matrix, {"instrument": instrument}, events, weights)
    elif instrument is not None:
        levels = instrument
    fits = assignment.loss_levels(
        matrix.basis, 1.0 * stayed, weights, "logit", [arms] if arms.any() else []
    )
    if levels.any() or not fits:
        trust, offset = ramp(np.bincount(levels), sizes.OWN_LEVEL) * levels.any(), total_level(fits)
        offset = np.zeros(len(stayed)) if offset is None else offset
        fits.append(fit_levels(matrix.basis, 1.0 * stayed, weights, "logit", levels, trust, offset))
    chance = fits[-1].mean
    if seldom := int((chance < SELDOM_SEEN).sum()):
        found.append(Finding.of(Issue.SELDOM_STAYS, rows=seldom))
    raised = weights * stayed / np.maximum(chance, LEAST_SEEN)
    scale = assignment.kept / raised.sum()
    return replace(assignment, weights=raised * scale, sampled=weights * scale, staying=fits)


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
        return values - means(strata, values, np.ones(len(values)))

    members = np.bincount(strata)[strata]
    inflation, tests = np.sqrt(members / np.maximum(members - 1, 1)), []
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
