"""Lay out blocks as HTML. All text passes through `_escaped`."""

import base64
import html
import io
from collections.abc import Iterable
from itertools import repeat

from jaxsem.errors import JaxsemError
from jaxsem.report.blocks import Block, Facts, Heading, Note, Parameters, Picture, Table
from jaxsem.report.cells import printable
from jaxsem.report.grid import Grid, facts_grid, frame_grid
from jaxsem.report.sections import Line, parameter_header, parameter_sections

# Text takes the colour of its surroundings and rules are translucent, which suits light and dark themes alike.
_STYLE = """\
div.jaxsem { line-height: 1.45; }
div.jaxsem h1 { font-size: 1.4em; margin: 0.4em 0 0.6em; }
div.jaxsem h2 { font-size: 1.2em; margin: 1.6em 0 0.5em; border-bottom: 1px solid #8886; }
div.jaxsem p { max-width: 46em; margin: 0.7em 0; white-space: pre-line; overflow-wrap: anywhere; }
div.jaxsem p.jaxsem-alert { padding: 0.5em 0.8em; border-left: 4px solid #d55e00; background: #d55e0022; }
div.jaxsem div.jaxsem-scroll { overflow-x: auto; margin: 1em 0; }
div.jaxsem table { border-collapse: collapse; table-layout: auto; margin: 0; color: inherit;
  font-variant-numeric: tabular-nums; }
div.jaxsem table.jaxsem-facts { min-width: min(32em, 100%); }
div.jaxsem table caption { caption-side: top; text-align: left; font-weight: 600; padding: 0 0 0.2em;
  color: inherit; white-space: nowrap; }
div.jaxsem table tbody tr { background: none; }
div.jaxsem table tbody tr:hover { background: #8882; }
div.jaxsem table th, div.jaxsem table td { padding: 0.12em 0.7em; border: 0; text-align: left; white-space: pre; }
div.jaxsem table th { font-weight: 600; border-bottom: 1px solid #8888; }
div.jaxsem table .jaxsem-number { text-align: right; }
div.jaxsem table.jaxsem-parameters th { padding-top: 0.9em; }
div.jaxsem table.jaxsem-parameters tr > :first-child { padding-left: 0; }
div.jaxsem table.jaxsem-parameters th[colspan] { font-size: 1.1em; border: 0; }
div.jaxsem figure { margin: 1.4em 0; }
div.jaxsem figure img { max-width: 100%; height: auto; background: #fff; }
div.jaxsem figcaption { max-width: 46em; opacity: 0.8; }
"""
_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>{title}</title>
<style>body {{ font: 15px system-ui, sans-serif; max-width: 64em; margin: 2em auto; padding: 0 1em; }}</style>
</head>
<body>
{body}
</body>
</html>
"""
# Pictures hold this many pixels for each one they take on the page, to stay sharp in print and on dense screens.
_OVERSAMPLING = 1.5


def document_fragment(title: str | None, blocks: Iterable[Block]) -> str:
    parts = [f"<h1>{_escaped(title)}</h1>"] if title else []
    parts += map(_block_html, blocks)
    # The other two classes keep a notebook's MathJax from reading a `$` in a name as mathematics.
    opening = '<div class="jaxsem tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, f"<style>\n{_STYLE}</style>", *parts, "</div>"])


def document_page(title: str | None, blocks: Iterable[Block]) -> str:
    return _PAGE.format(title=_escaped(title or "jaxsem"), body=document_fragment(title, blocks))


def grid_html(grid: Grid, title: str | None = None, kind: str = "table") -> str:
    lines = [f'<table class="jaxsem-{kind}">']
    lines += [f"<caption>{_escaped(title)}</caption>"] if title else []
    lines += [f"<thead>{_row('th', grid.header, grid.numeric)}</thead>"] if grid.header else []
    lines += ["<tbody>", *(_row("td", row, grid.numeric) for row in grid.rows), "</tbody>", "</table>"]
    return "\n".join(lines)


def _escaped(text: object) -> str:
    return html.escape(printable(text))


def _block_html(block: Block) -> str:
    match block:
        case Heading():
            return f"<h2>{_escaped(block.text)}</h2>"
        case Note():
            text = "\n".join(map(_escaped, block.text.split("\n")))
            return f'<p class="jaxsem-alert" role="alert">{text}</p>' if block.alert else f"<p>{text}</p>"
        case Facts():
            return _scrolling(grid_html(facts_grid(block), block.title, "facts"))
        case Table():
            grid = frame_grid(block.frame, block.index)
            return _scrolling(grid_html(grid if grid.rows else Grid([], [["(none)"]], [False]), block.title))
        case Parameters():
            return _scrolling(_parameters_html(block))
        case Picture():
            return _picture_html(block)
    raise JaxsemError(f"A document cannot hold a {type(block).__name__}; wrap it in a block such as Note or Table.")


def _scrolling(table: str) -> str:
    return f'<div class="jaxsem-scroll">\n{table}\n</div>'


def _row(tag: str, cells: list[str], numeric: Iterable[bool]) -> str:
    openings = (f'<{tag} class="jaxsem-number">' if right else f"<{tag}>" for right in numeric)
    parts = (f"{opening}{_escaped(cell)}</{tag}>" for cell, opening in zip(cells, openings, strict=False))
    return f"<tr>{''.join(parts)}</tr>"


def _parameters_html(parameters: Parameters) -> str:
    """Return one table for all sections and groups, so that their columns line up."""
    sections = parameter_sections(parameters.frame)
    header = parameter_header(parameters.frame)
    numeric = [False, False, *repeat(True, len(header))]

    def cells(line: Line) -> list[str]:
        name = ("    " if line.cells else "  ") + ("." if line.residual else " ") + line.name
        return [name, f"({line.label})" if line.label else "", *(line.cells or repeat("", len(header)))]

    lines = ['<table class="jaxsem-parameters">']
    for section in sections:
        lines.append("<tbody>")
        if section.group_heading:
            lines.append(f'<tr><th colspan="{len(numeric)}">{_escaped(section.group_heading)}</th></tr>')
        lines.append(_row("th", [section.title, "", *header], numeric))
        lines += [*(_row("td", cells(line), numeric) for line in section.lines), "</tbody>"]
    return "\n".join([*lines, "</table>"])


def _picture_html(picture: Picture) -> str:
    image = io.BytesIO()
    picture.figure.savefig(image, format="png", dpi=96 * _OVERSAMPLING)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    caption, width = _escaped(picture.caption), round(96 * picture.figure.get_figwidth())
    return f'<figure><img src="{source}" alt="{caption}" width="{width}"><figcaption>{caption}</figcaption></figure>'
