"""Read and cut traced programs."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

#: The operations that only call another program, and the option that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def is_literal(name: Any) -> bool:
    """Tell a number that is written in a program from a variable."""
    return hasattr(name, "val")


def shape_of(name: Any) -> tuple[int, ...]:
    """Return the shape of a program's variable in one lane."""
    return getattr(name.aval, "shape", ())


def all_steps(steps: Sequence["JaxprEqn"]) -> Iterator["JaxprEqn"]:
    """Yield the steps, and those inside their loops and calls."""
    # Imported here, since `jax.extend` is slow to import and a program from the cache does not need it.
    from jax.extend.core import jaxprs_in_params

    for step in steps:
        yield step
        for inner in jaxprs_in_params(step.params):
            yield from all_steps(inner.eqns)


def part_of(program: "Jaxpr", steps: Sequence["JaxprEqn"], inputs: Sequence[Any], outputs: Sequence[Any]) -> "Jaxpr":
    """Return some of a program's steps as a program from the variables `inputs` to the variables `outputs`."""
    return program.replace(constvars=[], invars=list(inputs), outvars=list(outputs), eqns=list(steps))


def as_function(program: "Jaxpr") -> Callable[..., list[Any]]:
    """Return a program that has no constants as a function of arrays."""
    return functools.partial(jax.core.eval_jaxpr, program, [])


def without_repeats(program: "Jaxpr", constants: Sequence[Any]) -> "Jaxpr":
    """Return a program that takes each step once. XLA does not see that two loops or matrix products are the same."""
    earlier: dict[Any, Any] = {}
    same = {
        name: earlier.setdefault(_contents(array), name) if isinstance(array, np.ndarray) else name
        for name, array in zip(program.constvars, constants, strict=True)
    }

    def renamed(names: Sequence[Any]) -> list[Any]:
        return [name if is_literal(name) else same.get(name, name) for name in names]

    steps = []
    for step in program.eqns:
        step = step.replace(invars=renamed(step.invars))
        operands = tuple(_contents(name.val) if is_literal(name) else name for name in step.invars)
        key = step.primitive, operands, tuple(step.params.items()), tuple(type(name) for name in step.outvars)
        if (first := step if step.effects else earlier.setdefault(key, step)) is step:
            steps.append(step)
        same |= zip(step.outvars, first.outvars, strict=True)
    return program.replace(eqns=steps, outvars=renamed(program.outvars))


def _contents(array: Any) -> tuple[Any, ...]:
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()
