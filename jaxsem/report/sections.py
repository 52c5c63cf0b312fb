"""Sort a parameter table into the sections of lavaan's summary."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxsem.errors import JaxsemError, listing
from jaxsem.report.cells import cell_text, is_missing, name_text, pvalue_text
from jaxsem.report.grid import require_columns, without_negligible

_HEADERS = {
    "est": "Estimate",
    "se": "Std.Err",
    "z": "z-value",
    "pvalue": "P(>|z|)",
    "ci_lower": "ci.lower",
    "ci_upper": "ci.upper",
    "std_lv": "Std.lv",
    "std_all": "Std.all",
}
_TITLES = {
    "=~": "Latent Variables:",
    "<~": "Composites:",
    "~": "Regressions:",
    "~~": "Covariances:",
    "~1": "Intercepts:",
    "|": "Thresholds:",
    "variance": "Variances:",
    "~*~": "Scale Factors:",
    "": "Parameters:",
    "new": "New Parameters:",
    ":=": "Defined Parameters:",
}
_LEVELS = {1: "Level 1 [within]", 2: "Level 2 [between]"}
_OPERATORS = ("=~", "<~", "~", "~~", "~1", "|", "~*~", ":=", "", "new")

Row = dict[str, Any]


@dataclass(frozen=True)
class Line:
    """A parameter, or, with no cells, the left side that the next parameters share."""

    name: str
    residual: bool = False
    label: str = ""
    cells: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Section:
    """The parameters of one kind in one group. The first section of a group carries the group's heading."""

    group_heading: str | None
    title: str
    lines: list[Line]


def parameter_header(frame: pd.DataFrame) -> list[str]:
    return [header for column, header in _HEADERS.items() if column in frame.columns]


def parameter_sections(frame: pd.DataFrame) -> list[Section]:
    require_columns(frame, ["lhs", "op", "rhs", "est"], "A parameter table")
    if unknown := [op for op in frame["op"].unique() if op not in _OPERATORS]:
        raise JaxsemError(f"A parameter table cannot show the operators {listing(unknown)}; leave those rows out.")
    groups: dict[object, list[Row]] = {}
    shared: list[Row] = []
    labelled = "group" in frame.columns and any(map(name_text, frame["group"]))
    for row in without_negligible(frame).to_dict("records"):
        ungrouped = not labelled or is_missing(row["group"]) or row["op"] == ":="
        (shared if ungrouped else groups.setdefault(row["group"], [])).append(row)
    sections = []
    for number, (label, rows) in enumerate(groups.items(), start=1):
        sections += _level_sections(rows, [f"Group {number} [{name_text(label)}]"])
    return sections + _level_sections(shared, [])


def _level_sections(rows: list[Row], group: list[str]) -> list[Section]:
    levels: dict[str | None, list[Row]] = {}
    for row in rows:
        level = None if is_missing(row.get("level")) else _LEVELS[row["level"]]
        levels.setdefault(level if is_missing(row.get("class")) else f"Class {row['class']}", []).append(row)
    headings = {level: ", ".join([*group, *filter(None, [level])]) for level in levels}
    return [one for level, own in levels.items() for one in _group_sections(own, headings[level])]


def _group_sections(rows: list[Row], heading: str) -> list[Section]:
    dependent = {row["rhs"] for row in rows if row["op"] == "=~"} | {
        row["lhs"] for row in rows if row["op"] in ("~", "<~")
    }
    sections: list[Section] = []
    for kind, title in _TITLES.items():
        if chosen := [row for row in rows if _kind(row) == kind]:
            sections.append(
                Section(None if sections or not heading else f"{heading}:", title, _lines(chosen, kind, dependent))
            )
    return sections


def _kind(row: Row) -> str:
    return "variance" if row["op"] == "~~" and row["lhs"] == row["rhs"] else row["op"]


def _lines(rows: list[Row], kind: str, dependent: set[str]) -> list[Line]:
    residuals = dependent if kind in ("~~", "~1", "variance") else set()

    def line(row: Row, side: str) -> Line:
        name, label = name_text(row[side]), name_text(row.get("label"))
        name += f"|{name_text(row['rhs'])}" if kind == "|" else ""
        cells = [_cell(row, column) for column in _HEADERS if column in row]
        if slope := name_text(row.get("rv")):
            label, cells = slope, ["random", *("" for _ in cells[1:])]
        return Line(name, row[side] in residuals, "" if kind in (":=", "", "new") and label == name else label, cells)

    if kind not in ("=~", "<~", "~", "~~"):
        return [line(row, "lhs") for row in rows]
    by_left_side: dict[str, list[Line]] = {}
    for row in rows:
        opening = Line(f"{name_text(row['lhs'])} {kind}", row["lhs"] in residuals)
        by_left_side.setdefault(row["lhs"], [opening]).append(line(row, "rhs"))
    return [entry for entries in by_left_side.values() for entry in entries]


def _cell(row: Row, column: str) -> str:
    value = row[column]
    fixed = not is_missing(row.get("se")) and row["se"] == 0
    if fixed and column in ("se", "z", "pvalue"):
        return ""
    if is_missing(value):
        return "NA"
    return (pvalue_text if column == "pvalue" else cell_text)(float(value))
