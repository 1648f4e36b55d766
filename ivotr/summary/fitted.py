"""What was fitted, in the rows of a printed specification."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.thresholds import EXTREME_PROBABILITY, USUAL_P
from ivotr.data.choices import ASSIGNED, Choices
from ivotr.data.study import Study
from ivotr.design.assignment import strata_words
from ivotr.engine.analysis import Analysis
from ivotr.engine.fallbacks import ModelFallback, model_fallbacks
from ivotr.engine.learned import Learned
from ivotr.engine.predictions import matrix_of
from ivotr.errors import count, joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.formulas.boosted import Boosted
from ivotr.formulas.fitted import State
from ivotr.formulas.model_matrix import ModelMatrix, shaped_matrix
from ivotr.formulas.writing import written_formula, written_number
from ivotr.nuisance.forward_selection import MOST_PIECES, ROUNDS, ROWS_PER_TERM
from ivotr.nuisance.frozen import Penalties
from ivotr.nuisance.g_estimation import gamma_anchor
from ivotr.nuisance.model import ROLES, Fallback, Model
from ivotr.nuisance.selection import NOTABLE_BIAS
from ivotr.report.sentences import subjects
from ivotr.rules.solving import LEAST_GAIN

_KINDS = {"glm": "generalised linear model", "g-estimation": "g-estimation"}
_UNANCHORED = "unanchored (Cui and Tchetgen Tchetgen)"
# A summary's notes say the same to the analyst. These are for a reader of the paper.
_FALLBACKS = {
    Fallback.UNCONVERGED: "the fit did not converge",
    Fallback.SEPARATED: "separation left some fitted values at a limit, such as 0 or 1",
    Fallback.UNINFORMED: "a level or term that could not be estimated was given the average of "
    "the others",
    Fallback.PLAIN_MEAN: "the observations were too few for the terms, so their mean was used",
    Fallback.COMMON_SLOPES: "the observations or clusters were few for the terms, so the slopes "
    "came from one regression on all arms",
    Fallback.SHRUNK: "the observations or clusters were few for the terms, so the slopes were "
    "shrunk",
    Fallback.POOLED_SLOPES: "the observations or events were few, so the slopes came from the "
    "regression on all observations",
    Fallback.IDENTITY_LINK: "the estimating equations had no solution under a bounded link, so "
    "the identity link was used",
    Fallback.RESAMPLED: "the learner took no weights, so observations were resampled in "
    "proportion to theirs",
    Fallback.CLIPPED: "the fitted probabilities were truncated at 0.01 and 0.99",
    Fallback.UNIDENTIFIED: "nothing was identified, so nobody was treated",
}


def chosen_rows(analysis: Analysis, choices: Choices, learned: Learned | None) -> dict[str, str]:
    """Word each choice that belongs to no one model."""
    study, rows = analysis.study, {}
    for role, name in (
        ("outcome", "event"),
        ("treatment", "treated"),
        ("instrument", "encouraged"),
    ):
        if role in choices.codings:
            rows[name] = (
                study.role(role)[0] if role == "instrument" else choices.codings[role]
            ).says()
    if (index := study.instruments) is not None:
        left_out = "row" if index.left_out is None else "cluster"
        jackknife = f", with each {left_out} left out of its own" if index.count > 1 else ""
        rows["instrument's index"] = f"of {count(index.count, 'instrument')}{jackknife}"
    if not analysis.estimand.no_anchor:
        rows["kind of mean"] = "anchored" if choices.anchored else _UNANCHORED
    if (floors := choices.models.floors) is not None:
        rows["floor of delta"] = floor_words(analysis, max(floors.relative, floors.truncation))
    for stage, transforms in choices.transforms.items():
        among = ", with the drop-outs" if stage == ASSIGNED else ""
        rows |= {f"{text}{among}": _states(states) for text, states in transforms.states.items()}
        rows |= {
            f"gaps in {k}{among}": f"flagged, and filled with {v!r}"
            for k, v in transforms.fills.items()
        }
    if aliased := dict.fromkeys(name for each in study.matrices.values() for name in each.aliased):
        rows["constant or collinear"] = ", ".join(aliased)
    rows |= (
        _search_rows(study)
        | _boosted_rows(analysis)
        | _strata_rows(analysis)
        | _loss_rows(analysis)
    )
    return rows if learned is None else rows | _rule_rows(analysis, learned)


def is_smoothed(learned: Learned) -> bool:
    """Say whether the rule was learned from the smoothed scores, and not by classifying them."""
    record = learned.record
    classified = record.kind == "classifier" or record.settings.get("loss") is not None
    return learned.task.shared is not None and bool(record.matrix_spec.names) and not classified


def _rule_rows(analysis: Analysis, learned: Learned) -> dict[str, str]:
    rows, settings = {}, {k: v for k, v in learned.record.settings.items() if v is not None}
    if is_smoothed(learned):
        settings.pop("penalty", None)  # It only describes the smoother's prior, and tunes nothing.
        rows["rule's smoothing"] = _smoothing(learned)
    if settings:
        rows["rule's settings"] = ", ".join(f"{k} = {_brief(v)}" for k, v in settings.items())
    if learned.crossfit is not None and not learned.uniform:
        rows["splits into folds"] = str(learned.crossfit.repeats)
    listed = model_fallbacks(analysis.nuisance)
    if own := [each for each in learned.fallbacks if each not in listed]:
        rows["rule's fallbacks"] = " ".join(fallback_sentences(analysis.study, own))
    return rows


def _smoothing(learned: Learned) -> str:
    kind = learned.record.kind
    text = (
        "least squares, weighted by the scores' inverse fitted variance. The outcome's fitted "
        "mean, and any confounded contrast of treatments, are offered as further terms"
    )
    if learned.valued and not learned.uniform:
        text += ". The weights and that mean are fitted once, and not in each fold"
    if kind != "gaussian":
        text += ". As evidence of heterogeneity grows, the unsmoothed scores are blended in"
    if kind != "tree" and learned.analysis.goal.budget is None:
        text += (
            f". A rule that would gain under {LEAST_GAIN:g} standard errors gives everyone the "
            "same decision"
        )
    return text


def fallback_sentences(study: Study, taken: Iterable[ModelFallback]) -> Iterator[str]:
    """Give each fallback once, and name every model that took it."""
    models: dict[Fallback, dict[str, None]] = {}
    for key, fallback in taken:
        models.setdefault(fallback, {})[subjects(study, [key])] = None
    for fallback, names in models.items():
        listed = "; ".join(names)
        where = f"the model of {listed}" if len(names) == 1 else f"{len(names)} models ({listed})"
        yield f"In {where}, {_FALLBACKS[fallback]}."


def floor_words(analysis: Analysis, floor: float) -> str:
    if floor == 0:
        return "none"
    delta = analysis.nuisance.model(Key("delta")).values.value
    return f"{floor:.3g}, which raised {count(analysis.rows.tally(np.abs(delta) < floor))}"


def _brief(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _states(states: list[State]) -> str:
    def written(value: Any) -> str:
        if isinstance(value, dict | list | tuple | np.ndarray):
            values = value.values() if isinstance(value, dict) else value
            return f"[{', '.join(dict.fromkeys(map(written, values)))}]"
        return written_number(value) if isinstance(value, float) else str(value)

    return "; ".join(
        f"{k} {written(v)}" for each in states for k, v in each.items() if v is not None
    )


def _search_rows(study: Study) -> dict[str, str]:
    """Give the conditions on a term beyond its score statistic, which `methods()` states."""
    if not any(study.searched.values()):
        return {}
    parts = [
        f"at least {ROWS_PER_TERM} rows for each column added",
        f"at most {ROUNDS} rounds of interactions and thresholds, up to {MOST_PIECES}-way",
    ]
    if any(len(responses) > 1 for responses in study.searched.values()):
        parts.append(f"omitting one must imply a bias of over {NOTABLE_BIAS:g} standard errors")
    if study.searched.get("compliance and effect"):
        parts.append(
            f"a term for compliance or the effect needs p < {USUAL_P:g} for the other, except a "
            "spline for treatment and delta alone"
        )
    return {"search's conditions": "; ".join(parts)}


def boosted_terms(analysis: Analysis) -> list[Boosted]:
    shapes = (shape for each in analysis.study.added.values() for shape in each)
    return [shape for shape in shapes if isinstance(shape, Boosted)]


def _boosted_rows(analysis: Analysis) -> dict[str, str]:
    sources, rows = analysis.study.covariates.matrix_spec.sources, {}
    for term in boosted_terms(analysis):
        inputs, trees = sorted({name for k in term.columns for name in sources[k]}), term.trees
        name = term.names([])[0]
        rows[f"{name}, again" if name in rows else name] = (
            f"histogram gradient boosting of the residual of {term.response} on {joined(inputs)}: "
            f"{trees.max_iter} trees of at most {trees.max_leaf_nodes} leaves and at least "
            f"{trees.min_samples_leaf} rows in each, learning rate {trees.learning_rate:g}, seed "
            f"{trees.random_state}"
        )
    return rows


def stratum_weights(analysis: Analysis) -> Array | None:
    """Give each stratum's mean factor in population estimates, if they are reweighted."""
    used = Key("delta") in analysis.nuisance.models and analysis.has(Quantity.FIRST_STAGE)
    weights = analysis.scores.stratum_weights if used else None
    return None if weights is None else weights.by_stratum()


def _strata_rows(analysis: Analysis) -> dict[str, str]:
    assignment = analysis.study.assignment
    if not assignment.labels:
        return {}
    kept = assignment.shrinkage_weight
    rows = {
        "fixed effects": f"in full for {strata_words(int((kept == 1).sum()))}, shrunk for "
        f"{int(((kept > 0) & (kept < 1)).sum()):,}, and none for {int((kept == 0).sum()):,}",
        "stratum weights": "none",
    }
    if (weights := stratum_weights(analysis)) is not None:
        low, middle, high = np.quantile(weights, [0, 0.5, 1])
        rows["stratum weights"] = (
            f"from {low:.3g} to {high:.3g}, with the median {middle:.3g}. They multiply the scores "
            "of population estimates, and are in stratum_weights"
        )
    return rows


def _loss_rows(analysis: Analysis) -> dict[str, str]:
    return _dropout_rows(analysis.study) | _cox_rows(analysis.study)


def _loss_fixed_effects(study: Study, by_arm: bool) -> list[str]:
    groups = "the strata and their arms" if by_arm else "the strata"
    shrunk = f"shrunk in groups of under {sizes.FIXED_EFFECT_UNITS[1]} rows"
    return [f"fixed effects for {groups}, {shrunk}"] if study.assignment.has_fixed_effects else []


def _truncation(rows: int) -> str:
    return f"probabilities truncated at {EXTREME_PROBABILITY:g} in {count(rows)}"


def _dropout_rows(study: Study) -> dict[str, str]:
    if (terms := study.retention) is None:
        return {}
    parts = [f"logistic regression on {written_formula(terms.stays)}"]
    if study.instrument is not None:
        crossed = "with its" if terms.interacted else "with no"
        parts.append(f"{study.name_of('instrument')}, {crossed} interactions with those terms")
    parts += _loss_fixed_effects(study, study.instrument is not None and study.instruments is None)
    return {"model of drop-outs": "; ".join([*parts, _truncation(terms.truncated)])}


def _cox_rows(study: Study) -> dict[str, str]:
    if not study.censored:
        return {}
    assert study.followed is not None
    events, rows = _missingness_matrix(study), {}
    matrices = {"events": events, "censoring": study.matrices.get("observed", events)}
    numbers = [] if study.instruments is None else ["the instrument's index"]
    numbers += [study.name_of("treatment")] if study.kind.slopes(study.t) else []
    for (name, matrix), own_slopes in zip(matrices.items(), study.own_cox_slopes):
        parts = [
            f"Cox regression on {joined([written_formula(matrix), *numbers])}",
            "a baseline hazard for each cell",
            "separate slopes for each treatment" if own_slopes else "one set of slopes for all",
            "a ridge penalty equal to the number of slopes",
            *_loss_fixed_effects(study, True),
        ]
        rows[f"model of {name}"] = "; ".join(parts)
    raised = study.followed < EXTREME_PROBABILITY * (1 + 1e-9)  # They are held there, to rounding.
    rows["model of censoring"] += f"; {_truncation(int(raised.sum()))}"
    return rows


def _missingness_matrix(study: Study) -> ModelMatrix:
    shapes = [shape for stage, each in study.added.items() if stage != "delta" for shape in each]
    return shaped_matrix(study.covariates, shapes, study.weights)


def formulas(analysis: Analysis) -> dict[str, str]:
    """Give the formula of each parametric model that was fitted, by its key in ``nuisance=``."""
    nuisance, study = analysis.nuisance, analysis.study
    fitted = {key.role for key, model in nuisance.models.items() if not model.learned}
    found = {
        role: written_formula(matrix)
        for role in (*ROLES, "observed")
        if role in fitted and role not in study.known and (matrix := nuisance.specs[role].matrix)
    }
    if study.window is not None:
        found.pop("instrument", None)
    if study.assignment.labels and "instrument" not in found:  # Its contrast is free of these.
        found["instrument"] = written_formula(matrix_of(analysis, Key("instrument")))
    return found


def model_rows(analysis: Analysis) -> dict[str, str]:
    """Say of each model what it predicts, how it was fitted, and what fallbacks it took."""
    rows = {}
    for key, model in analysis.nuisance.models.items():
        parts = [f"{subjects(analysis.study, [key])}: {_fitting(analysis, key, model)}"]
        if model.root is not None and (penalties := model.root.penalties) is not None:
            parts.append(f"{_shrinking(analysis, key, model)}, with {penalty_words(penalties)}")
        parts += [_FALLBACKS[each] for each in model.fallbacks]
        rows[key.name] = "; ".join(parts)
    return rows


def _fitting(analysis: Analysis, key: Key, model: Model) -> str:
    spec = analysis.nuisance.spec(key)
    if model.kind == "known":
        return "known"
    if model.kind == "constant" and not analysis.nuisance.response(key).chosen.any():
        return "there are no such rows, so it has no part"
    if model.kind == "constant":
        return f"constant at {model.values.value[0]:.4g}"
    if model.kind == "design":
        return "a half, at the cutoff" if analysis.study.window else _within_strata(analysis)
    assert spec.matrix is not None
    if model.learned:
        learners = {
            " ".join(repr(each.estimator).split())
            for each in model.learned
            if each.estimator is not None
        }
        line = ", beyond a shrunk line on their ranks" if model.line else ""
        return (
            f"{joined(sorted(learners) or ['a mean'], 'or')} on "
            f"{written_formula(spec.matrix)}{line}"
        )
    family = f"{type(model.family).__name__} family, " if model.family else ""
    role = "outcome" if key.role.startswith("pooled") else key.role.removeprefix("common_")
    terms = f"the terms of {role}"
    if key.role in ("completed", "pooled", "pooled_linear"):
        terms = written_formula(spec.matrix)
    added = [k.names([])[0] for k in spec.matrix.shapes if isinstance(k, Boosted)]
    crossed = [name for name, _ in spec.matrix.added]
    history = list(analysis.study.history)
    added += [name for name in crossed if name in (*history, ":".join(history))]
    if len(crossed) > len(history) + 1 or set(crossed) - set(added):
        added.append(f"the interactions of {history[0]} with the terms")
    added += [] if model.offset is None else ["the strata's fixed effects"]
    if analysis.study.window is not None and key.role in ("treatment", "outcome"):
        added.append(f"then each side's polynomial in {analysis.study.plan.running}")
    return f"{_KINDS[model.kind]}, {family}{model.link} link, on {joined([terms, *added])}"


def _within_strata(analysis: Analysis) -> str:
    blocks, how = analysis.design.blocks, "its mean in each stratum"
    if blocks is not None and blocks.logistic:
        how = "logistic regression, with a fixed effect for each stratum"
    how += (
        "; its contrast is then residualised by weighted least squares on the strata and the "
        "terms of instrument"
    )
    if np.ptp(analysis.study.weights) > 0:
        how += (
            f"; in a stratum with under {sizes.OWN_SHARE[1]} units in an arm, uneven weights may "
            "be balanced across strata instead of within it"
        )
    return how


def shrunk_toward(analysis: Analysis, key: Key, model: Model) -> Key | None:
    """Give the model toward whose slopes a penalised one is shrunk. None stands for 0."""
    spec, binary = analysis.nuisance.spec(key), analysis.study.binary
    return gamma_anchor(key.treated, spec, binary, model.link) if key.role == "gamma" else None


def _shrinking(analysis: Analysis, key: Key, model: Model) -> str:
    anchor = shrunk_toward(analysis, key, model)
    return f"slopes shrunk toward {'0' if anchor is None else f'those of {anchor.name}'}"


def _plainly(value: float) -> str:
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")


def penalty_words(penalties: Penalties) -> str:
    listed = ", ".join(f"{term} {_plainly(value)}" for term, value in penalties.by_term.items())
    relaxed = ""
    if along := penalties.along_compliance:
        relaxed = (
            f"; so that the effect can follow the first stage's shape, the prior variance along "
            f"delta's slopes is raised by {along:.3g}"
        )
    return f"the ridge penalties {listed}{relaxed}"
