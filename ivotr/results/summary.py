"""The summary that users print, display and export."""

from ivotr.report import markup, text
from ivotr.report.document import Document


class Summary:
    """A report that prints as text, displays in a notebook, and exports to three formats.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> res.summary().as_markdown().splitlines()[0]
    '**Treatment values, instrumental variable (multiply robust)**'
    """

    def __init__(self, document: Document) -> None:
        self._document = document

    def as_text(self) -> str:
        """Give plain text, at most 88 columns wide."""
        return text.as_text(self._document)

    def as_html(self) -> str:
        """Give an HTML fragment that needs no style sheet."""
        return markup.as_html(self._document)

    def as_latex(self) -> str:
        """Give a LaTeX fragment for a document that loads ``booktabs``."""
        return markup.as_latex(self._document)

    def as_markdown(self) -> str:
        """Give Markdown with pipe tables."""
        return markup.as_markdown(self._document)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
