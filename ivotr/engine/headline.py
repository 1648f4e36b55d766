"""The values and differences that summaries, `tidy` and plots all show."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ivotr.core.notes import Note
from ivotr.engine.backend import Backend, Valued
from ivotr.engine.means import OtherMeans, impossible, other_means
from ivotr.engine.request import Held, Request
from ivotr.errors import capitalised
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import COMPLIERS
from ivotr.inference.estimate import Estimate
from ivotr.treatments.words import ENCOURAGING, Words

LEARNED, ALL, NONE, OBSERVED = "Learned rule", "Treat all", "Treat none", "As observed"
OVER_NONE, OVER_ALL = "Learned - treat none", "Learned - treat all"
LOTTERY, OVER_LOTTERY, AVERAGE_EFFECT = "Lottery", "Learned - lottery", "Treat all - treat none"
CONTRASTS = {
    OVER_NONE: (LEARNED, NONE),
    OVER_ALL: (LEARNED, ALL),
    OVER_LOTTERY: (LEARNED, LOTTERY),
    AVERAGE_EFFECT: (ALL, NONE),
}
OVER_OBSERVED, OVER_UNENCOURAGED = "Learned - as observed", "Learned - no encouragement"


def label(name: str, words: Words) -> str:
    """Word one of the rows above for a kind of treatment."""
    everyone = capitalised(words.everyone)
    return {
        ALL: everyone,
        NONE: capitalised(words.nobody),
        OVER_NONE: f"Learned - {words.nobody}",
        OVER_ALL: f"Learned - {words.everyone}",
        AVERAGE_EFFECT: f"{everyone} - {words.nobody}",
    }.get(name, name)


@dataclass(frozen=True, eq=False)
class Headline:
    """`values` is empty if only differences are identified.

    If not even those are, both are of assigning the instrument, and `assigned` is true.
    `gross` has values before cost, for diagnostics. `over_practice` has the learned rule's
    differences from what people choose for themselves. `impossible` names a mean that the data rule
    out. With `both_kinds`, the `other_means` are shown too.
    """

    words: Words
    shares: dict[str, float]
    values: dict[str, Estimate]
    differences: dict[str, Estimate]
    gross: dict[str, Estimate]
    assigned: bool
    over_practice: dict[str, Estimate]
    among_compliers: Estimate | None
    impossible: Note | None
    other_means: OtherMeans | None
    both_kinds: bool

    @property
    def comparisons_with_practice(self) -> Mapping[str, Estimate | None]:
        """These rest on the means, so none is made if a mean is impossible."""
        return dict.fromkeys(self.over_practice) if self.impossible else self.over_practice

    @property
    def other_values(self) -> dict[str, Estimate]:
        """Each regime's mean of the other kind, if that is shown."""
        if not self.both_kinds or (other := self.other_means) is None:
            return {}
        return {name: value + other.gap for name, value in self.values.items() if name != OBSERVED}

    def label(self, name: str) -> str:
        return label(name, self.words)

    def other_label(self, regime: str) -> str:
        assert self.other_means is not None
        return f"{self.label(regime)}, means='{self.other_means.kind}'"

    @property
    def estimates(self) -> dict[str, Estimate | None]:
        """Every row of the summary, by its label. Those that only some studies have come last."""
        rows = {**self.values, **self.differences, **self.comparisons_with_practice}
        lottery = {name: rows.pop(name) for name in (LOTTERY, OVER_LOTTERY) if name in rows}
        labelled = {self.label(name): estimate for name, estimate in rows.items()}
        if self.among_compliers is not None:
            labelled[f"{self.label(AVERAGE_EFFECT)}, among compliers"] = self.among_compliers
        return labelled | lottery | {self.other_label(k): v for k, v in self.other_values.items()}


def main_regimes(results: Backend[Held]) -> dict[str, Held]:
    regimes = {ALL: results.constant(1.0), NONE: results.constant(0.0)}
    learned = results.learned_regime
    return regimes if learned is None else {LEARNED: learned, **regimes}


def headline_requests(results: Backend[Held]) -> list[Request[Held]]:
    """List the values that a headline is made from."""
    estimand, regimes = results.analysis.estimand, main_regimes(results)
    if not estimand.has(Quantity.DIFFERENCES):
        return []
    found = [Request(each, estimand, net) for net in (True, False) for each in regimes.values()]
    if not estimand.no_anchor:
        found.append(Request(regimes[NONE], estimand.with_means(not estimand.target.anchored)))
    if _shows_observed(estimand):
        found.append(Request(results.as_observed(), estimand))
    if _shows_compliers(estimand):
        found += [Request(regimes[name], estimand.for_target(COMPLIERS)) for name in (NONE, ALL)]
    return found


def _shows_observed(estimand: Estimand) -> bool:
    return estimand.has(Quantity.TWO_TREATMENTS) and estimand.has(Quantity.EVERYONE)


def _shows_compliers(estimand: Estimand) -> bool:
    return estimand.has(Quantity.FIRST_STAGE) and estimand.has(Quantity.EVERYONE)


def make_headline(results: Backend[Held]) -> Headline:
    """Value the learned rule, treating all and treating none, and take their differences.

    A lottery for the rule's share q has the value ``q all + (1 - q) none``.
    """
    analysis, regimes = results.analysis, main_regimes(results)
    has, assigned = analysis.has, not analysis.has(Quantity.DIFFERENCES)
    words = ENCOURAGING if assigned else analysis.study.kind.words
    observed, compliers = _shows_observed(analysis.estimand), _shows_compliers(analysis.estimand)
    unencouraged = observed and LEARNED in regimes and has(Quantity.ASSIGNMENT)
    results.expect(headline_requests(results), unencouraged)
    valued = _valued(results, regimes)
    values = {name: each.value for name, each in valued.items()}
    shares, gross = {name: each.share for name, each in valued.items()}, dict(values)
    if analysis.goal.cost:
        gross = {name: results.value(regime, net=False) for name, regime in regimes.items()}
    flagged = (
        impossible(analysis, label(k, words), results.decisions_in_analysis(regimes[k]), v.estimate)
        for k, v in gross.items()
    )
    ruled_out, other = next(filter(None, flagged), None), other_means(results)
    # Treating all is over a budget, so the rule's rival is a lottery for the same share.
    if LEARNED in values and (budget := analysis.goal.budget) is not None and budget < 1:
        share = shares[LOTTERY] = shares[LEARNED]
        values[LOTTERY] = share * values[ALL] + (1 - share) * values[NONE]
    differences = {
        name: values[a] - values[b] for name, (a, b) in CONTRASTS.items() if {a, b} <= set(values)
    }
    over_practice = {}
    if observed:
        (practice,) = results.values([Request(results.as_observed(), analysis.estimand)])
        values[OBSERVED], shares[OBSERVED] = practice.value, practice.share
        if LEARNED in values:
            over_practice[OVER_OBSERVED] = values[LEARNED] - values[OBSERVED]
        if unencouraged:
            over_practice[OVER_UNENCOURAGED] = values[LEARNED] - results.unencouraged()
    return Headline(
        words=words,
        shares=shares,
        values=values if assigned or has(Quantity.LEVELS) else {},
        differences=differences,
        gross=gross,
        assigned=assigned,
        over_practice=over_practice,
        among_compliers=results.average_effect(COMPLIERS, net=True) if compliers else None,
        impossible=ruled_out,
        other_means=other,
        both_kinds=other is not None and (other.differ or ruled_out is not None),
    )


def _valued(results: Backend[Any], regimes: Mapping[str, Any]) -> dict[str, Valued]:
    """Value the regimes; or if treating is not identified, value setting the instrument by them."""
    analysis = results.analysis
    if analysis.has(Quantity.DIFFERENCES):
        requests = (Request(regime, analysis.estimand) for regime in regimes.values())
        return dict(zip(regimes, results.values(requests)))
    analysis = results.in_memory("A treatment that was not recorded")
    return {
        name: Valued(analysis.assignment_value(regime), analysis.share_treated(regime))
        for name, regime in regimes.items()
    }
