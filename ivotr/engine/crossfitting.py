"""Judge a learned rule honestly, by rules that were learned without each fold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, top_share
from ivotr.core.parallel import Runner
from ivotr.core.tracked import Tracked
from ivotr.data.study import Study
from ivotr.data.workload import check_refits, check_rules, most_rules
from ivotr.design.design import Design
from ivotr.design.splits import Split
from ivotr.engine.fallbacks import ModelFallback
from ivotr.engine.task import Task
from ivotr.inference.fold_variance import Decisions, added_variance, fold_spread, two_actions

MOST_REPEATS = 40  # Our choice. So many splits leave a sixth of one split's noise.
BATCH = 4  # The fewest splits whose spread says whether more are needed.
# Rules, over all the default's splits. With more folds, two splits' rules share nearly all rows.
MOST_DEFAULT_RULES = 1_000
SEED_NOISE = 0.2  # The most that the splits may leave of the gain's standard error.


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The decisions that stand for a learned rule on its own rows, and how they were made."""

    task: Task
    runner: Runner
    decisions: Decisions
    fallbacks: list[ModelFallback]

    @property
    def repeats(self) -> int:
        return len(self.decisions.by_fold)

    def at_shares(
        self, study: Study, shares: Sequence[float], fallbacks: list[ModelFallback]
    ) -> Iterator[Decisions]:
        """Treat each share of each fold, by a rule learned for that share without the fold.

        The fallbacks that they take are added to `fallbacks`.
        """
        task = self.task.restored(study)
        splits, nuisance = (
            list(map(task.split, range(min(self.repeats, BATCH)))),
            task.scoring.nuisance,
        )
        weights, places = nuisance.sample.rows.weights, list(product(splits, range(nuisance.folds)))
        ranking = partial(task.rank_without, shares)
        rules, noted = zip(*self.runner.map(ranking, places, "Tracing the gain curve"))
        fallbacks.extend(note for each in noted for note in each)
        for number, share in enumerate(shares):
            decided = np.full((len(places), len(weights)), float(share))
            for row, (split, fold), own in zip(decided, places, rules) if 0 < share < 1 else ():
                values, held = own[number].decide(task.scoring.x), split.fold(fold)
                mass = weights[held.positions] * held.share
                edge, fraction = top_share(values[held.positions], mass, share)
                row[:] = np.where(values == edge, fraction, values > edge)
            yield _held_out(list(decided.reshape(len(splits), nuisance.folds, -1)), splits)


def cross_fit(
    task: Task, runner: Runner, repeats: int | None, effect: Array, reported: Array
) -> CrossFit:
    """Decide each row by rules learned without it.

    With `repeats` None, splits are added until they leave little noise in the gain, which the
    rows' scores of the `effect` measure. `reported` has the decisions of the rule for all rows.
    """
    nuisance = task.scoring.nuisance
    rows, folds = nuisance.sample.rows, nuisance.folds
    most = int(repeats or _most_repeats(task))
    _check_work(task, most)
    decided: list[Array] = []
    splits: list[Split] = []
    fallbacks: dict[ModelFallback, None] = {}
    # An adaptive rule takes up or drops whole terms, so it can differ from every fold's at once.
    own = None if task.shared is None or task.shared.covariates is None else reported
    while len(decided) < most:
        wanted = repeats or min(max(len(splits) + 2, BATCH), most)
        added = list(map(task.split, range(len(splits), wanted)))
        places, splits = list(product(added, range(folds))), splits + added
        results = runner.map(task.decide_without, places, "Cross-fitting the rule")
        decided += list(np.array([each for each, _ in results]).reshape(-1, folds, len(rows)))
        fallbacks |= dict.fromkeys(note for _, found in results for note in found)
        decisions = replace(_held_out(decided, splits), reported=own, printed=reported)
        if len(decided) < most and _splits_suffice(
            decisions, splits, effect, nuisance.sample.design
        ):
            break
    return CrossFit(task.light(), runner, decisions, list(fallbacks))


def _check_work(task: Task, repeats: int) -> None:
    nuisance = task.scoring.nuisance
    folds = int(nuisance.folds)
    check_rules(folds, repeats, *task.scoring.x.shape)
    if task.shared is None:  # Each fold's rule then has models of its own, cross-fitted in turn.
        estimators = [spec.estimator for spec in nuisance.specs.values()]
        cause = f"With adaptive=False, folds={folds} and repeats={repeats}"
        check_refits(estimators, repeats * folds**2, cause)


def _most_repeats(task: Task) -> int:
    """Allow the `default_repeats`, or one where each is slow."""
    specs = task.scoring.nuisance.specs.values()
    if task.shared is None and any(spec.estimator is not None for spec in specs):
        return 1
    nuisance = task.scoring.nuisance
    return default_repeats(nuisance.sample.rows.size, nuisance.folds, task.scoring.x.shape)


def default_repeats(people: int, folds: int, shape: tuple[int, ...]) -> int:
    """Allow ``40 min(10,000 / n, 1)**3`` splits, within the limit on work for a `shape`."""
    for_size = round(MOST_REPEATS * min(sizes.SMALL_STUDY / people, 1.0) ** 3)
    return max(1, min(for_size, min(MOST_DEFAULT_RULES, most_rules(*shape)) // folds))


def _splits_suffice(
    decisions: Decisions, splits: list[Split], effect: Array, design: Design
) -> bool:
    """Say whether the noise from choosing m splits is under `SEED_NOISE` of the gain's standard
    error.

    That noise has the variance ``var(gains) (1 + 4/m) / m``. The error is that of the rule's gain
    over treating none, or all, whichever is smaller.
    """
    rows = design.rows
    gains = [rows.mean(effect * s.own(d)) for d, s in zip(decisions.by_fold.values(), splits)]
    added = added_variance(fold_spread(decisions, Tracked(effect), rows))
    variances = []
    for uniform in (0.0, 1.0):
        parts = effect * (decisions.treat - uniform)
        variances.append(
            float(design.covariance(rows.weights * (parts - rows.mean(parts)))) + added
        )
    # A few splits can agree by luck, so their variance is padded.
    noise = np.var(gains, ddof=1) * (1 + BATCH / len(gains)) / len(gains)
    return bool(noise <= SEED_NOISE**2 * min(variances))


def _held_out(decided: list[Array], splits: list[Split]) -> Decisions:
    """Average, over the splits, the decision of the rule that did not see each row."""
    treat = np.mean([split.own(by_fold) for by_fold, split in zip(decided, splits)], axis=0)
    names = [(number, split.name) for number, split in enumerate(splits)]
    return Decisions(two_actions(treat), dict(zip(names, decided)))
