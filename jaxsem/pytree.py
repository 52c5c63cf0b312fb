"""Frozen dataclasses that JAX can trace."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

# A JAX array, a tracer or a NumPy array: the same containers are used inside and outside `jit`.
Array: TypeAlias = Any

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program: a new value compiles anew."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are traced, except the `static` ones."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


@pytree
class Static:
    """A tuple passed to a compiled function as part of its program."""

    items: tuple[Any, ...] = static()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over two pytrees of one shape."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
