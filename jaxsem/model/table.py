"""The parameter table: a row for each parameter in each group, free or fixed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from jaxsem.linalg.vech import moments_among
from jaxsem.syntax import Constraint, Definition, Position

Key = tuple[str, str, str]


def key_of(lhs: str, op: str, rhs: str) -> Key:
    """Return what identifies a parameter within a group. Both orders of a covariance have the same key."""
    return (rhs, op, lhs) if op == "~~" and rhs < lhs else (lhs, op, rhs)


@dataclass(slots=True)
class Row:
    """One parameter of one group.

    `value` is None for a free parameter, whose place in θ is `index`; rows that are equal share it. A `given` row
    is a moment of the fixed covariates and takes the sample's value. `position` is None unless the user wrote it.
    """

    lhs: str
    op: str
    rhs: str
    group: int = 0
    value: float | None = None
    start: float | None = None
    label: str = ""
    given: bool = False
    index: int = -1
    position: Position | None = None
    #: Whether the text itself fixed or freed it, so that no default applies.
    stated: bool = False

    @property
    def key(self) -> Key:
        return key_of(self.lhs, self.op, self.rhs)

    @property
    def text(self) -> str:
        return f"{self.lhs}{self.op}{self.rhs}"

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs

    @property
    def is_path(self) -> bool:
        return self.op in ("=~", "~")

    @property
    def ends(self) -> tuple[str, str]:
        """The variable that the parameter belongs to, then the one that it comes from or covaries with."""
        return (self.rhs, self.lhs) if self.op == "=~" else (self.lhs, self.rhs)


@dataclass(frozen=True)
class Variables:
    """The variables of one group. `covariates` are observed, exogenous, and have no variance in the text."""

    observed: tuple[str, ...]
    latent: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()


@dataclass
class ParameterTable:
    """The parameters, variables, definitions and constraints of a model, in all its groups."""

    rows: list[Row]
    groups: tuple[Variables, ...]
    has_means: bool
    fixed_x: bool = False
    #: In the order written.
    definitions: tuple[Definition, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    #: The order of the moments; by default, that of first appearance.
    observed: tuple[str, ...] = field(default=())

    def __post_init__(self) -> None:
        self.observed = self.observed or tuple(dict.fromkeys(name for group in self.groups for name in group.observed))

    @property
    def from_text(self) -> bool:
        """Whether the model was written as text. One written as a function has no operators in its rows."""
        return bool(self.rows[0].op)

    @cached_property
    def latent(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for group in self.groups for name in group.latent))

    @cached_property
    def free_rows(self) -> list[Row]:
        """The first row of each element of θ."""
        first: dict[int, Row] = {}
        for row in self.rows:
            if row.index >= 0:
                first.setdefault(row.index, row)
        return [first[index] for index in range(len(first))]

    @cached_property
    def rows_by_group(self) -> list[list[Row]]:
        grouped: list[list[Row]] = [[] for _ in self.groups]
        for row in self.rows:
            grouped[row.group].append(row)
        return grouped

    @cached_property
    def labelled(self) -> dict[str, int]:
        """The first row of each label, and of each of lavaan's row labels `.p1.`, `.p2.`, ..."""
        numbered = {f".p{number + 1}.": number for number in range(len(self.rows))}
        return numbered | {row.label: number for number, row in reversed(list(enumerate(self.rows))) if row.label}

    def has(self, variables: Callable[[Variables], tuple[str, ...]]) -> Bool[np.ndarray, "groups p"]:
        """Mark each group's `variables` among the observed ones."""
        return np.array([[name in variables(group) for name in self.observed] for group in self.groups])

    @cached_property
    def present(self) -> Bool[np.ndarray, "groups p"]:
        """The variables that each group has."""
        return self.has(lambda group: group.observed)

    @cached_property
    def exogenous(self) -> Bool[np.ndarray, "groups p"]:
        """The covariates whose moments are fixed at the sample's."""
        return self.has(lambda group: group.covariates) & self.fixed_x

    @property
    def modelled(self) -> Bool[np.ndarray, "groups t"]:
        """The means and covariances that the model tries to explain."""
        kept = np.asarray(moments_among(self.present) & ~moments_among(self.exogenous))
        kept[:, : len(self.observed)] &= self.has_means
        return kept

    def name(self, row: Row) -> str:
        """Return a row's name among all groups, as lavaan spells it: `visual=~x2`, then `visual=~x2.g2`."""
        return row.text + (f".g{row.group + 1}" if row.group else "")
