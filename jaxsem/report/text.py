"""Lay out blocks as plain text."""

import textwrap
from collections.abc import Iterable, Sequence

from jaxsem.errors import JaxsemError
from jaxsem.report.blocks import Block, Facts, Heading, Note, Parameters, Picture, Table
from jaxsem.report.cells import display_width, printable
from jaxsem.report.grid import facts_grid, frame_grid
from jaxsem.report.sections import Line, parameter_header, parameter_sections

_PAGE_WIDTH = 79
# As in lavaan: where the first value of a fact ends, and the least widths of later columns.
_FIRST_FACT_EDGE, _FACT_WIDTH = 54, 12
_NAME_WIDTH, _ESTIMATE_WIDTH = 18, 9


def document_text(title: str | None, blocks: Iterable[Block]) -> str:
    parts = [[printable(title)] if title else [], *map(_block_lines, blocks)]
    return "\n\n".join("\n".join(line.rstrip() for line in lines) for lines in parts if lines)


def padded(text: str, width: int, right: bool = False) -> str:
    fill = " " * (width - display_width(text))
    return fill + text if right else text + fill


def column_widths(rows: Iterable[Sequence[str]]) -> list[int]:
    return [max(map(display_width, column)) for column in zip(*rows, strict=True)]


def _block_lines(block: Block) -> list[str]:
    match block:
        case Heading():
            return [printable(block.text), "-" * display_width(printable(block.text))]
        case Note():
            return _note_lines(block)
        case Facts():
            return _titled(block.title, _fact_lines(block))
        case Table():
            return _titled(block.title, _table_lines(block))
        case Parameters():
            return _parameter_lines(block)
        case Picture():
            return []
    raise JaxsemError(f"A document cannot hold a {type(block).__name__}; wrap it in a block such as Note or Table.")


def _titled(title: str | None, lines: list[str]) -> list[str]:
    return [printable(title), *lines] if title else lines


def _note_lines(note: Note) -> list[str]:
    mark = "** " if note.alert else ""
    wrapper = textwrap.TextWrapper(_PAGE_WIDTH, mark, mark, break_long_words=False, break_on_hyphens=False)
    return [line for paragraph in note.text.split("\n") for line in wrapper.wrap(printable(paragraph)) or [""]]


def _fact_lines(facts: Facts) -> list[str]:
    grid = facts_grid(facts)
    rows = [grid.header, *grid.rows] if grid.header else grid.rows
    # A label and its first value share their room, so that a long label beside a short value moves nothing.
    edge = max([_FIRST_FACT_EDGE, *(4 + display_width("".join(row[:2])) for row in rows if any(row[1:]))])
    widths = [max(_FACT_WIDTH, width + 2) for width in column_widths(rows)[2:]]
    lines = []
    for label, *values in rows:
        room = [edge - 2 - display_width(label), *widths]
        cells = (padded(value, width, right=True) for value, width in zip(values, room, strict=False))
        lines.append(f"  {label}{''.join(cells)}")
    return lines


def _table_lines(table: Table) -> list[str]:
    grid = frame_grid(table.frame, table.index)
    if not grid.rows:
        return ["  (none)"]
    rows = [grid.header, *grid.rows]
    widths = column_widths(rows)
    return ["  " + "  ".join(map(padded, row, widths, grid.numeric)) for row in rows]


def _parameter_lines(parameters: Parameters) -> list[str]:
    sections = parameter_sections(parameters.frame)
    header = parameter_header(parameters.frame)
    entries = [line for section in sections for line in section.lines if line.cells]
    name_width = max([_NAME_WIDTH, *(display_width(_stub(line, 0)) for line in entries)])
    widths = [max(_ESTIMATE_WIDTH, width + 1) for width in column_widths([header, *(line.cells for line in entries)])]

    def row(stub: str, cells: list[str]) -> str:
        return stub + "".join(padded(cell, width, right=True) for cell, width in zip(cells, widths, strict=False))

    lines = []
    for section in sections:
        lines += ["", section.group_heading] if section.group_heading else []
        lines += ["", section.title, row(" " * name_width, header)]
        lines += [row(_stub(line, name_width), line.cells) for line in section.lines]
    return lines[1:]


def _stub(line: Line, width: int) -> str:
    """Return the name at the left of `width` columns, and the label at their right."""
    name = ("   " if line.cells else " ") + ("." if line.residual else " ") + line.name
    label = f" ({line.label})" if line.label else ""
    return padded(name, width - display_width(label)) + label
