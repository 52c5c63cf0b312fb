"""The rows of the groups as arrays of a fixed size."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, ByGroup, namespace, padded_size, resized, stacked
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.limits import MAX_PATTERN_ELEMENTS, check_limit
from jaxsem.linalg.mapping import map_in_a_loop
from jaxsem.linalg.operators import Dense, Operator
from jaxsem.linalg.products import inner, pick, transpose
from jaxsem.pytree import pytree, static, take
from jaxsem.sample.design import Design, Independent
from jaxsem.sample.survey import Survey

Result = TypeVar("Result")

# Up to this many rows, padding included, all groups share one stack whatever their sizes.
_FEW_ROWS = 20_000
# Up to this many, a matrix product sums by pattern sooner than a loop over the cases.
_FEW_PATTERNS = 64
# The lengths to which small samples of up to so many variables are padded, and the blocks in which they are summed.
_USUAL_LENGTHS, _FEW_VARIABLES, _BLOCK = (1024, 2048, 4096), 24, 128


@pytree
class Cases:
    """One group's rows, or with a leading axis a stack of groups. Cases go last, where the arithmetic vectorises."""

    #: Zero where a value is missing.
    values: Float[Array, "... p n"]
    #: How often each case occurs: zero for padding, and any number in a bootstrap draw.
    count: Float[Array, "... n"]
    #: The observed variables of each missing-value pattern.
    patterns: Bool[Array, "... p patterns"]
    #: Each case's pattern. It is None where there is one pattern, or one for each case.
    pattern: Int[Array, "... n"] | None = None
    design: Design = Independent()

    @property
    def size(self) -> Float[Array, "..."]:
        """The number of cases."""
        return self.count.sum(-1)

    @property
    def share(self) -> Float[Array, "... n"]:
        """Each case's share in a mean over the group."""
        weights = self.design.weights(self.count)
        return weights / weights.sum(-1, keepdims=True)

    @property
    def root_count(self) -> Float[Array, "... n"]:
        """The square root of each count, with a derivative also at the padding's count of zero."""
        return (self.count > 0) * jnp.sqrt(self.count + (self.count == 0))

    @property
    def observed(self) -> Bool[Array, "p n"]:
        """Which values of one group are observed."""
        return jnp.broadcast_to(self.by_case(self.patterns), self.values.shape)

    def by_case(self, by_pattern: Float[Array, "... k"]) -> Float[Array, "... n"]:
        """Give each case its pattern's element. A single pattern is left to broadcast."""
        return by_pattern if self.pattern is None else pick(by_pattern, self.pattern)

    def by_pattern(self, by_case: Float[Array, "... n"]) -> Float[Array, "... k"]:
        """Sum over the cases of each pattern."""
        patterns = self.patterns.shape[-1]
        if self.pattern is None:
            return by_case.sum(-1, keepdims=True) if patterns == 1 else by_case
        few = not is_for_numpy() and patterns <= _FEW_PATTERNS and len(self.pattern) <= _USUAL_LENGTHS[-1]
        if few and by_case.ndim > 1:
            return by_case @ (self.pattern[:, None] == jnp.arange(patterns)).astype(float)
        return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(by_case, -1, 0), self.pattern, patterns), 0, -1)


@pytree
class GroupedCases:
    """The cases of all groups. Groups of about one size share a stack, so that padding never outgrows the data."""

    stacks: tuple[Cases, ...]
    #: The groups in each stack, where there are several stacks.
    members: tuple[tuple[int, ...], ...] = static(default=())

    @property
    def size(self) -> ByGroup:
        """Each group's number of cases."""
        return self._in_order([stack.size for stack in self.stacks])

    @property
    def variables(self) -> int:
        return self.stacks[0].values.shape[1]

    @property
    def longest(self) -> int:
        """The padded length of the largest group."""
        return max(stack.count.shape[1] for stack in self.stacks)

    @property
    def padded_rows(self) -> int:
        return sum(stack.count.size for stack in self.stacks)

    @property
    def is_plain(self) -> bool:
        """Whether the cases are independent and complete, and lie in one stack."""
        stack = self.stacks[0]
        return not self.members and isinstance(stack.design, Independent) and stack.patterns.shape[-1] == 1

    def map(self, function: Callable[..., Result], *by_group: Any, looped: bool = False) -> Result:
        """Call `function(cases, *own)` for each group, with its own part of `by_group`, and stack the results.

        With `looped` the groups are taken one by one, which keeps the factorizations in a user's function unbatched.
        """
        return self._in_order(self.by_stack(function, *by_group, looped=looped))

    def by_stack(self, function: Callable[..., Result], *by_group: Any, looped: bool = True) -> list[Result]:
        """Do what `map` does, for results whose shapes follow the length of their stack."""

        def of_group(arguments: tuple[Any, ...]) -> Result:
            return function(*arguments)

        stacks = self._split(by_group)
        return [map_in_a_loop(of_group, stack) if looped else jax.vmap(of_group)(stack) for stack in stacks]

    def by_case(self, function: Callable[..., Array], *by_group: Any, looped: bool = False) -> Array:
        """Do what `map` does, for results with a row for each case."""
        return self.side_by_side(self.by_stack(function, *by_group, looped=looped))

    def side_by_side(self, parts: list[Array]) -> Array:
        """Join the stacks' arrays in the order of the groups, with zeros to make up their second axes."""
        if not self.members:
            return parts[0]
        longest = max(part.shape[1] for part in parts)
        widths = ([(0, 0), (0, longest - part.shape[1]), *[(0, 0)] * (part.ndim - 2)] for part in parts)
        return self._in_order(list(map(jnp.pad, parts, widths)))

    def transformed(self, function: Callable[..., Cases], *by_group: Any) -> Self:
        """Return the cases that `function` makes of each group's."""
        return replace(self, stacks=tuple(self.by_stack(function, *by_group)))

    def covariance(self, terms: Callable[..., Float[Array, "n t"]], *by_group: Any, looped: bool = False) -> Operator:
        """Return n times the covariance matrix of the mean of casewise `terms`, which are called as in `map`."""
        mapped = zip(self.stacks, self.by_stack(terms, *by_group, looped=looped), strict=True)
        parts = [stack.design.covariance(rows, stack.count) for stack, rows in mapped]
        return self.stacks[0].design.join(parts, self.members) if self.members else parts[0]

    def covariance_of_own(self, terms: Callable[..., Float[Array, "n t"]], *by_group: Any) -> Operator:
        """Do what `covariance` does, for terms that each depend on their own case alone."""
        if not self._has_blocks:
            return self.covariance(terms, *by_group)

        def products(cases: Cases, *own: Any) -> tuple[Float[Array, "t t"], None]:
            columns = transpose(terms(cases, *own)) * cases.root_count
            return inner(columns, columns), None

        return Dense(self.in_blocks(products, *by_group)[0] / self.size[:, None, None])

    @property
    def _has_blocks(self) -> bool:
        is_padded = self.longest in _USUAL_LENGTHS and self.variables <= _FEW_VARIABLES
        return not is_for_numpy() and self.is_plain and is_padded

    def in_blocks(self, function: Callable[..., tuple[Any, Any]], *by_group: Any) -> tuple[Any, Any]:
        """Do what `map` does, for a function that returns sums over the cases, and a number for each case.

        Small padded samples are taken a block at a time, so that the blocks of padding cost nothing.
        """
        if not self._has_blocks:
            return self.map(function, *by_group)
        stack = self.stacks[0]

        @jax.jit
        def of_block(values: Array, count: Array) -> tuple[Any, Any]:
            return jax.vmap(function)(replace(stack, values=values, count=count, pattern=None), *by_group)

        blocks = [
            jnp.moveaxis(part.reshape(*part.shape[:-1], -1, _BLOCK), -2, 0) for part in (stack.values, stack.count)
        ]
        no_sums, no_numbers = jax.tree.map(jnp.zeros_like, of_block(blocks[0][0], blocks[1][0]))

        def add(sums: Any, block: list[jax.Array]) -> tuple[Any, Any]:
            def added() -> tuple[Any, Any]:
                further, numbers = of_block(*block)
                return jax.tree.map(jnp.add, sums, further), numbers

            return lax.cond(block[1].any(), added, lambda: (sums, no_numbers))

        sums, numbers = lax.scan(add, no_sums, blocks)
        return sums, jax.tree.map(lambda part: part.swapaxes(0, 1).reshape(stack.count.shape), numbers)

    def with_counts(self, counts: Float[Array, "groups longest"]) -> Self:
        """Return the same cases, counted otherwise."""
        return self.recounted([part[:, : stack.count.shape[1]] for stack, part in self._split((counts,))])

    def recounted(self, counts: Sequence[Float[Array, "groups n"]]) -> Self:
        """Return the same cases with these counts for each stack."""
        stacks = [(stack.design, count) for stack, count in zip(self.stacks, counts, strict=True)]
        recounted = (
            replace(stack, count=count, design=design.recounted(count, stacks))
            for stack, (design, count) in zip(self.stacks, stacks, strict=True)
        )
        return replace(self, stacks=tuple(recounted))

    def with_values(self, rows: Float[Array, "groups n p"]) -> Self:
        """Return other values with the same missing-value patterns."""

        def filled(stack: Cases, given: Array) -> Cases:
            kept, length = jax.vmap(lambda cases: cases.observed)(stack), stack.count.shape[1]
            values = jnp.pad(given[:, :length], ((0, 0), (0, max(length - given.shape[1], 0)), (0, 0))).swapaxes(1, 2)
            return replace(stack, values=jnp.where(kept & (stack.count > 0)[:, None], values, 0.0))

        return replace(self, stacks=tuple(starmap(filled, self._split((rows,)))))

    def resized(self, variables: int) -> Self:
        """Return the same cases on their first `variables`. Any that are added are never observed."""
        stacks = (
            replace(stack, values=resized(stack.values, variables, 1), patterns=resized(stack.patterns, variables, 1))
            for stack in self.stacks
        )
        return replace(self, stacks=tuple(stacks))

    def unpacked(self) -> list[np.ndarray]:
        """Return, in NumPy, the rows `(n, p)` of each group's cases that count, with NaN where missing."""
        groups = [take(self.stacks[stack], place) for stack, place in map(self.locate, range(self.size.size))]
        return [np.where(cases.by_case(cases.patterns), cases.values, np.nan).T[cases.count > 0] for cases in groups]

    def group(self, group: int) -> "GroupedCases":
        """Return one group alone."""
        stack, place = self.locate(group)
        return GroupedCases((take(self.stacks[stack], slice(place, place + 1)),))

    def locate(self, group: int) -> tuple[int, int]:
        """Return the number of a group's stack, and its place in that."""
        return next(((k, groups.index(group)) for k, groups in enumerate(self.members) if group in groups), (0, group))

    def _split(self, by_group: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        """Return each stack, followed by its groups' part of each of `by_group`."""
        parts = [take(by_group, np.array(groups)) for groups in self.members] or [by_group]
        return [(stack, *part) for stack, part in zip(self.stacks, parts, strict=True)]

    def _in_order(self, parts: list[Result]) -> Result:
        if not self.members:
            return parts[0]
        order = np.argsort(np.concatenate(self.members))
        return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves)[order], *parts)


def pack_cases(
    groups: Sequence[np.ndarray], *, incomplete: bool, survey: Survey | None = None, compact: bool = False
) -> GroupedCases:
    """Pack each group's rows `(n, p)`, which are NaN where missing. Complete rows may still lack a whole variable.

    `compact` cases have little padding, for a long batch.
    """

    def stack(members: Sequence[int], compact: bool = True) -> Cases:
        cases = _stack([groups[g] for g in members], incomplete, compact)
        return cases if survey is None else replace(cases, design=survey.design(members, cases.count.shape[1]))

    sizes = [len(rows) for rows in groups]
    if len(sizes) * max(sizes) <= max(2 * sum(sizes), _FEW_ROWS):
        cases = GroupedCases((stack(range(len(groups)), compact),))
    else:
        # Groups in one stack differ in size by less than a factor of four.
        by_size = defaultdict(list)
        for group, size in enumerate(sizes):
            by_size[max(size, 128).bit_length() // 2].append(group)
        members = tuple(map(tuple, by_size.values()))
        cases = GroupedCases(tuple(map(stack, members)), members)
    if incomplete:
        elements = sum(stack.patterns.size for stack in cases.stacks) * cases.variables
        cause = "Too many missing-data patterns: their number times the squared number of variables is"
        check_limit(elements, MAX_PATTERN_ELEMENTS, cause, "Use fewer variables.")
    return cases


def padded_length(cases: int, groups: int, variables: int) -> int:
    """Return the number of rows that groups of up to so many cases are padded to.

    Small problems of all the usual sizes get the same, since a fit then costs far less than compiling for it.
    """
    if groups <= 4 and variables <= _FEW_VARIABLES and cases <= _USUAL_LENGTHS[-1]:
        return next(length for length in _USUAL_LENGTHS if length >= cases)
    return padded_size(cases, 128)


def _stack(groups: Sequence[np.ndarray], incomplete: bool, compact: bool) -> Cases:
    most = max(len(rows) for rows in groups)
    length = padded_size(most, 128) if compact else padded_length(most, len(groups), groups[0].shape[1])
    values = np.zeros((len(groups), groups[0].shape[1], length))
    count = np.zeros((len(groups), length))
    for g, rows in enumerate(groups):
        values[g, :, : len(rows)] = np.where(np.isnan(rows), 0.0, rows).T
        count[g, : len(rows)] = 1.0
    if not incomplete:
        return Cases(values, count, np.stack([~np.isnan(rows[:1]).all(0) for rows in groups])[..., None])
    patterns, numbers = zip(*map(distinct_patterns, groups), strict=True)
    room = padded_size(max(map(len, patterns)), 32 if compact else 64)
    return Cases(values, count, stacked([distinct.T for distinct in patterns], room), stacked(numbers, length))


def distinct_rows(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct elements, or rows, of `keys`. Return their numbers, and where each first occurs."""
    if keys.ndim > 1:
        width = keys.shape[1] * keys.itemsize
        keys = np.ascontiguousarray(keys).view(f"V{width}").ravel() if width else np.zeros(len(keys))
    _, first, number = np.unique(keys, return_index=True, return_inverse=True)
    return number.astype(np.int32), first.astype(np.int32)


def distinct_patterns(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed variables of each missing-value pattern in `rows`, and each row's pattern."""
    observed = ~np.isnan(rows)
    number, first = distinct_rows(np.packbits(observed, axis=1))
    return observed[first], number


def rows_by_pattern(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each missing-value pattern's observed variables, and the numbers of its rows."""
    if not len(rows):
        return iter(())
    patterns, index = distinct_patterns(rows)
    numbers = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    return zip(patterns, numbers, strict=True)
