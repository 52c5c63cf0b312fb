"""A function that is run in lock step gives what it gives for one sample at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsem.compilation.kernel import Kernel
from jaxsem.compilation.lockstep import LockStep, iterate, one_by_one

INDEX = np.array([[3, 0, 3], [12, 1, 7]])


def of_sample(matrix):
    """Two loops of uneven lengths, with every kind of operation that has a rule and some that have none."""

    def energy(vector):
        picked = jnp.pad(vector[INDEX].T.reshape(-1), (1, 6))
        mixed = jnp.einsum("ab,b->a", matrix, picked) + (matrix * vector).sum(-1)
        return jnp.tanh(mixed[::2]).sum() + jnp.einsum("ab,ac->abc", matrix[:2], matrix[2:4]).max()

    def step(state):
        vector, count = state
        vector = 0.5 * vector + 0.01 * jax.grad(energy)(vector)
        total, partial = lax.scan(lambda sums, k: (sums + matrix[k], sums[k]), jnp.zeros(13), jnp.arange(3))
        return vector + 1e-3 * (total[jnp.argmax(vector)] + partial.sum()), count + 1

    # A matrix product is too dear to repeat, and a sort has no rule.
    weights = jnp.sort(matrix[0]) * (matrix @ matrix.T)[0]
    most = 2 + (10 * jnp.abs(matrix[0, 0])).astype(int)
    first, steps = iterate(lambda: lax.while_loop(lambda state: state[1] < most, step, (weights, 0)))
    second = iterate(lambda: lax.while_loop(lambda x: x < 50, lambda x: 1.5 * x + 1, jnp.abs(first).sum()))
    return first, steps, second + weights.sum(), jnp.arange(2.0)


@pytest.mark.parametrize("way", [LockStep(8), LockStep(8, memory=1 << 20)])
def test_lock_step_equals_the_loop(way):
    matrices = np.random.default_rng(1).normal(size=(30, 13, 13))
    wanted = np.arange(30) % 7 != 0
    found = Kernel(lambda wanted, matrices: way.map(of_sample, wanted, matrices))(wanted, matrices)
    looped = Kernel(lambda wanted, matrices: one_by_one(of_sample, wanted, matrices))(wanted, matrices)
    assert len(set(looped[1])) > 8
    for ours, theirs in zip(found, looped, strict=True):
        np.testing.assert_allclose(ours[wanted], theirs[wanted], rtol=1e-10)


def test_an_accelerator_takes_no_more_samples_together_than_fit_in_its_memory():
    def large(vector):
        square = jnp.outer(vector, vector)
        return jnp.trace(square @ jnp.sin(square))

    def needed(memory):
        function = jax.jit(lambda wanted, vectors: LockStep(1024, memory).map(large, wanted, vectors))
        return function.lower(np.ones(1024, bool), np.ones((1024, 200))).compile().memory_analysis().temp_size_in_bytes

    assert needed(16 << 20) < 16 << 20 < needed(1 << 30)
