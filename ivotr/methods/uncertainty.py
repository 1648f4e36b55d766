"""The first stage's strength, and how errors and intervals were made."""

from collections.abc import Iterator

from ivotr.engine.analysis import Analysis
from ivotr.errors import joined
from ivotr.estimands.identification import Quantity
from ivotr.report import context
from ivotr.report.references import Sources
from ivotr.summary.fitted import stratum_weights


def sentences(analysis: Analysis, sources: Sources, only_bounds: bool) -> Iterator[str]:
    models = analysis.nuisance.models.values()
    stacked = "the estimates' influence functions"
    if any(model.equations is not None for model in models):
        stacked = (
            "the sandwich estimator, with the estimating equations of all parametric working "
            f"models stacked {sources.cite('stefanski2002')}"
        )
    yield f"Standard errors came from {stacked}."
    if (
        analysis.nuisance.adaptive
        and analysis.study.covariates.names
        and not analysis.study.plan.choices.frozen
    ):
        yield "They take any terms and penalties that were selected as fixed."
    if analysis.study.assignment.labels:
        yield "They allow for assignment within strata, and take the strata as fixed."
    estimated = [] if analysis.study.retention is None else ["the drop-out weights"]
    population = analysis.has(Quantity.EVERYONE) and not only_bounds
    if population and stratum_weights(analysis) is not None:
        estimated.append("the first stages behind the stratum weights")
    if estimated:
        yield f"They include, to first order, the error from estimating {joined(estimated)}."
    yield distribution(analysis, sources)
    if analysis.has(Quantity.FIRST_STAGE) and (stage := analysis.first_stage).se:
        several = analysis.study.instruments
        per = "" if several is None else " for each standard deviation of the index"
        kind = "effective" if several is not None and several.count > 1 else "robust"
        how = "augmented inverse probability weighting"
        if several is not None:
            how = "the covariance of the index's and the treatment's residuals"
        if analysis.study.window is not None:
            how = "the jump at the cutoff"
        yield (
            f"The first stage, estimated by {how}, was {stage.estimate:.3g}{per} "
            f"(standard error {stage.se:.2g}; {kind} "
            f"F = {context.written_f(stage.f_statistic)})."
        )


def distribution(analysis: Analysis, sources: Sources) -> str:
    if analysis.rows.separate:
        return "Intervals and two-sided tests used the normal distribution."
    return (
        f"They were clustered, with the CR2 correction {sources.cite('bell2002')}, and intervals "
        f"and two-sided tests used Student's t on {analysis.design.leverage.df:.1f} approximate "
        "Satterthwaite degrees of freedom."
    )
