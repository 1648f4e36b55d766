"""What a summary says of the learned rule."""

from collections.abc import Iterator, Sequence

from ivotr.checks.means import MEANS_DIFFER
from ivotr.core.notes import Note
from ivotr.core.numbers import percent
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.headline import (
    ALL,
    CONTRASTS,
    LEARNED,
    LOTTERY,
    NONE,
    OVER_OBSERVED,
    OVER_UNENCOURAGED,
    Headline,
    main_regimes,
)
from ivotr.engine.learned import Learned
from ivotr.engine.results import Results
from ivotr.estimands.identification import Quantity
from ivotr.estimands.learning import UNCONFOUNDED
from ivotr.questions.sensitivity import sensitivity, tipping_line
from ivotr.report import cells

UNSTABLE = 0.85  # Our choice: the agreement of the folds' rules below which a summary says so.


def rule_sentences(results: Results, notes: Sequence[Note], level: float) -> Iterator[str]:
    backend, headline = results.backend, results.headline
    if backend.learned is None:
        return
    verdict = ["The learned rule's value was not estimated."]
    if LEARNED in headline.shares:
        verdict = list(_verdict(results, level))
    if where := results.analysis.estimand.locality.qualifier:
        verdict[0] = f"For people{where}, {verdict[0][0].lower()}{verdict[0][1:]}"
    yield " ".join([*verdict, *backend.about_rule(), *_cautions(results, backend.learned)])
    if headline.over_practice and not backend.weak:
        yield against_practice(results.analysis, headline, notes, level)


def instability(agreement: float) -> Iterator[str]:
    if agreement < UNSTABLE:
        yield (
            f"Rules learned on parts of the data differ from it in {percent(1 - agreement)} of "
            "decisions, so read its details with caution."
        )


def _cautions(results: Results, learned: Learned) -> Iterator[str]:
    analysis = results.analysis
    if learned.valued and not learned.uniform:
        yield from instability(learned.agreement()[0])
    if (budget := analysis.goal.budget) and learned.record.share < 0.9 * budget < 0.9:
        yield (
            "It leaves part of the budget unspent: no one else seems to gain, or the next group is "
            "too large for it and the rule cannot split that group."
        )
    yield from method_cautions(analysis)
    if results.bounding:
        yield (
            "The rule and the bounds need only a valid instrument. The other tables need the "
            "further assumptions below."
        )


def method_cautions(analysis: Analysis) -> Iterator[str]:
    if analysis.goal.method in UNCONFOUNDED and analysis.has(Quantity.INSTRUMENT):
        whom = " for compliers" if not analysis.has(Quantity.EVERYONE) else ""
        yield f"The rule was learned as if nothing were confounded; the instrument values it{whom}."


def _verdict(results: Results, level: float) -> Iterator[str]:
    backend, headline, analysis = results.backend, results.headline, results.backend.all_rows
    claim, closest = verdict_on(results.analysis.goal, headline, backend.weak, level)
    yield claim
    if closest and analysis and all(map(analysis.has, (Quantity.ASSIGNMENT, Quantity.DIFFERENCES))):
        rival = backend.constant(headline.shares[closest])
        found = sensitivity(analysis, main_regimes(backend)[LEARNED], rival)
        yield tipping_line(analysis, found, _rivals(headline)[closest], level)


def _rivals(headline: Headline) -> dict[str, str]:
    """Word the ways to treat everyone alike. Under a budget, a lottery replaces treating all."""
    if LOTTERY in headline.shares:
        return {NONE: headline.words.doing_nobody, LOTTERY: "a lottery for the same share"}
    return {NONE: headline.words.doing_nobody, ALL: headline.words.doing_everyone}


def verdict_on(goal: Goal, headline: Headline, weak: bool, level: float) -> tuple[str, str]:
    """Say plainly whether the rule beats treating everyone alike. If so, name the closest rival."""
    alike = headline.words.doing_alike
    if weak:
        return f"The instrument is too weak to show that the rule beats {alike}.", ""
    words, clear = _rivals(headline), f"(p < {1 - level:g})"
    gains = {
        b: goal.sign * headline.differences[name]
        for name, (a, b) in CONTRASTS.items()
        if a == LEARNED and b in words
    }
    if worse := [words[k] for k, gain in gains.items() if gain.conf_int(level)[1] < 0]:
        return f"The rule does clearly worse than {' and '.join(worse)} {clear}. Do not use it.", ""
    if same := [words[k] for k, gain in gains.items() if cells.is_identical(gain)]:
        opening = (
            "Within the budget,"
            if goal.budget is not None
            else "The data give no reason to personalise:"
        )
        return f"{opening} the rule is the same as {same[0]}.", ""
    beaten = [k for k, gain in gains.items() if gain.conf_int(level)[0] > 0]
    if beaten == [NONE] and LOTTERY in gains:
        return (
            f"The rule does better than {words[NONE]} {clear}, but not clearly better than "
            f"{words[LOTTERY]}. So the data do not show that it picks the right people."
        ), ""
    if unbeaten := [words[k] for k in gains if k not in beaten]:
        return (
            f"The data do not show that the rule beats {alike}: it is not clearly "
            f"better than {' or '.join(unbeaten)}."
        ), ""
    claim = f"The rule does better than {' and '.join(words.values())} {clear}."
    return claim, min(gains, key=lambda k: gains[k].estimate)


def against_practice(
    analysis: Analysis, headline: Headline, notes: Sequence[Note], level: float
) -> str:
    """People who choose for themselves know more than the covariates, and may do better."""
    over, where = headline.over_practice, analysis.estimand.locality.qualifier
    if headline.impossible:
        return "The means are out of bounds, so cannot compare the rule with people's own choices."
    words = {
        OVER_OBSERVED: "what was observed",
        OVER_UNENCOURAGED: "practice without encouragement",
    }
    parts = []
    for name, difference in over.items():
        low, high = (analysis.goal.sign * difference).conf_int(level)
        verdict = (
            "better than" if low > 0 else "worse than" if high < 0 else "not clearly different from"
        )
        same = abs(high - low) <= 1e-6 * headline.values[LEARNED].se
        parts.append(f"{'the same as' if same else verdict} {words[name]}")
    basis = "the assumption behind the means"
    if any(each.kind is MEANS_DIFFER for each in notes):
        basis = "the kind of mean shown, which is in doubt"
    elif analysis.estimand.target.anchored:
        basis = "the anchored means, under which the best rule cannot lose to people's own choices"
    elif not analysis.has(Quantity.INSTRUMENT):
        basis = "there being no confounding"
    return f"The rule's outcome{where} is {', and '.join(parts)}. That rests on {basis}."
