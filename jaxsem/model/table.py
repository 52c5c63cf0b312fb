"""The parameter table: a row for each parameter in each group, free or fixed."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import Array
from jaxsem.linalg.vech import moments_among
from jaxsem.model.procedures import FactorBlock, Steps
from jaxsem.syntax import Constraint, Definition, Position, Product, names_in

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
    #: Whether its value follows from the other parameters, as an ordinal variable's residual variance may.
    derived: bool = False
    #: Whether its label names a definition or a column, which gives its value. It is then `derived` too.
    computed: bool = False
    #: Whether it is a coefficient of its class's logit in a mixture.
    is_logit: bool = field(default=False, kw_only=True)
    #: The bounds that `lower()` and `upper()` give it.
    lower: float | None = None
    upper: float | None = None
    #: A value near which a constraint keeps it, from which start values can take a factor's scale.
    typical: float | None = None
    #: The factor of level 2 that is this path's slope in each cluster. The row itself is then fixed at zero.
    slope: str = ""

    @property
    def key(self) -> Key:
        return key_of(self.lhs, self.op, self.rhs)

    @property
    def text(self) -> str:
        return self.lhs if self.op == "new" else f"{self.lhs}{self.op}{self.rhs}"

    @property
    def is_of_variables(self) -> bool:
        """Whether it belongs to the variables of a group. A logit, one from `new()` or of a function does not."""
        return self.op not in ("new", "") and not self.is_logit

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs

    @property
    def is_path(self) -> bool:
        return self.op in ("=~", "<~", "~") and not self.is_logit

    @property
    def is_ordinal(self) -> bool:
        """Whether it is a threshold or a scale factor, which links a latent response to an ordinal variable."""
        return self.op in ("|", "~*~")

    @property
    def ends(self) -> tuple[str, str]:
        """The variable that the parameter belongs to, then the one that it comes from or covaries with."""
        if self.op == "|":
            return self.lhs, ""
        return (self.rhs, self.lhs) if self.op == "=~" else (self.lhs, self.rhs)


@dataclass(frozen=True)
class Variables:
    """The variables of one group. `covariates` are observed, exogenous, and have no variance in the text."""

    observed: tuple[str, ...]
    latent: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    #: The products that are no covariates, and yet have all their moments free, as those do.
    related_products: tuple[str, ...] = ()
    #: The predictors that are products with a factor in them.
    latent_products: tuple[Product, ...] = ()
    #: The latent variables of level 2 that are random slopes.
    slopes: tuple[str, ...] = ()


class Multiplied(NamedTuple):
    """A predictor of one group that is the product of its two parts, and so is standardized through them."""

    group: int
    name: Product
    #: The sample's mean and variance of any part that is no variable of the model.
    outside: Mapping[str, tuple[float, float]]


@dataclass
class ParameterTable:
    """The parameters, variables, definitions and constraints of a model, in all its groups.

    Each level of a two-level model is a path model of its own, and so counts as a group here: `groups` then has level 1
    and level 2 of the first group, then those of the second, and `Row.group` is a place in that list.
    """

    rows: list[Row]
    groups: tuple[Variables, ...]
    has_means: bool
    fixed_x: bool = False
    #: In the order written.
    definitions: tuple[Definition, ...] = ()
    constraints: tuple[Constraint, ...] = ()
    #: The order of the moments; by default, that of first appearance.
    observed: tuple[str, ...] = field(default=())
    levels: int = 1
    #: How many variables that no group has follow the observed ones in padded arrays.
    padding: int = 0
    #: Whether the covariates may covary in this model's baseline even where they are random.
    baseline_relates_covariates: bool = True
    #: The exploratory factors.
    blocks: tuple[FactorBlock, ...] = field(default=(), kw_only=True)
    #: Which products these are depends on the data, so they are set once the sample is known.
    products: tuple[Multiplied, ...] = field(default=(), kw_only=True)
    #: Each class of a mixture is a path model of its own too, and `groups` then has those of the classes.
    classes: int = field(default=1, kw_only=True)
    #: The columns that formulas name as `data.x`, each with the value at which the rows are reported.
    moderators: Mapping[str, float] = field(default_factory=dict, kw_only=True)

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
    def latent_products(self) -> tuple[Product, ...]:
        return tuple(dict.fromkeys(name for group in self.groups for name in group.latent_products))

    @cached_property
    def random_paths(self) -> list[Row]:
        return [row for row in self.rows if row.slope]

    @cached_property
    def slopes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(row.slope for row in self.random_paths))

    @property
    def multiplied_by_slopes(self) -> list[str]:
        return [row.rhs for row in self.random_paths]

    @property
    def columns(self) -> tuple[str, ...]:
        """The observed variables, followed by any other moderators."""
        return tuple(dict.fromkeys([*self.observed, *self.moderators]))

    @cached_property
    def computed_rows(self) -> list[int]:
        return [number for number, row in enumerate(self.rows) if row.computed]

    @cached_property
    def stand_ins(self) -> list[int]:
        """For each row and then each definition, the one whose errors it has. A computed row has its definition's."""
        places = {definition.name: place for place, definition in enumerate(self.definitions, len(self.rows))}
        of_rows = [places.get(row.label, number) if row.computed else number for number, row in enumerate(self.rows)]
        return [*of_rows, *places.values()]

    @cached_property
    def free_rows(self) -> list[Row]:
        """The first row of each element of θ."""
        first: dict[int, Row] = {}
        for row in self.rows:
            if row.index >= 0:
                first.setdefault(row.index, row)
        return [first[index] for index in range(len(first))]

    def renumber(self) -> None:
        """Close the gaps in θ, after some rows have been fixed or made one parameter."""
        places = {index: place for place, index in enumerate(sorted({row.index for row in self.rows} - {-1}))}
        for row in self.rows:
            row.index = places.get(row.index, -1)
        vars(self).pop("free_rows", None)

    @cached_property
    def rows_by_group(self) -> list[list[Row]]:
        grouped: list[list[Row]] = [[] for _ in self.groups]
        for row in self.rows:
            if row.op != "new" and not row.is_logit:
                grouped[row.group].append(row)
        return grouped

    @cached_property
    def labelled(self) -> dict[str, int]:
        """The first row of each label, of each name such as `f=~x2`, and of lavaan's row labels `.p1.`, `.p2.`, ..."""
        numbered = {f".p{number + 1}.": number for number in range(len(self.rows))}
        numbered |= {self.name(row): number for number, row in reversed(list(enumerate(self.rows))) if row.op}
        return numbered | {row.label: number for number, row in reversed(list(enumerate(self.rows))) if row.label}

    @cached_property
    def computed_labels(self) -> dict[str, str]:
        """The label of each computed row, by each of the row's names."""
        named = self.labelled.items() if self.computed_rows else ()
        return {name: self.rows[number].label for name, number in named if self.rows[number].computed}

    @cached_property
    def names_used(self) -> dict[str, list[str]]:
        """The names in each definition, and the label of a computed row for each of its other names."""
        uses = {defined.name: [name.name for name in names_in(defined.expression)] for defined in self.definitions}
        return uses | {name: [label] for name, label in self.computed_labels.items() if name != label}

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
        return modelled_moments(self.present, self.exogenous, self.has_means)

    @property
    def predicting_products(self) -> list[tuple[int, Product]]:
        """Each product that predicts something and is itself not explained, with its place among `groups`."""
        paths = [(row.group, *row.ends) for row in self.rows if row.is_path]
        explained = {(group, target) for group, target, _ in paths}
        products = {(group, cause): None for group, _, cause in paths if isinstance(cause, Product)}
        return [product for product in products if product not in explained and product[1] not in self.latent_products]

    def steps(self, layout: Any) -> Steps | None:
        """Return the arrays that a `Layout` of this table needs, if the model is estimated in steps."""
        return None

    def group_of(self, row: Row) -> int:
        """Return the number of the sample's group that a row belongs to."""
        return row.group // (self.levels * self.classes)

    def level_of(self, row: Row) -> int:
        """Return a row's level, counted from 1."""
        return row.group % self.levels + 1

    def class_of(self, row: Row) -> int:
        """Return a row's latent class, counted from 1."""
        return row.group % self.classes + 1

    @cached_property
    def class_predictors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(row.rhs for row in self.rows if row.is_logit and row.rhs))

    @cached_property
    def of_samples(self) -> tuple[Variables, ...]:
        """The variables of each group of the sample, at all levels together."""

        def joined(levels: tuple[Variables, ...]) -> Variables:
            observed = tuple(dict.fromkeys(name for level in levels for name in level.observed))
            explained = {name for level in levels for name in level.observed if name not in level.covariates}
            covariates = tuple(name for name in observed if name not in explained)
            return Variables(observed, tuple(dict.fromkeys(n for level in levels for n in level.latent)), covariates)

        starts = range(0, len(self.groups), self.levels)
        if self.levels == 1:
            return self.groups[:: self.classes]
        return tuple(joined(self.groups[k : k + self.levels]) for k in starts)

    def by_level(self, parts: Sequence[Any]) -> list[Any]:
        """Turn a result for each of `groups` into one for each group of the sample, as a dict by level or class."""
        each = self.levels * self.classes
        if each == 1:
            return list(parts)
        return [dict(enumerate(parts[k : k + each], 1)) for k in range(0, len(parts), each)]

    def name(self, row: Row) -> str:
        """Return a row's name, with any later group, level or class: `f=~x2.g2`, `f=~x2.l2`, `f=~x2.c2`."""
        numbers = {"g": self.group_of(row) + 1, "l": self.level_of(row), "c": self.class_of(row)}
        return row.text + "".join(f".{letter}{number}" for letter, number in numbers.items() if number > 1)


def reached(links: Mapping[str, Iterable[str]], names: Iterable[str]) -> set[str]:
    """Return some names, and all to which a chain of `links` leads from one of them."""
    frontier, visited = set(names), set[str]()
    while frontier:
        visited |= frontier
        frontier = {other for name in frontier for other in links.get(name, ())} - visited
    return visited


def modelled_moments(
    present: Bool[Array, "groups p"], exogenous: Bool[Array, "groups p"], has_means: bool
) -> Bool[np.ndarray, "groups t"]:
    """Mark the moments of the variables that are `present`, except those among the `exogenous` ones alone."""
    kept = np.asarray(moments_among(present) & ~moments_among(exogenous))
    kept[:, : present.shape[1]] &= has_means
    return kept
