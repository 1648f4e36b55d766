"""The values and differences that summaries, `tidy` and plots all show."""

from dataclasses import dataclass

from ivotr.analysis.engine import Analysis
from ivotr.identification.base import Figure
from ivotr.inference.estimate import Estimate
from ivotr.inference.fold_variance import Decisions

LEARNED, ALL, NONE, OBSERVED = "Learned rule", "Treat all", "Treat none", "As observed"
CONTRASTS = {
    "Learned - treat none": (LEARNED, NONE),
    "Learned - treat all": (LEARNED, ALL),
    "Treat all - treat none": (ALL, NONE),
}
OVER_OBSERVED, OVER_UNENCOURAGED = "Learned - as observed", "Learned - no encouragement"


@dataclass(frozen=True, eq=False)
class Headline:
    """`values` is empty if only differences are identified.

    If not even those are, both are of assigning the instrument, and `assigned` is true.
    `gross` has values before cost, for diagnostics. `over_practice` has the learned rule's
    differences from what people choose for themselves.
    """

    regimes: dict[str, Decisions]
    shares: dict[str, float]
    values: dict[str, Estimate]
    differences: dict[str, Estimate]
    gross: dict[str, Estimate]
    assigned: bool
    dosed: bool
    over_practice: dict[str, Estimate]
    among_compliers: Estimate | None

    @property
    def estimates(self) -> dict[str, Estimate]:
        return self.values | self.differences | self.over_practice


def fixed_regimes(analysis: Analysis, learned: Decisions | None) -> dict[str, Decisions]:
    regimes = {ALL: analysis.constant(1.0), NONE: analysis.constant(0.0)}
    return regimes if learned is None else {LEARNED: learned, **regimes}


def share_treated(analysis: Analysis, decisions: Decisions) -> float:
    treat = decisions.treat if decisions.printed is None else decisions.printed
    return float(treat[0]) if (treat == treat[0]).all() else analysis.rows.mean(treat)


def make_headline(analysis: Analysis, learned: Decisions | None) -> Headline:
    regimes, assigned = fixed_regimes(analysis, learned), not analysis.has(Figure.DIFFERENCES)
    shares = {name: share_treated(analysis, decisions) for name, decisions in regimes.items()}
    measure = analysis.assignment_value if assigned else analysis.value
    values = {name: measure(decisions) for name, decisions in regimes.items()}
    differences = {name: values[a] - values[b] for name, (a, b) in CONTRASTS.items() if a in values}
    gross = dict(values)
    if analysis.goal.cost:
        gross = {name: analysis.value(decisions, net=False) for name, decisions in regimes.items()}
    over_practice = {}
    if analysis.has(Figure.TWO_TREATMENTS) and not analysis.target.compliers:
        values[OBSERVED] = analysis.value(analysis.as_observed())
        if learned is not None:
            over_practice[OVER_OBSERVED] = values[LEARNED] - values[OBSERVED]
        if learned is not None and analysis.has(Figure.ASSIGNMENT):
            over_practice[OVER_UNENCOURAGED] = values[LEARNED] - analysis.unencouraged()
        shares[OBSERVED] = analysis.rows.mean(analysis.scores.t)
    also_compliers = analysis.has(Figure.FIRST_STAGE) and not analysis.target.compliers
    shown = values if assigned or analysis.has(Figure.LEVELS) else {}
    return Headline(
        regimes,
        shares,
        shown,
        differences,
        gross,
        assigned,
        analysis.study.step is not None,
        over_practice,
        analysis.average_effect(compliers=True, net=True) if also_compliers else None,
    )
