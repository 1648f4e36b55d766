"""Join the analyses of imputed copies by Rubin's (1987) rules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mean  # It rounds only once, so the order of the copies cannot matter.

import numpy as np

from ivotr.core.arrays import Array
from ivotr.errors import IvotrError, warn
from ivotr.inference.estimate import Estimate, FirstStage, critical_value
from ivotr.inference.forms import Form, Leaf, Step
from ivotr.inference.influence import InfluenceFunction, Origin, Part


def between_variance(estimates: Sequence[float] | Array) -> float:
    """Give (1 + 1/m) B, where B is the variance between the m copies' estimates."""
    return float((1 + 1 / len(estimates)) * np.var(np.sort(estimates), ddof=1))


def barnard_rubin_df(between: float, total: float, copies: int, complete: float) -> float:
    """Give Barnard and Rubin's (1999) ``1 / (g**2 / (m - 1) + 1 / observed)``, for m `copies`.

    ``g = between / total``, and ``observed = (c + 1) / (c + 3) c (1 - g)`` for c `complete` degrees
    of freedom.
    """
    missing = between / total if between else 0.0
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    return 1 / (missing**2 / (copies - 1) + (1 / observed if observed else math.inf))


def paired(ours: Sequence[Origin], theirs: Sequence[Origin]) -> list[int] | None:
    """Find the position in `theirs` of each of our copies, or None if they are other copies.

    Copies are paired by the result that they come from, or else by the columns that both analyses
    use. If those columns are the same in several copies, they are paired in the order given.
    """
    if len(ours) != len(theirs):
        return None
    found: dict[int, int] = {}
    for same in (lambda mine, other: mine is other, _same_copy):
        for k, mine in enumerate(ours):
            if k not in found:
                free = (j for j in range(len(theirs)) if j not in found.values())
                if (match := next((j for j in free if same(mine, theirs[j])), None)) is not None:
                    found[k] = match
    return [found[k] for k in range(len(ours))] if len(found) == len(ours) else None


def _same_copy(mine: Origin, other: Origin) -> bool:
    try:
        return mine.same_rows(other)
    except IvotrError:  # It is another imputed copy.
        return False


@dataclass(frozen=True, eq=False)
class Imputed:
    """One sample's part in a pooled error: each copy's own, and the copies' `departures`."""

    copies: tuple[InfluenceFunction, ...]
    departures: Array
    independent: bool = False

    @property
    def influence(self) -> Array:
        """The mean of the copies' influence functions."""
        if len({len(copy.influence) for copy in self.copies}) > 1:
            raise IvotrError(
                "A pooled estimate has no influence when the copies' tables differ in length. Take "
                "it from each copy's own estimate."
            )
        return np.mean([copy.influence for copy in self.copies], axis=0)

    @property
    def size(self) -> int:
        return self.copies[0].size

    @property
    def between(self) -> float:
        return between_variance(self.departures)

    def variance(self) -> float:
        """Rubin's (1987) total: the copies' mean variance, plus ``(1 + 1/m) B``."""
        return mean(copy.variance() for copy in self.copies) + self.between

    @property
    def complete_df(self) -> float:
        """n - 1, or the least of the copies' own degrees of freedom if that is fewer."""
        return min(self.size - 1, *(copy.df for copy in self.copies))

    @property
    def df(self) -> float:
        return barnard_rubin_df(self.between, self.variance(), len(self.copies), self.complete_df)

    def _paired(self, other: Imputed) -> list[int] | None:
        return paired(*([copy.origin for copy in each.copies] for each in (self, other)))

    def same_rows(self, other: Part) -> bool:
        if not isinstance(other, Imputed):
            return False
        if self._paired(other) is not None:
            return True
        try:
            overlap = any(mine.same_rows(theirs) for mine in self.copies for theirs in other.copies)
        except IvotrError:  # They are other imputations of the same rows.
            overlap = True
        if overlap:
            raise IvotrError(
                "These estimates are pooled over different imputed copies of the same rows, so "
                "their covariance is unknown. Pool both over the same copies."
            )
        return False

    def times(self, factor: float) -> Imputed:
        copies = tuple(copy.times(factor) for copy in self.copies)
        return replace(self, copies=copies, departures=self.departures * factor)

    def plus(self, other: Part) -> Imputed:
        """Add each copy's influence and departure to those of its partner."""
        assert isinstance(other, Imputed)
        order = self._paired(other)
        assert order is not None
        copies = tuple(mine.plus(other.copies[k]) for mine, k in zip(self.copies, order))
        return replace(self, copies=copies, departures=self.departures + other.departures[order])

    def declared_independent(self) -> Imputed:
        return replace(self, independent=True)


@dataclass(frozen=True, eq=False, repr=False)
class PooledIndexStage(FirstStage):
    """The pooled first stage of an instrument that is not binary."""

    @property
    def f_statistic(self) -> float:
        raise IvotrError(
            "The joint f_statistic of an instrument that is not binary is not pooled. Report its "
            "range over the copies' own first stages."
        )


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Pool one estimate from each copy. The result does not depend on their order."""
    values = np.array([each.estimate for each in estimates])
    copies, centre = _own_errors(estimates), mean(values.tolist())
    if len({copy.origin.anchored for copy in copies}) > 1:
        warn(
            "These copies have different kinds of mean, so a pooled mean mixes them. Differences "
            "between rules are the same under both. Give every copy the same means=."
        )
    noise = Imputed(copies, values - centre, all(copy.independent for copy in copies))
    stages = [each for each in estimates if isinstance(each, FirstStage)]
    if len(stages) == len(estimates):
        binary = all(each._joint_f is None for each in stages)
        return (FirstStage if binary else PooledIndexStage)(centre, (noise,))
    forms = [each._form for each in estimates]
    form = _pooled_form(forms, noise.complete_df)
    if form is None and not all(each.is_sum for each in forms):
        raise IvotrError(
            "pool() needs the same expression in each copy, but these differ, or a part of one is "
            "exactly 0 in some copies. Pool the parts first, and then combine them."
        )
    return Estimate(centre, (noise,), all(each._positive for each in estimates), None, form)


def _own_errors(estimates: Sequence[Estimate]) -> tuple[InfluenceFunction, ...]:
    copies = tuple(
        part
        for each in estimates
        for part in each._influences
        if isinstance(part, InfluenceFunction)
    )
    if len(copies) != len(estimates) or any(len(each._influences) != 1 for each in estimates):
        raise IvotrError(
            "pool() needs each estimate to come from one imputed copy. Pool the parts first, and "
            "then combine them."
        )
    if len(sizes := sorted({copy.size for copy in copies})) > 1:
        raise IvotrError(
            f"pool() is for imputed copies of the same rows, but these have from {sizes[0]:,} to "
            f"{sizes[-1]:,}. If an imputed column chose the rows, analyse all rows of each copy, "
            "and give the condition to pool(results).subgroup(); with target='compliers', that is "
            "the compliers' effect. If rows were dropped as missing, impute every value that the "
            "analysis needs. With Cutoff(), give every copy the same bandwidth=."
        )
    return copies


def _pooled_form(forms: Sequence[Form], complete_df: float) -> Form | None:
    """Write the copies' common expression in their pooled parts, or give None if there is none.

    The expression sets an estimate's null value and the scale of its interval.
    """
    if len({len(form.terms) for form in forms}) > 1:
        return None
    total = Form({}, mean(form.constant for form in forms))
    for items in zip(*(form.terms.items() for form in forms)):
        term = _pooled_term([term for term, _ in items], complete_df)
        if term is None:
            return None
        total = total.plus(Form({term: mean(weight for _, weight in items)}))
    return total


def _pooled_term(terms: Sequence[Leaf | Step], complete_df: float) -> Leaf | Step | None:
    leaves = [term for term in terms if isinstance(term, Leaf)]
    steps = [term for term in terms if isinstance(term, Step)]
    if not steps:
        return _pooled_leaf(leaves, complete_df)
    if leaves or len({step.operation for step in steps}) > 1:
        return None
    found = [_pooled_form(each, complete_df) for each in zip(*(step.operands for step in steps))]
    operands = tuple(form for form in found if form is not None)
    return Step(steps[0].operation, operands) if len(operands) == len(found) else None


def _pooled_leaf(leaves: Sequence[Leaf], complete_df: float) -> Leaf:
    """Whether a part's sign is clear is judged by its pooled interval."""
    values = [leaf.estimate for leaf in leaves]
    centre, between = mean(values), between_variance(values)
    variance = mean(leaf.se**2 for leaf in leaves) + between
    df = barnard_rubin_df(between, variance, len(leaves), complete_df)
    positive, se = all(leaf.positive for leaf in leaves), math.sqrt(variance)
    signed = (positive and centre > 0) or abs(centre) > critical_value(0.95, df) * se
    families = frozenset(leaf.family for leaf in leaves)
    return Leaf(centre, se, signed, None if None in families else families, positive)
