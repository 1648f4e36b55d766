"""The estimator, and how each of its working models was fitted."""

from collections.abc import Iterator, Mapping

import numpy as np

from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.errors import joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.methods import cutoff, shrinkage, strata, terms
from ivotr.methods.naming import called
from ivotr.nuisance.model import ROLES, Model
from ivotr.report.references import Sources
from ivotr.report.sentences import subjects
from ivotr.summary import fitted as fitted_words

_G_ESTIMATED = ("delta", "gamma")


def sentences(analysis: Analysis, sources: Sources, only_bounds: bool) -> Iterator[str]:
    population = analysis.has(Quantity.EVERYONE) and not only_bounds
    roles = (
        [*ROLES, "observed"]
        if population
        else [k for k in (*ROLES, "observed") if k not in _G_ESTIMATED]
    )
    models = {key: model for key, model in analysis.nuisance.models.items() if key.role in roles}
    yield _estimator(analysis, sources, only_bounds)
    yield from _index(analysis, sources)
    if (window := analysis.study.window) is None:
        yield from _propensity(analysis, models)
    else:
        yield from cutoff.sentences(analysis, window, sources)
    yield from _regressions(analysis, models)
    yield from _g_estimation(analysis, models, sources)
    yield from _learners(analysis, models, sources)
    yield from terms.sentences(analysis, models, sources)
    yield from shrinkage.sentences(analysis, models, sources)
    if population:
        yield from shrinkage.floor(analysis, sources)
    yield from strata.sentences(analysis, sources, population)
    taken = [(key, each) for key, model in models.items() for each in model.fallbacks]
    yield from fitted_words.fallback_sentences(analysis.study, taken)


def _estimator(analysis: Analysis, sources: Sources, only_bounds: bool) -> str:
    aipw = "augmented inverse probability weighting"
    if only_bounds:
        return (
            "For each person, the fitted probabilities of each treatment and outcome picked the "
            f"expression that bounds most tightly, whose mean we estimated by {aipw}."
        )
    if not analysis.has(Quantity.FIRST_STAGE):
        return (
            f"We used {aipw} {sources.cite('robins1994')}, which is consistent if either the "
            "propensity score or the outcome's regression is correctly specified."
        )
    compliers = (
        "The compliers' effect was the ratio of doubly robust estimates of the instrument's "
        f"effects on the outcome and on treatment {sources.cite('tan2006')}."
    )
    if not analysis.has(Quantity.EVERYONE):
        return compliers
    return (
        "For the population we used the multiply robust estimator "
        f"{sources.cite('wang2018', 'cui2021')}. Its effects are consistent if the working models "
        "are correct for the instrument and the first stage; or for the instrument and the "
        f"conditional effect; or for all but the instrument. {compliers}"
    )


def _index(analysis: Analysis, sources: Sources) -> Iterator[str]:
    if (index := analysis.study.instruments) is None:
        return
    sources.own(
        "the use of an index in place of a binary instrument",
        "Instruments with more than two levels",
    )
    opening = "The instrument entered as an index: its standardised linear prediction of treatment"
    if index.count == 1:
        yield f"{opening}."
    else:
        unit = "observation" if index.left_out is None else "cluster"
        cited = sources.cite("angrist1999", "ackerberg2009")
        yield f"{opening}, with each {unit} left out of its own prediction {cited}."


def _regression(model: Model) -> str:
    if model.family is not None:
        return f"{type(model.family).__name__} regression with the {model.link} link"
    return "logistic regression" if model.link == "logit" else "linear regression"


def _propensity(analysis: Analysis, models: Mapping[Key, Model]) -> Iterator[str]:
    role, blocks = analysis.identification.weighted_by, analysis.design.blocks
    name = (
        f"The {role}'s propensity score"
        if analysis.has(Quantity.TWO_ARMS)
        else "The index's conditional mean"
    )
    model = models.get(Key(role))
    if blocks is not None:
        how = "came from a logistic regression with a fixed effect for each stratum"
        if not blocks.logistic:
            how = "was taken as constant in each stratum"
        contrast = "The centred index was"
        if analysis.has(Quantity.TWO_ARMS):
            contrast = "The signed inverse probability weights were"
        given = " and the instrument's terms" if matrix_of(analysis, Key(role)).names else ""
        yield f"{name} {how}."
        yield f"{contrast} then residualised by weighted least squares on the strata{given}."
    elif model is not None and model.kind == "known":
        values = model.values.value
        yield (
            f"{name} was taken as known{f' to be {values[0]:.4g}' if np.ptp(values) == 0 else ''}."
        )
    elif model is not None and model.kind == "glm":
        yield f"{name} was fitted by {_regression(model)}."


def _regressions(analysis: Analysis, models: Mapping[Key, Model]) -> Iterator[str]:
    parts = []
    for role in ("treatment", "outcome"):
        fitted = {
            key: model for key, model in models.items() if key.role == role and model.kind == "glm"
        }
        if fitted and role != analysis.identification.weighted_by:
            key, model = next(iter(fitted.items()))
            levels = {"treatment": key.treated, "the instrument": key.encouraged}
            split = [name for name, level in levels.items() if level is not None]
            within = f" within each level of {joined(split)}" if split else ""
            parts.append(f"the {role} by {_regression(model)}{within}")
    if parts:
        yield f"We modelled {', and '.join(parts)}."
    constant = [key for key, model in models.items() if model.kind == "constant"]
    if constant := [key for key in constant if analysis.nuisance.response(key).chosen.any()]:
        cells = ", or for ".join(subjects(analysis.study, [key]) for key in constant)
        yield f"No regression was needed for {cells}, as it did not vary there."


def _g_estimation(
    analysis: Analysis, models: Mapping[Key, Model], sources: Sources
) -> Iterator[str]:
    links = {
        "identity": "an identity link",
        "logit": "a logit link",
        "tanh": "a hyperbolic tangent link",
    }
    parts = []
    for role in _G_ESTIMATED:
        fitted = {k: v for k, v in models.items() if k.role == role and v.kind == "g-estimation"}
        if fitted:
            link = joined(dict.fromkeys(links[each.link] for each in fitted.values()), "or")
            parts.append(f"{called(next(iter(fitted)))}, with {link}")
    if parts:
        yield (
            f"We used doubly robust g-estimation {sources.cite('wang2018')} for "
            f"{', and for '.join(parts)}."
        )
    if "delta" in analysis.study.known:
        yield "The first stage given the covariates was taken as known, with no error."


def _learners(analysis: Analysis, models: Mapping[Key, Model], sources: Sources) -> Iterator[str]:
    by_learner: dict[str, dict[str, None]] = {}
    for key, model in models.items():
        if model.kind == "learner":
            own = analysis.nuisance.spec(key).estimator
            name = f"scikit-learn's interface to {type(own).__name__}"
            if isinstance(own, str):
                name = "gradient boosting" if own == "boosting" else "a random forest"
                name += f" {sources.cite('friedman2001' if own == 'boosting' else 'breiman2001')}"
            how = "out of bag" if len(model.learned) == 1 else f"in {analysis.nuisance.folds} folds"
            by_learner.setdefault(f"{name}, cross-fitted {how}", {})[called(key)] = None
    for name, predicted in by_learner.items():
        yield f"We predicted {joined(predicted)} by {name}."
    if by_learner:
        yield (
            f"With cross-fitted learners {sources.cite('chernozhukov2018')}, the intervals need "
            "every working model to be close to the truth."
        )
        if analysis.nuisance.adaptive:
            sources.own("the calibration of the learners' predictions", "Machine-learning models")
