"""How a difference between regimes moves if an assumption fails."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ivotr.checks import first_stage
from ivotr.core.arrays import Array
from ivotr.core.numbers import number_format, significant, write
from ivotr.core.tracked import Tracked
from ivotr.data.instrument_columns import Direct, InstrumentColumns, columns_of_instrument
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.preparation import solve_if_tall
from ivotr.engine.request import Request
from ivotr.engine.results import Results
from ivotr.estimands.identification import Assumption
from ivotr.inference.equality import tipping_points
from ivotr.inference.estimate import Estimate
from ivotr.inference.fold_variance import Decisions
from ivotr.inference.interval import Interval
from ivotr.nuisance.frozen import Penalties
from ivotr.report import cells, context
from ivotr.report.answers import Answer, document
from ivotr.report.document import Table
from ivotr.report.sentences import sentences

AS_OUTCOME = "instrument as outcome"
# Our choice: the columns that get a row each in the table. Every row refits the outcome's models.
MOST_ALONE = 12


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A `gain`, and its slopes in two violations.

    `direct` is per unit of the direct effect of each of the instrument's columns. `gap` is per
    unit by which others' effects differ from compliers', and is None if the target does not assume
    that they agree.
    """

    gain: Estimate
    direct: Estimate
    gap: Estimate | None

    def with_direct(self, size: float) -> Estimate:
        """``gain - size direct``."""
        return self.gain - size * self.direct

    def with_gap(self, size: float, direct: float = 0.0) -> Interval:
        """The gain, adjusted for `direct`, less and plus ``size gap``."""
        assert self.gap is not None
        gain = self.with_direct(direct)
        return Interval(gain - size * self.gap, gain + size * self.gap)

    def tipping(self, level: float) -> dict[str, tuple[float, float]]:
        """Give the sizes at which the estimate, and its interval, reach 0."""
        points = {"direct": tipping_points(self.gain, self.direct, level)}
        if self.gap is not None:
            points["gap"] = _gap_tipping(self.gain, self.gap, level)
        return points


def _gap_tipping(gain: Estimate, gap: Estimate, level: float) -> tuple[float, float]:
    first, second = tipping_points(gain, gap if gain.estimate >= 0 else -gap, level)
    return abs(first), abs(second)


def sensitivity(analysis: Analysis, regime: Decisions, versus: Decisions) -> Sensitivity:
    """Give the difference between the regimes D and D', with its slopes in two violations.

    The direct effect is the same for each of the instrument's columns. The gap's slope is
    ``mean[|D - D'| (1 - K)]``: the share who are treated differently and are not compliers.
    """
    columns = columns_of_instrument(analysis.study)
    direct = direct_bias(analysis, columns, columns.alike(), regime, versus)
    gain = analysis.value(regime) - analysis.value(versus)
    return Sensitivity(gain, direct, _gap_slope(analysis, regime, versus))


def _gap_slope(analysis: Analysis, regime: Decisions, versus: Decisions) -> Estimate | None:
    if Assumption.NO_COMMON_MODIFIER not in analysis.estimand.assumptions:
        return None
    # mean[|D - D'| (1 - K)], where a chance of differing stands for |D - D'|.
    differ = np.abs(regime.treat - versus.treat)
    return analysis.mean(Tracked(differ) - analysis.scores.compliance() * differ)


def direct_bias(
    analysis: Analysis,
    columns: InstrumentColumns,
    sizes: Array,
    regime: Decisions,
    versus: Decisions,
) -> Estimate:
    """Give what direct effects of the instrument's columns Z (n, k) add to a difference.

    Effects of `sizes` (k,) add ``Z sizes`` to Y. Every score is linear in Y, so they add the same
    difference with ``Z sizes`` as the outcome (after Conley, Hansen and Rossi 2012). That is as
    robust as the difference itself, which a bare 1 / delta is not.
    """
    # Only the pattern needs models. Those of equal sizes are kept, as the summary uses them too.
    scale = float(sizes[np.abs(sizes).argmax()])
    pattern = sizes / scale if scale else np.ones(len(sizes))
    alike = bool((pattern == 1).all())
    if not alike or (other := analysis.derived.get(AS_OUTCOME)) is None:
        other = _of_outcome(analysis, columns.times(pattern))
    if alike:
        analysis.derived[AS_OUTCOME] = other
    first, second = other.values([Request(each, other.estimand) for each in (regime, versus)])
    return scale * (first - second)


def _of_outcome(analysis: Analysis, y: Array) -> Analysis:
    """Give the same analysis of an outcome `y` (n,) that is made from the instrument.

    Under an index, gamma keeps the real outcome's penalties. Its equations are then linear in the
    outcome, so the adjusted difference is that of the same specification with ``Y - y`` for Y. An
    outcome with so little noise would hardly be shrunk, and its equations could be near singular.
    A logit's penalties are put on the identity's scale by the outcome's variance, p (1 - p).
    """
    nuisance = analysis.nuisance.with_outcome(y)
    if analysis.design.index is not None:
        analysis.estimand.fit_models(analysis.scores)
        share, kept = analysis.rows.mean(analysis.study.y), dict(nuisance.frozen.penalties)
        for key, model in analysis.nuisance.models.items():
            if key.role == "gamma" and model.root and (own := model.root.penalties):
                slope = share * (1 - share) if model.link == "logit" else 1.0
                by_term = {term: penalty / slope for term, penalty in own.by_term.items()}
                kept[key.name] = Penalties(by_term, own.along_compliance * slope)
        nuisance = replace(nuisance, frozen=replace(nuisance.frozen, penalties=kept))
    with nuisance.runner.on_blocks():
        solve_if_tall(nuisance, analysis.estimand)
    other = Analysis(replace(analysis.study, y=y, costs=None), nuisance, analysis.estimand, Goal())
    other.origin = analysis.origin
    return other


def without_direct(
    analysis: Analysis, regime: Decisions, versus: Decisions, direct: Direct
) -> Estimate:
    """Give the difference between two regimes, less its `direct_bias`."""
    columns = columns_of_instrument(analysis.study)
    bias = direct_bias(analysis, columns, columns.sizes(direct), regime, versus)
    return analysis.value(regime) - analysis.value(versus) - bias


def violation_names(analysis: Analysis, columns: InstrumentColumns) -> dict[str, str]:
    outcome, causes = analysis.study.outcome_name, columns.violations(MOST_ALONE)
    names = {k: f"Direct effect of {cause} on {outcome}" for k, (cause, _) in causes.items()}
    return names | {"gap": "Gap between compliers' and others' effects"}


def sensitivity_table(
    results: Results, regime: Decisions, versus: Decisions, compared: str, level: float
) -> Answer:
    analysis = results.analysis
    columns = columns_of_instrument(analysis.study)
    gain, names = (
        analysis.value(regime) - analysis.value(versus),
        violation_names(analysis, columns),
    )
    points = {
        kind: tipping_points(gain, direct_bias(analysis, columns, sizes, regime, versus), level)
        for kind, (_, sizes) in columns.violations(MOST_ALONE).items()
    }
    if (gap := _gap_slope(analysis, regime, versus)) is not None:
        points["gap"] = _gap_tipping(gain, gap, level)
    table = pd.DataFrame(
        [(kind, gain.estimate, *sizes, names[kind]) for kind, sizes in points.items()],
        columns=["violation", "gain", "estimate_reaches_zero", "interval_reaches_zero", "meaning"],
    )
    rows = [[names[kind], *map(_size, sizes)] for kind, sizes in points.items()]
    spread = significant(float(np.std(analysis.study.y)), 3)
    lines = [
        f"As estimated, {compared} is {gain.format(level=level)}.",
        f"Sizes are in units of {analysis.study.outcome_name}, whose standard deviation is "
        f"{spread}. "
        "Each violation is taken alone, and a direct effect is taken to be the same for everyone.",
        *columns.remarks,
    ]
    lines += [*sentences(first_stage.notes(results), analysis), *context.cost_sentences(analysis)]
    if "gap" in points:
        lines.append(
            "The gap is among people with the same covariates, in the worst direction for each."
        )
    header = ["Size needed", "To erase it", f"To make it unclear at {cells.percent_level(level)}"]
    return table, document(results, f"What would erase {compared}", Table(header, rows), lines)


def _size(size: float) -> str:
    if not math.isfinite(size):
        return "never"
    return write(size, number_format([abs(size)])) if size else "already"


def tipping_line(analysis: Analysis, found: Sensitivity, rival: str, level: float) -> str:
    points, study = found.tipping(level), analysis.study
    causes = {
        "direct": f"{study.role('instrument')[0].says()} changed {study.outcome_name} directly by",
        "gap": "others' effects differed from compliers' by",
    }
    parts = [
        f"{causes[kind]} {_size(a)} ({_size(b)})"
        for kind, (a, b) in points.items()
        if math.isfinite(a)
    ]
    if not parts:
        return f"No constant direct effect of the instrument would erase the gain over {rival}."
    return f"The gain over {rival} (or its significance) would vanish if {', or if '.join(parts)}."
