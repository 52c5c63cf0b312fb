"""Cases as the units of a likelihood, with what is known of which of them are alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, stacked
from jaxsem.linalg.products import pick, sum_by
from jaxsem.pytree import pytree
from jaxsem.sample.cases import Cases, GroupedCases, distinct_rows, pack_cases
from jaxsem.sample.design import Independent
from jaxsem.sample.survey import Survey


class Conditions(NamedTuple):
    """Sets of cases that share their distribution, but for its location: one case of each, and each case's set."""

    values: Float[Array, "... p conditions"]
    observed: Bool[Array, "... p conditions"]
    number: Any


@pytree
class Units(Cases):
    """`patterns` has one column for all the cases, or one for each."""

    conditions: Conditions | None = None
    #: The places of the cases that differ from all before them, and each case's twin among those.
    distinct: Int[Array, "... distinct"] | None = None
    twin: Int[Array, "... n"] | None = None
    #: What a model keeps of each unit, such as the place of its integral's nodes. The units are each array's last axis.
    kept: Any = None

    @classmethod
    def of(cls, cases: Cases) -> "Units":
        """Return one group's cases as units."""
        if isinstance(cases, Units):
            return cases
        return cls(cases.values, cases.count, cases.by_case(cases.patterns), None, cases.design)

    def taken(self, places: Int[Array, " k"]) -> Self:
        """Return some of one group's units, without their design."""
        values, count, kept = jax.tree.map(lambda part: pick(part, places), (self.values, self.count, self.kept))
        patterns = self.patterns if self.patterns.shape[-1] == 1 else pick(self.patterns, places)
        conditions = self.conditions
        if conditions is not None and 1 < conditions.values.shape[-1] >= places.size:
            conditions = None
        if conditions is not None:
            conditions = conditions._replace(number=pick(conditions.number, places))
        return type(self)(values, count, patterns, None, Independent(), conditions, kept=kept)

    def merged(self) -> Self:
        """Return each distinct unit of one group once, with its share of the group as its count.

        A unit that counts for nothing takes the values of another, since padding need have no finite likelihood.
        """
        share, places = self.share, jnp.arange(self.count.size)
        if self.distinct is not None and self.twin is not None:
            share, places = sum_by(share, self.twin, self.distinct.size), jnp.asarray(self.distinct)
        return replace(self.taken(jnp.where(share > 0, places, places[jnp.argmax(share)])), count=share)

    def unmerged(self, results: Float[Array, "distinct ..."]) -> Float[Array, "n ..."]:
        """Give each unit the result of its twin among the `merged` ones."""
        return results if self.twin is None else pick(results, self.twin, 0)


def pack_units(
    groups: Sequence[np.ndarray], survey: Survey | None, moderators: Sequence[int] = (), normal: Sequence[int] = ()
) -> GroupedCases:
    """Pack each group's rows `(n, p)`, which are NaN where missing.

    The cases of one condition have the same values of the `moderators`, and lack the same `normal` variables.
    """
    cases = pack_cases(groups, incomplete=False, survey=survey, compact=True)
    is_complete, stacks = not any(np.isnan(rows).any() for rows in groups), []
    for stack, members in zip(cases.stacks, cases.members or [range(len(groups))], strict=True):
        rows, length = [groups[member] for member in members], stack.count.shape[1]
        observed = stacked([~np.isnan(part.T) for part in rows], length)
        keys = [np.column_stack([part[:, moderators], np.isnan(part[:, normal])]) for part in rows]
        number, examples = _numbered(keys, length)
        twin, distinct = _numbered(rows, length)
        of_examples = (np.take_along_axis(part, examples[:, None], -1) for part in (stack.values, observed))
        conditions = Conditions(*of_examples, number) if 2 * examples.shape[1] <= distinct.shape[1] else None  # type: ignore[call-arg]
        patterns = observed[..., :1] if is_complete else observed
        stacks.append(Units(stack.values, stack.count, patterns, None, stack.design, conditions, distinct, twin))
    return replace(cases, stacks=tuple(stacks))


def without_twins(cases: GroupedCases) -> GroupedCases:
    """Return units whose outcomes are to be drawn anew, and so will no longer be alike."""
    return replace(cases, stacks=tuple(replace(stack, distinct=None, twin=None) for stack in cases.stacks))  # type: ignore[call-arg]


def _numbered(groups: Sequence[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Number each group's distinct rows, and return those numbers and where each first occurs."""
    numbers, firsts = zip(*map(distinct_rows, groups), strict=True)
    most = max(map(len, firsts))
    # Similar samples share a program, at the price of an eighth more work at most.
    step = 1 << max(most.bit_length() - 4, 0)
    return stacked(numbers, length), stacked(firsts, -(-most // step) * step)
