"""Compute what each plot shows, and hand it to `report.plots`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ivotr.checks.balance import balance_table
from ivotr.core.thresholds import WEAK_F
from ivotr.data.instrument_columns import columns_of_instrument
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.engine.bounding import Bounding
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.headline import Headline
from ivotr.engine.propensity import assigned
from ivotr.engine.record import RuleRecord
from ivotr.errors import IvotrError, listing
from ivotr.estimands.identification import Quantity
from ivotr.formulas.filling import filled
from ivotr.frames.labels import plain_label
from ivotr.frames.table import Table
from ivotr.questions.jumps import side_fits
from ivotr.questions.sensitivity import Sensitivity, violation_names
from ivotr.questions.survival_curves import Curves, curves_frame, measure_of_curves
from ivotr.report import plots
from ivotr.report.context import measure_name, p_is
from ivotr.report.rule_text import tree_boxes
from ivotr.report.tables import interval_columns, tidy_estimates
from ivotr.rules.arm_policies import ArmTree
from ivotr.rules.tree import TreePolicy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These are all chosen for legibility.
FEW_VALUES = 6
GRID_POINTS, CURVE_POINTS = 200, 60
MOST_POINTS = 1_000
MOST_BALANCE_ROWS = 20


@dataclass(frozen=True, eq=False)
class _Axis:
    """A column as a plot's scale, with values for a frame at each grid point and a typical row."""

    scale: plots.Scale
    values: Any
    typical: Any


def _axis(
    study: Study, name: str, levelled: bool = False, trim: float = 0.0, points: int = GRID_POINTS
) -> _Axis:
    column = study.table.column(name).take(study.kept)
    for matrix in study.matrices.values():
        if name in matrix.matrix_spec.flagged:
            column = filled(column, matrix.matrix_spec.flagged[name])
    kinds = {matrix.matrix_spec.inputs.get(name) for matrix in study.matrices.values()}
    labelled = levelled or column.declared is not None or "text" in kinds
    if labelled or column.values.nunique() <= FEW_VALUES:
        distinct = {plain_label(value): value for value in column.values.unique()}
        levels = column.levels()
        values = pd.Index([distinct[level] for level in levels])
        codes = values.get_indexer(column.values)
        scale = plots.Scale(name, np.arange(len(levels)), codes, list(map(str, levels)))
        return _Axis(scale, values, values[np.bincount(codes).argmax()])
    numbers = column.numbers()
    grid = np.linspace(np.quantile(numbers, trim), np.quantile(numbers, 1 - trim), points)
    middle = np.quantile(numbers, 0.5, method="lower")
    if column.kind == "date":  # On matplotlib's axis, as here, a date counts days from 1970.
        zoned = bool(column.traits)
        dates = pd.to_datetime(grid, unit="D", utc=zoned)
        return _Axis(
            plots.Scale(name, grid, numbers, dated=True),
            dates,
            pd.to_datetime(middle, unit="D", utc=zoned),
        )
    return _Axis(plots.Scale(name, grid, numbers), grid, middle)


def _pick(option: str, name: str | None, choices: Sequence[str], what: str) -> str:
    if not choices:
        raise IvotrError(f"There is nothing to plot, as {what} has no covariates. Add some.")
    if name is not None and name not in choices:
        raise IvotrError(
            f"{option}={name!r} is not a covariate of {what}. Use {listing(choices, 10)}."
        )
    return choices[0] if name is None else name


def _as_factor(study: Study, name: str) -> bool:
    specs = [study.covariates.matrix_spec, study.rule_inputs[0]]
    return any(v.text in r.levels and name in v.text_uses() for r in specs for v in r.variables)


def plot_values(analysis: Analysis, headline: Headline, ax: Axes | None) -> Axes:
    estimates = headline.values or headline.differences
    table = tidy_estimates({headline.label(name): each for name, each in estimates.items()})
    measure = measure_name(analysis) + ("" if headline.values else ": difference")
    return plots.intervals(plots.axes(ax), table, measure)


def plot_bounds(bounding: Bounding, ax: Axes | None) -> Axes:
    rows = [
        (n, b.lower.estimate, b.upper.estimate, *b.conf_int()) for n, b in bounding.values.items()
    ]
    table = pd.DataFrame(rows, columns=["term", "lower", "upper", "conf_low", "conf_high"])
    return plots.bounds(plots.axes(ax), table, measure_name(bounding.analysis))


def plot_subgroups(analysis: Analysis, table: pd.DataFrame, ax: Axes | None) -> Axes:
    overall = analysis.average_effect(analysis.estimand.target).estimate
    return plot_groups(table, overall, _effect_label(analysis), ax)


def plot_groups(table: pd.DataFrame, overall: float | None, measure: str, ax: Axes | None) -> Axes:
    table, p = table.dropna(subset="estimate"), table["p_equal"].iloc[0]
    weak = table.get("first_stage_f", pd.Series(np.inf, table.index)) < WEAK_F
    names = [f"{name} (n = {rows:,})" for name, rows in zip(table["term"], table["rows"])]
    title = "Effects with 95% intervals" + ("" if np.isnan(p) else f". Test of equality: {p_is(p)}")
    return plots.forest(
        plots.axes(ax), table.assign(term=names, weak=weak), overall, title, measure
    )


def plot_sensitivity(
    analysis: Analysis, found: Sensitivity, compared: str, ax: Axes | None
) -> Axes:
    """Draw the gain against each violation, out to a little past where it is erased."""
    names, curves = violation_names(analysis, columns_of_instrument(analysis.study)), {}
    points = found.tipping(0.95)
    finite = [abs(size) for size, _ in points.values() if np.isfinite(size) and size]
    extent = (
        1.3 * min(max(finite), 4 * min(finite)) if finite else float(np.std(analysis.study.y)) / 4
    )
    sizes, sign = np.linspace(0, extent, 25), -1.0 if points["direct"][0] < 0 else 1.0
    for kind in points:
        if kind == "direct":
            estimates = [found.with_direct(sign * size) for size in sizes]
        else:
            bounds = [found.with_gap(size) for size in sizes]
            estimates = [each.lower if found.gain.estimate >= 0 else each.upper for each in bounds]
        name = names[kind] + (", negative" if kind == "direct" and sign < 0 else "")
        curves[name] = tidy_estimates(dict(zip(map(str, sizes), estimates))).assign(size=sizes)
    units = f"Size of the violation, in units of {analysis.study.outcome_name}"
    title = f"{compared[0].upper()}{compared[1:]}, with 95% limits"
    return plots.violations(
        plots.axes(ax), curves, title, units, f"{measure_name(analysis)}: difference"
    )


def _effect_label(analysis: Analysis, everyone: bool = False) -> str:
    study = analysis.study
    cause = study.treatment.says() if study.treatment else "treatment"
    whom = ", compliers" if not analysis.has(Quantity.EVERYONE) and not everyone else ""
    return f"Effect of {cause} on {study.outcome_name}{whom}{analysis.estimand.locality.qualifier}"


def plot_calibration(analysis: Analysis, table: pd.DataFrame, ax: Axes | None) -> Axes:
    title = (
        f"Groups by predicted effect, with 95% intervals. Ranking: {p_is(table['p_ranking'][0])}"
    )
    return plots.calibration(plots.axes(ax), table, title, _effect_label(analysis))


def plot_dose(analysis: Analysis, table: pd.DataFrame, ax: Axes | None) -> Axes:
    return plots.stretches(plots.axes(ax), table, analysis.study.name_of("treatment"))


def plot_survival(analysis: Analysis, curves: Curves, ax: Axes | None) -> Axes:
    table, time = curves_frame(curves, 0.95), analysis.study.plan.roles["outcome"][0].text
    by_regime = {name: table[table["term"] == name] for name in curves.names}
    return plots.survival(plots.axes(ax), by_regime, f"Time ({time})", measure_of_curves(analysis))


def plot_gain(analysis: Analysis, curve: pd.DataFrame, ax: Axes | None) -> Axes:
    better = "" if analysis.goal.maximize else " (lower is better)"
    return plots.gain(plots.axes(ax), curve, f"{measure_name(analysis)}: change{better}")


def plot_effect(effects: ConditionalEffects, name: str | None, ax: Axes | None) -> Axes:
    """Draw `effect()` against one covariate, averaged over the others."""
    analysis, study = effects.analysis, effects.analysis.study
    analysis.estimand.require("The size of the effect", Quantity.DIFFERENCES)
    name = _pick("x", name, list(study.covariates.matrix_spec.inputs), "the formula")
    axis = _axis(study, name, _as_factor(study, name), trim=0.01, points=CURVE_POINTS)
    columns = interval_columns(*effects.averaged(name, axis.values), analysis.design.leverage.df)
    return plots.effect(
        plots.axes(ax), axis.scale, pd.DataFrame(columns), _effect_label(analysis, everyone=True)
    )


def plot_cutoff(analysis: Analysis, ax: Axes | None) -> Axes:
    study, plan = analysis.study, analysis.study.plan
    if study.window is None or plan.cutoff is None:
        raise IvotrError("This study has no cutoff to plot. Write the instrument as Cutoff(x).")
    outcome = f"P({study.outcome.says()})" if study.outcome else study.outcome_name
    responses = {study.treated_labels.first_stage_response: analysis.scores.t, outcome: study.y}
    panels = {name: side_fits(study.window, values) for name, values in responses.items()}
    title = f"Binned means and local fits, for the jumps at {plan.at_the_cutoff}"
    return plots.jumps(plots.axes(ax), panels, plan.cutoff.at, plan.running, title)


def plot_diagnostics(analysis: Analysis, ax: Axes | None) -> Axes:
    analysis.estimand.require("The plot of balance", Quantity.RANDOMISED)
    coding, values, chance = assigned(analysis)
    table = balance_table(analysis)
    if table.empty:
        analysis.estimand.require("With no covariates, this plot", Quantity.TWO_ARMS)
        scale = plots.Scale(f"Modelled P({coding.says()})", np.empty(0), chance)
        labels = [coding.says(0), coding.says(1)]
        return plots.histograms(plots.axes(ax), scale, values, labels, f"Overlap of {coding.name}")
    worst = table["difference"].abs().nlargest(MOST_BALANCE_ROWS).index.sort_values()
    title = f"Balance across {coding.name}"
    if analysis.has(Quantity.TWO_ARMS):
        title += f". P({coding.says()}) runs from {chance.min():.2f} to {chance.max():.2f}"
    return plots.balance(plots.axes(ax), table.loc[worst], title)


def plot_rule(
    study: Study, record: RuleRecord, x: str | None, y: str | None, ax: Axes | None
) -> Axes:
    coding = record.treatment
    labels, place = list(map(coding.says, coding.shown)), np.argsort(coding.shown)
    if isinstance(record.policy, TreePolicy | ArmTree) and x is None and y is None:
        boxes = tree_boxes(record.policy.root, record.matrix_spec, record.treatment, {})
        return plots.tree(plots.axes(ax), boxes, "The learned rule")
    names = list(record.matrix_spec.inputs)
    x = _pick("x", x, [name for name in names if name != y], "the rule")
    axes = {name: _axis(study, name, _as_factor(study, name)) for name in names}
    decisions = place[coding.decided(record.policy.decide(study.rule_inputs[1])).astype(int)]
    if len(names) == 1 and y is None:
        return plots.histograms(
            plots.axes(ax), axes[x].scale, decisions, labels, "The learned rule"
        )
    y = _pick("y", y, [name for name in names if name != x], "the rule")
    across, up = axes.pop(x), axes.pop(y)
    grid = pd.MultiIndex.from_product([up.values, across.values], names=[y, x]).to_frame(
        index=False
    )
    for name, axis in axes.items():
        grid[name] = axis.typical
    treated = place[coding.decided(record.decide(Table(grid))).astype(int)].reshape(
        len(up.values), -1
    )
    shown = np.random.default_rng(0).permutation(len(decisions))[:MOST_POINTS]
    scales = [replace(axis.scale, data=axis.scale.data[shown]) for axis in (across, up)]
    held = f", with {', '.join(axes)} held at typical values" if axes else ""
    return plots.regions(
        plots.axes(ax),
        scales[0],
        scales[1],
        treated,
        decisions[shown],
        labels,
        f"The learned rule{held}",
    )
