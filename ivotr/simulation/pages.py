"""Write the studies' results as Markdown."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

METHOD_NAMES = {"owl": "OWL", "rwl": "RWL", "iw": "IV-IW", "mr": "IV-MR"}
PAPER_CENSUS = {"linear": (0.605, 0.608, 0.612, 0.637), "gaussian": (0.645, 0.638, 0.646, 0.654)}


def markdown_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [list(header), *(list(map(str, row)) for row in rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables_page(cells: pd.DataFrame, defaults: pd.DataFrame) -> str:
    gap = cells["value"] - cells["paper_value"]
    cells = cells.assign(
        mark=np.select([gap > cells["margin"], gap < -cells["margin"]], ["above", "below"], "level")
    )
    counts = pd.crosstab(cells["method"], cells["mark"])
    counts = counts.reindex(
        index=list(METHOD_NAMES), columns=["above", "level", "below"], fill_value=0
    )
    parts = [
        "## Default settings against the paper's IV-MR",
        f"Mean regret at n = 500 and strength 2.5, over {defaults['replications'].min()} "
        "replications, with the paper's in parentheses. The ratio is the geometric mean of ours "
        "over the paper's.",
        _regret_table(defaults),
        "## Hinge loss: cells by method",
        markdown_table(
            ["method", *counts], ([METHOD_NAMES[m], *row] for m, *row in counts.itertuples())
        ),
    ]
    for (n, strength), design in cells.groupby(["n", "strength"], sort=False):
        parts.append(
            f"## n = {n}, strength {strength:g}: {design['replications'].min()} replications"
        )
        header = [
            "scenario",
            "kernel",
            "method",
            "raw value",
            "value",
            "paper",
            "",
            "accuracy",
            "paper",
        ]
        parts.append(markdown_table(header, map(_cell_row, design.itertuples())))
    return "\n\n".join(parts) + "\n"


def _cell_row(cell: Any) -> list[str]:
    ours_value, paper_value, ours_accuracy, paper_accuracy = (
        f"{getattr(cell, name):.3f} ({getattr(cell, name + '_sd'):.3f})"
        for name in ("value", "paper_value", "accuracy", "paper_accuracy")
    )
    mark = "" if cell.mark == "level" else cell.mark
    names = [cell.scenario, cell.rule, METHOD_NAMES[cell.method], f"{cell.raw_value:.3f}"]
    return [*names, ours_value, paper_value, mark, ours_accuracy, paper_accuracy]


def _regret_table(defaults: pd.DataFrame) -> str:
    rows = []
    for rule, cells in defaults.groupby("rule", sort=False):
        paper = cells["paper_regret"]
        figures = [f"{ours:.3f} ({theirs:.3f})" for ours, theirs in zip(cells["regret"], paper)]
        rows.append([rule, *figures, f"{np.exp(np.log(cells['regret'] / paper).mean()):.2f}"])
    return markdown_table(
        ["rule", *(f"scenario {number}" for number in (1, 2, 3, 4)), "ratio"], rows
    )


def census_page(results: pd.DataFrame) -> str:
    draws = results.drop_duplicates("replication")
    values = results.groupby(["rule", "method"])["value"].agg(["mean", "std"])
    rows = [
        [rule]
        + [
            "{:.3f} ({:.3f}); {:.3f}".format(*values.loc[[(rule, method)]].iloc[0], paper)
            for method, paper in zip(METHOD_NAMES, published)
        ]
        for rule, published in PAPER_CENSUS.items()
    ]
    return (
        f"Mean value (standard deviation) over {len(draws)} draws; then the paper's mean.\n\n"
        f"{markdown_table(['kernel', *METHOD_NAMES.values()], rows)}\n\n"
        f"In the training draws the median first-stage F was {draws['f'].median():.1f}. It was "
        f"below 10 in {(draws['f'] < 10).mean():.0%} of them, and the first stage had the wrong "
        f"sign in {(draws['first_stage'] < 0).mean():.0%}.\n"
    )


def replace_block(page: str, name: str, content: str) -> str:
    """Swap the text between a page's ``<!-- name -->`` and ``<!-- end name -->`` marks."""
    before, opening, rest = page.partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- end {name} -->")
    if not closing:
        raise ValueError(f"The page lacks the marks <!-- {name} --> and <!-- end {name} -->.")
    return f"{before}{opening}{content.rstrip()}\n{closing}{after}"
