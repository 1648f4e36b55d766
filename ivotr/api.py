"""The three entry points: `evaluate`, `fit` and `bounds`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ivotr.core.options import check_choice, check_flag, check_integer, check_number
from ivotr.core.parallel import Runner, one_blas_thread
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.results.analysis import Analysis
from ivotr.results.bounds import Bounds, require_boundable
from ivotr.results.diagnostics import give_warnings
from ivotr.results.evaluation import Evaluation
from ivotr.results.fit import Fit, learn_fit
from ivotr.results.preparation import Options, prepare
from ivotr.rules.learn import as_learner
from ivotr.rules.tree import Tree
from ivotr.scores.learning import BOUNDED, METHODS, Goal
from ivotr.scores.values import ZERO

TARGETS = ("population", "compliers")


def evaluate(
    formula: str,
    data: Any,
    *,
    target: str = "population",
    nuisance: Mapping[str, Any] | str | None = None,
    adaptive: bool = True,
    family: Any = None,
    treated: Any = None,
    encouraged: Any = None,
    weights: Any = None,
    cluster: Any = None,
    delta_floor: float = 0.1,
    folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Evaluation:
    """Fit the models that value any treatment regime, without learning one.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates | treatment | instrument"``. Write ``1`` for no covariates, ``.``
        for all other columns, and ``0`` for a treatment or instrument that was not recorded.
    data : DataFrame
        Or a polars frame, an Arrow table or a dict of columns. It is never changed.
    target : {"population", "compliers"}
        Whose mean outcome a value is.
    nuisance : dict or {"forest", "boosting"}, optional
        Models for ``"instrument"``, ``"treatment"``, ``"outcome"``, ``"delta"`` and ``"gamma"``.
        Each is a one-sided formula, a preset or a scikit-learn estimator; the instrument's
        probability and delta may also be known values. The default is the formula's covariates.
    adaptive : bool
        Default models shrink and bend as the data demand, and a rule weighs each covariate by
        its evidence. False fits them as the formula reads, as the paper does.
    family : statsmodels family, optional
        For the outcome's regressions, such as ``Poisson()`` for counts.
    treated, encouraged : label, optional
        The level of the treatment, and of the instrument, that counts as 1.
    weights, cluster : column name or values, optional
        Sampling weights, and groups of rows that are not independent.
    delta_floor : float
        Keeps an estimated delta at or above this fraction of its mean size. 0 turns that off.
    folds : int
        For cross-fitting machine-learning models and a learned rule.
    seed : int
        Sets the folds and every learner's randomness.
    n_jobs : int
        Folds to work on at once, through joblib. It does not change the results.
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
    check_choice("target", target, TARGETS)
    runner = Runner(n_jobs, progress)
    options = Options(
        nuisance,
        treated,
        encouraged,
        weights,
        cluster,
        delta_floor,
        folds,
        seed,
        runner,
        adaptive,
        family,
    )
    with one_blas_thread():
        analysis = Analysis(*prepare(formula, data, options), Goal(compliers=target == "compliers"))
        _require_target(analysis)
        result = Evaluation(analysis)
        give_warnings(result._all_findings())
    return result


def fit(
    formula: str,
    data: Any,
    *,
    method: str = "mr",
    rule: Any = "linear",
    rule_covariates: str | None = None,
    maximize: bool = True,
    cost: float = 0.0,
    budget: float | None = None,
    omega: Any = None,
    estimate_value: bool = True,
    repeats: int | None = None,
    target: str = "population",
    nuisance: Mapping[str, Any] | str | None = None,
    adaptive: bool = True,
    family: Any = None,
    treated: Any = None,
    encouraged: Any = None,
    weights: Any = None,
    cluster: Any = None,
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
    cost : float
        The cost of treating one person, in the outcome's units. Values are then net of it.
    budget : float, optional
        The largest share of rows, by weight, that may be treated.
    omega : float or function of the frame, optional
        For ``"maximin"``: the weight, from 0 to 1, on the effect's lower bound against its upper.
    estimate_value : bool
        False skips cross-fitting the rule, which is most of the work.
    repeats : int, optional
        How many splits into folds the rule's value is averaged over. By default, a small study
        gets as many as make that value steady.
    target, nuisance, adaptive, family, treated, encouraged, weights, cluster
        As for `evaluate`.
    delta_floor, folds, seed, n_jobs, progress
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
    check_choice("method", method, METHODS)
    check_choice("target", target, TARGETS)
    check_flag("maximize", maximize)
    check_flag("estimate_value", estimate_value)
    check_number("cost", cost)
    if repeats is not None:
        check_integer("repeats", repeats, 1)
        if not estimate_value:
            raise IvotrError("repeats has no use with estimate_value=False. Leave one out.")
    if budget is not None:
        check_number("budget, a share of the rows,", budget, 0, 1)
    if omega is not None and method != "maximin":
        raise IvotrError(f"omega applies only to method='maximin', not {method!r}. Leave it out.")
    if method in BOUNDED and target == "compliers":
        raise IvotrError(f"method={method!r} bounds the population's value. Leave target out.")
    learner, runner = as_learner(rule), Runner(n_jobs, progress)
    goal = Goal(method, target == "compliers", bool(maximize), float(cost), budget)
    options = Options(
        nuisance,
        treated,
        encouraged,
        weights,
        cluster,
        delta_floor,
        folds,
        seed,
        runner,
        adaptive,
        family,
    )
    with one_blas_thread():
        prepared = prepare(formula, data, options, rule_covariates, isinstance(learner, Tree))
        analysis = Analysis(*prepared, goal)
        if method in BOUNDED:
            require_boundable(analysis)
        _require_target(analysis)
        result = learn_fit(analysis, learner, omega, estimate_value, repeats, adaptive)
        give_warnings(result._all_findings())
    return result


def bounds(
    formula: str,
    data: Any,
    *,
    nuisance: Mapping[str, Any] | str | None = None,
    adaptive: bool = True,
    family: Any = None,
    treated: Any = None,
    encouraged: Any = None,
    weights: Any = None,
    cluster: Any = None,
    folds: int = 5,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Bounds:
    """Bound a binary outcome's values and effect, assuming only that the instrument is valid.

    Parameters
    ----------
    formula, data, adaptive, family, treated, encouraged, weights, cluster
        As for `evaluate`.
    folds, seed, n_jobs, progress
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
    options = Options(
        nuisance,
        treated,
        encouraged,
        weights,
        cluster,
        0.0,
        folds,
        seed,
        Runner(n_jobs, progress),
        adaptive,
        family,
    )
    with one_blas_thread():
        analysis = Analysis(*prepare(formula, data, options), Goal())
        require_boundable(analysis)
        result = Bounds(analysis)
        give_warnings(result._all_findings())
    return result


def _require_target(analysis: Analysis) -> None:
    study = analysis.study
    if analysis.goal.compliers:
        analysis.require_instrument("target='compliers'")
    if study.treatment and study.instrument and abs(analysis.first_stage.estimate) < ZERO:
        raise NotIdentifiedError(
            f"The instrument {study.instrument.name!r} moves nobody: its adjusted effect on "
            f"{study.treatment.name!r} is 0, so nothing is identified. Check both columns."
        )
