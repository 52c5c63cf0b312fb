"""Run one sample's function over a chunk, with its iterations in lock step.

The function is traced once and cut at its loops. A loop runs in a fixed number of lanes, in rounds. A round ends when
a quarter of the lanes have finished, and the unfinished ones are then regrouped with fresh samples, so that no sample
waits long for a slow one. What comes before and after a loop is evaluated in blocks of samples. A sample's arithmetic
is the same in every lane, and so its result does not depend on which others are in its chunk.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.compilation.fusing import fused, fusing
from jaxsem.compilation.lanes import SIMPLE, Lanes, Value, choose, suit_lanes, varying_names
from jaxsem.compilation.programs import all_steps, as_function, is_literal, part_of, shape_of, without_repeats
from jaxsem.runtime.switches import switched

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

Result = TypeVar("Result")

# Where a sample would have to keep more than this while a loop runs, the loop is not where its time goes.
_MOST_BYTES_KEPT = 128 << 10
# Outside a loop an array is used only once, which does not repay moving a large one into the lanes.
_LARGEST_USED_ONCE = 1024
_in_chunk, _in_lanes = ContextVar("in_chunk", default=False), ContextVar("in_lanes", default=False)


def in_lanes() -> bool:
    """Tell whether what is being traced is meant to run with the lanes last."""
    return _in_lanes.get()


def iterate(loop: Callable[[], Result]) -> Result:
    """Return `loop()`, which runs a while loop: in lock step inside `LockStep.map` if it suits, and otherwise fused."""
    if _in_chunk.get():
        with fusing(False), switched(_in_chunk, False), switched(_in_lanes, True):
            program, shapes = jax.make_jaxpr(lambda: loop(), return_shape=True)()
        if suit_lanes(program.eqns):
            return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(program.jaxpr, program.consts))
    return fused(loop)


def one_by_one(function: Callable[[Any], Any], wanted: jax.Array, batched: Any) -> Any:
    """Loop over the `wanted` samples, which lie along the first axis of `batched`. The others' results are zero."""
    function, order = jax.jit(function), jnp.flatnonzero(wanted, size=len(wanted))

    def at(slot: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, slot, keepdims=False), batched)

    def step(turn: jax.Array, results: Any) -> Any:
        slot = order[turn]
        return jax.tree.map(
            lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, slot, 0), results, function(at(slot))
        )

    empty = jax.tree.map(
        lambda one: jnp.zeros((len(wanted), *one.shape), one.dtype), jax.eval_shape(function, at(order[0]))
    )
    return lax.fori_loop(0, wanted.sum(), step, empty)


class _Stage(NamedTuple):
    """A part of the program without loops of its own to share, and the `loop` that follows it, if any."""

    program: "Jaxpr"
    loop: "JaxprEqn | None"


@dataclass(frozen=True)
class LockStep:
    """A way to run a chunk, with at most so many `lanes`.

    Products of large matrices gain nothing from lanes on a CPU, which takes them one sample at a time. An accelerator
    has `memory` instead, and takes as many samples together as fit in so many bytes.
    """

    lanes: int
    memory: int | None = None

    def map(self, function: Callable[[Any], Any], wanted: jax.Array, batched: Any) -> Any:
        """Apply `function` to the `wanted` samples, along the first axis of `batched`. Other results mean nothing."""
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batched)
        for looping in (True, False):
            with switched(_in_chunk, looping):
                traced, shapes = jax.make_jaxpr(lambda sample: function(sample), return_shape=True)(one)
            program = without_repeats(traced.jaxpr, traced.consts)
            stages = _stages(program, looping)
            if all(_bytes(stage.program.outvars) <= _MOST_BYTES_KEPT for stage in stages[:-1]):
                break
        # Here an array that varies has the samples as its first axis.
        known: dict[Any, Value] = {
            name: Value(array, False) for name, array in zip(program.constvars, traced.consts, strict=True)
        }
        known |= {
            name: Value(array, True) for name, array in zip(program.invars, jax.tree.leaves(batched), strict=True)
        }

        def read(names: Sequence[Any]) -> list[Value]:
            """Return the values of variables, among which those that are the same for all samples are made now."""
            missing = [name for name in _variables(names) if name not in known]
            same = _leading_to(program, missing, known)
            found = as_function(same)(*(known[name].array for name in same.invars))
            made = {name: Value(array, False) for name, array in zip(missing, found, strict=True)} | known
            return [Value(name.val, False) if is_literal(name) else made[name] for name in names]

        used = set(_variables([*program.outvars, *(name for step in program.eqns for name in step.invars)]))
        for part, loop in stages:
            results = self._in_blocks(part, read(part.invars), wanted)
            known |= {name: Value(array, True) for name, array in zip(part.outvars, results, strict=True)}
            if loop is not None:
                ends = self._in_rounds(loop, read(loop.invars), wanted, used)
                known |= {name: Value(array, True) for name, array in ends.items()}
        results = [
            array if varies else jnp.broadcast_to(array, (len(wanted), *jnp.shape(array)))
            for array, varies, _ in read(program.outvars)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def _lanes_for(self, steps: Sequence["JaxprEqn"]) -> Lanes:
        if self.memory is None:
            return Lanes(self.lanes, for_cpu=True)
        # No sample needs more memory than if all that the steps make were kept.
        each = _bytes(name for step in all_steps(steps) for name in step.outvars)
        return Lanes(min(self.lanes, 1 << max(self.memory // max(each, 1), 1).bit_length() - 1), for_cpu=False)

    def _in_blocks(self, part: "Jaxpr", operands: list[Value], wanted: jax.Array) -> list[jax.Array]:
        """Evaluate a part of the program for the wanted samples, a block of them at a time."""
        if not part.outvars:
            return []
        batched = [one.array if one.varies else None for one in operands]

        def of_sample(own: list[Any]) -> list[jax.Array]:
            return as_function(part)(*(a if one.varies else one.array for a, one in zip(own, operands, strict=True)))

        lanes, suited = self._lanes_for(part.eqns), suit_lanes(part.eqns, _LARGEST_USED_ONCE)
        if lanes.for_cpu and not suited:
            return one_by_one(of_sample, wanted, batched)
        # The last block is filled up with a wanted sample, since an empty slot might keep a loop from ending soon.
        size = -(-len(wanted) // lanes.count) * lanes.count
        order = jnp.flatnonzero(wanted, size=size, fill_value=jnp.argmax(wanted))

        def block(turn: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
            slots = lax.dynamic_slice_in_dim(order, turn * lanes.count, lanes.count)
            if suited:
                values = lanes.evaluate(part, [_at(one, slots) for one in operands])
                found = [jnp.moveaxis(lanes.in_each(one), -1, 0) for one in values]
            else:
                found = jax.vmap(of_sample)(jax.tree.map(lambda array: array[slots], batched))
            pairs = zip(results, found, strict=True)
            return [lax.dynamic_update_slice_in_dim(whole, new, turn * lanes.count, 0) for whole, new in pairs]

        empty = [_zeros(name, size) for name in part.outvars]
        results = lax.fori_loop(0, -(-wanted.sum() // lanes.count), block, empty)
        places = jnp.cumsum(wanted) - 1
        return [whole.at[places].get(mode="clip", wrap_negative_indices=False) for whole in results]

    def _in_rounds(
        self, loop: "JaxprEqn", operands: list[Value], wanted: jax.Array, used: set[Any]
    ) -> dict[Any, jax.Array]:
        """Run a while loop for the wanted samples, and return those of its results that are `used`."""
        lanes, capacity, total = self._lanes_for([loop]), len(wanted), wanted.sum()
        order = jnp.flatnonzero(wanted, size=capacity)
        kept = {place: name for place, name in enumerate(loop.outvars) if name in used}

        def one_round(old: _Round) -> _Round:
            turns = old.begun + jnp.cumsum(~old.running) - 1
            fresh = ~old.running & (turns < total)
            slots, begun = jnp.where(fresh, order.at[turns].get(mode="clip"), old.slots), old.begun + fresh.sum()
            given = [_at(one, slots) for one in operands]
            fixed, first = given[: -len(old.state)], list(map(lanes.in_each, given[-len(old.state) :]))
            state = choose(fresh, first, old.state)
            running = old.running | (fresh & lanes.unfinished(loop, fixed, state))
            spare = jnp.where(begun < total, 3 * lanes.count // 4, 0)
            state, running = fused(functools.partial(lanes.advance, loop, fixed, state, running, spare), lanes.count)
            pairs = zip(old.results, (state[place] for place in kept), strict=True)
            results = [whole.at[slots].set(jnp.moveaxis(new, -1, 0), mode="drop") for whole, new in pairs]
            return _Round(state, slots, running, begun, results)

        opening = _Round(
            [jnp.moveaxis(_zeros(name, lanes.count), 0, -1) for name in loop.outvars],
            jnp.full(lanes.count, capacity),
            jnp.zeros(lanes.count, bool),
            jnp.zeros_like(total),
            [_zeros(name, capacity) for name in kept.values()],
        )
        end = lax.while_loop(lambda state: state.begun < total, one_round, opening)
        return dict(zip(kept.values(), end.results, strict=True))


class _Round(NamedTuple):
    """The loop's `state` in each lane, and the slot of the lane's sample. So many samples have `begun`."""

    state: list[jax.Array]
    slots: jax.Array
    running: jax.Array
    begun: jax.Array
    results: list[jax.Array]


def _at(value: Value, slots: jax.Array) -> Value:
    """Put the samples in these slots into the lanes."""
    if not value.varies:
        return value
    return Value(jnp.moveaxis(value.array.at[slots].get(mode="clip", wrap_negative_indices=False), 0, -1), True)


def _zeros(name: Any, samples: int) -> jax.Array:
    return jnp.zeros((samples, *shape_of(name)), name.aval.dtype)


def _variables(names: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(name for name in names if not is_literal(name)))


def _bytes(names: Iterable[Any]) -> int:
    return sum(8 * math.prod(shape_of(name)) for name in names)


def _leading_to(program: "Jaxpr", outputs: Sequence[Any], known: Iterable[Any], effects: bool = False) -> "Jaxpr":
    """Return the part of a program that makes `outputs` from `known` variables, and if asked, has its `effects`."""
    known, needed, steps = set(known), dict.fromkeys(outputs), []
    for step in reversed(program.eqns):
        if (effects and step.effects) or any(name in needed and name not in known for name in step.outvars):
            steps.append(step)
            needed |= dict.fromkeys(_variables(step.invars))
    made = {name for step in steps for name in step.outvars}
    return part_of(program, steps[::-1], [name for name in needed if name not in made], outputs)


def _stages(program: "Jaxpr", looping: bool) -> list[_Stage]:
    """Cut a program at the loops that can run in lock step. A stage makes only what the next loop needs."""
    varying, known = varying_names(program, [True] * len(program.invars)), {*program.constvars, *program.invars}
    outputs, stages = _variables(program.outvars), []
    for step in _leading_to(program, outputs, known).eqns if looping else ():
        if step.primitive.name == "while" and varying.issuperset(step.outvars) and suit_lanes([step]):
            operands = [name for name in _variables(step.invars) if name in varying and name not in known]
            # What was dear to compute is kept for the later stages, and they make the rest again.
            dear = [one for one in _leading_to(program, operands, known).eqns if not _is_simple(one)]
            kept = varying.intersection(name for one in dear for name in one.outvars) - set(operands)
            later = _leading_to(program, outputs, known.union(kept, operands, step.outvars)).invars
            made = [*operands, *(name for name in later if name in kept and name not in known)]
            stages.append(_Stage(_leading_to(program, made, known), step))
            known.update(made, step.outvars)
    last = [name for name in outputs if name in varying and name not in known]
    return [*stages, _Stage(_leading_to(program, last, known, effects=True), None)]


def _is_simple(step: "JaxprEqn") -> bool:
    return all(one.primitive.name in SIMPLE for one in all_steps([step]))
