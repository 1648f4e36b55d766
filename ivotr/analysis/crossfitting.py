"""Judge a learned rule honestly, by rules that were learned without each fold."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ivotr.analysis.task import Task
from ivotr.core import sizes
from ivotr.core.arrays import Array, top_share
from ivotr.core.parallel import Runner
from ivotr.design.design import Design
from ivotr.inference.fold_variance import Decisions, added_variance, fold_spread
from ivotr.intake.findings import Note
from ivotr.intake.study import Study

MOST_REPEATS = 40
BATCH = 4
SEED_NOISE = 0.2  # The most that the splits may leave of the gain's standard error.


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The decisions that stand for a learned rule on its own rows, and how they were made."""

    task: Task
    runner: Runner
    decisions: Decisions
    notes: list[Note]

    @property
    def repeats(self) -> int:
        return len(self.decisions.by_fold)

    def at_shares(
        self, study: Study, shares: Sequence[float], notes: list[Note]
    ) -> Iterator[Decisions]:
        """Treat each share of each fold, by a rule learned for that share without the fold.

        The fallbacks that they take are added to `notes`.
        """
        task, splits = self.task.restored(study), range(min(self.repeats, BATCH))
        nuisance = task.scoring.nuisance
        weights, folds = nuisance.sample.rows.weights, range(nuisance.folds)
        places = list(product(splits, folds))
        ranking = partial(task.rank_without, shares)
        rules, noted = zip(*self.runner.map(ranking, places, "Tracing the gain curve"))
        notes.extend(note for each in noted for note in each)
        fold_of = [task.fold_of(split) for split in splits]
        for number, share in enumerate(shares):
            decided = np.full((len(splits), len(folds), len(weights)), float(share))
            for (split, fold), own in zip(places, rules) if 0 < share < 1 else ():
                values, held_out = own[number].decide(task.scoring.x), fold_of[split] == fold
                edge, fraction = top_share(values[held_out], weights[held_out], share)
                decided[split, fold] = np.where(values == edge, fraction, values > edge)
            yield _held_out(list(decided), fold_of)


def cross_fit(
    task: Task, runner: Runner, repeats: int | None, effect: Array, reported: Array
) -> CrossFit:
    """Decide each row by rules learned without it.

    With `repeats` None, splits are added until they leave little noise in the gain, which the
    rows' scores of the `effect` measure. `reported` has the decisions of the rule for all rows.
    """
    nuisance = task.scoring.nuisance
    rows, folds = nuisance.sample.rows, nuisance.folds
    most = repeats or _most_repeats(task)
    decided: list[Array] = []
    notes: dict[Note, None] = {}
    # An adaptive rule takes up or drops whole terms, so it can differ from every fold's at once.
    own = None if task.shared is None or task.shared.covariates is None else reported
    while len(decided) < most:
        splits = range(len(decided), repeats or min(max(len(decided) + 2, BATCH), most))
        places = list(product(splits, range(folds)))
        results = runner.map(task.decide_without, places, "Cross-fitting the rule")
        decided += list(np.array([each for each, _ in results]).reshape(-1, folds, len(rows)))
        notes |= dict.fromkeys(note for _, found in results for note in found)
        fold_of = [task.fold_of(split) for split in range(len(decided))]
        decisions = replace(_held_out(decided, fold_of), reported=own, printed=reported)
        if len(decided) < most and _is_steady(decisions, fold_of, effect, nuisance.sample.design):
            break
    return CrossFit(task.light(), runner, decisions, list(notes))


def _most_repeats(task: Task) -> int:
    """Allow many splits for a small study, and one where each is slow."""
    specs = task.scoring.nuisance.specs.values()
    if task.shared is None and any(spec.estimator is not None for spec in specs):
        return 1
    return max(1, round(MOST_REPEATS * min(sizes.SMALL_STUDY / len(task.scoring.x), 1.0) ** 3))


def _is_steady(decisions: Decisions, fold_of: list[Array], effect: Array, design: Design) -> bool:
    rows = design.rows
    each_row = np.arange(len(rows))
    decided = decisions.by_fold.values()
    gains = [rows.mean(effect * d[own, each_row]) for d, own in zip(decided, fold_of)]
    added = added_variance(fold_spread(decisions, effect, rows))
    variances = []
    for uniform in (0.0, 1.0):
        parts = effect * (decisions.treat - uniform)
        variances.append(
            float(design.covariance(rows.weights * (parts - rows.mean(parts)))) + added
        )
    # A few splits can agree by luck, so their variance is padded.
    noise = np.var(gains, ddof=1) * (1 + BATCH / len(gains)) / len(gains)
    return bool(noise <= SEED_NOISE**2 * min(variances))


def _held_out(decided: list[Array], fold_of: list[Array]) -> Decisions:
    """Average, over the splits, the decision of the rule that did not see each row."""
    each_row = np.arange(len(fold_of[0]))
    treat = np.mean([by_fold[own, each_row] for by_fold, own in zip(decided, fold_of)], axis=0)
    names = [(split, zlib.crc32(own.data)) for split, own in enumerate(fold_of)]
    return Decisions(treat, dict(zip(names, decided)))
