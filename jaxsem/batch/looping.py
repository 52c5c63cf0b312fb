"""Run one replication's function over a chunk, in the way that suits the devices."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jaxsem.arrays import Array
from jaxsem.compilation.kernel import on_cpu
from jaxsem.compilation.settings import jax_setting
from jaxsem.pytree import pytree, static

_CPU_CHUNK, _ACCELERATOR_CHUNK = 512, 8192
_CPU_BYTES, _ACCELERATOR_BYTES = 16 << 20, 256 << 20


@pytree
class Looping:
    """Chunks hold `capacity` replications, sharded over `devices`.

    A CPU takes them one by one: each stops when it has converged, and no factorization is ever batched. An
    accelerator takes them `together`.
    """

    capacity: int = static()
    devices: int = static(default=1)
    together: bool = static(default=False)

    @classmethod
    def for_this_machine(cls, bytes_each: int, capacity: int | None = None) -> Self:
        devices = (
            jax.local_devices() if jax_setting("jax_default_device") is None else [jax_setting("jax_default_device")]
        )
        together = not on_cpu()
        most, budget = (_ACCELERATOR_CHUNK, _ACCELERATOR_BYTES) if together else (_CPU_CHUNK, _CPU_BYTES)
        each = (
            -(-capacity // len(devices)) if capacity else min(most, 1 << max(budget // bytes_each, 1).bit_length() - 1)
        )
        return cls(each * len(devices), len(devices), together)

    def deal(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a whole chunk with −1 in its empty slots, and the slots of `numbers`, dealt evenly to the devices."""
        order = np.arange(len(numbers))
        slots = order % self.devices * (self.capacity // self.devices) + order // self.devices
        chunk = np.full(self.capacity, -1, np.int64)
        chunk[slots] = numbers
        return chunk, slots

    def map(self, function: Callable[..., Any], shared: Any, wanted: Bool[Array, " capacity"], *batched: Any) -> Any:
        """`function(shared, *one)` for each slot that is `wanted`. The others' results mean nothing."""

        def on_device(shared: Any, wanted: Bool[Array, " capacity"], batched: Any) -> Any:
            if self.together:
                return jax.vmap(lambda one: function(shared, *one))(batched)
            return _one_by_one(jax.jit(lambda one: function(shared, *one)), wanted, batched)

        if self.devices == 1:
            return on_device(shared, wanted, batched)
        mesh = jax.sharding.Mesh(np.array(jax.local_devices()[: self.devices]), ("replications",))
        split = jax.P("replications")
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=(jax.P(), split, split), out_specs=split, check_vma=False
        )
        return sharded(shared, wanted, batched)


def _one_by_one(function: Callable[[Any], Any], wanted: Bool[Array, " capacity"], batched: Any) -> Any:
    order = jnp.flatnonzero(wanted, size=len(wanted))

    def at(slot: Array) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, slot, keepdims=False), batched)

    def step(turn: Array, results: Any) -> Any:
        slot = order[turn]
        return jax.tree.map(
            lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, slot, 0), results, function(at(slot))
        )

    empty = jax.tree.map(
        lambda one: jnp.zeros((len(wanted), *one.shape), one.dtype), jax.eval_shape(function, at(order[0]))
    )
    return lax.fori_loop(0, wanted.sum(), step, empty)
