"""The three entry points: `evaluate`, `fit` and `bounds`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar

from ivotr.arms.analysis import ArmsGoal
from ivotr.arms.backend import ArmsBackend
from ivotr.arms.learning import learn_arms
from ivotr.arms.preparation import prepare_arms
from ivotr.checks.registry import all_notes, bounds_notes
from ivotr.core.arguments import check_choice, check_flag, check_integer, check_number
from ivotr.core.estimators import Estimator
from ivotr.core.parallel import one_blas_thread
from ivotr.dask import limits
from ivotr.dask.analysis import evaluate_frame, fit_frame
from ivotr.dask.passes import in_memory
from ivotr.data import counting
from ivotr.data.arms import ArmsStudy
from ivotr.data.options import Means, Measure, Missing, Models, TargetName
from ivotr.data.plan import RuleNeeds
from ivotr.engine.analysis import Goal
from ivotr.engine.backend import Backend
from ivotr.engine.bounding import Bounding, require_boundable
from ivotr.engine.decisions import probabilities
from ivotr.engine.in_memory import InMemory
from ivotr.engine.learned import check_learnable, learn
from ivotr.engine.preparation import check_folds, prepare, read_study
from ivotr.engine.results import Results
from ivotr.errors import IvotrError
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.learning import BOUNDED, METHODS
from ivotr.frames.table import Frame, PerRow, is_dask
from ivotr.nuisance.glm import Family
from ivotr.report.sentences import give_warnings
from ivotr.results.arms import ArmsEvaluation, ArmsFit
from ivotr.results.bounds import Bounds
from ivotr.results.call import Call
from ivotr.results.evaluation import Evaluation
from ivotr.results.fit import Fit
from ivotr.results.regimes import Probability
from ivotr.results.specification import Specification, takes_specification
from ivotr.rules.arm_solving import check_learner
from ivotr.rules.gaussian import Gaussian
from ivotr.rules.linear import Linear
from ivotr.rules.problem import Learner
from ivotr.rules.solving import as_learner
from ivotr.rules.tree import Tree

Result = TypeVar("Result", bound=Evaluation)


@takes_specification
def evaluate(
    formula: str | Specification,
    data: Frame,
    *,
    target: TargetName = "population",
    means: Means | None = None,
    nuisance: Models | None = None,
    adaptive: bool = True,
    family: Family | None = None,
    treated: Hashable = None,
    encouraged: Hashable = None,
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    cluster: PerRow | None = None,
    strata: PerRow | None = None,
    missing: Missing = "drop",
    horizon: float | timedelta | None = None,
    measure: Measure = "mean",
    delta_floor: float = 0.1,
    folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Evaluation:
    """Fit the models that value any treatment regime, without learning one.

    Parameters
    ----------
    formula : str or Specification
        ``"outcome ~ covariates | treatment | instrument"``. Write ``1`` for no covariates, ``.``
        for all other columns, and ``0`` for a treatment or instrument that was not recorded.
        The treatment may be ``Dose(x)``, or ``Arms(x, reference=...)`` for several. A
        `Specification` repeats an earlier analysis with no search, and brings its own options.
    data : DataFrame
        Or a polars frame, an Arrow table or a dict of columns. It is never changed. A Dask
        DataFrame need not fit in memory: docs/api.md lists what it offers.
    target : {"population", "compliers"}
        Whose mean outcome a value is.
    means : {"paper", "anchored"}, optional
        The means of Cui and Tchetgen Tchetgen (2021), ``"paper"``, assume that nothing hidden
        changes compliance. Anchored ones start from the outcomes observed, and are the default if
        compliance is one-sided. Rules, and differences between them, are the same under both.
    nuisance : dict or {"forest", "boosting"}, optional
        Models for ``"instrument"``, ``"treatment"``, ``"outcome"``, ``"delta"`` and ``"gamma"``,
        and for the chance that an outcome is ``"observed"``.
        Each is a one-sided formula, a preset or a scikit-learn estimator; the instrument's
        probability and delta may also be known values. The default is the formula's covariates.
    adaptive : bool
        Default models are shrunk and gain terms as the data demand, and a rule weighs each
        covariate by its evidence. False fits them as the formula reads.
    family : statsmodels family, optional
        For the outcome's regressions, such as ``Poisson()`` for counts.
    treated, encouraged : label, optional
        The level of the treatment, and of the instrument, that counts as 1.
    weights, cluster : column name or values, optional
        Sampling weights, and groups of rows that are not independent.
    counts : column name or values, optional
        How many people each row stands for, as after a GROUP BY.
    strata : column name, list of them, or values, optional
        The blocks, pairs, sites or lotteries within which the instrument was assigned.
    missing : {"drop", "keep"}
        With ``"keep"``, a missing covariate is filled and flagged, and a missing outcome or
        treatment is taken to be missing at random and weighted for.
    horizon : float, optional
        For an outcome ``Surv(time, event)``: the time up to which it is measured.
    measure : {"mean", "survival"}
        The mean event-free time up to the horizon, or the chance of passing it.
    delta_floor : float
        Keeps an estimated delta at or above this fraction of its mean size. 0 turns that off.
    folds : int
        For cross-fitting machine-learning models and a learned rule.
    seed : int
        Sets the folds and every learner's randomness.
    n_jobs : int
        Folds to work on at once, through joblib; and threads for the blocks of tall data. It does
        not change the results.
    progress : bool, optional
        By default, long work shows a bar in a terminal or notebook only.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> res = ivotr.evaluate("nettfa ~ 1 | p401k | e401k", ivotr.datasets.pension_401k())
    >>> f"{res.ate:.1f}"
    '26.8 (95% CI 22.8 to 30.7)'
    """
    call = Call.of(evaluate, locals())
    formula, options = call.formula, call.options()
    with one_blas_thread(), options.runner.on_blocks():
        if is_dask(data):
            with suppress(limits.FewRowsError):
                return _result(Evaluation, call, evaluate_frame(formula, data, options))
            data = in_memory(data)
        study, estimand = read_study(formula, data, options)
        if isinstance(study, ArmsStudy):
            analysis = prepare_arms(study, estimand, options, ArmsGoal.of(study.arms))
            return ArmsEvaluation(ArmsBackend(analysis, None), call)
        return _result(Evaluation, call, InMemory(prepare(study, estimand, options, Goal()), None))


@takes_specification
def fit(
    formula: str | Specification,
    data: Frame,
    *,
    method: str = "mr",
    rule: str | Linear | Gaussian | Tree | Estimator = "linear",
    rule_covariates: str | None = None,
    maximize: bool = True,
    cost: float | str | Mapping[Any, float] = 0.0,
    budget: float | None = None,
    prices: Mapping[Any, float] | None = None,
    omega: Probability | None = None,
    estimate_value: bool = True,
    repeats: int | None = None,
    target: TargetName = "population",
    means: Means | None = None,
    nuisance: Models | None = None,
    adaptive: bool = True,
    family: Family | None = None,
    treated: Hashable = None,
    encouraged: Hashable = None,
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    cluster: PerRow | None = None,
    strata: PerRow | None = None,
    missing: Missing = "drop",
    horizon: float | timedelta | None = None,
    measure: Measure = "mean",
    delta_floor: float = 0.1,
    folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Fit:
    """Learn whom to treat, and estimate what that is worth.

    Parameters
    ----------
    formula, data
        As for `evaluate`.
    method : {"mr", "iw", "owl", "rwl", "maximin", "minimax_regret"}
        Multiply robust or inverse-weighted learning from the instrument; two baselines that
        assume no confounding; or two rules that need only bounds, for a binary outcome.
    rule : {"linear", "gaussian", "tree"}, Linear, Gaussian, Tree or classifier
        A scikit-learn classifier must take ``sample_weight``.
    rule_covariates : str, optional
        The covariates that the rule may use, such as ``"~ age"``. The models adjust for all.
    maximize : bool
        False if a lower outcome is better.
    cost : float, column name or dict
        The cost of treating one person, in the outcome's units. Values are then net of it. The
        rule may read a column of costs, but no model does. With ``Arms()``, give each arm's by its
        label, or one number for all but the reference.
    budget : float, optional
        The largest share of rows, by weight, that may be treated. With ``Arms()``, the largest mean
        price.
    prices : dict, optional
        With ``Arms()``, what each arm draws on `budget`. By default 1, and 0 for the reference.
    omega : float or function of the frame, optional
        For ``"maximin"``: the weight, from 0 to 1, on the effect's lower bound against its upper.
    estimate_value : bool
        False skips cross-fitting the rule, which is most of the work.
    repeats : int, optional
        How many splits into folds the rule's value is averaged over. By default, a small study
        gets as many as make that value stable.
    target, means, nuisance, adaptive, family, treated, encouraged, weights, cluster, strata
        As for `evaluate`.
    counts, missing, horizon, measure, delta_floor, folds, seed, n_jobs, progress
        As for `evaluate`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> trial = ivotr.simulation.paper_scenario(2, n=2000)
    >>> res = ivotr.fit("y ~ x1+x2+x3 | a | z", trial, budget=0.25)
    >>> bool(res.predict(trial).mean() <= 0.25)
    True
    """
    call = Call.of(fit, locals())
    formula, options = call.formula, call.options()
    check_choice("method", method, METHODS)
    check_flag("maximize", maximize)
    check_flag("estimate_value", estimate_value)
    if not isinstance(cost, str | Mapping):
        check_number("cost, unless it is a column's name or {arm: cost},", cost)
        cost = float(cost)
    if repeats is not None:
        check_integer("repeats", repeats, 1)
        if not estimate_value:
            raise IvotrError("repeats has no use with estimate_value=False. Leave one out.")
    if prices is not None and (budget is None or not isinstance(prices, Mapping)):
        raise IvotrError("prices= takes {label: price}, and needs budget=. Pass both, or neither.")
    if budget is not None and prices is None:
        check_number("budget, a share of the rows,", budget, 0, 1)
    elif budget is not None:
        check_number("budget", budget)
    if omega is not None and method != "maximin":
        raise IvotrError(f"omega applies only to method='maximin', not {method!r}. Leave it out.")
    if method in BOUNDED and target == "compliers":
        raise IvotrError(f"method={method!r} bounds the population's value. Leave target out.")
    learner, by_arm = as_learner(rule), isinstance(cost, Mapping) or prices is not None
    goal = Goal(method, bool(maximize), 0.0 if isinstance(cost, Mapping) else cost, budget)
    with one_blas_thread(), options.runner.on_blocks():
        tree = learner if isinstance(learner, Tree) else None
        needs = RuleNeeds(rule_covariates, tree, cost if isinstance(cost, str) else None)
        if is_dask(data):
            if by_arm:
                raise limits.refusal("cost= as a dict, or prices=,")
            if repeats is not None:
                raise limits.refusal(
                    "repeats=", "Leave it out: rows that it never saw judge the rule."
                )
            with suppress(limits.FewRowsError):
                backend = fit_frame(formula, data, options, goal, needs, learner, estimate_value)
                return _result(Fit, call, backend)
            data = in_memory(data)
        study, estimand = read_study(formula, data, options, needs)
        if isinstance(study, ArmsStudy):
            return _fit_arms(study, estimand, call, learner)
        if by_arm:
            raise IvotrError(
                "cost= as a dict, and prices=, are for Arms(). Write that in the formula, or give "
                "the one cost of treating."
            )
        if method in BOUNDED:
            require_boundable(study, estimand)
        check_learnable(study, estimand, goal)
        if counts is not None and not (adaptive and learner._takes_counts):
            raise counting.refusal("a rule that is a classifier, or with adaptive=False in fit()")
        if estimate_value:
            check_folds(study, folds)
        weight = None if omega is None else probabilities(omega, study, "omega", [])
        analysis = prepare(study, estimand, options, goal)
        learned = learn(analysis, learner, weight, adaptive, estimate_value, repeats)
        return _result(Fit, call, InMemory(analysis, learned))


@takes_specification
def bounds(
    formula: str | Specification,
    data: Frame,
    *,
    nuisance: Models | None = None,
    adaptive: bool = True,
    family: Family | None = None,
    treated: Hashable = None,
    encouraged: Hashable = None,
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    cluster: PerRow | None = None,
    strata: PerRow | None = None,
    missing: Missing = "drop",
    folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Bounds:
    """Bound a binary outcome's values and effect, assuming only that the instrument is valid.

    Parameters
    ----------
    formula, data, adaptive, family, treated, encouraged, weights, cluster, strata, missing
        As for `evaluate`.
    counts, folds, seed, n_jobs, progress
        As for `evaluate`.
    nuisance : dict or {"forest", "boosting"}, optional
        As for `evaluate`, without ``"delta"`` and ``"gamma"``.

    Returns
    -------
    Bounds

    Examples
    --------
    >>> effect = ivotr.bounds("y ~ 1 | a | z", ivotr.datasets.vitamin_a()).ate
    >>> round(effect.lower.estimate, 4), round(effect.upper.estimate, 4)
    (-0.1946, 0.0054)
    """
    for key in ("delta", "gamma"):
        if isinstance(nuisance, Mapping) and key in nuisance:
            raise IvotrError(f"Bounds do not use nuisance[{key!r}]. Leave it out.")
    call = Call.of(bounds, locals())
    formula = call.formula
    options = call.options(
        target="population", means="paper", delta_floor=0.0, horizon=None, measure="mean"
    )
    with one_blas_thread(), options.runner.on_blocks():
        study, estimand = read_study(formula, data, options)
        require_boundable(study, estimand)
        analysis = prepare(study, estimand, options, Goal())
        bounding = Bounding(analysis)
        give_warnings(bounds_notes(bounding), analysis)
    return Bounds(bounding, call)


def _fit_arms(study: ArmsStudy, estimand: Estimand, call: Call, learner: Learner) -> Fit:
    given, options = call.arguments, call.options()
    if given["method"] != "mr":
        raise IvotrError(f"method={given['method']!r} cannot be used with Arms(). Leave it out.")
    check_learner(learner)
    goal = ArmsGoal.of(study.arms, *(given[k] for k in ("maximize", "cost", "budget", "prices")))
    if given["estimate_value"]:
        check_folds(study, options.folds)
    analysis = prepare_arms(study, estimand, options, goal)
    learned = learn_arms(analysis, learner, given["estimate_value"], given["repeats"])
    return ArmsFit(ArmsBackend(analysis, learned), call)


def _result(kind: type[Result], call: Call, backend: Backend[Any]) -> Result:
    """Estimate the values, then run the checks, and warn of what they find."""
    results = Results.of(backend)
    notes = all_notes(results)
    give_warnings(notes, backend.analysis)
    return kind(results, notes, call)
