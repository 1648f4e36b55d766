"""Solve the models of tall data that are in memory, starting from a sample's.

A model that the sample finds hard, as when it is separated, is left to be fitted by itself. So are
all, if the steps do not soon settle. Each fallback is then taken and noted as on any other data.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.walks import Sums
from ivotr.errors import IvotrError
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import Scores
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.frozen import FrozenModels
from ivotr.nuisance.g_estimation import gamma_anchor
from ivotr.nuisance.solved import Solved
from ivotr.smoothing.terms import score_variance
from ivotr.tall.equations import G_ESTIMATED, equation_sums, equation_values
from ivotr.tall.newton import DELTA, Trial, solve

MOST_WALKS = 4  # After the first. One or two usually do.
CLEAR_MOVE = 5.0  # In standard errors. A first stage beyond this has no doubt of its sign.


def solve_together(nuisance: Nuisance, read: Callable[[Scores], Any]) -> None:
    """On tall data, fill `nuisance.solved` with the models that `read` would fit."""
    rows = nuisance.sample.rows
    if len(rows) <= sizes.TALL or not _can_be_summed(nuisance):
        return
    few = rows.sample(round(sizes.ROWS_PER_ROOT * math.sqrt(len(rows))))
    settled = FrozenModels(nuisance.frozen.links, one_sided=nuisance.one_sided)
    sample = replace(nuisance.take(few), track=False, frozen=settled)
    try:
        read(sample.scores())
    except IvotrError:
        return
    if not (starts := _starts(nuisance, sample)):
        return

    def in_clusters(x: Array, residual: Array) -> Sums:
        return Sums(variance=score_variance(x, rows.weights * residual, rows))

    def run(trial: Trial, whole: bool) -> Sums:
        if not whole:
            return equation_values(trial.on(nuisance))
        return equation_sums(trial.on(nuisance), None if rows.separate else in_clusters)

    fraction, penalties = len(few) / len(rows), nuisance.frozen.penalties
    if DELTA in starts or not any(key.role == "gamma" for key in starts):
        trial = Trial.of(sample, starts, fraction)
    else:  # Delta is known, or is already fitted on all rows.
        trial = Trial.of(nuisance, starts, 1.0)
    found = solve(sample, trial, fraction, run, MOST_WALKS, penalties)
    if found.unsettled:
        return
    nuisance.solved = found.trial.solved
    if DELTA in starts:
        error = found.trial.summed["delta_error"]
        moved = found.sums[DELTA]["moved"] / len(rows)
        clear = {"mean_compliance": moved} if abs(moved) > CLEAR_MOVE * error else {}
        nuisance.take_as_summed({"delta_error": error, **clear})


def _can_be_summed(nuisance: Nuisance) -> bool:
    """Say whether each row's part in the equations depends on that row alone."""
    design, specs = nuisance.sample.design, nuisance.specs.values()
    if design.contrast is not None or design.tracks_contrast or design.crowded:
        return False
    counted = nuisance.patterns is not None or design.rows.size != len(design.rows)
    return not counted and all(k.estimator is None and k.family is None for k in specs)


def _starts(nuisance: Nuisance, sample: Nuisance) -> dict[Key, Solved]:
    """Give the sample's models that took no fallback. The other regressions are fitted now."""
    roots = {k: m.root for k, m in sample.models.items() if m.root and _is_plain(sample, k)}
    if (first := next(iter(sample.models.values()))).fallbacks and first.root:
        return {}  # The propensity score is in trouble, and every weight rests on it.
    for key in (k for k in sample.models if k not in roots and k.role not in G_ESTIMATED):
        nuisance.model(key)
    starts = {}
    for key in sorted(sample.models, key=lambda key: key.role in G_ESTIMATED):
        if key in nuisance.models or nuisance.spec(key).known is not None:
            continue
        link = sample.models[key].link
        toward = gamma_anchor(key.treated, nuisance.spec(key), nuisance.sample.binary, link)
        anchor = nuisance.models.get(toward) if toward and key.role == "gamma" else None
        if key not in roots or (anchor is not None and anchor.root is not None):
            break  # Each g-estimate may rest on those before it.
        starts[key] = Solved(link, roots[key], {})
    return starts


def _is_plain(sample: Nuisance, key: Key) -> bool:
    """Say whether a model took no fallback, and if it is to be shrunk, had slopes to shrink."""
    model, shrinks = sample.models[key], key.role in G_ESTIMATED and sample.spec(key).adapts
    return not model.fallbacks and not (shrinks and model.root and model.root.start is None)
