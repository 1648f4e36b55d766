"""How the limits at a cutoff were estimated."""

from collections.abc import Iterator

from ivotr.design.cutoff import Window
from ivotr.engine.analysis import Analysis
from ivotr.report.references import Sources


def continuity(analysis: Analysis, sources: Sources) -> str:
    return (
        f"This was a regression discontinuity design {sources.cite('hahn2001')}, so every estimand "
        f"is for people at the cutoff, where {analysis.study.plan.at_the_cutoff}. All assume that "
        "the covariates, the potential outcomes and people's willingness to take treatment are "
        "continuous in distribution there, and that the side of the cutoff changes treatment, and "
        "affects the outcome only through it."
    )


def sentences(analysis: Analysis, window: Window, sources: Sources) -> Iterator[str]:
    plan, bandwidths, source = analysis.study.plan, window.bandwidths, "calonico2014"
    assert plan.cutoff is not None
    how = "given beforehand"
    if plan.cutoff.bandwidth is None and not plan.choices.frozen:
        how = (
            "chosen without the covariates to minimise the estimated mean squared error "
            f"{sources.cite('imbens2012', source)}"
        )
    yield (
        "Each score's limit on each side of the cutoff was estimated by local linear regression, "
        f"with a triangular kernel and a bandwidth of {bandwidths.main:.4g}, {how}."
    )
    if bandwidths.pilot is None:
        yield "Neither the estimates nor their errors allow for that regression's bias."
    else:
        yield (
            "Its bias was estimated by local quadratic regression, with a bandwidth of "
            f"{bandwidths.pilot:.4g}, and taken off. The errors allow for that "
            f"{sources.cite(source)}."
        )
    sources.own("the use of these scores at a cutoff", "Cutoffs")
    yield (
        "The two sides had equal weight, which fixes the instrument's propensity score at a half. "
        f"The regressions of treatment and outcome gained each side's polynomial in "
        f"{plan.running}, which no model of the effect, and no rule, had."
    )
