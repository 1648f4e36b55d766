"""A data frame that can also be written as a finished table."""

import pandas as pd

from ivotr.errors import warn
from ivotr.report.answers import Answer
from ivotr.results.summary import Summary


class ResultTable(pd.DataFrame):
    """A tidy DataFrame, with its title and notes. Any frame made from it is a plain one.

    Attributes
    ----------
    pvalue : float or None
        For groups, the test that they are equal. For `heterogeneity` or `calibration`, its test.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ age | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> res.average_effects().as_text().splitlines()[0]
    'Average effects of kids3 = 1 on y'
    """

    _metadata = ["_summary", "_made", "pvalue"]  # noqa: RUF012  As pandas declares attributes.
    _summary: Summary
    _made: pd.DataFrame
    pvalue: float | None

    def summary(self) -> Summary:
        """Give the table as a report, which prints as text and displays in a notebook."""
        if not self._made.equals(self):
            warn("This table was edited, but its report shows it as computed. Use .to_latex().")
        return self._summary

    def as_text(self) -> str:
        """Give plain text, at most 88 columns wide."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """Give an HTML fragment."""
        return self.summary().as_html()

    def as_latex(self) -> str:
        """Give a LaTeX fragment for a document that loads ``booktabs``."""
        return self.summary().as_latex()

    def as_markdown(self) -> str:
        """Give Markdown with a pipe table."""
        return self.summary().as_markdown()


def result_table(answer: Answer, pvalue: float | None = None) -> ResultTable:
    frame, document = answer
    frame = frame.assign(population=document.population) if document.population else frame
    table = ResultTable(frame)
    table._summary, table._made, table.pvalue = Summary(document), frame.copy(), pvalue
    return table
