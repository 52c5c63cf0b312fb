"""The rows of a group as arrays of a fixed size."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.linalg.products import pick
from jaxsem.pytree import Array, pytree
from jaxsem.sizes import padded_size


@pytree
class Cases:
    """One group's rows, or with a leading axis all groups'. Cases go last, where the arithmetic vectorises.

    `values` `(p, n)` is zero where missing. `count` `(n,)` says how often each case occurs: zero for padding,
    any whole number in a bootstrap draw. `patterns` `(p, k)` marks the observed variables of each pattern, and
    `pattern` `(n,)` gives each case's; it is None where there is one pattern, or one for each case.
    """

    values: Array
    count: Array
    patterns: Array
    pattern: Array | None = None

    @property
    def size(self) -> Array:
        """The number of cases."""
        return self.count.sum(-1)

    @property
    def observed(self) -> Array:
        """The mask `(p, n)` of observed values."""
        return jnp.broadcast_to(self.by_case(self.patterns), self.values.shape)

    def by_case(self, by_pattern: Array) -> Array:
        """Spread `(..., k)` over the cases; one pattern is left to broadcast."""
        return by_pattern if self.pattern is None else pick(by_pattern, self.pattern)

    def by_pattern(self, by_case: Array) -> Array:
        """Sum `(..., n)` within the patterns."""
        patterns = self.patterns.shape[-1]
        if self.pattern is None:
            return by_case.sum(-1, keepdims=True) if patterns == 1 else by_case
        return jnp.moveaxis(jax.ops.segment_sum(jnp.moveaxis(by_case, -1, 0), self.pattern, patterns), 0, -1)

    def leading(self, variables: int) -> "Cases":
        """The same cases on their first variables."""
        return replace(self, values=self.values[..., :variables, :], patterns=self.patterns[..., :variables, :])


def pack_cases(groups: Sequence[np.ndarray], *, incomplete: bool, pad: bool = True) -> Cases:
    """Stack each group's rows `(n, p)`, NaN where missing. Complete rows may still lack a whole variable."""
    length = max(len(rows) for rows in groups)
    length = padded_size(length, 128) if pad else length
    values = np.zeros((len(groups), groups[0].shape[1], length))
    count = np.zeros((len(groups), length))
    for g, rows in enumerate(groups):
        values[g, :, : len(rows)] = np.where(np.isnan(rows), 0.0, rows).T
        count[g, : len(rows)] = 1.0
    if not incomplete:
        return Cases(values, count, np.stack([~np.isnan(rows[0]) for rows in groups])[..., None])
    found = [_distinct_rows(~np.isnan(rows)) for rows in groups]
    most = max(len(distinct) for distinct, _ in found)
    patterns = np.zeros((*values.shape[:2], padded_size(most, 32) if pad else most), bool)
    pattern = np.zeros(count.shape, np.int32)
    for g, (distinct, index) in enumerate(found):
        patterns[g, :, : len(distinct)] = distinct.T
        pattern[g, : len(index)] = index
    return Cases(values, count, patterns, pattern)


def _distinct_rows(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    packed = np.ascontiguousarray(np.packbits(observed, axis=1))
    _, first, index = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return observed[first], index


def traced_cases(rows: Array, count: Array, observed: Array | None = None) -> Cases:
    """One group's rows `(n, p)` whose holes are not known until the program runs."""
    if observed is None:
        return Cases(rows.T, count, jnp.ones((rows.shape[1], 1), bool))
    return Cases(jnp.where(observed, rows, 0.0).T, count * observed.any(1), observed.T)
