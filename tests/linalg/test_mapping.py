"""`map_safely` batches whatever it can, but never a factorization."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsem.linalg.mapping import map_safely

MATRIX = np.eye(3) + 0.3
ROWS = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    ("function", "loops"),
    [
        (jnp.sin, False),
        (lambda row: jnp.linalg.solve(MATRIX, row), False),
        (lambda row: jnp.linalg.solve(MATRIX + jnp.diag(row), row), True),
        (lambda row: jnp.linalg.eigvalsh(MATRIX + jnp.diag(row)), True),
        (lambda row: jax.lax.cond(row[0] > 2, jnp.linalg.cholesky, jnp.sin, MATRIX + jnp.diag(row)), True),
    ],
    ids=["no matrix", "one matrix", "a matrix each", "eigenvalues", "in a branch"],
)
def test_only_a_batch_of_matrices_is_looped_over(function, loops):
    mapped = jax.jit(lambda rows: map_safely(function, rows))
    with jax.enable_x64(True):
        assert ("scan[" in str(jax.make_jaxpr(mapped)(ROWS))) == loops
        np.testing.assert_allclose(mapped(ROWS), [function(row) for row in ROWS], atol=1e-12)
