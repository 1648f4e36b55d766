"""The working models' terms: those written, how more were sought, and what was found."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ivotr.core.arrays import Array
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.engine.search import CONFOUNDING_LEFT
from ivotr.errors import count, joined
from ivotr.estimands.keys import Key
from ivotr.formulas.boosted import Boosted
from ivotr.formulas.model_matrix import ModelMatrix, Shape
from ivotr.formulas.splines import Spline
from ivotr.formulas.writing import written_terms
from ivotr.methods.naming import called
from ivotr.nuisance.model import ROLES, Model
from ivotr.report.references import Sources
from ivotr.summary.fitted import boosted_terms


def sentences(analysis: Analysis, models: Mapping[Key, Model], sources: Sources) -> Iterator[str]:
    study, specs = analysis.study, analysis.nuisance.specs
    for role in (role for role in (*ROLES, "observed") if role in study.matrices):
        if any(key.role == role for key in models) or role == "observed":
            terms = written_terms(study.plan.terms[role])
            terms = "only an intercept" if terms == "1" else f"the terms {terms}"
            yield f"The model of {called(Key(role, 1))} was given {terms}."
    adapting = {key.role: specs[key.role].matrix for key in models if specs[key.role].adapts}
    if not adapting:
        return
    sources.own("the search for terms", "Splines, interactions and thresholds")
    main = matrix_of(analysis, Key("pooled"))
    found, searched = added_in_words(main, ()), any(study.searched.values())
    if searched and not study.plan.choices.frozen:
        yield from _search(analysis, sources)
        yield f"This added {joined(found) if found else 'no further term'}."
    else:
        yield f"The covariates entered as written, with {joined(found or ['no further term'])}."
    if (own := adapting.get("delta") or adapting.get("treatment")) is not None:
        if lacking := added_in_words(main, own.shapes):
            which = "those terms" if lacking == found and len(found) > 1 else joined(lacking, "or")
            which = "that term" if len(found) == 1 else which
            yield f"The models of the treatment and first stage did not have {which}."
        if further := added_in_words(own, main.shapes):
            yield (
                f"They alone had {joined(further)}."
                if lacking
                else f"The models of the treatment and first stage also had {joined(further)}."
            )
    if not study.plan.choices.frozen:
        yield from boosting(analysis, sources)
        yield from _for_loss(analysis)
    if boosted_terms(analysis):
        sources.own("the boosted terms", "The safety net")


def _search(analysis: Analysis, sources: Sources) -> Iterator[str]:
    searched, where = analysis.study.searched, []
    if main := searched.get("main"):
        where.append(f"the regression{'s' * (len(main) > 1)} of {joined(main)}")
    if searched.get("compliance and effect"):
        where.append("regressions of pseudo-outcomes for compliance and the effect")
    yield (
        "The covariates entered as written. Natural cubic splines, and then interactions and "
        f"thresholds by forward selection as in {sources.name('friedman1991')}, were sought in "
        f"{', and in '.join(where) or 'the models of missingness'}."
    )
    yield from sampled_rows(analysis)
    bar = "log n" if analysis.rows.size >= 200 else "log 200"
    yield (
        f"The search stopped when no term had a robust score statistic above {bar} for each of its "
        "columns, plus the log of the number of candidates for an interaction or threshold, and "
        "met the specification's further conditions."
    )


def sampled_rows(analysis: Analysis) -> Iterator[str]:
    if (sampled := analysis.study.sampled) is not None:
        yield (
            f"Terms were sought in a random sample of {sampled:,} observations, and the models "
            "were then fitted to all."
        )


def boosting(analysis: Analysis, sources: Sources) -> Iterator[str]:
    """Say what the safety net found. It is cast only over a pair of regressions."""
    if not any(len(responses) > 1 for responses in analysis.study.searched.values()):
        return
    left = any(note.kind is CONFOUNDING_LEFT for note in analysis.study.found)
    result = "no further pattern that could bias the estimates notably"
    if boosted_terms(analysis):
        result = "a pattern common to two of them, and its predictions joined the terms"
        result += ", though some pattern remained" if left else ""
    elif left:
        result = "a pattern common to two of them, but could not fit it"
    cited = sources.cite("friedman2001")
    yield f"Gradient boosting {cited} of the regressions' residuals found {result}."


def _for_loss(analysis: Analysis) -> Iterator[str]:
    study = analysis.study
    dropouts = study.retention is not None and "observed" not in study.plan.terms
    if dropouts or study.searched.get("missingness"):
        yield "Splines, interactions and thresholds were also sought for the models of missingness."


def added_in_words(matrix: ModelMatrix, but: Sequence[Shape]) -> list[str]:
    names, found = matrix.matrix_spec.names, []
    for shape in (each for each in matrix.shapes if not any(each is other for other in but)):
        if isinstance(shape, Spline):
            knots = ", ".join(_told_apart(shape.knots))
            found.append(f"a spline in {names[shape.column]} (knots at {knots})")
        elif isinstance(shape, Boosted):
            found.append(
                f"a boosted prediction of {shape.response} ({count(shape.trees.max_iter, 'tree')})"
            )
        else:
            pieces = [
                next(iter(matrix.matrix_spec.sources[piece.columns[0]]))
                if piece.cut is None
                else f"({piece.names(names)[0]})"
                for piece in shape.pieces
            ]
            found.append(
                f"the {'interaction' if len(pieces) > 1 else 'threshold'} {' by '.join(pieces)}"
            )
    return found


def _told_apart(values: Array) -> list[str]:
    """Write rising numbers to a hundredth of the smallest gap between them."""
    decimals = max(0, 2 - math.floor(math.log10(np.diff(values).min())))
    return [np.format_float_positional(each, decimals, trim="-") for each in values]
