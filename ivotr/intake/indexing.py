"""Read an instrument that is more than one binary variable, and make its index."""

from collections.abc import Mapping
from dataclasses import replace

from ivotr.core.arrays import Array
from ivotr.core.instruments import make_instruments
from ivotr.core.strata import residual_maker
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.formulas.recipe import Draft
from ivotr.formulas.variables import single_variable
from ivotr.frames.binary import IndexCoding, is_binary
from ivotr.frames.columns import Column
from ivotr.frames.strays import refuse_strays
from ivotr.intake.options import Options
from ivotr.intake.plan import Plan
from ivotr.intake.study import Study


def instrument_columns(plan: Plan, columns: Mapping[str, Column], options: Options) -> Array | None:
    """Give the instruments' model columns, or None for one binary instrument or none."""
    variables = plan.roles.get("instrument", [])
    several = len(variables) > 1 or any(v.width(columns, plan.scope) for v in variables)
    if not several and all(is_binary(single_variable(v, columns, plan.scope)) for v in variables):
        return None
    for variable in variables:
        if variable.is_column and not is_binary(columns[variable.text]):
            refuse_strays(columns[variable.text])
    subject = f"The instrument {plan.instrument_text!r} is not binary"
    if "treatment" not in plan.roles:
        raise NotIdentifiedError(
            f"{subject}, so its index needs the treatment, which was not recorded. Make one "
            "binary instrument, as in I(z > 0)."
        )
    unusable = ["encouraged="] if options.encouraged is not None else []
    unusable += [f"a known nuisance[{key!r}]" for key in options.models[2]]
    if unusable:
        raise IvotrError(f"{subject}, so {unusable[0]} has no meaning. Leave it out.")
    rows = len(next(iter(columns.values())).values)
    return Draft(plan.instrument, columns, plan.scope, rows).build()[1]


def with_index(study: Study, columns: Array) -> Study:
    name, t = study.plan.instrument_text, study.role("treatment")[1]
    unexplained = residual_maker(study.covariates.basis, study.weights, study.strata)
    found = make_instruments(columns, t, unexplained, study.weights, study.clusters, study.strata)
    if found is None or found.f_statistic < 1e-12:
        raise NotIdentifiedError(
            f"Given the covariates, the instrument {name!r} moves nobody, so nothing is "
            "identified. Check it, and remove any covariates that define it."
        )
    coding = IndexCoding(name, (0, 1))
    return replace(study, s=found.index()[0], instrument=coding, instruments=found)
