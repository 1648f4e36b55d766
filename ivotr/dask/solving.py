"""Solve the models on all of a Dask frame's rows, with each of Newton's walks as one pass."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.walks import Sums
from ivotr.dask.models import BlockModels, Models
from ivotr.dask.reading import RowBlock
from ivotr.dask.source import Source
from ivotr.dask.starts import starting_models
from ivotr.errors import DataError
from ivotr.estimands.keys import Key
from ivotr.report.sentences import subjects
from ivotr.tall import newton
from ivotr.tall.equations import equation_sums, equation_values

MOST_PASSES = 40  # Two usually do, and separation takes a few dozen.


@dataclass(frozen=True, eq=False)
class Solution:
    """`residuals` has each bucket's part in each model's equations."""

    models: Models
    residuals: dict[Key, Array]
    raises_treatment: bool


@dataclass(frozen=True, eq=False)
class _EquationSums:
    """The job that sums the equations of a block. If `whole`, they are also summed by bucket."""

    models: Models
    whole: bool

    def __call__(self, row_block: RowBlock) -> Sums:
        here = self.models.trial.on(self.models.on(row_block))
        if not self.whole:
            return equation_values(here)
        sums = equation_sums(here, lambda x, e: Sums(residuals=row_block.by_bucket(e, x)), True)
        sums["comparable"] = row_block.weights @ BlockModels(here, row_block).scores.comparable
        return sums


def solve(source: Source) -> Solution:
    """If the source's sample has every row, its models are the answer."""
    sample, fraction, passes = source.sample, source.fraction, count(1)
    models = Models.of(sample, 1.0) if fraction == 1 else starting_models(sample, fraction)

    def run(trial: newton.Trial, whole: bool) -> Sums:
        job = _EquationSums(replace(models, trial=trial), whole)
        sums = source.run(job, f"Fitting the models, pass {next(passes)}")
        for name in (name for name in sums if whole and isinstance(name, tuple)):
            own = sums[name]
            own["variance"] = own["residuals"].T @ own["residuals"]
        return sums

    if fraction == 1:
        sums = run(models.trial, True)
    else:
        found = newton.solve(sample.nuisance, models.trial, fraction, run, MOST_PASSES, {})
        if found.unsettled:
            raise DataError(
                f"The model of {subjects(sample.study, found.unsettled)} did not converge in "
                f"{MOST_PASSES} passes over the Dask frame. Merge rare levels, transform extreme "
                "covariates, or use fewer terms."
            )
        sums = found.sums
        comparable = np.round(sums["comparable"] / sums["weights"].sum(), 12)
        models = replace(models, trial=found.trial, comparable=float(comparable))
    shares = sums["weights"] / sums["weights"].sum()
    residuals = {key: sums[key]["residuals"] for key in models.trial.solved}
    centred = {key: each - np.outer(shares, each.sum(axis=0)) for key, each in residuals.items()}
    return Solution(models, centred, bool(sums[newton.DELTA]["moved"] >= 0))
