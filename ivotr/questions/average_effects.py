"""The averages that open an instrumental analysis, from the first stage to the average effect."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivotr.checks import first_stage
from ivotr.core.arrays import Array
from ivotr.core.numbers import p_value, write
from ivotr.core.tracked import Tracked
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.engine.results import Results
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.targets import COMPLIERS, POPULATION
from ivotr.inference.estimate import ROUNDING, Estimate, inflated
from ivotr.inference.interval import shared_format
from ivotr.questions import adjustment
from ivotr.questions.jumps import local_linear
from ivotr.report import cells, context
from ivotr.report.answers import Answer, document, effect_name, estimate_header
from ivotr.report.document import Table
from ivotr.report.sentences import sentences
from ivotr.report.tables import tidy_estimates

FIRST_STAGE, TWO_STAGE, LATE = "First stage", "Two-stage least squares", "Compliers' effect (late)"
LOCAL_LINEAR = "Conventional local linear"


@dataclass(frozen=True, eq=False)
class Average:
    """An estimate, whom it is `about`, and what it `assumes`."""

    estimate: Estimate
    about: str
    assumes: str


def average_effects(results: Results, level: float) -> Answer:
    analysis = results.analysis
    found = dict(_averages(analysis))
    table = tidy_estimates({name: each.estimate for name, each in found.items()}, level).assign(
        about=[each.about for each in found.values()],
        assumes=[each.assumes for each in found.values()],
    )
    spec = shared_format(each.estimate for name, each in found.items() if name != FIRST_STAGE)
    rows = []
    for name, each in found.items():
        digits = shared_format([each.estimate]) if name == FIRST_STAGE else spec
        rows.append(
            [name, *cells.figures(each.estimate, digits, level), p_value(each.estimate.pvalue)]
        )
    lines = sentences(first_stage.notes(results), analysis)
    if TWO_STAGE in found:
        lines += _why_apart(analysis, found[TWO_STAGE].estimate, found[LATE].estimate, spec)
    if analysis.has(Quantity.TREATMENT) and analysis.has(Quantity.RANDOMISED):
        subject = "Least squares, in one stage or two," if TWO_STAGE in found else "Least squares"
        lines += adjustment.sentences(analysis, subject)
    lines += [f"{name}: {each.about}. It assumes {each.assumes}." for name, each in found.items()]
    printed = Table([*estimate_header("Effect", level), "Pr(>|z|)"], rows)
    return table, document(results, f"Average effects {effect_name(analysis)}", printed, lines)


def _averages(analysis: Analysis) -> Iterator[tuple[str, Average]]:
    """Give each average that the study identifies, by name."""
    study, scores, has = analysis.study, analysis.scores, analysis.has
    words, instrument = study.kind.words, study.name_of("instrument")
    assigned = f"one SD of the index of {instrument}"
    assigned = study.role("instrument")[0].says() if has(Quantity.ASSIGNMENT) else assigned
    random = f"that {instrument} is as good as random {context.given(analysis)}"
    valid = f"a valid instrument that {words.no_defiers}"
    unconfounded, where = (
        "no confounding beyond the covariates",
        analysis.estimand.locality.qualifier,
    )
    everyone = f"for everyone{where}"
    if has(Quantity.FIRST_STAGE):
        about = f"the effect of {assigned} on {study.treated_labels.first_stage_response}"
        yield FIRST_STAGE, Average(analysis.first_stage, f"{about}, {everyone}", random)
    if has(Quantity.ASSIGNMENT):
        about = f"the effect of {assigned} on {study.outcome_name}, {everyone}"
        yield (
            "Intention to treat",
            Average(analysis.mean(scores.intention_to_treat()), about, random),
        )
    if study.window is not None:
        about = f"for compliers{where}, with no bias correction"
        assumes = f"{valid}, and straight lines within the bandwidth"
        yield LOCAL_LINEAR, Average(local_linear(analysis, study.window), about, assumes)
    elif has(Quantity.TREATMENT):
        about = f"{words.naive_contrast}, by least squares"
        yield (
            "Ignoring confounding",
            Average(least_squares(analysis, scores.t), about, unconfounded),
        )
    if has(Quantity.FIRST_STAGE) and has(Quantity.RANDOMISED):
        about = "for compliers, weighted by the instrument's variance"
        further = " and what nuisance= adds" if adjustment.further_terms(analysis) else ""
        assumes = f"{valid}, and straight lines in the covariates{further}"
        yield TWO_STAGE, Average(two_stage_least_squares(analysis), about, assumes)
    if has(Quantity.DIFFERENCES):
        assumes = unconfounded
        if has(Quantity.INSTRUMENT):
            yield LATE, Average(analysis.average_effect(COMPLIERS), words.late_is + where, valid)
            assumes = f"a valid instrument, and {words.ate_assumes}"
        yield (
            "Average effect (ate)",
            Average(analysis.average_effect(POPULATION), everyone, assumes),
        )


def _why_apart(analysis: Analysis, two_stage: Estimate, late: Estimate, spec: str) -> Iterator[str]:
    """If `late` is over a standard error from two-stage least squares, name the largest cause.

    One estimate is turned into the other in three steps: the jackknife index, the default models'
    terms with any learned chance of the instrument, and the weights. The cause is the step that
    moves it furthest toward `late`.
    """
    if abs(late.estimate - two_stage.estimate) <= max(min(late.se, two_stage.se), ROUNDING):
        return
    s, adapted = analysis.scores.s, matrix_of(analysis, Key("pooled")).basis
    adapted, added = (
        adjustment.widened(analysis, adapted),
        "default models' splines and interactions",
    )
    if (chance := adjustment.learned_chance(analysis)) is not None:
        adapted = np.column_stack([adapted, chance - chance.mean()])
        added = f"learner's prediction of {analysis.study.name_of('instrument')} among its terms"
    jackknifed = (
        two_stage if analysis.design.index is None else least_squares(analysis, s)
    ).estimate
    adjusted = least_squares(analysis, s, adapted).estimate
    causes = [
        "with many instruments, least squares fits each row's own treatment, which draws it toward "
        f"the confounded contrast. With each unit left out, it gives {write(jackknifed, spec)}.",
        f"straight lines in the covariates do not adjust enough. With the {added}, "
        f"two-stage least squares gives {write(adjusted, spec)}.",
        "it counts all compliers alike. Two-stage least squares gives more weight to those among "
        f"whom {analysis.study.name_of('instrument')} varies most, and takes the covariates' "
        "effects as the same for all.",
    ]
    moves = np.diff([two_stage.estimate, jackknifed, adjusted, late.estimate])
    cause = causes[(moves * np.sign(late.estimate - two_stage.estimate)).argmax()]
    yield f"The compliers' effect is far from two-stage least squares, mostly because {cause}"


def two_stage_least_squares(analysis: Analysis) -> Estimate:
    index, scores = analysis.study.instruments, analysis.scores
    basis = adjustment.widened(analysis, own := analysis.study.covariates.basis)
    if index is None:
        return least_squares(analysis, scores.s, basis)
    if basis is own:
        return least_squares(analysis, index.plain[: len(scores.t)], basis)
    fitted = index.plain_given(analysis.design.unexplained(basis), scores.t)
    return least_squares(analysis, fitted, basis)


def least_squares(analysis: Analysis, instrument: Array, basis: Array | None = None) -> Estimate:
    """The treatment's coefficient by two-stage least squares: ``step mean[z y] / mean[z t]``.

    z, y and t (n,) are the residuals of `instrument`, Y and T on `basis` and any strata (Frisch and
    Waugh 1933). With the treatment as its own instrument, that is ordinary least squares. The error
    is robust, and CR2 with clusters. The default basis is the covariates and their `further_terms`.
    """
    study, scores = analysis.study, analysis.scores
    basis = adjustment.widened(analysis, study.covariates.basis) if basis is None else basis
    unexplained = analysis.design.unexplained(basis)
    contrast, y = unexplained(instrument), scores.y
    top = (y - (y.value - unexplained(y.value))) * (contrast * study.kind.step)
    estimate = analysis.mean(top, Tracked(unexplained(scores.t) * contrast))
    return inflated(estimate, *analysis.design.for_regression(unexplained, contrast))
