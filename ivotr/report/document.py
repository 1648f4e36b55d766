"""The content of a report, free of any format."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first column holds names, and the others figures, or `prose`."""

    header: list[str]
    rows: list[list[str]]
    prose: bool = False


@dataclass(frozen=True)
class Document:
    """`rule` holds lines whose leading spaces show a tree's levels. `names` are kept whole.

    `population` names the people whom it is about, if they are only some.
    """

    title: str
    facts: list[str]
    rule: list[str]
    tables: list[Table]
    notes: list[str]
    names: tuple[str, ...] = ()
    paragraphs: tuple[str, ...] = ()
    notes_are: str = "Notes"
    population: str = ""
