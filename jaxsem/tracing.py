"""Try a user's function once, before compiling, and say in the user's terms what is wrong with it."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsem.errors import JaxsemError

_NEEDS_VALUES = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)


def trace_once(subject: str, function: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    """The shapes that `function` returns, and a digest of what it computes, constants included."""
    try:
        with jax.enable_x64(True):
            # A fresh wrapper, since JAX would remember the trace of a function that it has seen.
            program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    except jax.errors.TracerArrayConversionError as error:
        raise JaxsemError(
            f"{subject} calls NumPy or SciPy on a traced value. Use jax.numpy and jax.scipy in their place."
        ) from error
    except (*_NEEDS_VALUES, jax.errors.NonConcreteBooleanIndexError) as error:
        raise JaxsemError(
            f"{subject} needs the value of a traced number, as `if`, `min`, `float`, a boolean index and the math "
            "module do. Use jax.numpy in their place, such as jnp.where, jnp.minimum and jnp.log."
        ) from error
    except JaxsemError:
        raise
    except Exception as error:
        raise JaxsemError(f"{subject} fails with {type(error).__name__}: {error}") from error
    digest = hashlib.sha256(program.jaxpr.pretty_print().encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    return shapes, digest.hexdigest()


def evaluate_once(subject: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """What `function` returns, in NumPy. It is compiled whole, since each step on its own would compile too."""
    try:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, jax.jit(lambda *given: function(*given))(*arguments))
    except (NotImplementedError, ValueError, TypeError) as error:
        raise JaxsemError(f"{subject} cannot be differentiated: {error}") from error


def is_finite(values: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values))


def shape_text(shapes: Any) -> str:
    """What a function returned, for a message."""
    return str(jax.tree.map(lambda leaf: f"shape {leaf.shape}", shapes)).replace("'", "")
