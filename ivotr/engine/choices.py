"""Read off an analysis all that it chose from the data."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from ivotr.data import cutoff, dropouts
from ivotr.data.choices import ANALYSED, ASSIGNED, Choices
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.errors import NotIdentifiedError
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.targets import COMPLIERS, POPULATION
from ivotr.formulas.matrix_spec import FittedTransforms
from ivotr.formulas.named_shapes import NamedShape, named
from ivotr.frames.binary import Coding
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.frozen import FrozenModels
from ivotr.nuisance.regressions import regularised_name


def with_every_model(analysis: Analysis) -> Analysis:
    """Give a copy in which the models of both targets are fitted. The original fits them lazily."""
    nuisance = replace(analysis.nuisance, models=dict(analysis.nuisance.models))
    whole = Analysis(analysis.study, nuisance, analysis.estimand, analysis.goal)
    for target in (POPULATION, COMPLIERS) if analysis.has(Quantity.INSTRUMENT) else ():
        with suppress(NotIdentifiedError):  # That target's estimates are refused too.
            analysis.estimand.for_target(target).action_scores(whole.scores, "mr")
    return whole


def choices_made(analysis: Analysis) -> Choices:
    """Give the choices of the models that have been fitted."""
    study, blocks = analysis.study, analysis.design.blocks
    codings = {"outcome": study.outcome, "treatment": study.treatment}
    codings["instrument"] = study.instrument if study.instruments is None else None
    transforms = {ANALYSED: FittedTransforms.of([m.matrix_spec for m in study.matrices.values()])}
    if (terms := study.retention) is not None:
        matrices = terms.default, terms.stays, terms.random_given
        transforms[ASSIGNED] = FittedTransforms.of([each.matrix_spec for each in matrices])
    if study.window is not None:
        transforms[cutoff.STAGE] = cutoff.as_transforms(study.plan, study.window.bandwidths)
        side = study.role("instrument")[0]
        codings["instrument"] = Coding(side.name, side.labels)
    return Choices(
        scope=study.plan.scope,
        dot=study.plan.dot,
        kinds=study.kinds,
        codings={role: coding for role, coding in codings.items() if coding is not None},
        transforms=transforms,
        covariates=study.covariate_terms,
        shapes=added_terms(study),
        logistic_in_strata=None if blocks is None else blocks.logistic,
        anchored=analysis.estimand.target.anchored,
        models=_frozen_models(analysis.nuisance),
    )


def added_terms(study: Study) -> dict[str, list[NamedShape]]:
    """Give the terms that each stage of the search added."""
    matrix_spec = study.covariates.matrix_spec
    stages = {k: [named(shape, matrix_spec) for shape in v] for k, v in study.added.items()}
    if (terms := study.retention) is not None:
        stages[dropouts.STAGE] = [named(shape, terms.default.matrix_spec) for shape in terms.found]
    return stages


def _frozen_models(nuisance: Nuisance) -> FrozenModels:
    models = {key.name: model for key, model in nuisance.models.items()}
    lines = {key: model.line for key, model in nuisance.models.items() if model.line}
    models |= {regularised_name(k): v for k, v in (nuisance.regularised_models | lines).items()}
    return FrozenModels(
        links={k: v.link for k, v in models.items() if v.kind == "g-estimation"},
        penalties={k: v.root.penalties for k, v in models.items() if v.root and v.root.penalties},
        floors=nuisance.scores().floors if Key("delta") in nuisance.models else None,
        one_sided=nuisance.one_sided,
    )
