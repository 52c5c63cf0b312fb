"""Map a user's function without batching the factorizations inside it."""

import re
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

_FACTORIZATION = re.compile(
    r"\b(lu|cholesky|eig|eigh|qr|geqrf|svd|schur|hessenberg|tridiagonal|tridiagonal_solve|triangular_solve)\b"
)


def calls_lapack(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function factorizes a matrix."""
    return bool(_FACTORIZATION.search(str(jax.make_jaxpr(function)(*arguments))))


def map_safely(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap` over the first axis, or a loop where the function calls LAPACK, whose batches can deadlock."""
    first = jax.tree.map(lambda leaf: leaf[0], arguments)
    if jax.tree.leaves(arguments)[0].shape[0] == 1:
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], function(*first))
    if calls_lapack(function, *first):
        return lax.map(lambda one: function(*one), arguments)
    return jax.vmap(function)(*arguments)


def jacobian_rows(function: Callable[[Any], Any], point: Any) -> Any:
    """The derivative of `function` in each element of the vector `point`, along a new first axis."""
    return map_safely(jax.linearize(function, point)[1], jax.numpy.eye(len(point)))
