"""Analyse a Dask frame: sample it, solve the models on all rows, and learn any rule."""

import math
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.dask import limits
from ivotr.dask.backend import OnDask
from ivotr.dask.columns import conventions_of
from ivotr.dask.identity import ReorderedError
from ivotr.dask.means import Buckets
from ivotr.dask.passes import Partitions
from ivotr.dask.reading import Reader
from ivotr.dask.regimes import Ruled
from ivotr.dask.sampling import Extent, SamplingPlan, draw_sample
from ivotr.dask.solving import solve
from ivotr.dask.source import Source, on_a_sample
from ivotr.dask.units import Sampler, Units
from ivotr.dask.usable import UsableRows, filling_variables
from ivotr.dask.values import Values
from ivotr.data.options import Options
from ivotr.data.plan import NO_RULE, RuleNeeds, make_plan
from ivotr.design.leverage import Leverage
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.learned import check_learnable, learn
from ivotr.engine.preparation import prepare, read_study
from ivotr.errors import DataError
from ivotr.estimands.targets import COMPLIERS, POPULATION
from ivotr.frames.table import Table
from ivotr.rules.problem import Learner


def evaluate_frame(formula: str, frame: Any, options: Options) -> OnDask:
    return OnDask(_solved(formula, frame, options, Goal(), NO_RULE))


def fit_frame(
    formula: str,
    frame: Any,
    options: Options,
    goal: Goal,
    needs: RuleNeeds,
    learner: Learner,
    valued: bool,
) -> OnDask:
    """Learn the rule from a sample. At least half of the units are left to judge it."""
    values = _solved(formula, frame, options, goal, needs)
    source = values.source
    sample, sampler = source.sample, source.sampling.sampler
    if sample.rows.separate:
        sampler = replace(sampler, units=min(sampler.rows, 0.5))
    else:
        units = min(max(sampler.rows, sizes.DRAWN_CLUSTERS / sample.rows.units), 0.5)
        sampler = Sampler(sampler.seed, min(sampler.rows / units, 1.0), units)
    if not sample.rows.separate or sampler.units < sampler.rows:
        sampling = replace(source.sampling, sampler=sampler, conventions=source.reader.conventions)
        rows = draw_sample(source.partitions, sampling)[0]
        encouraged = sample.study.role("instrument")[0].labels[1]
        with on_a_sample(whole=False):
            sample = _analysed(formula, rows, replace(options, encouraged=encouraged), goal, needs)
    learned = learn(sample, learner, None, options.adaptive, False, None)
    rule = Ruled(learned.record, source.sample.study.treated_labels, sampler)
    return OnDask(values, learned, rule, valued)


def _solved(formula: str, frame: Any, options: Options, goal: Goal, needs: RuleNeeds) -> Values:
    limits.check_options(options, goal)
    partitions = Partitions(frame, options.runner)
    sampling, rows, extent = _sampled(formula, partitions, options, needs)
    by_position = sampling.units.cluster is None and not partitions.shuffled
    starts = tuple(accumulate(extent.lengths, initial=0)) if by_position else None
    while True:
        with on_a_sample(sampling.sampler.rows == 1):
            sample = _analysed(formula, rows, options, goal, needs)
        limits.check_sample(sample)
        sample.estimand.for_target(POPULATION).fit_models(sample.scores)
        sample.action_scores(sample.estimand.for_target(COMPLIERS))
        assert sampling.usable is not None
        reader = Reader.of(
            sample.study, sampling.units, sampling.usable, starts, extent.unit_hashes
        )
        source = Source(partitions, sampling, sample, extent, reader)
        try:
            solution = solve(source)
        except ReorderedError:  # Positions do not identify its rows, so their contents must.
            starts = None
            continue
        if options.encouraged is not None or solution.raises_treatment:
            break
        # The sample was too small to show which level encourages.
        options = replace(options, encouraged=sample.study.role("instrument")[0].labels[0])
    leverage = sample.design.leverage
    leverage = Leverage(float(np.sqrt(np.mean(np.square(leverage.inflation)))), leverage.df)
    event_size = sample.nuisance.sample.event_size
    buckets = Buckets(solution, source.totals["weights"], leverage, event_size, source.origin)
    return Values(source, buckets)


def _analysed(
    formula: str, rows: pd.DataFrame, options: Options, goal: Goal, needs: RuleNeeds
) -> Analysis:
    study, estimand = read_study(formula, rows, options, needs)
    limits.check_study(study)
    check_learnable(study, estimand, goal)
    return prepare(study, estimand, options, goal)


def _sampled(
    formula: str, partitions: Partitions, options: Options, needs: RuleNeeds
) -> tuple[SamplingPlan, pd.DataFrame, Extent]:
    """Give the survey, its sample, and the extent of the whole frame."""
    names = Table(partitions.empty)
    plan = make_plan(formula, names, options, needs)
    limits.check_plan(plan)
    columns = tuple(dict.fromkeys([*plan.columns, *plan.uses["weights"], *plan.uses["cluster"]]))
    names.columns(columns)
    cluster = next(iter(plan.uses["cluster"]), None)
    watched = tuple(name for name in columns if name != cluster or name in plan.columns)
    if (size := len(partitions.frame)) == 0:
        raise DataError("The data have 0 rows. Check how they were read or filtered.")
    units, sampler = Units(columns, cluster), _sampler(size, options.seed)
    sampling = SamplingPlan(plan, units, sampler, columns, watched, UsableRows(plan, {}), {})
    if filling_variables(plan):  # They must be fitted before any partition can compute them.
        table = Table(draw_sample(partitions, replace(sampling, usable=None))[0])
        with on_a_sample(sampler.rows == 1):
            usable = UsableRows.of(plan, table)
        sampling = replace(sampling, usable=usable, conventions=conventions_of(table, watched))
    rows, extent = draw_sample(partitions, sampling)
    if sampler.rows < 1 and 0 < extent.usable < size / 2:  # Most are incomplete, so draw more.
        sampling = replace(sampling, sampler=_sampler(extent.usable, options.seed))
        rows, extent = draw_sample(partitions, sampling)
    return sampling, rows, extent


def _sampler(rows: int, seed: int) -> Sampler:
    wanted = max(sizes.LEAST_DRAWN, sizes.ROWS_PER_ROOT * math.sqrt(rows))
    return Sampler(seed, min(wanted / rows, 1.0))
