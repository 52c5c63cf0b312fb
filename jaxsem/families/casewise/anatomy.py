"""Which part each variable of a model plays in its likelihood."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, Self

import numpy as np

from jaxsem.errors import JaxsemError, listing
from jaxsem.model.formulas import columns_behind
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable


class Known(NamedTuple):
    """An observed variable's place among the columns, and in η."""

    column: int
    node: int


class Part(NamedTuple):
    """One of the two variables of a product: its place among the `factors`, or else among the columns."""

    is_factor: bool
    place: int


class LatentProduct(NamedTuple):
    node: int
    parts: tuple[Part, Part]


class Item(NamedTuple):
    """A categorical outcome. `equation` is its place among η followed by the observed variables."""

    column: int
    equation: int
    #: Zero for a count.
    categories: int


@dataclass(frozen=True)
class Anatomy:
    """Places among the table's columns and in η. They are part of the traced program."""

    #: The columns of the normal outcomes.
    normal: tuple[int, ...]
    #: The covariates and the categorical outcomes that have an effect. The normal part is conditional on them.
    inputs: tuple[Known, ...]
    #: The factors whose values the likelihood needs. It integrates numerically over the first `dimensions` of them.
    factors: tuple[int, ...]
    dimensions: int
    products: tuple[LatentProduct, ...]
    #: The binary items, then the other ordinal ones, and then the counts.
    items: tuple[Item, ...]
    #: The observed variables in the items' equations.
    causes: tuple[Known, ...]
    #: The factors without a disturbance, which are replaced by their equations. Each comes before its own causes.
    determined: tuple[int, ...]
    moderators: tuple[int, ...]
    class_predictors: tuple[int, ...]
    #: For each element of η and then of y, its variable's place among the factors and then the observed variables.
    disturbances: tuple[int, ...]

    @property
    def outcomes(self) -> list[int]:
        return [*self.normal, *(item.column for item in self.items)]

    def generated(self, size: int) -> np.ndarray:
        """Mark the part of η that the normal equations generate."""
        return ~np.isin(np.arange(size), [one.node for one in self.inputs] + [one.node for one in self.products])

    @classmethod
    def of(cls, layout: Layout, categories: Mapping[str, int]) -> Self:
        """`categories` has the number of each categorical outcome's categories, which is zero for a count."""
        table, node = layout.table, layout.structural
        column, graph = {name: place for place, name in enumerate(table.columns)}, CausalGraph(table)
        covariates = table.groups[0].covariates if table.fixed_x else ()
        causes, determined = graph.direct_causes(categories), graph.determined
        integrated = _integrated(table, causes)
        parts = [part for name in table.latent_products for part in name.factors if part in table.latent]
        factors = list(dict.fromkeys([*integrated, *parts]))
        if fixed := [name for name in parts if name in determined]:
            raise JaxsemError(f"{listing(fixed)} has no variance of its own, and so cannot be part of a product.")
        if table.latent_products or node.keys() & categories.keys():
            graph.in_order(graph.causes)

        def part(name: str) -> Part:
            return Part(True, factors.index(name)) if name in factors else Part(False, column[name])

        def known(names: Collection[str]) -> tuple[Known, ...]:
            return tuple(Known(column[name], node[name]) for name in table.observed if name in names and name in node)

        items = [Item(column[name], layout.node(name), count) for name, count in categories.items()]
        disturbed = {name: place for place, name in enumerate((*table.latent, *table.observed))}
        nodes = [*node, *[""] * (layout.sizes[1] - len(node))]
        return cls(
            normal=tuple(column[name] for name in table.observed if name not in (*covariates, *categories)),
            inputs=known({*covariates, *categories}),
            factors=tuple(node[name] for name in factors),
            dimensions=len(integrated),
            products=tuple(
                LatentProduct(node[name], (part(name.factors[0]), part(name.factors[1])))
                for name in table.latent_products
            ),
            items=tuple(sorted(items, key=lambda item: (item.categories == 0, item.categories > 2))),
            causes=known(causes),
            determined=tuple(node[name] for name in determined if categories),
            moderators=tuple(column[name] for name in table.moderators if table.computed_rows or table.classes == 1),
            class_predictors=tuple(column[name] for name in table.class_predictors),
            disturbances=tuple(disturbed.get(name, 0) for name in (*nodes, *table.observed)),
        )


def _integrated(table: ParameterTable, causes: Collection[str]) -> list[str]:
    """Choose few factors, given which the model is linear in the others and the items depend on none of those."""
    products = [(name in causes, set(name.factors) & set(table.latent), name) for name in table.latent_products]
    chosen = set(causes) & set(table.latent)
    for is_cause, factors, name in products:
        chosen |= factors if is_cause or name.factors[0] == name.factors[1] else set()
    while pairs := [factors for _, factors, _ in products if len(factors - chosen) == 2]:
        uses = Counter(name for pair in pairs for name in pair)
        chosen.add(max(table.latent, key=uses.__getitem__))
    return [name for name in table.latent if name in chosen]


class CausalGraph:
    """Each variable's direct causes in any group. A product's causes are its parts."""

    def __init__(self, table: ParameterTable) -> None:
        self.table = table
        self.causes: dict[str, set[str]] = {name: set() for name in (*table.observed, *table.latent)}
        self.causes |= {name: set(name.factors) for name in table.latent_products}
        for row in table.rows:
            if row.is_path and row.value != 0 and row.ends[0] in self.causes:
                self.causes[row.ends[0]].add(row.ends[1])

    @property
    def outcomes(self) -> set[str]:
        return {name for name, causes in self.causes.items() if causes and name not in self.table.latent_products}

    @property
    def determined(self) -> list[str]:
        """The factors whose variance is fixed at zero throughout, each before its own causes."""
        varying = {row.lhs for row in self.table.rows if row.is_variance and row.value != 0}
        names = {name: sorted(self.causes[name] - varying) for name in self.table.latent if name not in varying}
        return [name for name in reversed(self.in_order(names)) if name in names]

    @property
    def degree(self) -> int:
        """The highest degree of any variable, as a polynomial in the disturbances and the covariates."""
        degrees: dict[str, int] = {}
        products = {str(name): name.factors for name in self.table.latent_products}
        for name in self.in_order(self.causes):
            of_causes = [degrees[cause] for cause in products.get(name) or self.causes[name]]
            degrees[name] = sum(of_causes) if name in products else max(of_causes, default=1)
        return max(degrees.values())

    def direct_causes(self, outcomes: Iterable[str]) -> set[str]:
        """Return the causes of some outcomes, with any determined factor replaced by its own causes."""
        causes = {cause for name in outcomes for cause in self.causes[name]}
        for name in self.determined if causes else ():
            if name in causes:
                causes = causes - {name} | self.causes[name]
        return causes

    def reached(self, origins: Iterable[str]) -> set[str]:
        """Return some variables, and all to which a chain of paths leads from them."""
        reached = set(origins)
        while more := {name for name, causes in self.causes.items() if causes & reached} - reached:
            reached |= more
        return reached

    def governed(self, moderator: str) -> set[str]:
        """Return the variables whose distribution depends on a moderator."""
        table = self.table
        labels = {table.rows[number].label for number in table.computed_rows}
        moderated = {label for label in labels if moderator in columns_behind(table, [label])}
        rows = [row for row in table.rows if row.computed and row.label in moderated]
        # A covariance says how one variable depends on the other, so a moderator may itself be one of the two.
        ends = (set(row.ends) - {moderator} if row.op == "~~" and not row.is_variance else row.ends[:1] for row in rows)
        return self.reached(name for names in ends for name in names)

    @staticmethod
    def in_order(causes: Mapping[str, Iterable[str]]) -> list[str]:
        """Return each variable after its causes, or refuse a loop."""
        try:
            return list(TopologicalSorter(causes).static_order())
        except CycleError as error:
            raise JaxsemError(
                f"These variables form a loop: {' -> '.join(error.args[1])}. A model with products of factors, or with "
                "a categorical outcome that predicts, must be recursive."
            ) from None
