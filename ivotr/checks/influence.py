"""Check that no few rows or clusters decide an estimate."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.notes import Note, NoteKind
from ivotr.engine.analysis import Analysis
from ivotr.engine.headline import AVERAGE_EFFECT
from ivotr.engine.results import Results
from ivotr.inference.estimate import Estimate, own_noise

TOP_ROWS = 5  # As many as a reader will look up.

DOMINANT_ROWS = NoteKind(
    "dominant-rows",
    f"{TOP_ROWS} rows give {{share:percent}} of the variance for "
    "'{regime}', so its interval is fragile. Look at them in diagnostics()['influence'].",
)
DOMINANT_UNITS = NoteKind(
    "dominant-units",
    "A few rows or clusters give {share:percent} of the variance for "
    "'{regime}', so its interval is fragile. Look for extreme outcomes, covariates or weights.",
)


def notes(results: Results) -> Iterator[Note]:
    """Find a value that owes over half of its variance to `TOP_ROWS` rows."""
    headline, analysis = results.headline, results.backend.all_rows
    if analysis is not None:
        doubtful = {k: v for k, v in headline.gross.items() if _could_dominate(v)}
        table = influence_table(analysis, doubtful)
        kind, shares = DOMINANT_ROWS, table.groupby("regime")["variance_share"].sum()
    else:  # Only sums over groups of units are at hand, and a row that rules also rules its group.
        squares = {k: np.sort(v.influence**2) for k, v in headline.gross.items() if v.se}
        top = {k: v[-TOP_ROWS:].sum() / (v.sum() or 1.0) for k, v in squares.items()}
        kind, shares = DOMINANT_UNITS, pd.Series(top)
    if results.backend.size >= 40 * TOP_ROWS and len(shares) and shares.max() > 0.5:
        yield kind(share=min(shares.max(), 1), regime=headline.label(str(shares.idxmax())))


def _could_dominate(value: Estimate) -> bool:
    """Say so without the rows' influences, which tall data do not keep."""
    return TOP_ROWS * own_noise(value).largest_share > 0.5


def rows(results: Results) -> CheckRows:
    return unit_rows(results.analysis, results.headline.differences[AVERAGE_EFFECT])


def unit_rows(analysis: Analysis, effect: Estimate) -> CheckRows:
    """Give how far, in standard errors, an average `effect` would move without one unit.

    That is ``-phi_g / (n se)``, with phi_g the sum of unit g's influence function. Its square is
    about the unit's share of the variance. Among G like units the largest share passes the upper
    0.05/G point of Beta(1/2, (G - 1)/2) by chance one time in twenty (Cochran 1941). The check
    fails if it does, and the move is over half an error.
    """
    from scipy.special import betaincinv

    name, rows = "Most influential unit", analysis.rows
    if effect.se == 0:
        yield Inapplicable(name, "the effect has no error")
        return
    parts = -effect.influence[: len(rows)] / len(rows)
    moves = rows.each(parts) if rows.separate else rows.by_unit(parts)
    unit = int(np.abs(moves).argmax())
    row = analysis.study.index[int(np.argmax(rows.unit_of == unit))]
    size, units = float(moves[unit] / effect.se), min(rows.units, analysis.design.leverage.df + 1)
    by_chance = betaincinv(0.5, (units - 1) / 2, 1 - 0.05 / units)
    whole = analysis.design.assignment.unit_name
    yield Row(
        name,
        size,
        f"how many standard errors the effect would move without that {whole}",
        f"Check that {whole}, and report the effect with and without it.",
        fails=bool(abs(size) > 0.5 and size**2 > by_chance),
        points_to=f"It is {'row' if rows.separate else 'the cluster of row'} {row}.",
    )


def influence_table(analysis: Analysis, values: Mapping[str, Estimate]) -> pd.DataFrame:
    """List the rows with the largest shares ``u_i**2 / sum u**2`` of each value's variance: u is
    its influence.
    """
    rows = []
    for name, value in values.items():
        influence = value.influence[: len(analysis.rows)]
        squares, total = (
            analysis.rows.each(influence) ** 2,
            analysis.rows.each(influence) @ influence,
        )
        top = np.argpartition(-squares, min(TOP_ROWS, len(squares)) - 1)[:TOP_ROWS]
        whole = float(total) if total > (value.se * len(squares)) ** 2 / 1e6 > 0 else np.inf
        rows += [
            (name, analysis.study.index[i], squares[i] / whole)
            for i in top[np.argsort(-squares[top])]
        ]
    return pd.DataFrame(rows, columns=["regime", "row", "variance_share"])
