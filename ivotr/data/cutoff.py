"""Read the running variable of ``Cutoff()``, and keep the rows that are near enough to count."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.thresholds import FEW_ROWS
from ivotr.data.attrition import AttritionTest
from ivotr.data.options import Options
from ivotr.data.plan import Plan
from ivotr.data.selection import Selection
from ivotr.design.bandwidth import choose_bandwidths
from ivotr.design.cutoff import Bandwidths, Window, triangular
from ivotr.design.groups import Within, totals
from ivotr.errors import DataError, IvotrError, NotIdentifiedError, count
from ivotr.formulas.matrix_spec import FittedTransforms
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.formulas.syntax import Cutoff
from ivotr.formulas.variables import gaps, single_variable
from ivotr.formulas.writing import written_number
from ivotr.frames.binary import Coding, code_binary, code_outcome
from ivotr.frames.columns import Column, check_finite, tidy
from ivotr.inference.estimate import two_sided_p

STAGE = "cutoff"  # Among a specification's transforms, the one that holds the bandwidths.
# Our choice. With fewer distinct values on a side, the fourth derivative that a choice of
# bandwidth starts from is noise.
VALUES_TO_CHOOSE = 20
RESTATED = 0.9  # Our choice: the most of the running variable's variance that covariates may hold.


class SideCoding(Coding):
    """Its labels are the two sides, such as "score < 0" and "score >= 0"."""

    def says(self, level: int = 1) -> str:
        return str(self.labels[level])

    @property
    def in_a_paper(self) -> str:
        return f"the side of a cutoff ({self.labels[1]} against {self.labels[0]})"


def refusal(what: str, remedy: str = "Leave it out.") -> IvotrError:
    return IvotrError(f"{what} cannot be used with Cutoff(). {remedy}")


def check_options(plan: Plan, options: Options) -> None:
    """Refuse what has not been shown to be right at a cutoff."""
    formulas, learners, known = options.models
    if "treatment" not in plan.roles:
        side = f"I({side_coding(plan).says()})"
        raise refusal("A formula with no treatment", f"For a sharp design, write {side} as that.")
    if plan.treatment.needs_every_level:
        raise refusal("Arms()", "One cutoff can tell only two treatments apart.")
    if options.horizon is not None:
        raise refusal("Surv(time, event)", "Use an outcome that is known for everyone.")
    unusable = {
        "strata=": (options.strata is not None, "Make them a covariate, as in C(site)."),
        "counts=": (options.counts is not None, "Give each person a row."),
        "missing='keep'": (options.missing == "keep", "Leave it out."),
        "encouraged=": (options.encouraged is not None, "The side with more treatment is found."),
        "nuisance['instrument']": ("instrument" in formulas | known, "The cutoff fixes it."),
        "A machine-learning model in nuisance=": (bool(learners), "Write formulas."),
        "A known delta": ("delta" in known, "Leave it out."),
    }
    for what, remedy in ((what, remedy) for what, (given, remedy) in unusable.items() if given):
        raise refusal(what, remedy)


def _cutoff(plan: Plan) -> Cutoff:
    assert plan.cutoff is not None
    return plan.cutoff


def side_coding(plan: Plan) -> SideCoding:
    name, at = plan.running, written_number(_cutoff(plan).at)
    return SideCoding(f"the cutoff in {name}", (f"{name} < {at}", f"{name} >= {at}"))


def as_transforms(plan: Plan, bandwidths: Bandwidths) -> FittedTransforms:
    """Put the bandwidths as a specification holds what a formula's functions learned."""
    state = {"bandwidth": bandwidths.main, "pilot": bandwidths.pilot}
    return FittedTransforms({f"Cutoff({plan.running})": [state]})


def _chosen_before(plan: Plan) -> Bandwidths | None:
    if (transforms := plan.choices.transforms.get(STAGE)) is None:
        return None
    state = next((each for own in transforms.states.values() for each in own), {})
    names = ["bandwidth", "pilot"] if _cutoff(plan).correct_bias else ["bandwidth"]
    sizes = [state.get(name, math.nan) for name in names]
    if not all(isinstance(each, int | float) and 0 < each < math.inf for each in sizes):
        raise DataError("The specification's bandwidths were edited. Restore it from a copy.")
    return Bandwidths(sizes[0], sizes[1] if len(sizes) > 1 else None)


@dataclass(frozen=True, eq=False)
class RunningVariable:
    """Each row of the table has a `distance` from the cutoff, which is NaN where it is missing."""

    distance: Array
    bandwidths: Bandwidths

    @property
    def kernel(self) -> Array:
        return np.nan_to_num(triangular(self.distance, self.bandwidths.reach))

    def narrowed(self, selection: Selection) -> Selection:
        kept = selection.kept & (self.kernel > 0)
        return replace(selection, kept=kept, outside=selection.tally(selection.kept & ~kept))

    def weighted(self, extras: Mapping[str, Column]) -> dict[str, Column]:
        """Multiply any weights among the columns beside the formula by the kernel."""
        return {
            **extras,
            "weights": tidy(_sampled(extras, len(self.distance)) * self.kernel, "weights"),
        }

    def attrition(
        self, plan: Plan, extras: Mapping[str, Column], selection: Selection
    ) -> AttritionTest | None:
        """Test that the share of rows with a missing value does not jump at the cutoff."""
        rows = (self.kernel > 0) & (selection.kept | selection.incomplete)
        rows &= ~extras["cluster"].missing if "cluster" in extras else True
        if not (lost := 1.0 * selection.incomplete[rows]).any():
            return None
        window = Window(self.distance[rows], self.kernel[rows], self.bandwidths)
        below, above = (float(window.limits @ (lost * side)) for side in window.sides)
        parts = window.limits * np.sign(window.sides[1] - 0.5) * window.residual(lost)
        parts = totals(_clusters(extras, rows), parts)
        df = len(parts) - 1 if "cluster" in extras else math.inf
        p = two_sided_p((above - below) / max(float(np.linalg.norm(parts)), 1e-12), df)
        return AttritionTest(side_coding(plan).says(), max(above, 0.0), max(below, 0.0), p)


def read_running_variable(
    plan: Plan,
    columns: Mapping[str, Column],
    extras: Mapping[str, Column],
    selection: Selection,
    options: Options,
) -> RunningVariable:
    """The bandwidths are a specification's, or the formula's, or else are chosen."""
    cutoff, kept, distance = _cutoff(plan), selection.kept, _distance(plan, columns)
    if (bandwidths := _chosen_before(plan)) is None:
        if cutoff.bandwidth is not None:
            bandwidths = Bandwidths(cutoff.bandwidth, cutoff.bandwidth)
        else:
            _check_sides(plan, distance[kept], None, VALUES_TO_CHOOSE)
            y, t = _outcome_and_treatment(plan, columns, kept, options)
            weights = _sampled(extras, len(kept))[kept]
            bandwidths = choose_bandwidths(distance[kept], y, t, weights, _clusters(extras, kept))
        bandwidths = bandwidths if cutoff.correct_bias else replace(bandwidths, pilot=None)
    _check_sides(plan, distance[kept], bandwidths.main, 3)
    if bandwidths.pilot is not None:
        _check_sides(plan, distance[kept], bandwidths.pilot, 4)
    return RunningVariable(distance, bandwidths)


def _distance(plan: Plan, columns: Mapping[str, Column]) -> Array:
    variables, rows = plan.roles["instrument"], len(next(iter(columns.values())).values)
    known = ~np.any([np.zeros(rows, bool), *gaps(variables, columns, plan.scope).values()], axis=0)
    used = {name: columns[name].take(known) for name in plan.uses["instrument"]}
    column = single_variable(variables[0], used, plan.scope)
    if column.kind == "date":
        raise DataError(
            f"The running variable {plan.running!r} holds dates. Make a column of the days from "
            "the cutoff, and pass that."
        )
    check_finite(values := column.numbers(), plan.running)
    distance = np.full(rows, np.nan)
    distance[known] = values - _cutoff(plan).at
    # A value that is the cutoff but for rounding, as 0.1 + 0.2 is 0.3, is at it.
    return np.where(np.abs(distance) <= 1e-12 * abs(_cutoff(plan).at), 0.0, distance)


def _sampled(extras: Mapping[str, Column], rows: int) -> Array:
    return extras["weights"].numbers() if "weights" in extras else np.ones(rows)


def _clusters(extras: Mapping[str, Column], rows: Array) -> Array | None:
    return pd.factorize(extras["cluster"].take(rows).values)[0] if "cluster" in extras else None


def _outcome_and_treatment(
    plan: Plan, columns: Mapping[str, Column], kept: Array, options: Options
) -> tuple[Array, Array]:
    used = {name: column.take(kept) for name, column in columns.items()}
    y, t = (single_variable(plan.roles[k][0], used, plan.scope) for k in ("outcome", "treatment"))
    coded = plan.treatment.code(t, lambda: code_binary(t, "treatment", options.treated))
    return code_outcome(y)[0], coded[0]


def _check_sides(plan: Plan, distance: Array, bandwidth: float | None, values: int) -> None:
    """Refuse too few rows, or under so many distinct `values`, on a side within any `bandwidth`."""
    at, near = _cutoff(plan).at, np.abs(distance) < (bandwidth or np.inf)
    for label, side in zip(side_coding(plan).labels, (distance < 0, distance >= 0)):
        if not side.any():
            raise NotIdentifiedError(
                f"No row has {label}: {plan.running!r} runs from {distance.min() + at:g} to "
                f"{distance.max() + at:g}. Give the cutoff, as in Cutoff({plan.running}, at=...)."
            )
        rows, distinct = int((side & near).sum()), len(np.unique(distance[side & near]))
        if rows > FEW_ROWS and distinct >= values:
            continue
        has = f"Where {label}, there are {count(rows)} with {count(distinct, 'distinct value')}"
        needs = f"over {FEW_ROWS} rows and at least {values} values on each side"
        if bandwidth is None:
            raise DataError(
                f"{has}. Choosing a bandwidth needs {needs}. Give one from what you know of the "
                f"study, as in Cutoff({plan.running}, at={written_number(at)}, bandwidth=...)."
            )
        raise DataError(
            f"{has} within the bandwidth of {bandwidth:g}. A local polynomial needs {needs}. Use a "
            "wider bandwidth, if the data have more."
        )


def check_covariates(plan: Plan, window: Window, matrices: Mapping[str, ModelMatrix]) -> None:
    """Refuse terms that restate the running variable or its side, under another name."""
    for matrix in dict.fromkeys(matrices.values()):
        within = Within.of(matrix.basis, window.weights, None)
        for values in (window.distance, 1.0 * window.sides[1]):
            centred = values - np.average(values, weights=window.weights)
            if window.weights @ within(values) ** 2 < (1 - RESTATED) * window.weights @ centred**2:
                links = np.abs(np.corrcoef(values, matrix.values.T)[0, 1:])
                raise NotIdentifiedError(
                    f"Near the cutoff, the covariates restate {plan.running!r} or its side, and "
                    f"{matrix.names[int(np.nanargmax(links))]!r} most of all. Remove that. The "
                    "running variable is adjusted for already, and no rule may use it."
                )
