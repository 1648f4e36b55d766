"""The one object that knows how a study was sampled and assigned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Sweep, Tracked, walk
from ivotr.design.assignment import Assignment
from ivotr.design.groups import Within, means, quotient, sums
from ivotr.design.index import Index
from ivotr.design.leverage import Leverage, crowding_of_rows, leverage_of
from ivotr.design.patterns import Patterns
from ivotr.design.reweighting import StratumWeights, stratum_weights
from ivotr.design.rows import Rows
from ivotr.design.stratified import Blocks, binary_blocks, index_blocks

CROWDED = 0.05  # Terms for each unit: one for every ten in an arm (Harrell 2015, section 4.4).


@dataclass(frozen=True, eq=False)
class Design:
    """Gives the instrument's contrast, the independent units and folds, and a mean's variance.

    `contrast` is r, and `chance` the instrument's mean, if the design fixes them, as strata do.
    Otherwise a model gives both. An influence has the drop-outs' after the kept rows'. Within
    strata it matters whether the instrument is a leniency `made_by_hand` from the treatments.
    """

    assignment: Assignment
    rows: Rows
    index: Index | None = None
    contrast: Array | None = None
    chance: Array | None = None
    blocks: Blocks | None = None
    leverage: Leverage = field(default_factory=Leverage)
    made_by_hand: bool = False

    @property
    def ties_rows(self) -> bool:
        return self.assignment.ties_rows

    @property
    def reshapes_influence(self) -> bool:
        """Say whether one row's influence depends on the others' values."""
        return self.tracks_contrast or bool(self.assignment.retention)

    @property
    def adds_by_row(self) -> bool:
        """Say whether a variance is the plain sum of squares of each row's own influence."""
        return not (self.ties_rows or self.reshapes_influence) and self.rows.are_plain

    @property
    def tracks_contrast(self) -> bool:
        return self.blocks is not None or (self.index is not None and self.index.count > 1)

    @property
    def crowded(self) -> bool:
        """Say whether the units are too few for each arm to have slopes of its own."""
        return self.leverage.crowding > CROWDED

    def contribution(self, score: Tracked) -> Tracked:
        """Give the values whose weighted mean estimates that of a `score`: here, its own."""
        return score

    def mean(self, score: Tracked) -> float:
        return self.means([score])[0]

    def means(self, scores: Sequence[Tracked]) -> list[float]:
        """Give each score's weighted mean, from one walk over the rows."""
        weights, parts = self.rows.weights, [self.contribution(score) for score in scores]

        def totals(sweep: Sweep) -> Array:
            return np.array([sweep.value(weights) @ sweep.value(each) for each in parts])

        return [float(total) / len(weights) for total in walk(len(weights), totals)]

    def with_trend(self, fitted: Tracked, observed: Callable[[], Array], arm: int) -> Tracked:
        """Add to one `arm`'s regression of some `observed` values any trend that the design has."""
        return fitted

    def influence(self, weighted: Array, b: Array | None) -> Array:
        """Allow for the design in some `weighted` influences (k, n), each of the form ``w (a + r
        b)``.

        `b` (k, n) is their derivative in r, or None. Drop-outs add `Assignment.for_dropouts`, and a
        jackknife index adds `Index.jackknife_influence`. In strata, ``w r b`` is replaced by
        `Blocks.noise`.
        """
        assignment = self.assignment
        weighted = assignment.padded(weighted)
        if b is None:
            return assignment.for_dropouts(weighted)
        b = assignment.padded(b)
        jackknife_influence = 0.0 if self.index is None else self.index.jackknife_influence(b)
        if self.blocks is None:
            return assignment.for_dropouts(weighted) + jackknife_influence
        noise = self.blocks.noise(b)
        noise += assignment.for_dropouts(weighted - assignment.weights * self.blocks.r * b)
        noise += jackknife_influence
        return noise

    def covariance(self, influence: Array) -> Array:
        """Give ``sum_g c_g**2 u_g u_g' / n**2``: (k, k), or a number for one `influence` (n,).

        u_g sums the weighted `influence` (k, n) over unit g (Liang and Zeger 1986), and c_g is that
        unit's inflation for its leverage (CR2; Bell and McCaffrey 2002).
        """
        parts = self.assignment.by_unit(self.assignment.padded(influence))
        parts = parts * self.leverage.inflation
        return parts @ parts.T / len(self.rows) ** 2

    def stratum_weights(self, treatment_residual: Array) -> StratumWeights | None:
        """Give the factors that make strata count by their size, if any can.

        A row cannot be left out of a leniency made by hand, since the others' values hold its
        treatment. Such strata are not reweighted, and a warning says so.
        """
        assert self.contrast is not None
        if self.made_by_hand:
            return None
        x = None if self.blocks is None else self.blocks.within.x[: self.assignment.kept]
        return stratum_weights(
            self.assignment, self.contrast, treatment_residual, x, self.own_index
        )

    @property
    def own_index(self) -> Array | None:
        """The part of a jackknife index that comes from the other units of a row's stratum."""
        if self.index is None or self.index.count == 1:
            return None
        return self.index.from_own_stratum()[: self.assignment.kept]

    def own_part(self, column: Array, residual: Array) -> Array:
        """Give each row its unit's part in the weighted sum of ``column r (T - p)``: (n,).

        That is the unit's sum of ``w column residual``, where `residual` is ``r (T - p)`` less its
        mean. Under a jackknife index it gains the unit's part in the other rows' r.
        """
        part, index = column * residual, self.index
        if index is not None and index.count > 1:
            cross_term = index.from_others(self.assignment.padded(column) * index.treatment)
            part = part + self._kept(cross_term * index.raw_residual * index.scale)
        units, part = self.assignment.of_kept(self.assignment.units), self.rows.weights * part
        return self.rows.each(part) if units is None else sums(units, part)

    def leave_out_stratum_mean(self, values: Array, among: Array | float) -> Array | float:
        """Give each row the weighted mean of `values` (n,) `among` the other units of its stratum.

        It is multiplied by the stratum's `shrinkage_weight`, and is 0 with no strata.
        """
        assignment, weights = self.assignment, self.rows.weights * among
        strata, units = map(assignment.of_kept, (assignment.strata, assignment.units))
        if strata is None or not assignment.has_fixed_effects:
            return 0.0
        total, mass = (sums(strata, x) - sums(units, x) for x in (weights * values, weights))
        return assignment.shrinkage_weight[strata] * quotient(total, mass * (mass > 1e-9))

    def unexplained(self, basis: Array, among: Array | bool = True) -> Within:
        """Give the function that takes `basis` and any strata out of the kept rows' values.

        It is fitted `among` some of them.
        """
        weights = self.rows.weights if among is True else self.rows.weights * among
        return Within.of(basis, weights, self.assignment.of_kept(self.assignment.strata))

    def for_regression(self, within: Within, direction: Array) -> tuple[Array, float]:
        """Give the factors (n,) on the influence, and the df, for a coefficient by least squares.

        They put the regression's own CR2 inflation, by `leverage_of`, in place of the design's.
        """
        own = leverage_of(within, direction, self.rows.clusters, self.assignment.single)
        return self._relative(own.inflation * own.by_strata), own.df

    def for_group(self, group: Array, r: Array) -> tuple[Array, float]:
        """Give the same for a contrast within a group, which may lie in few of the clusters."""
        if self.rows.clusters is None:
            return np.ones(len(self.assignment)), np.inf
        within = Within.of(np.ones((len(r), 1)), self.rows.weights * group, None)
        own = leverage_of(within, within(r), self.rows.clusters, self.assignment.single)
        return np.maximum(self._relative(own.inflation), 1.0), min(own.df, self.leverage.df)

    def _relative(self, inflation: Array | float) -> Array:
        """Turn the kept units' inflation into factors that replace the usual one in each row."""
        clusters = self.assignment.clusters
        count = self.assignment.kept if clusters is None else self.assignment.count
        units = np.arange(len(self.assignment)) if clusters is None else clusters
        wanted = np.ones(units.max() + 1)
        wanted[:count] = inflation
        return (wanted / self.leverage.inflation)[units]

    def _kept(self, values: Array | float) -> Array | float:
        return values[: self.assignment.kept] if isinstance(values, np.ndarray) else values

    def counted(self, patterns: Patterns) -> Design:
        """Let each of these rows, the first of each of the `patterns`, stand for all of its own."""
        return replace(self, rows=self.rows.counted(patterns.counts))

    def take(self, positions: Array) -> Design:
        """Give the design of some rows, which serves to fit models and not to measure errors."""
        rows = self.rows.take(positions)
        if not self.ties_rows and self.index is None:
            return Design(Assignment(len(rows), rows.weights, rows.weights), rows)
        part = self.assignment.take(positions)
        index = None if self.index is None else self.index.take(positions, part)
        design = Design(part, rows, index, leverage=Leverage(crowding=self.leverage.crowding))
        if part.strata is None:
            return design
        if index is not None:
            design = replace(design, made_by_hand=self.made_by_hand)
            return replace(design, contrast=index.values, chance=np.zeros(len(rows)))
        assert self.contrast is not None and self.chance is not None
        r = self.contrast[positions]
        r = r - means(part.strata, r, rows.weights)
        return replace(design, contrast=r, chance=self.chance[positions])


def make_design(
    assignment: Assignment,
    rows: Rows,
    assigned: Array,
    basis: Array,
    index: Index | None,
    logistic: bool | None = None,
) -> Design:
    """`assigned` is the instrument, its index, or with no instrument the treatment.

    It and `basis`, the terms that it is random given, are for everyone who was assigned.
    `logistic` is as for `binary_blocks`.
    """
    design, kept = Design(assignment, rows, index), slice(assignment.kept)
    if not design.ties_rows:
        crowding = crowding_of_rows(basis.shape[1] - 1, rows.size)
        return replace(design, leverage=Leverage(crowding=crowding))
    if assignment.strata is None:
        within = Within.of(basis, assignment.weights, None)
        return replace(
            design,
            leverage=leverage_of(within, within(assigned), assignment.clusters, assignment.single),
        )
    if index is None:
        blocks = binary_blocks(assignment, assigned, basis, logistic)
    else:
        blocks = index_blocks(assignment, assigned, basis)
    leverage = leverage_of(
        blocks.within, blocks.r, assignment.clusters, 1.0, blocks.within(assigned)
    )
    return replace(
        design,
        contrast=blocks.r[kept],
        chance=blocks.chance[kept],
        blocks=blocks,
        leverage=leverage,
        made_by_hand=index is not None and index.is_leave_out_mean(assignment, rows.rank),
    )
