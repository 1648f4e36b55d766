"""The values and differences that summaries, `tidy` and plots all show."""

from __future__ import annotations

from dataclasses import dataclass

from ivotr.inference.crossfit import Decisions
from ivotr.inference.estimate import Estimate
from ivotr.results.analysis import Analysis

LEARNED, ALL, NONE, OBSERVED = "Learned rule", "Treat all", "Treat none", "As observed"
CONTRASTS = {
    "Learned - treat none": (LEARNED, NONE),
    "Learned - treat all": (LEARNED, ALL),
    "Treat all - treat none": (ALL, NONE),
}


@dataclass(frozen=True, eq=False)
class Headline:
    """`values` is empty if only differences are identified.

    If not even those are, both are of assigning the instrument, and `assigned` is true.
    `gross` has values before cost, for diagnostics.
    """

    regimes: dict[str, Decisions]
    shares: dict[str, float]
    values: dict[str, Estimate]
    differences: dict[str, Estimate]
    gross: dict[str, Estimate]
    assigned: bool

    def label(self, name: str) -> str:
        """Word a row so that an assignment's value cannot pass for a treatment's."""
        if not self.assigned:
            return name
        return name.replace("Treat", "Encourage").replace("treat", "encourage")


def fixed_regimes(analysis: Analysis, learned: Decisions | None) -> dict[str, Decisions]:
    regimes = {ALL: analysis.constant(1.0), NONE: analysis.constant(0.0)}
    return regimes if learned is None else {LEARNED: learned, **regimes}


def share_treated(analysis: Analysis, decisions: Decisions) -> float:
    treat = decisions.treat
    return float(treat[0]) if (treat == treat[0]).all() else analysis.rows.mean(treat)


def make_headline(analysis: Analysis, learned: Decisions | None) -> Headline:
    regimes, assigned = fixed_regimes(analysis, learned), not analysis.has_differences
    shares = {name: share_treated(analysis, decisions) for name, decisions in regimes.items()}
    measure = analysis.assignment_value if assigned else analysis.value
    values = {name: measure(decisions) for name, decisions in regimes.items()}
    differences = {name: values[a] - values[b] for name, (a, b) in CONTRASTS.items() if a in values}
    gross = dict(values)
    if analysis.charge:
        gross = {name: analysis.value(decisions, net=False) for name, decisions in regimes.items()}
    if analysis.study.t is not None and not analysis.goal.compliers:
        values[OBSERVED], shares[OBSERVED] = (
            analysis.observed(),
            analysis.rows.mean(analysis.study.t),
        )
    shown = values if assigned or analysis.has_levels else {}
    return Headline(regimes, shares, shown, differences, gross, assigned)


def measure_name(analysis: Analysis) -> str:
    """Name what a value is the mean of."""
    study = analysis.study
    name = f"P({study.outcome.says()})" if study.outcome else f"mean {study.outcome_name}"
    name = f"net {name}" if analysis.charge else name
    name = f"compliers' {name}" if analysis.goal.compliers and analysis.has_differences else name
    return name[0].upper() + name[1:]
