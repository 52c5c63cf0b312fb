"""Try a user's function once, before compiling, and say in the user's terms what is wrong with it."""

import hashlib
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxsem.errors import JaxsemError

_NEEDS_VALUES = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)


class _Digest(str):
    """The digest of a traced function, which keeps the trace. It pickles as plain text, since a trace cannot."""

    program: Any
    arguments: Any
    results: Any
    subject: str
    trace_again: Callable[[], str]

    def __reduce__(self) -> tuple[Any, ...]:
        # The copy will run the function itself.
        require_unchanged(self.subject, self, self.trace_again())
        return str, (str(self),)

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def require_unchanged(subject: str, digest: str, present: str) -> None:
    if digest != present:
        raise JaxsemError(
            f"{subject} now computes something else than when it was given: a global or loop variable in it has "
            "changed. Set that back, or bind its value with functools.partial."
        )


def _layout(arguments: Any) -> Any:
    leaves, tree = jax.tree.flatten(arguments)
    return tree, [np.shape(leaf) for leaf in leaves]


def as_traced(function: Callable[..., Any], digest: str) -> Callable[..., Any]:
    """`function` as it was when `trace_once` gave `digest`.

    A fit computes much on first use, by which time a global or loop variable in the function may have moved on.
    """

    def replay(*arguments: Any) -> Any:
        if not isinstance(digest, _Digest) or _layout(arguments) != digest.arguments:
            return function(*arguments)
        return jax.tree.unflatten(digest.results, jaxpr_as_fun(digest.program)(*jax.tree.leaves(arguments)))

    return replay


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
    if any(isinstance(constant, jax.core.Tracer) for constant in program.consts):
        # Under the caller's own `jit` or `grad` the function may hold traced values, and is then used as it is.
        return shapes, ""
    # Copies, since a NumPy array can be changed in place.
    constants = [one if _is_key(one) else np.array(one) for one in program.consts]
    text = program.jaxpr.pretty_print().encode()
    digest = _Digest(hashlib.sha256(b"".join([text, *map(_content, constants)])).hexdigest())
    digest.program = ClosedJaxpr(program.jaxpr, constants)
    digest.arguments, digest.results = _layout(arguments), jax.tree.structure(shapes)
    digest.subject, digest.trace_again = subject, lambda: trace_once(subject, function, *arguments)[1]
    return shapes, digest


def _is_key(constant: Any) -> bool:
    return isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)


def _content(constant: Any) -> bytes:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(constant) if _is_key(constant) else constant).tobytes()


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
