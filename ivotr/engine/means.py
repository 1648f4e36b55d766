"""Check a regime's mean against what the data allow, and against the other kind of mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.core.thresholds import USUAL_P
from ivotr.engine.analysis import Analysis
from ivotr.engine.backend import Backend
from ivotr.estimands.balke_pearl import sharp_cap
from ivotr.estimands.identification import Quantity
from ivotr.inference.estimate import Estimate, critical_value

BOUND_LEVEL = 0.997  # The sharpest of several noisy bounds is too tight, so each gets slack.
SLACK = 1e-4  # Of the range. A separated model reaches a limit only so nearly.

_VALUE = "The value of '{regime}' is {value:.4g}, outside "
_IMPOSSIBLE = (
    _VALUE + "{low:.4g} to {high:.4g}, the range of {outcome}. That is noise, or an assumption "
    "fails."
)
IMPOSSIBLE = NoteKind("impossible-mean", _IMPOSSIBLE)
IMPOSSIBLE_BUT_BOUNDABLE = NoteKind(
    "impossible-binary-mean", _IMPOSSIBLE + " Compare it with ivotr.bounds()."
)
OUT_OF_BOUNDS = NoteKind(
    "mean-out-of-bounds",
    _VALUE + "its bounds of {low:.4g} to {high:.4g}, which need only a valid "
    "instrument. So the data contradict that mean. Differences between rules assume less.",
)


@dataclass(frozen=True, eq=False)
class OtherMeans:
    """Treating nobody, by the `kind` of mean that is not in use, and its `gap` from that in use."""

    kind: str
    none: Estimate
    gap: Estimate
    p_value: float

    @property
    def differ(self) -> bool:
        return self.p_value < USUAL_P


def other_means(results: Backend[Any]) -> OtherMeans | None:
    """Give None unless the study has both kinds. Every regime has the same gap."""
    estimand, nobody = results.analysis.estimand, results.constant(0.0)
    if estimand.no_anchor:
        return None
    anchored = estimand.target.anchored
    none = results.value(nobody, estimand=estimand.with_means(not anchored))
    gap = none - results.value(nobody)
    rounding = abs(gap.estimate) <= SLACK * np.ptp(results.analysis.study.y)
    return OtherMeans(
        "paper" if anchored else "anchored", none, gap, 1.0 if rounding else gap.pvalue
    )


def outcome_range(analysis: Analysis) -> tuple[float, float]:
    """Give what the outcome can be; or where that is unknown, what it was seen to be."""
    study = analysis.study
    if study.times is not None:
        return 0.0, 1.0 if study.times.survival else study.times.horizon
    return (0.0, 1.0) if study.binary else (float(study.y.min()), float(study.y.max()))


def is_outside(value: float, low: float, high: float) -> bool:
    slack = SLACK * (high - low or abs(high))
    return not low - slack <= value <= high + slack


def impossible(analysis: Analysis, name: str, treat: Array | None, value: float) -> Note | None:
    """Flag a regime's mean, before cost, if it is outside the outcome's range, or outside its
    bounds, which need the decisions `treat`.
    """
    if not analysis.has(Quantity.LEVELS):
        return None
    study, (low, high) = analysis.study, outcome_range(analysis)
    needs = Quantity.TWO_TREATMENTS, Quantity.ASSIGNMENT, Quantity.RANDOMISED
    boundable = all(map(analysis.has, needs))
    if is_outside(value, low, high):
        offered = boundable and analysis.has(Quantity.EVERYONE) and study.binary and not study.times
        kind = IMPOSSIBLE_BUT_BOUNDABLE if offered else IMPOSSIBLE
        return kind(regime=name, value=value, low=low, high=high)
    if not boundable or not analysis.has(Quantity.EVERYONE) or not (study.binary or study.times):
        return None
    if treat is None:
        return None
    share = analysis.scores.y.value / high
    for margins in (False, True):  # They take most of the work, and are seldom needed.
        (failure, below), (success, above) = (
            _cap(analysis, treat, y, margins) for y in (1 - share, share)
        )
        if not is_outside(value / high, 1 - failure - below, success + above):
            return None
    ends = {"low": (1 - failure) * high, "high": success * high}
    return OUT_OF_BOUNDS(regime=name, value=value, **ends)


def _cap(analysis: Analysis, treat: Array, y: Array, margin: bool) -> tuple[float, float]:
    """Give Balke and Pearl's (1997) upper bound on a regime's mean of `y` (n,), and a `margin` of
    error.

    It is ``sum_t mean[D_t] U_t``, with U_t the `sharp_cap` among those given treatment t, whose
    arms are weighted to be alike. The margin is the bound's standard error times the critical
    value, plus the effect of three events.
    """
    scores, rows, design = analysis.scores, analysis.rows, analysis.design
    arms = [scores.arm_weight(s) for s in (0, 1)]
    cap, influence = 0.0, np.zeros(len(y) if margin else 0)
    for t in (0, 1):
        share = treat if t else 1 - treat
        weights = [(arm * share * rows.weights).value for arm in arms] if share.any() else [share]
        if min(each.sum() for each in weights) <= 0:
            cap += rows.mean(share)
            continue
        for each in weights:
            each /= each.sum()
        least, own = sharp_cap(y, scores.t, t, weights)
        cap += rows.mean(share) * least
        if margin:
            influence += rows.mean(share) * own()
            influence += rows.weights * (share - rows.mean(share)) * least / len(y)
    if not margin:
        return cap, 0.0
    error = len(y) * np.sqrt(design.covariance(influence))
    # An arm with no events has no error of its own, but could have had three.
    own_arm = (arms[0] + arms[1]).value
    unseen = 3 * np.average(own_arm, weights=np.abs(own_arm)) / len(y)
    return cap, critical_value(BOUND_LEVEL, design.leverage.df) * error + unseen
