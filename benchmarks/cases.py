"""What speed.py times. Each case takes a frame, and gives a call and a reader of its result."""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from generators import designs, field_designs

BANDWIDTH = 4.0
STRENGTH = 1.0  # The kernel rules' penalty, times the number of rows.


def effect(frame):
    return 2 * frame["x1"] + frame["x2"] ** 2 - 0.3


def load(file=None, columns=None, rows=None, covariates=10, levels=0, field=None, people=None):
    if file and columns is None:
        return pd.read_csv(file)
    if people:
        data = load(rows=400_000, covariates=3)
        data = data.assign(y=data["y"] > 1).round(1).value_counts().head(rows).reset_index(name="n")
        return data.assign(n=data["n"] * (people // data["n"].sum()))
    if field:
        make = (
            field_designs.censored
            if field == "censored"
            else partial(field_designs.instruments, kind=field)
        )
        return make(np.random.default_rng(0), rows).drop(columns="effect")
    if file:
        return pd.read_csv(file).rename(columns={"kids3": "a", "samesex": "z"})[
            ["y", "a", "z", *columns]
        ]
    data = designs.trial(np.random.default_rng(0), rows, effect, covariates=covariates)
    data = data.drop(columns="effect")
    return data.assign(g=pd.Categorical(np.arange(rows) % levels)) if levels else data


def covariates(data):
    return data.drop(columns=["y", "a", "z"])


def standardised(data):
    x = covariates(data)
    return (x - x.mean()) / x.std(ddof=0)


def summarised(name, data, formula="y ~ . | a | z", **options):
    import ivotr

    def call():
        res = getattr(ivotr, name)(formula, data, **options)
        str(res.summary())
        return res

    def read(res):
        kind, estimate = ("complier", res.late) if name == "evaluate" else ("average", res.ate)
        return f"{kind} effect {estimate.estimate:.3f} ({estimate.se:.3f})"

    return call, read


def doubleml(data, forests=False):
    from doubleml import DoubleMLData, DoubleMLIIVM
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
    from sklearn.linear_model import LinearRegression, LogisticRegression

    def call():
        frame = pd.concat([data[["y", "a", "z"]], standardised(data)], axis=1)
        logistic = partial(LogisticRegression, solver="newton-cholesky")
        prepared = DoubleMLData(frame, "y", "a", z_cols="z")
        models = [LinearRegression(), logistic(), logistic()]
        if forests:  # As ivotr's preset would be, on an arm's training rows.
            leaf = round((0.4 * len(data)) ** 0.5 / 2)
            kinds = (RandomForestRegressor, RandomForestClassifier, RandomForestClassifier)
            models = [
                kind(100, min_samples_leaf=leaf, max_features=1.0, max_samples=0.5)
                for kind in kinds
            ]
        return DoubleMLIIVM(prepared, *models, n_folds=5).fit()

    return call, lambda model: f"complier effect {model.coef[0]:.3f} ({model.se[0]:.3f})"


def econml(data):
    from econml.iv.dr import LinearDRIV
    from econml.policy import PolicyTree
    from sklearn.linear_model import LinearRegression, LogisticRegression

    def call():
        x = standardised(data).to_numpy()
        logistic = partial(LogisticRegression, solver="newton-cholesky")
        model = LinearDRIV(
            model_y_xw=LinearRegression(),
            model_t_xw=logistic(),
            model_z_xw=logistic(),
            model_tz_xw=LinearRegression(),
            flexible_model_effect=LinearRegression(),
            discrete_treatment=True,
            discrete_instrument=True,
            cv=5,
            random_state=0,
        ).fit(data["y"], data["a"], Z=data["z"], X=x)
        gains = model.effect(x)
        PolicyTree(max_depth=2, honest=False).fit(x, np.column_stack([0 * gains, gains]))
        return model.ate_inference(x)

    return call, lambda ate: f"average effect {ate.mean_point:.3f} ({ate.stderr_mean:.3f})"


def shared_problem(data):
    """The learning scores of a default fit, which ivotr's solvers and the peers' all receive."""
    import ivotr
    from ivotr.rules.problem import Problem

    res = ivotr.fit("y ~ . | a | z", data, estimate_value=False)
    x = np.asfortranarray(covariates(data))
    return Problem(x, res.learning_scores.to_numpy(), res._backend.analysis.rows)


def learned(learner, problem):
    from ivotr.core.parallel import Runner, one_blas_thread
    from ivotr.rules.solving import learn_rule

    with one_blas_thread():
        return learn_rule(learner, problem, Runner()).policy.decide


def regret(decide):
    test = designs.trial(np.random.default_rng(1), 20_000, effect)
    treat = decide(test[designs.FIVE.split(" + ")].to_numpy()) > 0
    return f"regret {np.mean(np.maximum(test['effect'], 0) - treat * test['effect']):.5f}"


def kernel(loss, data):
    import ivotr

    learner = ivotr.Gaussian(loss, STRENGTH / len(data), BANDWIDTH)
    return partial(learned, learner, shared_problem(data)), regret


def kernel_logistic(data):
    """Gaussian rule, logistic loss"""
    return kernel("logistic", data)


def kernel_hinge(data):
    """Gaussian rule, hinge loss"""
    return kernel("hinge", data)


def svc(data):
    """scikit-learn's `SVC`"""
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    problem = shared_problem(data)
    sizes = np.abs(problem.score) / np.abs(problem.score).mean()
    model = make_pipeline(StandardScaler(), SVC(C=1 / STRENGTH, gamma=0.5 / BANDWIDTH**2))
    call = partial(model.fit, problem.x, problem.score > 0, svc__sample_weight=sizes)
    return call, lambda fitted: regret(fitted.decision_function)


def training_value(problem, decide):
    return f"training value {np.mean(problem.score * (decide(problem.x) > 0)):.5f}"


def tree_search(data):
    """depth-2 tree search"""
    import ivotr

    problem = shared_problem(data)
    return partial(learned, ivotr.Tree(2, min_leaf=5), problem), partial(training_value, problem)


def policy_tree(data):
    """EconML's greedy `PolicyTree`"""
    from econml.policy import PolicyTree

    problem = shared_problem(data)
    rewards = np.column_stack([0 * problem.score, problem.score])
    call = partial(PolicyTree(max_depth=2, honest=False).fit, problem.x, rewards)
    return call, lambda tree: training_value(problem, tree.predict)


def logistic_inputs(data):
    x = np.asfortranarray(np.column_stack([np.ones(len(data)), standardised(data)]))
    return x, data["a"].to_numpy(float)


def glm(data):
    """logistic regression"""
    from ivotr.nuisance.equations import solve

    x, y = logistic_inputs(data)
    return partial(solve, x, y, np.ones(len(y)), "logit"), lambda r: f"intercept {r.coef[0]:.6f}"


def statsmodels(data):
    """statsmodels' `GLM`, by Newton"""
    from statsmodels.api import GLM, families

    x, y = logistic_inputs(data)

    def call():
        return GLM(y, x, families.Binomial()).fit(method="newton", max_start_irls=0)

    return call, lambda results: f"intercept {results.params[0]:.6f}"


PEERS_AND_SOLVERS = (
    doubleml,
    econml,
    kernel_logistic,
    kernel_hinge,
    svc,
    tree_search,
    policy_tree,
    glm,
    statsmodels,
)
CASES = {
    "evaluate": partial(summarised, "evaluate"),
    **{rule: partial(summarised, "fit", rule=rule) for rule in ("linear", "gaussian", "tree")},
    "forests": partial(summarised, "fit", nuisance="forest", repeats=1),
    "doubleml_forests": partial(doubleml, forests=True),
    "counted": partial(summarised, "fit", counts="n"),
    "strata": partial(summarised, "fit", strata="g"),
    "clusters": partial(summarised, "fit", cluster="g"),
    "censored": partial(
        summarised, "fit", formula="Surv(time, event) ~ . | a | z", horizon=field_designs.HORIZON
    ),
    "judges": partial(summarised, "fit", formula="y ~ . | a | C(z)"),
    **{case.__name__: case for case in PEERS_AND_SOLVERS},
}


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage can report the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(case, data, repeats):
    warnings.simplefilter("ignore")
    data = json.loads(data)
    options, frame = data.pop("options", {}), load(**data)
    # A smaller call first does the lazy imports. Only fits of up to 75,000 rows load statsmodels.
    if getattr(CASES[case], "func", None) is summarised:
        few = load(rows=500 if len(frame) <= 75_000 else 75_001, covariates=2)
        summarised("fit", few, estimate_value=False)[0]()
    else:
        CASES[case](frame.sample(2000, random_state=0))[0]()
    call, read = CASES[case](frame, **options)
    times, before = [], peak_megabytes()
    for repeat in range(int(repeats)):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        if repeat == 0:
            peak, text = peak_megabytes(), read(result)
        del result
    print(json.dumps({"seconds": min(times), "peak": peak, "rise": peak - before, "result": text}))


if __name__ == "__main__":
    main(*sys.argv[1:])
