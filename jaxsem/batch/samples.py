"""Where a replication's sample comes from.

A `Drawer` makes arrays from a replication's key and number, and a `Reader` sees those arrays as cases. They are
compiled apart, so that one analysis serves every distribution.
"""

from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.batch.generators import random
from jaxsem.batch.generators.base import Mask, Sampler
from jaxsem.linalg.products import pick
from jaxsem.pytree import Array, pytree, static
from jaxsem.sample.cases import Cases


class Drawer(Protocol):
    def draw(self, key: Array, number: Array) -> Array: ...


class Reader(Protocol):
    def cases(self, drawn: Array) -> Cases: ...


@pytree
class Resampling:
    """Counts `(groups, length)` of cases drawn with replacement within groups of these `sizes`."""

    sizes: Array
    length: int = static()

    def rows(self, key: Array) -> Array:
        """The cases drawn; each group uses as many as it has."""
        keys = random.split(key, len(self.sizes))
        return jax.vmap(lambda key, size: random.uniform_integers(key, self.length, size))(keys, self.sizes)

    def draw(self, key: Array, number: Array) -> Array:
        groups = len(self.sizes)
        places = self.rows(key) + self.length * jnp.arange(groups, dtype=jnp.int32)[:, None]
        used = (jnp.arange(self.length) < self.sizes[:, None]).astype(float)
        counts = jnp.zeros(groups * self.length).at[places.ravel()].add(used.ravel(), mode="promise_in_bounds")
        return counts.reshape(groups, self.length)


@pytree
class Jackknife:
    """Counts that leave out block number i. `blocks` gives each case's block, and −1 for padding."""

    blocks: Array

    def draw(self, key: Array, number: Array) -> Array:
        return ((self.blocks >= 0) & (self.blocks != number)).astype(float)


@pytree
class Recounted:
    """The same cases, with drawn counts."""

    original: Cases

    def cases(self, drawn: Array) -> Cases:
        return replace(self.original, count=drawn)


@pytree
class Redrawn:
    """The same holes, around drawn values."""

    original: Cases

    def cases(self, drawn: Array) -> Cases:
        kept = jax.vmap(lambda cases: cases.observed)(self.original) & (self.original.count > 0)[:, None]
        values = jnp.pad(drawn, ((0, 0), (0, kept.shape[-1] - drawn.shape[1]), (0, 0))).swapaxes(1, 2)
        return replace(self.original, values=jnp.where(kept, values, 0.0))


@pytree
class Generating:
    """Rows `(groups, n, p)` of all the population's variables: NaN where missing, absent or past a group's size.

    `places` gives the columns of each group's variables.
    """

    samplers: tuple[Sampler, ...]
    masks: tuple[Mask | None, ...]
    sizes: tuple[int, ...] = static()
    places: tuple[tuple[int, ...], ...] = static()

    def draw(self, key: Array, number: Array) -> Array:
        width = 1 + max(map(max, self.places))
        keys, parts = random.split(key, len(self.sizes)), list(zip(self.samplers, self.masks, strict=True))

        def of_group(key: Array, part: tuple[Sampler, Mask | None], size: int, places: tuple[int, ...]) -> Array:
            rows = part[0].draw(key, size)
            rows = rows if part[1] is None else jnp.where(part[1].observed(key, rows), rows, jnp.nan)
            if size == max(self.sizes) and places == tuple(range(width)):
                return rows
            return jnp.full((max(self.sizes), width), jnp.nan).at[:size, np.array(places)].set(rows)

        if len(parts) > 2 and len(set(zip(map(_outline, parts), self.sizes, self.places, strict=True))) == 1:
            # Groups that are alike share one piece of program.
            stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
            return jax.lax.map(lambda one: of_group(one[0], one[1], self.sizes[0], self.places[0]), (keys, stacked))
        return jnp.stack([of_group(*one) for one in zip(keys, parts, self.sizes, self.places, strict=True)])


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jnp.shape, leaves))


@pytree
class Tabular:
    """Generated rows as cases on the `columns` that each group has `present`.

    A row that lacks one of the `required` columns is left out; with `incomplete`, the others may have holes.
    """

    columns: Array
    present: Array
    required: Array
    incomplete: bool = static()

    def cases(self, drawn: Array) -> Cases:
        rows = pick(drawn.swapaxes(1, 2), self.columns, 1)
        observed = ~jnp.isnan(rows) & self.present[..., None]
        counted = (observed | ~self.required[..., None]).all(1) & observed.any(1)
        observed &= counted[:, None]
        patterns = observed if self.incomplete else self.present[..., None]
        return Cases(jnp.where(observed, rows, 0.0), counted.astype(float), patterns)
