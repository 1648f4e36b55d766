"""What was estimated, and what that assumes."""

from collections.abc import Iterator

from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.errors import joined
from ivotr.estimands.identification import Assumption, Quantity
from ivotr.estimands.keys import Key
from ivotr.methods.cutoff import continuity
from ivotr.report.references import Sources

_FURTHER = {
    Assumption.NO_COMMON_MODIFIER: "The population's effects further assume that no unmeasured "
    "variable modifies both the instrument's effect on treatment and the treatment's effect on the "
    "outcome (Assumption 7 of Cui and Tchetgen Tchetgen).",
    Assumption.INDEPENDENT_COMPLIANCE: (
        "Mean outcomes, but not their differences, assume an independent compliance type: that "
        "no unmeasured confounder modifies the instrument's effect on treatment (their "
        "Assumption 8)."
    ),
    Assumption.SAME_GAINS: "Mean outcomes were anchored to those observed: a regime's mean is the "
    "observed mean, adjusted by the estimated effect for the people whose treatment it would "
    "change. This assumes that, given the covariates, the average effect is the same in the "
    "treated and the untreated. Differences between regimes do not need that assumption.",
    Assumption.ADDITIVE_COMPLIANCE: "The population's estimands further assume that no unmeasured "
    "confounder modifies the instrument's additive effect on treatment (Assumption 8 of Cui "
    "and Tchetgen Tchetgen).",
    Assumption.SAME_AT_EVERY_DOSE: "The population's estimands further assume that, given the "
    "covariates, a unit of the dose has the same effect at every dose, however far the instrument "
    "moves a person.",
}
_MONOTONICITY = {
    Assumption.MONOTONICITY: "that there are no defiers",
    Assumption.MONOTONE_INDEX: "that there are no defiers at any step of the instrument's index. "
    "It is a weighted average over the compliers with each step",
    Assumption.MONOTONE_DOSE: "that there are no defiers (people whose dose the "
    "instrument would lower)",
}


def sentences(analysis: Analysis, sources: Sources, only_bounds: bool) -> Iterator[str]:
    estimand, words, has = analysis.estimand, analysis.study.kind.words, analysis.has
    regimes = f"a treatment regime, {words.regime_is}"
    if only_bounds:
        yield (
            "The estimands were the mean outcome under each treatment and the average treatment "
            f"effect, for which we estimated the sharp bounds of {sources.name('balke1997')}, "
            "given the covariates."
        )
        yield f"{validity(analysis)} The bounds assume nothing about compliance."
        return
    if not has(Quantity.INSTRUMENT):
        yield (
            "The estimands were the average treatment effect, and the mean outcome under "
            f"{regimes}."
        )
        yield "They assume no unmeasured confounding given the covariates, and positivity."
        return
    if not has(Quantity.DIFFERENCES):
        yield (
            "The estimand was the mean outcome if a rule assigned the instrument. Under "
            "monotonicity, the instrument's effect has the sign of the compliers' effect of "
            f"treatment {sources.cite('cui2021')}."
        )
        yield validity(analysis)
        return
    compliers = f"the {words.complier_effect} {sources.cite(words.complier_source)}"
    value = "the mean outcome under" if has(Quantity.LEVELS) else "the gain from"
    if has(Quantity.EVERYONE):
        yield (
            f"The estimands were the population's average treatment effect, {compliers}, and "
            f"{value} {regimes}, following {sources.name('cui2021')}."
        )
    else:
        yield (
            f"The estimands were {compliers}, and among the same people {value} {regimes}, "
            f"following {sources.name('cui2021')}."
        )
    yield validity(analysis) if analysis.study.window is None else continuity(analysis, sources)
    monotonicity = _MONOTONICITY[estimand.identification.complier_assumption]
    yield f"The compliers' effect assumes monotonicity: {monotonicity}."
    further = [each for each in estimand.assumptions if each in _FURTHER]
    yield from map(_FURTHER.__getitem__, further)
    if Assumption.SAME_GAINS in further:
        sources.own("the anchored means", "Two kinds of mean")
    if Assumption.SAME_AT_EVERY_DOSE in further:
        sources.own("the extension to a dose", "Doses")


def validity(analysis: Analysis) -> str:
    given = ["the strata"] if analysis.study.assignment.labels else []
    given += ["the covariates"] if matrix_of(analysis, Key("instrument")).names else []
    return (
        "All assume that the instrument is as good as "
        f"random{' given ' + joined(given) if given else ''}, could have taken other values for "
        "everyone (positivity), changes treatment (relevance), and affects the outcome only "
        "through treatment (the exclusion restriction)."
    )
