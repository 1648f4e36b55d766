"""What was fitted for several arms: as a methods section, and as the rows of a specification."""

from __future__ import annotations

from collections.abc import Iterator

from ivotr.arms.analysis import ArmsAnalysis
from ivotr.arms.checks import pair_name
from ivotr.arms.learning import LearnedArms
from ivotr.arms.preparation import STRATA, STRATA_MEANS
from ivotr.arms.propensity import Multinomial
from ivotr.arms.summary import by_arm_in_words, uncorrected_strata
from ivotr.design.assignment import strata_words
from ivotr.engine.predictions import matrix_of
from ivotr.errors import count, joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.formulas.writing import written_formula
from ivotr.inference.fold_variance import ADDED_VARIANCE_FACTOR
from ivotr.methods import estimands, population, terms, uncertainty
from ivotr.methods.learning import kind_of_rule
from ivotr.report.context import written_f
from ivotr.report.references import Sources
from ivotr.summary.fitted import penalty_words

_SHRUNK = {"instrument": "the propensity score", "delta": "the first stage", "gamma": "the effects"}


def topics(analysis: ArmsAnalysis, rule: LearnedArms | None, sources: Sources) -> list[list[str]]:
    """Give the sentences of each paragraph."""
    return [
        [*population.sentences(analysis, sources), *_estimands(analysis, sources)],
        [
            *_estimator(analysis, sources),
            *_adapting(analysis, sources),
            *_strata(analysis, sources),
        ],
        [*_errors(analysis, sources)],
        [] if rule is None else [*_learning(rule, sources)],
    ]


def _estimands(analysis: ArmsAnalysis, sources: Sources) -> Iterator[str]:
    yield (
        "The estimands were the population's average effect of each arm against "
        f"{analysis.arms.labels[analysis.arms.reference]}, and the mean outcome under a treatment "
        "regime, which gives each person an arm."
    )
    if not analysis.has(Quantity.INSTRUMENT):
        yield "They assume no unmeasured confounding given the covariates, and positivity."
        return
    yield estimands.validity(analysis)
    yield (
        "They further assume that the instrument moves people between every pair of arms in a way "
        "of its own, and that no unmeasured variable modifies both how it moves them and the "
        f"differences between arms, which is Assumption 7 of {sources.name('cui2021')}. Mean "
        "outcomes were anchored to those observed. Unless some level of the instrument puts "
        "everyone in one arm, they assume that, given the covariates, the effects are the same "
        "whichever arm people took. Differences between regimes do not need that assumption."
    )


def _propensity(analysis: ArmsAnalysis) -> str:
    if isinstance(analysis.arm_scores.propensity, Multinomial):
        return "multinomial logistic regression"
    if analysis.study.assignment.labels:
        return "linear regression within strata, with its covariance taken as constant in each"
    return "linear regression, with its covariance taken as constant"


def _estimator(analysis: ArmsAnalysis, sources: Sources) -> Iterator[str]:
    if not analysis.has(Quantity.INSTRUMENT):
        yield (
            f"We used augmented inverse probability weighting {sources.cite('robins1994')}, which "
            "is consistent if either the propensity score or the outcome's model is correctly "
            f"specified. The first was fitted by {_propensity(analysis)}. The second was linear in "
            "each arm, and fitted by g-estimation."
        )
        return
    sources.own("the extension to several arms", "Several arms")
    yield (
        f"We extended the multiply robust estimator of {sources.name('wang2018')} to several arms. "
        "Its effects are consistent if the working models are correct for the instrument and the "
        "first stage; or for the instrument and the conditional effects; or for those effects and "
        f"the outcome's baseline. The instrument was modelled by {_propensity(analysis)}. The "
        "first stage of each arm, and the effects, were linear in the terms, and fitted by doubly "
        "robust g-estimation."
    )
    if floor := analysis.floor:
        floored = count(analysis.rows.tally(analysis.arm_scores.floored), "observation")
        yield (
            f"Where the fitted first stage had under {floor:.3g} of its mean's strength in some "
            f"direction, it was drawn toward that mean until it had that much ({floored})."
        )


def _adapting(analysis: ArmsAnalysis, sources: Sources) -> Iterator[str]:
    study = analysis.study
    for role in (role for role in fitted_terms(analysis) if role in study.matrices):
        yield f"The model '{role}' was given the terms {written_formula(study.matrices[role])[2:]}."
    found = joined(
        terms.added_in_words(matrix_of(analysis, Key("pooled")), ()) or ["no further term"]
    )
    if study.searched:
        sources.own("the search for terms", "Splines, interactions and thresholds")
    if study.searched and study.plan.choices.frozen:
        yield f"The covariates entered as written, with {found}."
    elif study.searched:
        effects = ", and of pseudo-outcomes for each arm's compliance and effect"
        yield (
            "The covariates entered as written. Natural cubic splines, interactions and thresholds "
            f"were sought by forward selection as in {sources.name('friedman1991')}, with robust "
            "score tests and Schwarz's criterion, in regressions of the outcome and of each level "
            f"or column of {study.name_of(analysis.identification.weighted_by)}"
            f"{effects if analysis.has(Quantity.INSTRUMENT) else ''}. This added {found}."
        )
        yield from terms.sampled_rows(analysis)
        yield from terms.boosting(analysis, sources)
    if shrunk := [_SHRUNK[role] for role in analysis.chosen.penalties]:
        sources.own("the choice of penalties", "Models that adapt")
        yield (
            f"Ridge penalties, the same for all arms, shrank {joined(shrunk)} toward constants. "
            "Each term's was the one that shrinks it as much as its posterior mean does under a "
            f"spike-and-slab prior {sources.cite('george1993')}."
        )


def _strata(analysis: ArmsAnalysis, sources: Sources) -> Iterator[str]:
    scores, strata = analysis.arm_scores, len(analysis.study.assignment.labels)
    if strata < 2:
        return
    if large := strata - scores.stratification.small:
        which = f" of 16 units or more ({large:,})" if large < strata else ""
        yield f"The outcome had a fixed effect in each stratum{which}."
    if frozenset([STRATA]) in matrix_of(analysis, Key("gamma")).terms.sources:
        largest = strata_words(len(scores.stratification.indicators()))
        yield f"The largest ({largest}) also had a term in the first stage and the effects."
    if frozenset([STRATA_MEANS]) in matrix_of(analysis, Key("gamma")).terms.sources:
        yield (
            "The first stage and the effects also followed the strata's means of the covariates "
            f"{sources.cite('mundlak1978')}."
        )
    if corrected := strata - uncorrected_strata(analysis):
        yield (
            f"In {strata_words(corrected)}, each observation's effects were corrected by the mean "
            "score of the other units in its stratum, over their first stage shrunk toward the "
            "model's, so that strata count by their size and not by their compliance. This adapts "
            f"a second-order correction {sources.cite('robins2017')}."
        )
        sources.own("the correction within strata", "Several arms")
    if corrected < strata and analysis.least_f < float("inf"):
        yield (
            f"In {strata_words(strata - corrected)}, compliance could not be measured, and was "
            "assumed to be unrelated to the effects."
        )


def _errors(analysis: ArmsAnalysis, sources: Sources) -> Iterator[str]:
    yield (
        "Standard errors came from the sandwich estimator, with the estimating equations of all "
        f"parametric working models stacked {sources.cite('stefanski2002')}. They take the terms "
        "and any penalties as fixed."
    )
    if analysis.arm_scores.stratification.small:
        yield (
            "In each stratum of under 16 units, the part of the influence that the instrument's "
            "balance cancels was taken out, and the rest was inflated for its leverage."
        )
    yield uncertainty.distribution(analysis, sources)
    pair = min(analysis.strengths, key=analysis.strengths.__getitem__)
    if (least := analysis.strengths[pair]) < float("inf"):
        yield (
            f"The smallest robust conditional F statistic {sources.cite('sanderson2016')} was "
            f"{written_f(least)}, for {pair_name(analysis, pair)}."
        )


def _learning(rule: LearnedArms, sources: Sources) -> Iterator[str]:
    analysis, record, goal = rule.analysis, rule.record, rule.analysis.goal
    limits = f", net of costs of {by_arm_in_words(analysis, goal.costs)}" if goal.cost else ""
    if goal.budget is not None:
        prices = by_arm_in_words(analysis, goal.prices)
        limits += f", within a budget of {goal.budget:g} per person at prices of {prices}"
    what = "chose one arm for everyone"
    if inputs := record.matrix_spec.inputs:
        what = f"learned {kind_of_rule(record)} in {joined(inputs)}"
    yield f"We {what} to {'maximise' if goal.maximize else 'minimise'} the mean outcome{limits}."
    if record.matrix_spec.names:
        sources.own("the smoothing of the scores", "One model of the effect")
        best = {
            "linear": "the highest of one linear score for each arm, found by climbing",
            "gaussian": "the arm that was fitted to be best, so maximising",
            "tree": "the arm of each leaf of a tree, found by a search that maximised",
        }
        yield (
            f"As in the DR-learner {sources.cite('kennedy2023')}, the scores of the difference "
            "between each pair of arms were smoothed by regression on linear and Gaussian kernel "
            f"terms, under a spike-and-slab prior. The rule gave {best[record.kind]} the estimated "
            "gain."
        )
    if rule.crossfit is None:
        yield "Its value was not estimated."
    elif rule.uniform:
        arm = analysis.arms.labels[rule.given[0]]
        yield f"It gave everyone {arm}, and was valued as that regime, with no cross-fitting."
    else:
        sources.own("the variance of the rule's value", "Standard errors")
        yield (
            f"Its value was estimated by {analysis.nuisance.folds}-fold cross-fitting, with "
            f"decisions averaged over {count(len(rule.crossfit.by_fold), 'random split')}: each "
            "observation was decided by a rule learned afresh, smoothing included, without its "
            "fold. The working models were fitted once. To the value's variance we added "
            f"{ADDED_VARIANCE_FACTOR:g} times that of the observations' contributions across those "
            "rules, and between them and the reported rule."
        )


def fitted_terms(analysis: ArmsAnalysis) -> dict[str, str]:
    """Give each model's formula, by its key in ``nuisance=``."""
    roles = ["instrument", "treatment", "outcome", "delta", "gamma"]
    used = [role for role in roles if role not in analysis.identification.unused]
    return {role: written_formula(matrix_of(analysis, Key(role))) for role in used}


def model_rows(analysis: ArmsAnalysis) -> dict[str, str]:
    """Say of each model what it is, and give its penalties."""
    rows = {
        "instrument": _propensity(analysis),
        "treatment": "each arm's level: linear, and fitted together with delta",
        "delta": "how far the instrument moves people to each arm: linear g-estimation",
        "outcome": "the baseline: linear, and fitted together with gamma",
        "gamma": "the arms' effects: linear g-estimation",
    }
    for role, penalties in analysis.chosen.penalties.items():
        rows[role] += f"; slopes shrunk toward 0, with {penalty_words(penalties)}"
    if analysis.has(Quantity.INSTRUMENT):
        return rows
    return {"treatment": rows["instrument"], "outcome": rows["gamma"]}


def chosen_rows(analysis: ArmsAnalysis, rule: LearnedArms | None) -> dict[str, str]:
    """Word the choices that only several arms have."""
    scores, rows = analysis.arm_scores, {"reference": analysis.arms.says(analysis.arms.reference)}
    if analysis.has(Quantity.INSTRUMENT):
        floored = count(analysis.rows.tally(scores.floored))
        rows["floor of delta"] = (
            f"{analysis.floor:.3g} of the mean's strength, which raised {floored}"
        )
    if analysis.study.assignment.labels:
        rows["strata"] = " ".join(_strata(analysis, Sources())) or "one"
    if rule is not None and rule.record.settings:
        rows["rule's settings"] = ", ".join(f"{k} = {v}" for k, v in rule.record.settings.items())
    if rule is not None and rule.crossfit is not None and not rule.uniform:
        rows["splits into folds"] = str(len(rule.crossfit.by_fold))
    return rows
