"""The parts that a document is made of. They hold content only; `text` and `markup` lay them out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Heading:
    """The title of a section."""

    text: str


@dataclass(frozen=True)
class Note:
    """A paragraph. An alert stands out from what surrounds it."""

    text: str
    alert: bool = False


@dataclass(frozen=True)
class Facts:
    """Rows of a label and its values, under optional column names.

    A value is an int, a float, a str, or None for a blank. Values fill the columns from the left.
    Spaces at the start of a label indent it.
    """

    title: str | None
    rows: Sequence[tuple[Any, ...]]
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Table:
    """A data frame, in full. Missing cells are blank."""

    frame: pd.DataFrame
    title: str | None = None
    index: bool = False


@dataclass(frozen=True, eq=False)
class Parameters:
    """A parameter table, in the sections of lavaan's summary.

    The frame has the columns `lhs op rhs group label est`; `se z pvalue ci_lower ci_upper std_lv std_all` are shown
    when present. `op` is one of `=~ ~ ~~ ~1 :=`, or empty for a parameter that has only a name.
    """

    frame: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Picture:
    """A matplotlib figure, embedded in HTML and left out of text."""

    figure: Figure
    caption: str


Block = Heading | Note | Facts | Table | Parameters | Picture
