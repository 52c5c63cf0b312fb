"""Read one group's parameter table as variables and arrows."""

from dataclasses import dataclass

import pandas as pd

from jaxsem.errors import JaxsemError, listing
from jaxsem.report.cells import name_text, number_text
from jaxsem.report.grid import numbers_of, require_columns, without_negligible

_OPERATORS = ("=~", "<~", "~", "~~", "~1", ":=")
# Every pair of covariates has a fixed covariance, and more than this many would bury the model.
_MOST_COVARIATE_PAIRS = 3
_RANDOM = "●"


@dataclass(frozen=True)
class Arrow:
    """A loading (`=~`) or regression (`~`) from `source` to `target`, or their covariance (`~~`)."""

    source: str
    target: str
    op: str
    label: str
    free: bool

    @property
    def directed(self) -> bool:
        return self.op != "~~"

    @property
    def loop(self) -> bool:
        return self.source == self.target


@dataclass(frozen=True)
class Graph:
    """What a diagram shows. `intercepts` holds labels by variable, and `notes` explain the signs used."""

    variables: list[str]
    latent: set[str]
    arrows: list[Arrow]
    intercepts: dict[str, str]
    notes: list[str]


def read_graph(parameters: pd.DataFrame, value: str) -> Graph:
    """Return the graph, without the covariances and intercepts fixed at zero that a diagram takes for granted."""
    _check(parameters, value)
    variables: dict[str, None] = {}
    intercepts: dict[str, str] = {}
    latent, arrows = set(), []
    numbers = numbers_of(without_negligible(parameters)[value], f"The values in the column '{value}'")
    lefts, rights = map(name_text, parameters["lhs"]), map(name_text, parameters["rhs"])
    slopes = list(map(name_text, parameters["rv"])) if "rv" in parameters else [""] * len(parameters)
    rows = zip(lefts, parameters["op"], rights, parameters["free"], numbers, slopes, strict=True)
    for lhs, op, rhs, free, number, slope in rows:
        if op == ":=":
            continue
        variables |= dict.fromkeys([lhs] if op == "~1" else [lhs, rhs])
        label, free = (f"{_RANDOM} {slope}", True) if slope else (_label(number, free), free)
        absent = not free and number == 0
        if op in ("=~", "<~"):
            latent.add(lhs)
        if op == "~1":
            intercepts |= {} if absent else {lhs: label if free else f"{label} (fixed)"}
        elif op == "~~" and (lhs == rhs or not absent):
            arrows.append(Arrow(lhs, rhs, op, label, bool(free)))
        elif op != "~~" and not (absent and lhs == rhs):  # `f =~ 0*f` only declares a factor with no indicators.
            arrows.append(Arrow(*((lhs, rhs) if op == "=~" else (rhs, lhs)), op.lstrip("<"), label, bool(free)))
    if not variables:
        raise JaxsemError("A path diagram needs at least one variable, and the table has none.")
    hidden = _covariate_pairs(arrows, latent)
    arrows = [arrow for arrow in arrows if arrow not in hidden]
    notes = ["Dashed: fixed."] * any(not arrow.free for arrow in arrows)
    notes += ["△ Intercept or mean."] * bool(intercepts)
    notes += [f"{_RANDOM} Random slope."] if any(slopes) else []
    notes += [f"Not drawn: {len(hidden)} fixed covariances among covariates."] * bool(hidden)
    return Graph(list(variables), latent, arrows, intercepts, notes)


def _check(parameters: pd.DataFrame, value: str) -> None:
    require_columns(parameters, ["lhs", "op", "rhs", value, "free"], "A path diagram")
    if unknown := [op for op in parameters["op"].unique() if op not in _OPERATORS]:
        raise JaxsemError(f"A path diagram cannot show the operators {listing(unknown)}; leave those rows out.")
    drawn = parameters[parameters["op"] != ":="]
    if not all(isinstance(free, int) for free in drawn["free"].tolist()):
        raise JaxsemError("A path diagram needs True or False in each row of the column 'free'.")
    if len(repeated := drawn[drawn.duplicated(["lhs", "op", "rhs"])]):
        name = " ".join(map(name_text, repeated.iloc[0][["lhs", "op", "rhs"]])).strip()
        raise JaxsemError(f"A path diagram shows one group, but the table has '{name}' more than once.")


def _label(number: float, free: bool) -> str:
    digits = 0 if not free and number.is_integer() else 3 if 0.0005 <= abs(number) < 0.01 else 2
    # A hyphen is too easily taken for a piece of the arrow.
    return number_text(number, digits).replace("-", "−")


def _covariate_pairs(arrows: list[Arrow], latent: set[str]) -> set[Arrow]:
    """Return the fixed covariances among observed variables that nothing predicts, when they are too many to draw."""
    covariates = {a.source for a in arrows if a.directed} - {a.target for a in arrows if a.directed} - latent
    pairs = {a for a in arrows if not (a.directed or a.loop or a.free) and {a.source, a.target} <= covariates}
    return pairs if len(pairs) > _MOST_COVARIATE_PAIRS else set()
