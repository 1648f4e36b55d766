"""Check that nothing but the treatment changes abruptly at a cutoff."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.arrays import moments
from ivotr.core.notes import Note, NoteKind, Rank
from ivotr.core.thresholds import CLEAR_P, CLEAR_Z, FEWEST_UNITS
from ivotr.data.cutoff import side_coding
from ivotr.design.cutoff import Window, local_polynomial, triangular
from ivotr.engine.analysis import Analysis
from ivotr.inference.equality import joint_p
from ivotr.inference.estimate import Estimate, two_sided_p
from ivotr.report.context import p_is

DENSITY_JUMPS = NoteKind(
    "cutoff-density",
    "The number of people jumps at {assigner}: the density just above it is {ratio:.2f} times that "
    "just below ({p}). If people could choose their side, or were recorded by it, the "
    "figures are biased. Heaping at round values can also do this.",
    rank=Rank.REFUTATION,
)
COVARIATES_JUMP = NoteKind(
    "cutoff-covariates",
    "The covariates jump at {assigner} ({p}), and {term} most clearly, by {gap:.2f} "
    "standard deviations. So the two sides are not alike, and the figures may be biased. If that "
    "covariate was measured afterwards, remove it.",
    rank=Rank.REFUTATION,
)
FEW_NEAR = NoteKind(
    "cutoff-few-rows",
    "On one side of {assigner}, the estimates are worth only {rows:rows}, so the intervals are "
    "rough, and may be too narrow. Use a wider bandwidth, if the trends allow.",
)
EDGE_MISPLACED = NoteKind(
    "cutoff-edge",
    "The {rows:rows} exactly at {assigner} count as above it, but their treatment is like that of "
    "the rows below. If so, the figures are biased. Move at= to midway between that value and the "
    "next one up.",
)
# Our choice, of a term's variance. In simulations, a regime's gain kept its coverage at 0.4, and
# lost it at 0.75.
CLOSELY = 0.5
FOLLOWS_CLOSELY = NoteKind(
    "cutoff-covariate-follows",
    "Near {assigner}, {term} closely follows the running variable, which explains {share:percent} "
    "of its variance. So the people in the bandwidth are unlike those at the cutoff, and a rule, "
    "regime or subgroup that uses it may be biased. Repeat those with a narrower bandwidth.",
)


def density_jump(analysis: Analysis, window: Window) -> tuple[float, float]:
    """Give the ratio of the running variable's density above the cutoff to that below, and the
    p-value for its being 1 (after McCrary 2008).

    Each distinct value is a bin of a histogram, which reaches midway to its neighbours. A local
    quadratic is fitted to their heights on each side, with weights in proportion to their widths.
    Its limit is a weighted count of the rows, whose variance is the sum of the units' squares.
    """
    values, place = np.unique(window.distance, return_inverse=True)
    widths, kernel = np.gradient(values), triangular(values, window.bandwidths.reach)
    limits = sum(
        local_polynomial(values, kernel * widths * side, window.bandwidths.order)[0]
        for side in (values < 0, values >= 0)
    )
    parts = (limits / widths)[place] * window.sampled
    below, above = (parts @ side for side in window.sides)
    error = np.linalg.norm(analysis.rows.by_unit(np.where(window.sides[1], parts, -parts)))
    p = two_sided_p(float((above - below) / error), analysis.design.leverage.df)
    return (float(max(above, 0) / below) if below > 0 else np.inf), p


def covariate_jumps(analysis: Analysis) -> dict[str, Estimate]:
    """Give each model column's jump toward the encouraged side, in its standard deviations."""
    matrix, r = analysis.study.covariates, analysis.scores.r
    centre, spread = moments(matrix.own, analysis.rows.weights)
    columns = ((matrix.own - centre) / spread).T
    return {name: analysis.mean(r * each) for name, each in zip(matrix.matrix_spec.names, columns)}


def _clearest_jump(analysis: Analysis) -> tuple[str, float, float] | None:
    """Give the term whose jump is clearest, that jump, and Wald's p-value for them all."""
    if not (jumps := covariate_jumps(analysis)):
        return None
    term = min(jumps, key=lambda name: jumps[name].pvalue)
    return (
        term,
        jumps[term].estimate,
        joint_p([*jumps.values()], [1.0] * len(jumps), analysis.design),
    )


def _edge_is_misplaced(analysis: Analysis, window: Window) -> bool:
    """Say whether the rows at the cutoff itself are clearly treated more like those just below.

    Their mean treatment is set against the midpoint of the two local linear limits without them.
    """
    x, t = window.distance, analysis.scores.t
    if (edge := x == 0).sum() < 2:
        return False
    kernel = window.kernel(window.bandwidths.main)
    below, above = (local_polynomial(x, kernel * side, 1)[0] for side in (x < 0, x > 0))
    contrast = kernel * edge / (kernel @ edge) - (below + above) / 2
    noise = np.linalg.norm(analysis.rows.by_unit(contrast * window.residual(t)))
    return bool(contrast @ t * np.sign((above - below) @ t) < -CLEAR_Z * noise)


def notes(analysis: Analysis) -> Iterator[Note]:
    if (window := analysis.study.window) is None:
        return
    ratio, p = density_jump(analysis, window)
    if p < CLEAR_P:
        yield DENSITY_JUMPS(ratio=ratio, p=p_is(p))
    if (jump := _clearest_jump(analysis)) is not None and jump[2] < CLEAR_P:
        yield COVARIATES_JUMP(term=jump[0], gap=jump[1], p=p_is(jump[2]))
    matrix, units = analysis.study.covariates, analysis.rows.units
    shares = {k: window.determines(x, units) for k, x in zip(matrix.names, matrix.values.T)}
    if shares and shares[term := max(shares, key=shares.__getitem__)] > CLOSELY:
        yield FOLLOWS_CLOSELY(term=term, share=shares[term])
    if _edge_is_misplaced(analysis, window):
        yield EDGE_MISPLACED(rows=int((window.distance == 0).sum()))
    if (fewest := min(window.effective_rows)) < FEWEST_UNITS:
        yield FEW_NEAR(rows=max(int(fewest), 1))


def window_table(analysis: Analysis, window: Window) -> pd.DataFrame:
    """Tabulate each side's rows and distinct values, and the bandwidths."""
    return pd.DataFrame(
        {
            "side": side_coding(analysis.study.plan).labels,
            "rows": [int(side.sum()) for side in window.sides],
            "distinct_values": [len(np.unique(window.distance[side])) for side in window.sides],
            "effective_rows": window.effective_rows,
            "bandwidth": window.bandwidths.main,
            "pilot": window.bandwidths.pilot or np.nan,
        }
    )


def rows(analysis: Analysis, window: Window) -> CheckRows:
    ratio, p = density_jump(analysis, window)
    yield Row(
        "Density at the cutoff",
        ratio,
        f"the density of {analysis.study.plan.running} just above the cutoff, over that just below",
        "People may have chosen their side, or been recorded by it.",
        p,
    )
    if (jump := _clearest_jump(analysis)) is None:
        yield Inapplicable("Covariates at the cutoff", "the formula has no covariates")
        return
    yield Row(
        "Covariates at the cutoff",
        jump[1],
        f"the clearest jump, that of {jump[0]}, in standard deviations. The test is of all of them",
        "The two sides are not alike.",
        jump[2],
    )
