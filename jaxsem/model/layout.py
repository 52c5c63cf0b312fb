"""A parameter table as the index arrays of a `PathModel`."""

import graphlib
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import padded_size, widened
from jaxsem.limits import check_size
from jaxsem.linalg.vech import moment_count, vech_positions
from jaxsem.model.base import Outline
from jaxsem.model.equalities import Partition
from jaxsem.model.formulas import compile_formulas, constrained_parameters, defined_names, formulas_of_rows, slack
from jaxsem.model.structure import ComputedRows, Matrices, PathModel
from jaxsem.model.table import ParameterTable, Row, modelled_moments

# The work grows as the cube of the number of parameters, so more than these would pay dearly for padding.
_MOST_PADDED = 256


class Layout:
    """The place of each variable and each row of a parameter table in the model's arrays.

    A `padded` layout is padded, so that an edited model reuses the compiled programs. Otherwise it has no spare
    element, which is faster in a batch. `at_least` pads it to the sizes of another layout.
    """

    def __init__(self, table: ParameterTable, *, padded: bool, at_least: "Layout | None" = None) -> None:
        self.table, self.padded = table, padded
        self.observed = {name: place for place, name in enumerate(table.observed)}
        self.structural = {
            name: place for place, name in enumerate((*table.latent, *table.latent_products, *_promoted(table)))
        }
        #: The number of observed variables in the arrays.
        self.width = len(table.observed) + padded * table.padding
        sizes = [len(table.free_rows), len(self.structural), len(table.rows)]
        check_size(sizes[0], len(table.groups), len(table.observed))
        if padded:
            # Room for a loading, a variance and an intercept for each variable, and for half as many paths again.
            parameters = padded_size(sizes[0], max(32, min(7 * self.width * len(table.groups) // 2, 128)))
            parameters = parameters if sizes[0] <= _MOST_PADDED else sizes[0]
            latent = padded_size(sizes[1], 6)
            # A table with more rows than usual is one that lists all that could be added to a model.
            of_all_candidates = 2 * len(table.groups) * (self.width + latent) ** 2 // 3
            rows = 2 * parameters if sizes[2] <= 2 * parameters else of_all_candidates
            sizes = [parameters, latent, padded_size(sizes[2], min(rows, 4 * sizes[2] + 2 * parameters))]
        if at_least is not None:
            sizes = [max(pair) for pair in zip(sizes, at_least.sizes, strict=True)]
        self.sizes: tuple[int, ...] = tuple(max(size, 1) for size in sizes)

    @cached_property
    def model(self) -> PathModel:
        table, (q, m, rows) = self.table, self.sizes
        groups, p = len(table.groups), self.width
        # The constants are: one for each row, then 0, 1, and each group's sample means.
        zero, one, sample_means = q + rows, q + rows + 1, rows + 2 + np.arange(groups * p).reshape(groups, p)
        constants = np.zeros(rows + 2 + groups * p)
        constants[one - q] = 1.0
        from_sample = np.full(len(constants), -1, np.int32)
        from_sample[sample_means] = np.arange(p) + moment_count(p) * np.arange(groups)[:, None]
        source = np.full(rows, zero, np.int32)
        shapes = ((p, m), (m, m), (m, m), (p, p), (p,), (m,))
        arrays = [np.full((groups, *shape), zero, np.int32) for shape in shapes]
        loadings, _, _, residual_cov, intercepts, _ = arrays
        cells = Matrices(*arrays)
        for number, row in enumerate(table.rows):
            source[number] = row.index if row.index >= 0 else q + number
            constants[number] = row.value or 0.0
            if row.given:
                from_sample[number] = place_in_sample(row, self.observed, p)
            if self.is_in_matrices(row):
                self._place(cells, row, int(source[number]))

        present, exogenous = (widened(mask, p) for mask in (table.present, table.exogenous))
        for name in self.structural.keys() & self.observed.keys():
            loadings[:, self.observed[name], self.structural[name]] = one
        absent_group, absent = np.nonzero(~present)
        residual_cov[absent_group, absent, absent] = one
        if not table.has_means:
            intercepts[:] = q + sample_means
        regressions = [row for row in table.rows if row.is_path and row.ends[0] in self.structural]
        chain = None if self.padded else longest_chain(regressions)
        if chain == 0:
            cells = cells._replace(regressions=None)
        if not (self.padded or table.has_means):
            cells = cells._replace(latent_means=None)
        blocks = tuple(filter(None, (block.rotation.placed(block, self, source) for block in table.blocks)))
        equalities = [False] * sum(block.count for block in blocks)
        outline = Outline(
            free=np.arange(q) < len(table.free_rows),
            source=source,
            constants=constants,
            modelled=modelled_moments(present, exogenous, table.has_means),
            present=present,
            exogenous=exogenous if table.fixed_x or self.padded else None,
            inequality=np.array([constraint.op != "==" for constraint in table.constraints] + equalities, bool),
            reflections=self._reflections(),
            blocks=blocks,
            steps=table.steps(self),
        )
        constraints = compile_formulas(table, [slack(constraint) for constraint in table.constraints])
        defined = compile_formulas(table, defined_names(table))
        computed = ComputedRows(np.array(table.computed_rows), formulas_of_rows(table)) if table.computed_rows else None
        return PathModel(outline, cells, from_sample, self._origins(), constraints, defined, None, chain, computed)

    def is_in_matrices(self, row: Row) -> bool:
        return row.is_of_variables and not row.is_ordinal

    def node(self, name: str) -> int:
        """Return a variable's place among η followed by the observed variables."""
        return self.structural[name] if name in self.structural else self.sizes[1] + self.observed[name]

    def _origins(self) -> Bool[np.ndarray, "groups m+p"]:
        origins = np.zeros((len(self.table.groups), self.sizes[1] + self.width), bool)
        for mask, group, rows in zip(origins, self.table.groups, self.table.rows_by_group, strict=True):
            dependent = {row.ends[0] for row in rows if row.is_path}
            mask[[self.node(name) for name in (*group.latent, *group.observed) if name not in dependent]] = True
        return origins

    def cell(self, row: Row) -> tuple[str, tuple[int, ...]]:
        """Return the name among the `Matrices` of the one that holds a row, and the row's place in it."""
        target, other = row.ends
        inner = target in self.structural
        places = self.structural if inner else self.observed
        if row.op == "~1":
            return "latent_means" if inner else "intercepts", (row.group, places[target])
        if row.is_path:
            return "regressions" if inner else "loadings", (row.group, places[target], self.structural[other])
        return "latent_cov" if inner else "residual_cov", (row.group, places[target], places[other])

    def _place(self, cells: Matrices, row: Row, source: int) -> None:
        name, (group, *place) = self.cell(row)
        matrix = getattr(cells, name)
        matrix[group, *place] = source
        if row.op == "~~":
            matrix[group, *place[::-1]] = source

    def _reflections(self) -> Bool[np.ndarray, "k q"]:
        sets = reflection_sets(self.table)
        masks = np.zeros((len(self.table.groups) * self.sizes[1] if self.padded else len(sets), self.sizes[0]), bool)
        for mask, indices in zip(masks, sets, strict=False):
            mask[indices] = True
        return masks


def place_in_sample(row: Row, places: Mapping[str, int], size: int) -> int:
    """Return the place of a mean or covariance among all groups' moments of `size` variables, which have `places`."""
    moment = size + vech_positions(size)[places[row.lhs], places[row.rhs]] if row.rhs else places[row.lhs]
    return row.group * moment_count(size) + moment


def _promoted(table: ParameterTable) -> list[str]:
    """List the observed variables that need a place in η: those with an effect, or that covary with one in η."""
    linked: Partition[str] = Partition()
    for row in table.rows:
        if row.op == "~~" and not row.is_variance:
            linked.join(row.ends)
    inner = {linked.find(name) for name in (*table.latent, *(row.ends[1] for row in table.rows if row.is_path))}
    return [name for name in table.observed if linked.find(name) in inner]


def longest_chain(paths: list[Row]) -> int | None:
    """Count the paths in the longest chain, or return None if they form a loop."""
    parents = defaultdict(list)
    for row in paths:
        parents[row.ends[0]].append(row.ends[1])
    depth: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(parents).static_order():
            depth[name] = max((depth[parent] + 1 for parent in parents.get(name, ())), default=0)
    except graphlib.CycleError:
        return None
    return max(depth.values(), default=0)


def _signed_by(row: Row, table: ParameterTable) -> tuple[str, ...]:
    """Return the variables with each of whose signs that of a row changes."""
    if not row.is_of_variables:
        return ()
    return (row.lhs, *row.rhs.factors) if row.rhs in table.latent_products else row.ends  # type: ignore[attr-defined]


def reflection_sets(table: ParameterTable) -> list[list[int]]:
    """For each factor whose sign nothing fixes, list the parameters that change sign with it.

    First-order factors come before higher-order ones.
    """
    # A random slope fixes its own sign, and that of its outcome.
    latent = set(table.latent).difference(table.slopes, (row.lhs for row in table.random_paths))
    tied: dict[int, list[Row]] = defaultdict(list)
    touching: dict[tuple[int, str], list[Row]] = defaultdict(list)
    for row in table.rows:
        tied[row.index].append(row)
        for name in latent.intersection(_signed_by(row, table)):
            touching[row.group, name].append(row)
    together: Partition[tuple[int, str]] = Partition()
    for index, rows in tied.items():
        if index >= 0 and len(rows) > 1:
            together.join((row.group, row.lhs) for row in rows if row.op == "=~")
    components = defaultdict(set)
    for node in touching:
        components[together.find(node)].add(node)
    constrained = constrained_parameters(table)

    sets = []
    for nodes in components.values():

        def flips(row: Row, nodes: set[tuple[int, str]] = nodes) -> bool:
            return sum((row.group, name) in nodes for name in _signed_by(row, table)) % 2 == 1

        flipped = [row for node in nodes for row in touching[node] if flips(row) and row.value != 0]
        is_free = all(row.index >= 0 and row.index not in constrained for row in flipped)
        if flipped and is_free and all(flips(twin) for row in flipped for twin in tied[row.index]):
            indicators = {row.rhs for row in flipped if row.op == "=~" and (row.group, row.lhs) in nodes}
            sets.append((not latent.isdisjoint(indicators), sorted({row.index for row in flipped})))
    return [indices for _, indices in sorted(sets)]
