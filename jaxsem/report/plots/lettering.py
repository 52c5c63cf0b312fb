"""Draw users' names in a figure, never as mathematics, and never as a blank where a font lacks a character."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from jaxsem.report.cells import name_text
from jaxsem.report.plots.figures import require_matplotlib

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.figure import Figure

_BUNDLED_FONT = "DejaVu Sans"


def lettered(name: object, longest: int = 60) -> str:
    """Return a name as it is drawn. A character that no installed font has is spelt out, as in `\\u4e2d`.

    A very long name loses its middle, since the names of a scale's items tend to differ at their ends.
    """
    text = "".join(c if c.isascii() or _font_with(c) else c.encode("unicode_escape").decode() for c in name_text(name))
    return text if len(text) <= longest else text[: longest // 2] + "…" + text[1 - longest // 2 :]


def text_width(text: str, size: float) -> float:
    """Return the width, in inches, of lettered text at `size` points."""
    require_matplotlib()
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=_families(text), size=size)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def widest(texts: Iterable[str], size: float) -> float:
    return max((text_width(text, size) for text in texts), default=0.0)


def add_legend(figure: Figure, handles: Sequence[Artist], names: Sequence[str], **options: Any) -> None:
    """Add a legend under the panels, in as many columns as fit, and enlarge the figure to hold it."""
    columns = max(1, min(len(names), int(figure.get_figwidth() / (widest(names, 9) + 0.6))))
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(names) // columns))
    # Some versions of matplotlib drop an entry whose label starts with an underscore, so the names go in afterwards.
    blank = ["-"] * len(names)
    legend = figure.legend(
        handles, blank, loc="outside lower center", ncols=columns, frameon=False, fontsize=9, **options
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)


def as_plain_text(figure: Figure) -> Figure:
    """Make all the text now in the figure literal, in fonts that have its characters."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        if text.get_text():
            text.set(parse_math=False, usetex=False, fontfamily=_families(text.get_text()))
    return figure


def _families(text: str) -> list[str]:
    from matplotlib import rcParams

    fallbacks = (_font_with(character) for character in text if not character.isascii())
    return list(dict.fromkeys([*rcParams["font.family"], _BUNDLED_FONT, *filter(None, fallbacks)]))


@functools.cache
def _font_with(character: str) -> str | None:
    """Return the first installed font family that can draw the character."""
    require_matplotlib()
    from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

    upright = {font.name for font in fontManager.ttflist if font.style == "normal" and font.weight in (400, 500)}
    # Last Resort has a placeholder for everything, and the fonts of TeX put their signs under other characters.
    usable = (name for name in sorted(upright) if not name.startswith(("Last Resort", "LastResort", ".", "cm")))
    for family in [_BUNDLED_FONT, *usable]:
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # A font that is damaged or has been removed.
            file = findfont(FontProperties(family=[family]), fallback_to_default=False)
            if get_font(file).get_char_index(ord(character)):
                return family
    return None
