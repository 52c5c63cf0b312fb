"""Evaluate the traced program of one sample for many at once, with the samples ("lanes") as every array's last axis.

This is `vmap` with another layout. `vmap` moves its axis to the front, which leaves the innermost loop of each
operation to run over a row of a small matrix. With the lanes last, that loop is long enough for vector instructions,
and neighbouring threads of a GPU read neighbouring numbers. An operation that has no rule here is left to `vmap`.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.compilation.programs import CALLS, all_steps, as_function, is_literal, part_of, shape_of
from jaxsem.evaluation.trace import scan_counts

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_ELEMENTWISE = frozenset(
    """abs add add_any and clamp convert_element_type copy cos div eq erf erf_inv erfc exp expm1 ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow rem rsqrt select_n sign sin sqrt square
    stop_gradient sub tanh""".split()  # noqa: SIM905
)
# These name their axes from the front, and so are not disturbed by one more at the back.
_BY_LEADING_AXES = frozenset(
    """argmax argmin concatenate cumsum reduce_and reduce_max reduce_min reduce_or rev split squeeze stack
    unstack""".split()  # noqa: SIM905
)
# Hints to the compiler that suit one sample at a time.
_HINTS = frozenset(("optimization_barrier", "xla_metadata_value"))
#: The operations that are not much dearer to compute again than to store.
SIMPLE = frozenset(
    """broadcast_in_dim dynamic_slice dynamic_update_slice gather iota pad reduce_sum reshape scatter-add slice
    transpose""".split()  # noqa: SIM905
).union(_ELEMENTWISE, _BY_LEADING_AXES, _HINTS, CALLS)
# With more numbers than this in an array or a product, the lanes together overflow a CPU's cache.
_LARGEST_ARRAY = 16_384
# A CPU's compiler vectorizes across the lanes only around a sum that it writes out, which it does up to this length.
_LONGEST_WRITTEN_OUT, _TERMS_AT_A_TIME, _MANY_SUMS = 11, 7, 9
_MOST_TURNS_WRITTEN_OUT = 16


class Value(NamedTuple):
    """An array, which has the lanes as an extra last axis if it `varies`, and is otherwise the same for all.

    An elementwise product remembers its `factors`, so that a sum over it need not store it.
    """

    array: Any
    varies: bool
    factors: tuple[jax.Array, ...] = ()


def suit_lanes(steps: Sequence["JaxprEqn"], largest: int = _LARGEST_ARRAY) -> bool:
    """Tell whether the steps are all plain arithmetic on small arrays, which gains by having the lanes last."""

    def suits(step: "JaxprEqn") -> bool:
        name, sizes = step.primitive.name, [math.prod(shape_of(one)) for one in step.outvars]
        if name == "while" and shape_of(step.params["cond_jaxpr"].jaxpr.outvars[0]):
            # A loop that `vmap` has batched already has a condition for each of its own elements.
            return False
        if name == "dot_general":
            summed = step.params["dimension_numbers"][0][0]
            sizes[0] *= math.prod(shape_of(step.invars[0])[axis] for axis in summed)
        return (name in SIMPLE or name in ("dot_general", "scan", "while")) and max(sizes, default=0) <= largest

    return all(map(suits, all_steps(steps)))


def varying_names(program: "Jaxpr", operands: Sequence[bool]) -> set[Any]:
    """Return the variables of a program that may vary, given which of its operands do."""
    varying = {name for name, varies in zip(program.invars, operands, strict=True) if varies}
    for step in program.eqns:
        if any(not is_literal(name) and name in varying for name in step.invars):
            varying.update(step.outvars)
    return varying


@dataclass(frozen=True)
class Lanes:
    """`count` lanes. `for_cpu` turns long sums and scatters into loops, which a CPU vectorizes and a GPU would not."""

    count: int
    for_cpu: bool

    def evaluate(self, program: "Jaxpr", operands: Sequence[Value], constants: Sequence[Any] = ()) -> list[Value]:
        """Return the program's results."""
        known = {name: Value(one, False) for name, one in zip(program.constvars, constants, strict=True)}
        known |= zip(program.invars, operands, strict=True)

        def read(name: Any) -> Value:
            return Value(name.val, False) if is_literal(name) else known[name]

        for step in program.eqns:
            known |= zip(step.outvars, self._apply(program, step, list(map(read, step.invars))), strict=True)
        return list(map(read, program.outvars))

    def in_each(self, value: Value) -> jax.Array:
        """Return the array with an axis for the lanes, whether it varies or not."""
        return value.array if value.varies else _broadcast(value, (*jnp.shape(value.array), self.count))

    def unfinished(self, loop: "JaxprEqn", fixed: Sequence[Value], state: Sequence[jax.Array]) -> jax.Array:
        """Return the condition of a while loop in each lane. `fixed` are its operands other than the state."""
        given = [*fixed[: loop.params["cond_nconsts"]], *(Value(one, True) for one in state)]
        return self.in_each(self._call(loop.params["cond_jaxpr"], given)[0])

    def advance(
        self, loop: "JaxprEqn", fixed: Sequence[Value], state: list[jax.Array], running: jax.Array, spare: Any = 0
    ) -> tuple[list[jax.Array], jax.Array]:
        """Run a while loop until at most `spare` lanes are still `running`. A lane that has finished stays as it is."""

        def step(carried: tuple[list[jax.Array], jax.Array]) -> tuple[list[jax.Array], jax.Array]:
            state, running = carried
            given = [*fixed[loop.params["cond_nconsts"] :], *(Value(one, True) for one in state)]
            state = choose(running, list(map(self.in_each, self._call(loop.params["body_jaxpr"], given))), state)
            return state, running & self.unfinished(loop, fixed, state)

        return lax.while_loop(lambda carried: carried[1].sum() > spare, step, (state, running))

    def _call(self, program: "ClosedJaxpr", operands: Sequence[Value]) -> list[Value]:
        return self.evaluate(program.jaxpr, operands, program.consts)

    def _apply(self, program: "Jaxpr", step: "JaxprEqn", operands: list[Value]) -> list[Value]:
        name, varies = step.primitive.name, any(one.varies for one in operands)
        if name in _HINTS:
            return operands
        if name in CALLS:
            return self._call(step.params[CALLS[name]], operands)
        if varies and name == "while":
            fixed, first = operands[: -len(step.outvars)], list(map(self.in_each, operands[-len(step.outvars) :]))
            last = self.advance(step, fixed, first, self.unfinished(step, fixed, first))[0]
            return [Value(one, True) for one in last]
        if varies and name == "scan":
            return self._scan(step, operands)
        if varies and (found := self._with_lanes_last(step, operands)) is not None:
            factors = (
                tuple(one.array if one.varies else one.array[..., None] for one in operands)
                if _is_product(step)
                else ()
            )
            return [Value(one, True, factors) for one in (found if step.primitive.multiple_results else [found])]
        given = {name: one for name, one in zip(step.invars, operands, strict=True) if not is_literal(name)}
        function = as_function(part_of(program, [step], list(given), step.outvars))
        if varies:
            function = jax.vmap(function, [-1 if one.varies else None for one in given.values()], -1)
        return [Value(one, varies) for one in function(*(one.array for one in given.values()))]

    def _with_lanes_last(self, step: "JaxprEqn", operands: list[Value]) -> Any:
        """Return the result of one operation, or None if there is no rule for it."""
        name, options, (first, *others) = step.primitive.name, step.params, operands
        shape = (*shape_of(step.outvars[0]), self.count)
        if name in _ELEMENTWISE:
            return step.primitive.bind(*(_broadcast(one, shape) for one in operands), **options)
        if name in _BY_LEADING_AXES:
            return step.primitive.bind(*map(self.in_each, operands), **options)
        if name == "reduce_sum":
            return self._sum(first.factors or (first.array,), options["axes"])
        if name == "dot_general":
            return self._product(self.in_each(first), self.in_each(others[0]), options["dimension_numbers"])
        if name == "scatter-add" and not others[0].varies and shape[:-1] and first.array.dtype == float:
            return self.in_each(first) + self._scattered(step, others[0].array, self.in_each(others[1]))
        if any(one.varies for one in others):
            return None
        array, rest = first.array, [one.array for one in others]
        match name:
            case "broadcast_in_dim":
                return lax.broadcast_in_dim(array, shape, (*options["broadcast_dimensions"], len(shape) - 1))
            case "reshape" if options["dimensions"] is None:
                return lax.reshape(array, shape)
            case "transpose":
                return lax.transpose(array, (*options["permutation"], len(shape) - 1))
            case "slice":
                limits, strides = (*options["limit_indices"], self.count), options["strides"]
                return lax.slice(array, (*options["start_indices"], 0), limits, strides and (*strides, 1))
            case "pad":
                return lax.pad(array, rest[0], (*options["padding_config"], (0, 0, 0)))
            case "dynamic_slice" if rest:
                return lax.dynamic_slice(array, (*rest, jnp.zeros_like(rest[0])), shape, allow_negative_indices=False)
            case "gather":
                axes = options["dimension_numbers"]
                axes = axes._replace(offset_dims=(*axes.offset_dims, len(shape) - 1))
                changed = {"dimension_numbers": axes, "slice_sizes": (*options["slice_sizes"], self.count)}
                return step.primitive.bind(array, *rest, **options | changed)
        return None

    def _sum(self, factors: Sequence[jax.Array], axes: Sequence[int]) -> jax.Array:
        """Sum the elementwise product of the `factors` over `axes`."""

        def total(parts: Sequence[jax.Array]) -> jax.Array:
            product = functools.reduce(jnp.multiply, parts)
            return product.sum(tuple(axes), product.dtype)

        shape = jnp.broadcast_shapes(*(one.shape for one in factors))
        longest = max(axes, key=shape.__getitem__, default=0)
        sums = math.prod(shape[:-1]) // max(shape[longest], 1)
        if not (self.for_cpu and axes and shape[longest] > _LONGEST_WRITTEN_OUT and sums >= _MANY_SUMS):
            return total(factors)

        def some(first: Any, length: int) -> jax.Array:
            cut = functools.partial(lax.dynamic_slice_in_dim, axis=longest, allow_negative_indices=False)
            return total([one if one.shape[longest] == 1 else cut(one, first, length) for one in factors])

        turns, rest = divmod(shape[longest], _TERMS_AT_A_TIME)
        tail = some(shape[longest] - rest, rest)
        return lax.fori_loop(0, turns, lambda k, sums: sums + some(k * _TERMS_AT_A_TIME, _TERMS_AT_A_TIME), tail)

    def _product(self, left: jax.Array, right: jax.Array, axes: Any) -> jax.Array:
        """Return `lax.dot_general` of each lane's operands."""

        def arranged(array: jax.Array, summed: Sequence[int], batch: Sequence[int]) -> jax.Array:
            own = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *batch)]
            return array.transpose(*summed, *batch, *own, array.ndim - 1)

        summed, batch = axes
        left, right = arranged(left, summed[0], batch[0]), arranged(right, summed[1], batch[1])
        common, end = len(summed[0]) + len(batch[0]), left.ndim - 1
        factors = (
            jnp.expand_dims(left, range(end, end + right.ndim - 1 - common)),
            jnp.expand_dims(right, range(common, end)),
        )
        return self._sum(factors, range(len(summed[0])))

    def _scattered(self, step: "JaxprEqn", index: jax.Array, updates: jax.Array) -> jax.Array:
        """Return what a scatter adds to its operand, where all lanes have the same indices."""
        shape = shape_of(step.outvars[0])
        numbers = jnp.arange(1.0, math.prod(shape) + 1)

        def scatter(one: jax.Array) -> jax.Array:
            return step.primitive.bind(jnp.zeros(shape), index, one, **step.params)

        # The transpose of a scatter is a look-up, which finds where each update goes, or zero if it is dropped.
        places = jax.linear_transpose(scatter, updates[..., 0])(numbers.reshape(shape))[0].ravel().astype(int)
        updates = updates.reshape(-1, self.count)
        if not self.for_cpu:
            return jnp.where((numbers[:, None] == places)[..., None], updates, 0.0).sum(1).reshape(*shape, -1)
        row = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)

        def add(k: jax.Array, sums: jax.Array) -> jax.Array:
            place = row(places, k)[0]
            added = row(sums, place) + row(updates, k)
            return lax.dynamic_update_slice_in_dim(sums, added, place, 0, allow_negative_indices=False)

        sums = lax.fori_loop(0, len(places), add, jnp.zeros((len(numbers) + 1, self.count)))
        return sums[1:].reshape(*shape, self.count)

    def _scan(self, step: "JaxprEqn", operands: list[Value]) -> list[Value]:
        options, body = step.params, step.params["jaxpr"]
        fixed, carried = scan_counts(options)
        first, sliced = operands[fixed : fixed + carried], operands[fixed + carried :]
        # A counter must not be given lanes, or each look-up by it would become a gather.
        flags = [one.varies for one in operands]
        for _ in range(carried):
            varying = varying_names(body.jaxpr, flags)
            for place, name in enumerate(body.jaxpr.outvars[:carried]):
                flags[fixed + place] |= not is_literal(name) and name in varying
        flags = flags[fixed : fixed + carried]

        def arrays(state: Sequence[Value]) -> list[jax.Array]:
            return [self.in_each(one) if flag else one.array for one, flag in zip(state, flags, strict=True)]

        def turn(state: list[jax.Array], slices: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
            own = (Value(one, whole.varies) for one, whole in zip(slices, sliced, strict=True))
            results = self._call(body, [*operands[:fixed], *map(Value, state, flags), *own])
            return arrays(results[:carried]), list(map(self.in_each, results[carried:]))

        wholes = [one.array for one in sliced]
        # An accelerator launches each operation of each turn, and can fuse those that are written out.
        unroll = not self.for_cpu and options["length"] <= _MOST_TURNS_WRITTEN_OUT
        last, stacked = lax.scan(turn, arrays(first), wholes, options["length"], options["reverse"], unroll)
        return [*map(Value, last, flags), *(Value(one, True) for one in stacked)]


def choose(chosen: jax.Array, these: Sequence[jax.Array], others: Sequence[jax.Array]) -> list[jax.Array]:
    """Return `these` arrays in the `chosen` lanes, and the `others` in the rest."""
    pairs = zip(these, others, strict=True)
    return [lax.select(_broadcast(Value(chosen, True), other.shape), this, other) for this, other in pairs]


def _is_product(step: "JaxprEqn") -> bool:
    """Tell whether the step multiplies two arrays that have the rank and the type of its result."""
    names: list[Any] = [*step.invars, *step.outvars]
    if step.primitive.name != "mul" or not shape_of(names[-1]):
        return False
    return len({(name.aval.ndim, name.aval.dtype) for name in names}) == 1


def _broadcast(value: Value, shape: tuple[int, ...]) -> jax.Array:
    """Give an operand the shape of an elementwise result. It may be a scalar, or have axes of length one."""
    if value.varies and value.array.shape == shape:
        return value.array
    axes = [*range(jnp.ndim(value.array) - value.varies), *[len(shape) - 1] * value.varies]
    return lax.broadcast_in_dim(value.array, shape, axes)
