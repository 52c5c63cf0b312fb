"""Trace a function once for all the programs that use it."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def traced_once(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep the trace of a function of pytrees, and those of its derivatives, for each shape of its arguments.

    It must not call a user's function, which may have changed by the next time. What is traced can depend on switches
    that are held in context variables, such as that for fused loops, so each setting of those has its own trace.
    """

    def with_switches(_: frozenset[object], *arguments: Any, **options: Any) -> Result:
        return function(*arguments, **options)

    with_switches.__name__ = function.__name__
    kept = jax.jit(with_switches, static_argnums=0)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        switches = frozenset(name for name, value in contextvars.copy_context().items() if value is True)
        return kept(switches, *arguments, **options)

    return call
