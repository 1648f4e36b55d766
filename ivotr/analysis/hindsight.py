"""Catch a regime, given row by row, that knows more than the covariates.

Such values carry no record of where they came from, so they are compared with what they could have
been made from: the study's own columns and scores, and the rules and effects lately predicted.
"""

from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np

from ivotr.analysis.decisions import role_refusal
from ivotr.analysis.engine import Analysis
from ivotr.analysis.record import RuleRecord
from ivotr.core.arrays import Array
from ivotr.errors import IvotrError
from ivotr.frames.table import Table
from ivotr.identification.base import Figure
from ivotr.intake.findings import Finding, Issue
from ivotr.intake.study import Study
from ivotr.nuisance.model import Key

FEWEST_ROWS = 30  # With fewer, a regime can match a column by chance.
CLOSE, CLEAR = 0.25, 6.0  # A correlation, and its z statistic.
_consulted: deque[RuleRecord] = deque(maxlen=8)
_predicted: deque[tuple[int, Array]] = deque(maxlen=6)  # A design's checksum, and its effects.


def note_use(record: RuleRecord) -> None:
    if record not in _consulted:
        _consulted.append(record)


def note_effects(analysis: Analysis, table: Table | None, columns: Mapping[str, Array]) -> None:
    """Remember effects, and their intervals' ends, that may be for the study's own rows."""
    study = analysis.study
    for name in ("estimate", "conf_low", "conf_high"):
        values = columns[name]
        if table is not None and len(values) == len(study.table):
            values = values[study.kept]
        if len(values) == len(study.y) and not np.isnan(values).any():
            _predicted.append((analysis.origin.design, values.copy()))


def hindsight(treat: Array, analysis: Analysis, learning_score: Array | None) -> Iterator[Finding]:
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
    untreated, treated = analysis.arms(analysis.target)
    scores = [treated.value - untreated.value, learning_score]
    if any(score is not None and _follows(treat, score) for score in scores):
        yield Finding.of(Issue.FROM_OWN_ROWS)
        return
    predicted = [values for design, values in list(_predicted) if design == analysis.origin.design]
    follows = any(_follows(treat, each) or _is_an_edit(treat, each > 0) for each in predicted)
    if follows and (not _follows_a_covariate(treat, study) or _is_their_sign(treat, predicted)):
        yield Finding.of(Issue.FROM_OWN_ROWS)
        return
    if issues := {_issue_if_from(treat, record, study) for record in list(_consulted)} - {None}:
        sure = Issue.OWN_ROWS in issues
        yield Finding.of(Issue.FROM_OWN_ROWS if sure else Issue.PERHAPS_OWN_ROWS)
        return
    role = analysis.target.weighted_by
    surprises = {role: study.role(role)[1] - analysis.nuisance.model(Key(role)).values.value}
    if analysis.has(Figure.FIRST_STAGE) and (choice := analysis.scores.own_choice()) is not None:
        surprises["treatment"] = choice
    within = analysis.design.unexplained(np.ones((len(treat), 1)))
    for role, surprise in zip(surprises, map(within, surprises.values())):
        if np.ptp(surprise) > 1e-6:
            correlation = abs(np.corrcoef(treat, surprise)[0, 1])
            if correlation > max(CLOSE, CLEAR / np.sqrt(analysis.rows.units)):
                yield Finding.of(Issue.FOLLOWS_ROLE, column=study.name_of(role))


def _is_their_sign(treat: Array, predicted: list[Array]) -> bool:
    return any(np.array_equal(treat, side) for each in predicted for side in (each > 0, each < 0))


def _follows(treat: Array, values: Array) -> bool:
    """Say whether `treat` is a rising or a falling function of `values`."""
    order = np.argsort(values)
    steps, tied = np.diff(treat[order]), np.diff(values[order]) == 0
    return not steps[tied].any() and bool((steps >= 0).all() or (steps <= 0).all())


def _follows_a_covariate(treat: Array, study: Study) -> bool:
    return any(_follows(treat, column) for column in study.covariates.values.T)


def _issue_if_from(treat: Array, record: RuleRecord, study: Study) -> Issue | None:
    """If `treat` comes from this rule, say whether these are, or may be, its own rows."""
    if not set(record.recipe.inputs) <= set(study.table.names):
        return None
    issue: Issue | None = Issue.OWN_ROWS
    if record.recipe is study.rule_inputs[0]:
        values = record.decider.decide(study.rule_inputs[1])
    else:
        try:
            if (issue := record.training.issue_on(study)) is None:
                return None
            values = record.decide(Table(study.used_frame))
        except IvotrError:  # The rule is for other data.
            return None
    if np.isnan(values).any():
        return None
    agreement = np.mean((values > 0) == treat)
    same = max(agreement, 1 - agreement) == 1 and np.isin(treat, (0, 1)).all()
    close = _follows(treat, values) or _is_an_edit(treat, values > 0)
    # A cut in one covariate also follows any rule in that covariate alone.
    return issue if same or (close and not _follows_a_covariate(treat, study)) else None


def _is_an_edit(treat: Array, decided: Array) -> bool:
    """Say whether `treat` is much like the decisions, and only adds to them or takes away."""
    nested = (treat <= decided).all() or (treat >= decided).all()
    return bool(
        nested and decided.any() != decided.all() and np.corrcoef(treat, decided)[0, 1] > 0.5
    )
