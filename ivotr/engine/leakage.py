"""Catch a regime, given row by row, that knows more than the covariates.

Bare values carry no record of where they came from, so they are compared with what this result
could have made them from: its own columns, scores, rule and effects.
"""

from collections.abc import Iterator

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.decisions import role_refusal
from ivotr.engine.learned import Learned
from ivotr.engine.training_rows import FROM_OWN_ROWS
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key

FEWEST_ROWS = 30  # With fewer, a regime can match a column by chance.
CLOSE, CLEAR = 0.25, 6.0  # A correlation, and its z statistic.

FOLLOWS_ROLE = NoteKind(
    "follows-role",
    "This regime or group follows {column} beyond what the covariates explain, "
    "so its figures are biased. It may depend only on covariates that the formula has.",
)


def leakage_notes(
    treat: Array, analysis: Analysis, learned: Learned | None, effects: ConditionalEffects | None
) -> Iterator[Note]:
    """Refuse or warn of decisions `treat` (n,) that are no function of the covariates alone.

    A monotone function of the treatment, instrument or outcome is refused, unless it is one of a
    covariate too. One of this sample's scores, rule or effects gets a warning. So does a
    correlation with the residual of the instrument, or of the treatment, above both `CLOSE` and
    ``CLEAR / sqrt(units)``. Nothing is tested under `FEWEST_ROWS`.
    """
    study = analysis.study
    if len(treat) < FEWEST_ROWS or np.ptp(treat) == 0:
        return
    for role, values in (("treatment", study.t), ("instrument", study.s), ("outcome", study.y)):
        if (
            values is not None
            and _follows(treat, values)
            and not _follows_a_covariate(treat, study)
        ):
            raise role_refusal(study.name_of(role), role)
    untreated, treated = analysis.action_scores(analysis.estimand)
    own = learned is not None and (
        _follows(treat, learned.score) or _is_from_the_rule(treat, learned.values, study)
    )
    own = own or _follows(treat, treated.value - untreated.value)
    if not own and effects and analysis.has(Quantity.DIFFERENCES):
        own = not _follows_a_covariate(treat, study) and _follows(treat, effects.own)
    if own:
        yield FROM_OWN_ROWS()
        return
    role = analysis.identification.weighted_by
    raw_residuals = {role: study.role(role)[1] - analysis.nuisance.model(Key(role)).values.value}
    if analysis.has(Quantity.FIRST_STAGE) and (choice := analysis.scores.own_choice()) is not None:
        raw_residuals["treatment"] = choice
    within = analysis.design.unexplained(np.ones((len(treat), 1)))
    for role, raw_residual in zip(raw_residuals, map(within, raw_residuals.values())):
        if np.ptp(raw_residual) > 1e-6:
            correlation = abs(np.corrcoef(treat, raw_residual)[0, 1])
            if correlation > max(CLOSE, CLEAR / np.sqrt(analysis.rows.units)):
                yield FOLLOWS_ROLE(column=study.name_of(role))


def _follows(treat: Array, values: Array) -> bool:
    """Say whether `treat` is a rising or a falling function of `values`."""
    order = np.argsort(values)
    steps, tied = np.diff(treat[order]), np.diff(values[order]) == 0
    return not steps[tied].any() and bool((steps >= 0).all() or (steps <= 0).all())


def _follows_a_covariate(treat: Array, study: Study) -> bool:
    return any(_follows(treat, column) for column in study.covariates.values.T)


def _is_from_the_rule(treat: Array, values: Array, study: Study) -> bool:
    """Say whether `treat` is a rule's decisions, their opposite, or a cut in its `values`."""
    if _follows(treat, 1.0 * (values > 0)):
        return True
    # A cut in one covariate also follows any rule in that covariate alone.
    return _follows(treat, values) and not _follows_a_covariate(treat, study)
