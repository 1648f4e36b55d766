"""How far a learned rule depends on the rows that it was learned from."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ivotr.core.numbers import percent


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How often the folds' rules decide as the reported rule does. Get it from `Fit.stability`.

    Attributes
    ----------
    overall : float
        The agreement over all rows, by weight, and all the folds' rules.
    by_row : Series
        For each row used, the share of the folds' rules that agree.

    Examples
    --------
    >>> res = ivotr.fit("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(1, n=2000))
    >>> res.stability().overall > 0.9
    True
    """

    overall: float
    by_row: pd.Series

    def __float__(self) -> float:
        return self.overall

    def __repr__(self) -> str:
        unanimous = percent(float((self.by_row == 1).mean()))
        return f"Stability({percent(self.overall)} agreement; unanimous in {unanimous} of rows)"
