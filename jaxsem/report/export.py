"""Export a table as CSV, Markdown, LaTeX or HTML, or for Excel or Word."""

import csv
import io
import numbers
import os
import re
from collections.abc import Collection
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.atomic import path_text, write_atomically
from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.report.cells import cell_text, is_missing, is_number, name_text, printable
from jaxsem.report.grid import Grid, frame_grid, require_columns
from jaxsem.report.markup import grid_html
from jaxsem.report.office import word_document, workbook
from jaxsem.report.text import column_widths, padded

_TABLES = (pd.DataFrame, pd.Series, dict)
_FORMATS = {
    "csv": "csv",
    "md": "markdown",
    "markdown": "markdown",
    "tex": "latex",
    "latex": "latex",
    "html": "html",
    "htm": "html",
    "xlsx": "xlsx",
    "docx": "docx",
}
# A spreadsheet set to another language splits a line at semicolons or tabs, so a cell may also start after one.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[ \"\ufeff]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# An underscore between letters or digits has no meaning in Markdown.
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|~&$^@]|(?<![^\W_])_|_(?![^\W_])")
_LATEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # These would be read as options of the `\\` that ends the row before, or would form ligatures.
    | {character: "{" + character + "}" for character in "[]*"}
    | {"`": r"\`{}", "\\": r"\textbackslash{}", "~": r"$\sim$", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
)


def export_table(
    frame: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    format: str | None = None,
    digits: int = 3,
    index: bool | None = None,
) -> str:
    """Return a table as text and, given a `path`, write it there atomically.

    `frame` is a frame or a Series, a dict of them, as by group, or a result that has a `.table`.
    `format` is "csv", "markdown", "latex", "html", "xlsx" or "docx". By default it follows the suffix of `path`, and
    is Markdown when there is no path. The last two need a path, and return Markdown. The index is written when it
    carries names, which is to say anything but row numbers, unless `index` decides. Missing cells are blank.

    CSV keeps every digit and column. The other formats leave out empty columns, and show `digits` decimals, behind
    which Excel has them all. In CSV, text that a spreadsheet would take for
    a formula gains a leading apostrophe, so the operator `=~` is written `'=~`. LaTeX is a `tabular` that needs no
    package, and HTML is a bare `table`.
    """
    kind = _format(format, path)
    if not isinstance(digits, numbers.Integral) or isinstance(digits, bool) or not 0 <= digits <= 17:
        raise JaxsemError(f"digits must be a whole number from 0 to 17, not {digits!r}.")
    frame = _as_frame(frame)
    if frame.columns.empty:
        raise JaxsemError("The table has no columns to export.")
    index = _carries_names(frame.index) if index is None else index
    if kind == "csv":
        content: str | bytes = (text := _csv(frame, index))
    else:
        frame = _for_readers(frame)
        grid = frame_grid(frame, index, digits)
        content = text = {"latex": _latex, "html": grid_html}.get(kind, _markdown)(grid) + "\n"
        if kind in ("xlsx", "docx"):
            if path is None:
                raise JaxsemError(f"The format '{kind}' is a file, and needs a path.")
            content = workbook(grid, frame, digits) if kind == "xlsx" else word_document(grid)
    if path is not None:
        write_atomically(path, content)
    return text


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        return table.to_frame("value" if table.name is None else table.name)
    if isinstance(table, dict) and table and all(isinstance(part, _TABLES) for part in table.values()):
        return pd.concat({name_text(label): _as_frame(part) for label, part in table.items()})
    frame = table if isinstance(table, pd.DataFrame) else getattr(table, "table", table)
    require_columns(frame, [], "export_table")
    return frame


def _for_readers(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the empty columns, the decimals of whole df, and the zero that stands in for a random slope."""
    frame = frame.copy()
    is_random = frame["rv"].map(cell_text).ne("").to_numpy() if {"op", "rv"} <= set(frame) else False
    for place, (name, column) in enumerate(list(frame.items())):
        if name in ("df", "df_diff") and column.dtype == float and (column.dropna() % 1 == 0).all():
            frame.isetitem(place, column.astype("Int64"))
        elif name in ("est", "se", "ci_lower", "ci_upper") and np.any(is_random):
            frame.isetitem(place, column.mask(is_random))
    is_filled = frame.map(lambda value: bool(cell_text(value))).any().to_numpy()
    return frame.loc[:, is_filled] if is_filled.any() else frame


def _format_of_name(path: str | os.PathLike[str]) -> str:
    suffix = os.path.splitext(path_text(path))[1][1:].lower()
    if suffix not in _FORMATS:
        known = listing(f".{name}" for name in _FORMATS)
        raise JaxsemError(f"Cannot tell a format from the name '{path_text(path)}'; end it in one of {known}.")
    return _FORMATS[suffix]


def _format(format: str | None, path: str | os.PathLike[str] | None) -> str:
    if format is None:
        return "markdown" if path is None else _format_of_name(path)
    if (name := str(format).lower()) not in _FORMATS:
        known = dict.fromkeys(_FORMATS.values())
        raise JaxsemError(f"Unknown table format {format!r}; choose from {listing(known)}.{suggestion(format, known)}")
    return _FORMATS[name]


def _carries_names(index: pd.Index) -> bool:
    return any(name is not None for name in index.names) or not (index.empty or pd.api.types.is_integer_dtype(index))


def _csv(frame: pd.DataFrame, index: bool) -> str:
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels if index else 0)]
    header = [*(level.name for level in levels), *frame.columns]
    columns = [*(level.tolist() for level in levels), *(column.tolist() for _, column in frame.items())]
    return "".join(map(_csv_line, chain([header], zip(*columns, strict=True))))


def _csv_line(values: Collection[object]) -> str:
    # With its own line end, the writer quotes a cell that holds either of the two characters.
    line = io.StringIO()
    csv.writer(line).writerow(map(_csv_cell, values))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _csv_cell(value: object) -> str:
    if is_missing(value):
        return ""
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    if is_number(value) or _NUMBER.fullmatch(text):
        return text
    return _FORMULA_START.sub(r"\1'", text if text.isprintable() else _without_controls(text))


def _without_controls(text: str) -> str:
    """Spell out the control characters other than tabs and line ends, which CSV can hold."""
    return re.sub(r"[^\t\r\n]+", lambda match: printable(match[0]), text)


def _markdown(grid: Grid) -> str:
    rows = [[_MARKDOWN_SPECIAL.sub(r"\\\g<0>", cell) for cell in row] for row in [grid.header, *grid.rows]]
    widths = [max(width, 3) for width in column_widths(rows)]
    rule = [
        "-" * (width - 1) + ":" if right else ":" + "-" * (width - 1)
        for width, right in zip(widths, grid.numeric, strict=True)
    ]
    return "\n".join(f"| {' | '.join(map(padded, row, widths, grid.numeric))} |" for row in [rows[0], rule, *rows[1:]])


def _latex(grid: Grid) -> str:
    rows = [[_latex_text(name) for name in grid.header], *(list(map(_latex_cell, r, grid.numeric)) for r in grid.rows)]
    widths = column_widths(rows)
    header, *body = (" & ".join(map(padded, row, widths, grid.numeric)) + r" \\" for row in rows)
    alignment = "".join("r" if right else "l" for right in grid.numeric)
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
    )


def _latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(_LATEX_ESCAPES))


def _latex_cell(cell: str, numeric: bool) -> str:
    return cell.replace("-", "$-$").replace("<", "$<$") if numeric else _latex_text(cell)
