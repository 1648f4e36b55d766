"""The checks that a referee asks for. Each gives figures, and `report.checks` words them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import combinations
from typing import Any

import numpy as np

from ivotr.analysis import contrasts, diagnostics, doses
from ivotr.analysis.decisions import computed
from ivotr.analysis.engine import Analysis
from ivotr.analysis.means import other_means
from ivotr.analysis.overview import Overview
from ivotr.errors import DataError
from ivotr.frames.columns import Column, as_covariate, check_finite
from ivotr.identification.base import Figure
from ivotr.inference.equality import joint_p
from ivotr.inference.estimate import Estimate
from ivotr.scores.values import LEAST_SEEN

RANGES = 10
MOST_LEVELS = 30


class Kind(Enum):
    STRENGTH = auto()
    BALANCE = auto()
    PLACEBO = auto()
    PLACEBOS = auto()
    VALIDITY = auto()
    CUT = auto()
    STEPS = auto()
    LOSS = auto()
    AGREEMENT = auto()
    MEANS = auto()
    INFLUENCE = auto()


@dataclass(frozen=True)
class Check:
    """With no null the p-value is NaN, and so is the figure if the check does not apply."""

    kind: Kind
    figure: float = math.nan
    p_value: float = math.nan
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def applies(self) -> bool:
        return not math.isnan(self.figure)


def checks(overview: Overview, placebos: Sequence[str]) -> Iterator[Check]:
    analysis = overview.analysis
    yield _strength(analysis)
    yield _balance(analysis)
    yield from _placebos(analysis, placebos)
    yield _validity(analysis)
    if (cut := doses.cut_refutation(analysis)) is not None:
        yield Check(Kind.CUT, cut.z, cut.p_value, {"where": cut.where})
    if analysis.study.step is not None:
        steps = doses.backward_steps(analysis)
        yield Check(Kind.STEPS, steps.z, steps.p_value, {"where": steps.where})
    loss, test, other = analysis.study.loss_test, overview.agreement, other_means(analysis)
    if loss is None:
        yield Check(Kind.LOSS)
    else:
        details = {"arm": loss.arm, "share": loss.share, "others": loss.others}
        yield Check(Kind.LOSS, loss.share - loss.others, loss.p_value, details)
    yield Check(Kind.AGREEMENT, *(() if test is None else (test.chi_square, test.p_value)))
    yield Check(Kind.MEANS, *(() if other is None else (other.gap.estimate, other.p_value)))
    yield _influence(overview)


def _strength(analysis: Analysis) -> Check:
    if not analysis.has(Figure.FIRST_STAGE):
        return Check(Kind.STRENGTH)
    weak = diagnostics.is_weak(analysis)
    return Check(Kind.STRENGTH, analysis.first_stage.f_statistic, details={"fails": weak})


def _balance(analysis: Analysis) -> Check:
    table = diagnostics.balance_table(analysis).set_index("term").abs()
    if table.empty:
        return Check(Kind.BALANCE)
    before, after = table["difference"], table["weighted_difference"]
    details = {"before": before.max(), "term": before.idxmax()}
    fails = bool(after.max() > diagnostics.tolerable_imbalance(analysis))
    return Check(Kind.BALANCE, round(after.max(), 6), details=details | {"fails": fails})


def _placebos(analysis: Analysis, names: Sequence[str]) -> Iterator[Check]:
    found: list[Estimate] = []
    for name in names:
        effects = list(_placebo_effects(analysis, computed(name, analysis.study, "placebo")))
        if not effects:
            yield Check(Kind.PLACEBO, details={"name": name})
            continue
        largest = max(effects, key=lambda each: abs(each.estimate))
        p = largest.pvalue if len(effects) == 1 else joint_p(effects, analysis.design)
        yield Check(Kind.PLACEBO, largest.estimate, p, {"name": name})
        found += effects
    if not names:
        yield Check(Kind.PLACEBOS)
    elif found and len(names) > 1:
        yield Check(Kind.PLACEBOS, len(found), joint_p(found, analysis.design))


def _placebo_effects(analysis: Analysis, column: Column) -> Iterator[Estimate]:
    """Give the effect on a number, or on each level of a factor, less any that the models fix."""
    seen = ~column.missing
    if column.kind == "text" and column.declared is None:
        column = as_covariate(column)
    if column.kind == "text" or column.declared is not None:
        if len(levels := column.levels()) > MOST_LEVELS:
            raise DataError(
                f"The placebo {column.name!r} has {len(levels):,} levels, over the limit of "
                f"{MOST_LEVELS}. Merge some."
            )
        parts = [
            column.values.isin([level]).to_numpy(float) for level in levels[len(levels) == 2 :]
        ]
    else:
        check_finite(column.numbers()[seen], column.name)
        parts = [column.numbers()]
    for values in parts if seen.any() else ():
        left = contrasts.unexplained(analysis, values, seen)
        varies = np.abs(left).max() > 1e-7 * np.ptp(values[seen]) > 0
        if varies and (effect := contrasts.instrument_effect(analysis, values, seen)) is not None:
            yield effect


def _validity(analysis: Analysis) -> Check:
    """In every range of the outcome, encouragement can only add to the treated, and only take
    from the untreated (Kitagawa 2015).
    """
    study, scores = analysis.study, analysis.scores
    if not all(map(analysis.has, (Figure.TWO_TREATMENTS, Figure.ASSIGNMENT))):
        return Check(Kind.VALIDITY)
    y, seen = study.y if study.times is None else study.times.outcome(), study.complete
    chance = 1.0 if study.followed is None else np.maximum(study.followed, LEAST_SEEN)
    if study.seen is not None:
        chance = chance * np.maximum(scores.fitted("observed").value, LEAST_SEEN)
    if len(tops := np.unique(y[seen])) > RANGES:
        tops = np.unique(np.quantile(y[seen], np.arange(1, RANGES + 1) / RANGES, method="lower"))
    bins = np.searchsorted(tops, y) == np.arange(len(tops))[:, None]
    cells = np.vstack([(2.0 * t - 1) * (bins & (scores.t == t)) for t in (0, 1)]) * seen
    # The chance of being seen is taken as known, which errs toward a pass.
    residuals = contrasts.unexplained(analysis, cells / chance)
    means, covariance = contrasts.joint_effects(analysis, residuals, scores.r)
    ranges = [(t, *ends) for t in (0, 1) for ends in combinations(range(len(tops) + 1), 2)]
    sums = np.zeros((len(ranges), len(cells)))
    for row, (t, start, end) in zip(sums, ranges):
        row[t * len(tops) + start : t * len(tops) + end] = 1.0
    worst, z, p = contrasts.worst_shortfall(analysis, sums @ means, sums @ covariance @ sums.T)
    t, start, end = ranges[worst]
    inside = y[seen & bins[start:end].any(axis=0)]
    return Check(Kind.VALIDITY, z, p, {"treated": t, "low": inside.min(), "high": inside.max()})


def _influence(overview: Overview) -> Check:
    """Give how far, in standard errors, the effect of treating all would move without one unit."""
    analysis = overview.analysis
    effect, rows = list(overview.headline.differences.values())[-1], analysis.rows
    parts = -effect.influence[: len(rows)] / len(rows)
    moves = rows.each(parts) if rows.separate else rows.by_unit(parts)
    if effect.se == 0:
        return Check(Kind.INFLUENCE)
    unit = int(np.abs(moves).argmax())
    row = analysis.study.index[int(np.argmax(rows.unit_of == unit))]
    size = float(moves[unit] / effect.se)
    return Check(Kind.INFLUENCE, size, details={"row": row, "fails": abs(size) > 0.5})
