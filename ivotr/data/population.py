"""Read a sample of another population, put it on a study's terms, and check that it is covered."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array, moments
from ivotr.core.notes import Note, NoteKind
from ivotr.core.numbers import percent
from ivotr.data.study import Study
from ivotr.design.rows import Rows
from ivotr.errors import DataError, NotIdentifiedError, OverlapWarning, count, listing
from ivotr.formulas.model_matrix import ALIASED, Shape
from ivotr.frames.columns import check_finite
from ivotr.frames.table import Frame, PerRow, Table

# Our choices, for the share of a population that lies beyond the study's range of one covariate.
WARNED_BEYOND, REFUSED_BEYOND = 0.01, 0.05
# Over the number of units. A study from the same population leaves more beyond it 0.7% of the time.
BEYOND_BY_CHANCE = 7.0
RESTRICT = "Keep only the part of the population that the study covers"

PARTLY_COVERED = NoteKind(
    "population-beyond-range",
    "In {share:percent} of the population, {column} is outside the study's range of {low} to "
    "{high}. The effect there is extrapolated, and the intervals do not allow for that.",
    OverlapWarning,
)
GAPS_FILLED = NoteKind(
    "population-gaps",
    "{column} is missing in {share:percent} of the population. Those people are given the effect "
    "of the study's people who miss it, and the study's fill in the balance table. That biases the "
    "figures if the two groups differ in {column}. Impute it from the population's own values, or "
    "drop those rows if they are like the rest.",
)
DESIGN_UNUSED = NoteKind(
    "population-design-unused",
    "The population has the study's column of {role_of}, {column!r}, but transport() was not told "
    "to use it. Pass {option}={column!r}, or drop that column if it does not apply.",
)


@dataclass(frozen=True, eq=False)
class Population:
    """The m rows of another population that have any weight.

    Attributes
    ----------
    table : those rows.
    shares : (m,), their weights, which sum to 1.
    unit_of : (m,), the codes of their clusters; or None if each is sampled alone.
    description : how they were sampled, in a few words each.
    """

    table: Table
    shares: Array
    unit_of: Array | None
    description: list[str]

    def mean(self, values: Array) -> float:
        return float(self.shares @ values)


def read_population(frame: Frame, weights: PerRow | None, cluster: PerRow | None) -> Population:
    table, description = Table(frame), []
    if not len(table):
        raise DataError("The population has no rows. Pass a sample of its people.")
    shares, unit_of = np.ones(len(table)), None
    if weights is not None:
        column = table.beside(weights, "weights")
        shares = column.numbers()
        if (bad := ~(shares >= 0)).any() or not shares.any():
            found = f"{shares[bad][0]:g} in {count(int(bad.sum()))}" if bad.any() else "all 0"
            raise DataError(
                f"The population's weights, {column.name!r}, are {found}. Give each row a weight "
                "of 0 or more, and some a positive one."
            )
        check_finite(shares, column.name)
        description.append("weighted")
    kept = shares > 0
    if not kept.all():
        description.append(f"{int((~kept).sum()):,} dropped with zero weight")
    if cluster is not None:
        column = table.groups(cluster, "cluster").take(kept)
        unit_of = pd.factorize(column.values)[0]
        if (unit_of < 0).any() or unit_of.max() == 0:
            fault = "is missing in some rows" if (unit_of < 0).any() else "has one cluster"
            raise DataError(
                f"In the population, {column.name!r} {fault}. Give every row one of many clusters."
            )
        description.append(count(int(unit_of.max()) + 1, "cluster"))
    shares = shares[kept] / shares.max()
    table = table if kept.all() else Table(table.frame(kept))
    return Population(table, shares / shares.sum(), unit_of, description)


def unused_design(
    study: Study, population: Population, weights: PerRow | None, cluster: PerRow | None
) -> Iterator[Note]:
    """Warn where the population looks to be sampled as the study was, and is not read so."""
    options = {"weights": weights, "cluster": cluster}
    for role, option in (("weights", "weights"), ("counts", "weights"), ("cluster", "cluster")):
        for name in study.plan.uses[role]:
            if options[option] is None and name in population.table.names:
                role_of = "clusters" if role == "cluster" else role
                yield DESIGN_UNUSED(role_of=role_of, column=name, option=option)


@dataclass(frozen=True, eq=False)
class SharedTerms:
    """The j terms on which a study's n rows are made like a population's m.

    Attributes
    ----------
    inputs : the columns of the data that they are made from.
    names : each term's.
    given : how many come first, and are the user's own: the formula's, and any column of costs.
    in_study, in_population : their values, (n, j) and (m, j).
    """

    inputs: list[str]
    names: list[str]
    given: int
    in_study: Array
    in_population: Array

    def bases(self, rows: Rows) -> tuple[Array, Array]:
        """Give both, (n, k) and (m, k), on a constant and then the study's orthonormal basis.

        A sum of terms that is constant in the study must have that value in the population too.
        """
        centre, spread = moments(self.in_study, rows.weights)
        varies = spread > 1e-12 * np.abs(centre)
        spread = np.where(varies, spread, np.where(centre == 0, 1.0, np.abs(centre)))
        ours, theirs = ((each - centre) / spread for each in (self.in_study, self.in_population))
        triangle = np.linalg.qr(ours * np.sqrt(rows.weights / len(rows))[:, None], mode="r")
        sizes, directions = np.linalg.svd(triangle)[1:]
        live = sizes > ALIASED
        beyond = theirs @ directions[~live].T @ directions[~live]
        if (lacking := (np.abs(beyond) > 1e3 * ALIASED)).any():
            names = [name for name, each in zip(self.names, lacking.any(axis=0)) if each]
            tie = "never varies" if len(names) == 1 else "are constant, or fixed by one another,"
            raise NotIdentifiedError(
                f"The study has nobody like {count(int(lacking.any(axis=1).sum()))} of the "
                f"population: {listing(names)} {tie} in the study, but not so there. {RESTRICT}."
            )
        rotation = directions[live].T / sizes[live]
        first, second = (np.column_stack([np.ones(len(v)), v @ rotation]) for v in (ours, theirs))
        return first, second


def shared_terms(study: Study, shapes: Sequence[Shape], population: Population) -> SharedTerms:
    """Make the formula's covariates, any column of costs, and some `shapes`, in both samples."""
    matrix, table, costs = study.covariates, population.table, study.plan.uses["cost"]
    spec, width = matrix.matrix_spec, len(matrix.matrix_spec.names)
    inputs = list(dict.fromkeys([*spec.inputs, *costs]))
    _require_columns(inputs, table)
    # Columns that the models dropped as aliased show where the study has nobody.
    whole = replace(spec, names=(*spec.names, *matrix.aliased))
    ours = whole.apply(Table(study.used_frame))[0] if matrix.aliased else matrix.own
    try:
        theirs, complete = whole.apply(table)
    except DataError as refusal:
        raise DataError(f"The population does not fit the study's covariates. {refusal}") from None
    for name in inputs:
        # The study may have flagged its own gaps in a column, or have an expression fill them.
        in_study = study.table.column(name).missing[study.kept].any()
        if (gaps := table.column(name).missing & ~(complete & in_study)).any():
            raise DataError(
                f"In the population, {name!r} is missing in {count(int(gaps.sum()))}. Fill those "
                "in; or drop them, and the figures are for the rest."
            )
    given, names = [[ours], [theirs]], list(whole.names)
    for name in (each for each in costs if each not in names):
        assert study.costs is not None
        check_finite(values := table.column(name).numbers(), name)
        given, names = [[ours, study.costs], [theirs, values]], [*names, name]
    first, second = (
        np.column_stack([*parts, *(shape.terms(parts[0][:, :width]) for shape in shapes)])
        for parts in given
    )
    added = [name for shape in shapes for name in shape.names(spec.names)]
    return SharedTerms(inputs, [*names, *added], len(names), first, second)


def _require_columns(inputs: Sequence[str], table: Table) -> None:
    if lacking := [name for name in inputs if name not in table.names]:
        raise DataError(
            f"The population lacks {listing(lacking, 10)}, which the study uses. It needs every "
            "covariate, under the same name. Add them, or analyse the study without them if the "
            "instrument is valid even so."
        )


def range_notes(study: Study, rows: Rows, population: Population, terms: SharedTerms) -> list[Note]:
    """Refuse a population with much of its weight beyond the study's range of a covariate.

    A smaller share gets a warning. Each column of numbers is judged, and then each term of the
    formula, since a product can leave its range when neither factor does.
    """
    spec, notes = study.covariates.matrix_spec, list[Note]()
    pairs = {}
    for name in (each for each in terms.inputs if spec.inputs.get(each) != "text"):
        seen, given = study.table.column(name).take(study.kept), population.table.column(name)
        pairs[name] = seen.numbers(), given.numbers(), seen.kind == "date"
    for place, name in enumerate(terms.names[: terms.given]):
        pairs.setdefault(name, (terms.in_study[:, place], terms.in_population[:, place], False))
    for name, (ours, theirs, dated) in pairs.items():
        low, high = np.nanmin(ours), np.nanmax(ours)
        rounding = 1e-6 * (high - low or abs(high))
        beyond = (theirs < low - rounding) | (theirs > high + rounding)
        if (share := population.mean(beyond)) <= WARNED_BEYOND:
            continue
        farthest = theirs[beyond][np.abs(theirs[beyond] - (low + high) / 2).argmax()]
        least, most, value = (
            str(np.datetime64(int(each), "D")) if dated else f"{each:.6g}"
            for each in (low, high, farthest)
        )
        if share > max(REFUSED_BEYOND, BEYOND_BY_CHANCE / _draws(ours, rows)):
            raise NotIdentifiedError(
                f"The study does not cover the population: {name!r} runs from {least} to {most} in "
                f"the study, and {percent(share)} of the population is outside that, as far as "
                f"{value}. {RESTRICT}, or check that column's units."
            )
        if name in terms.inputs or not notes:
            notes.append(PARTLY_COVERED(share=share, column=name, low=least, high=most))
    return notes


def gap_notes(population: Population, terms: SharedTerms) -> Iterator[Note]:
    """Warn of the covariate that most of the population misses, if that is not a slight share."""
    shares = {k: population.mean(population.table.column(k).missing) for k in terms.inputs}
    if shares and shares[name := max(shares, key=shares.__getitem__)] > WARNED_BEYOND:
        yield GAPS_FILLED(column=name, share=shares[name])


def _draws(values: Array, rows: Rows) -> int:
    """Count the independent values of a column: people, or clusters if it is a cluster's own."""
    if rows.separate:
        return rows.size
    of_unit = np.empty(rows.units)
    of_unit[rows.unit_of] = values
    return rows.units if (of_unit[rows.unit_of] == values).all() else rows.size
