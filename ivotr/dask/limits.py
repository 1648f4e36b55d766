"""Refuse, by name, what cannot be done from sums over a Dask frame."""

import ast
import math
from numbers import Real

from ivotr.dask.columns import check_computed_labels
from ivotr.data.options import Options
from ivotr.data.plan import Plan
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis, Goal
from ivotr.errors import IvotrError
from ivotr.estimands.learning import BOUNDED
from ivotr.formulas.expressions import Expression
from ivotr.nuisance.g_estimation import wide_factor_weight

FEWEST_DF = 50  # From here, Student's t is within 3% of the normal.
IN_MEMORY = "analyse the frame in memory, with data.compute(), or a random sample of it."


class FewRowsError(Exception):
    """The frame has so few rows for its terms that it is to be analysed in memory."""


def refusal(what: str, remedy: str = f"For that, {IN_MEMORY}") -> IvotrError:
    return IvotrError(f"{what} cannot be used with a Dask frame. {remedy}")


def check_options(options: Options, goal: Goal) -> None:
    if options.strata is not None:
        raise refusal(
            "strata=", f"Put large strata among the covariates, as C(site). Or {IN_MEMORY}"
        )
    for name, given in (("weights", options.weights), ("cluster", options.clustering)):
        if given is not None and not isinstance(given, str):
            raise refusal(f"{name}= as values", "Make it a column, and pass its name.")
    if options.n_jobs != 1:
        raise refusal("n_jobs=", "Leave it out: Dask's scheduler sets the workers.")
    _, estimators, known = options.models
    unusable = {
        "counts=": options.counts is not None,
        "missing='keep'": options.missing == "keep",
        "Surv(time, event)": options.horizon is not None,
        "family=": options.family is not None,
        "A machine-learning model in nuisance=": bool(estimators),
        "A known delta": "delta" in known,
        "A known chance for each row": not isinstance(known.get("instrument", 0.5), Real),
        f"method={goal.method!r}": goal.method in BOUNDED,
    }
    for what in (what for what, given in unusable.items() if given):
        raise refusal(what)


def check_plan(plan: Plan) -> None:
    plan.treatment.check_on_dask(refusal)
    if plan.cutoff is not None:
        raise refusal("Cutoff()")
    if "instrument" not in plan.roles:
        raise refusal("A formula with no instrument")
    if len(plan.roles["instrument"]) > 1:
        raise refusal("More than one instrument")


def check_study(study: Study) -> None:
    if study.instruments is not None:
        raise refusal(
            f"An instrument with over two values, as {study.name_of('instrument')!r} has,"
        )
    for matrix in study.matrices.values():
        matrix.matrix_spec.check_repeatable()
        for variable in filter(_computes_its_labels, matrix.matrix_spec.variables):
            check_computed_labels(variable.text, matrix.matrix_spec.levels.get(variable.text, ()))


def _computes_its_labels(variable: Expression) -> bool:
    """A column, and a factor such as ``C(column)``, take their labels as they are."""
    match variable.tree:
        case ast.Name() | ast.Call(ast.Name("C" | "factor"), [ast.Name(), *_]):
            return False
    return True


def check_sample(sample: Analysis) -> None:
    """The corrections for few clusters need each cluster's rows together."""
    if sample.design.crowded and sample.rows.separate:
        raise FewRowsError
    df, spec = sample.design.leverage.df, sample.nuisance.specs["delta"]
    if (
        df < FEWEST_DF
        or sample.design.crowded
        or wide_factor_weight(spec) * spec.x.shape[1] > math.sqrt(df)
    ):
        raise refusal(
            f"cluster=, with {sample.rows.units:,} clusters that are too few or too uneven for the "
            "formula's terms,",
            f"Count the rows by cluster and the other columns, and pass counts=. Or {IN_MEMORY}",
        )
