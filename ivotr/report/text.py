"""A report as plain text."""

import textwrap

from ivotr.report.document import Document, Table

WIDTH = 88
GAP = 3
NARROWEST_NAMES = 20


def as_text(document: Document) -> str:
    heading = [line for fact in (document.title, *document.facts) for line in wrapped(fact)]
    notes = [line for note in document.notes for line in wrapped(f"- {note}")]
    tables = [part for table in document.tables for part in _fitting(table)]
    names = max((len(row[0]) for table in tables for row in (table.header, *table.rows)), default=0)
    sections = [
        heading,
        [line for text in document.rule for line in wrapped(text)],
        *(_table(table, names) for table in tables),
        ["Notes", *notes] if notes else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines)


def wrapped(text: str) -> list[str]:
    indent = " " * (len(text) - len(text.lstrip(" ")) + 2)
    return textwrap.wrap(text, WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _widths(table: Table) -> list[int]:
    columns = zip(table.header, *table.rows)
    return [min(max(map(len, column)), WIDTH - NARROWEST_NAMES - GAP) + GAP for column in columns][
        1:
    ]


def _fitting(table: Table) -> list[Table]:
    """Split a table that is too wide into several, each with the column of names."""
    widths = _widths(table)
    keep = len(widths)
    while sum(widths[:keep]) > WIDTH - NARROWEST_NAMES:
        keep -= 1
    if keep == len(widths):
        return [table]
    lines = [table.header, *table.rows]
    first = [line[: keep + 1] for line in lines]
    rest = [[line[0], *line[keep + 1 :]] for line in lines]
    return [Table(first[0], first[1:]), *_fitting(Table(rest[0], rest[1:]))]


def _table(table: Table, names: int) -> list[str]:
    widths = _widths(table)
    names = min(names, WIDTH - sum(widths))
    lines = []
    for name, *cells in (table.header, *table.rows):
        stacks = [textwrap.wrap(name, names, subsequent_indent="  ") or [""]]
        stacks += [textwrap.wrap(cell, width - GAP) for cell, width in zip(cells, widths)]
        for level in range(max(map(len, stacks))):
            first, *others = (stack[level] if level < len(stack) else "" for stack in stacks)
            lines.append((first.ljust(names) + "".join(map(str.rjust, others, widths))).rstrip())
    return lines
