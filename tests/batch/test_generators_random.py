"""The random numbers: their algorithm, their distribution, and their independence between neighbouring keys."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxsem.batch.generators import random
from jaxsem.errors import JaxsemError

normal = jax.jit(random.normal, static_argnums=1)
uniform = jax.jit(random.uniform, static_argnums=1)
integers = jax.jit(random.uniform_integers, static_argnums=1)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_bits_are_splitmix64():
    bits = jax.jit(random._bits)(np.uint64(1234567), np.arange(3, dtype=np.uint64))
    assert bits.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_logarithm_and_sine_are_accurate():
    key = jax.random.key(1)
    u = np.asarray(uniform(key, (50_000, 2)))
    expected = np.sqrt(-2 * np.log(u[:, 0])) * np.sin(np.pi * (u[:, 1] - 0.5))
    np.testing.assert_allclose(normal(key, (50_000,)), expected, rtol=0, atol=1e-14)


def test_extreme_bits_stay_inside_the_unit_interval():
    ends = jax.jit(random._unit)(np.array([0, 2**64 - 1], dtype=np.uint64))
    assert ends.tolist() == [2.0**-53, 1 - 2.0**-53]
    np.testing.assert_allclose(jax.jit(random._log)(ends), np.log(np.asarray(ends)), rtol=1e-15)


def test_normals_are_normal_into_the_tails_and_serially_uncorrelated():
    z = np.asarray(normal(jax.random.key(2), (2_000_000,)))
    edges = np.array([-np.inf, *np.arange(-4, 4.01, 0.125), np.inf])
    assert stats.chisquare(np.histogram(z, edges)[0], len(z) * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    for series in (z, (z**2 - 1) / np.sqrt(2)):
        for lag in (1, 2, 3, 9):
            assert abs(series[lag:] @ series[:-lag]) / np.sqrt(len(z)) < 4


@pytest.mark.parametrize(
    "key_of",
    [
        jax.random.key,
        lambda i: random.fold_in(jax.random.key(0), i),
        lambda i: random.fold_in(random.fold_in(jax.random.key(i // 400), i // 20 % 20), i % 20),
    ],
    ids=["seeds", "children", "grandchildren"],
)
def test_neighbouring_keys_are_independent(key_of):
    u = np.asarray(jax.jit(jax.vmap(lambda i: random.uniform(key_of(i), (4,))))(np.arange(100_000)))
    assert len(np.unique(u)) == u.size
    z = stats.norm.ppf(np.hstack([u[::2], u[1::2]]))
    assert np.abs(z.T @ z / len(z) - np.eye(8)).max() < 4.5 * np.sqrt(2 / len(z))
    for lag in (1, 20, 400):
        pairs = np.histogram2d(u[lag:, 0], u[:-lag, 0], bins=16, range=[(0, 1), (0, 1)])[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("high", [1, 301, 2**31 - 1])
def test_integers_are_the_uniforms_cut_into_equal_cells(high):
    key = jax.random.key(3)
    drawn = np.asarray(integers(key, 100_000, high))
    np.testing.assert_array_equal(drawn, np.floor(np.asarray(uniform(key, (100_000,))) * high))
    assert stats.kstest((drawn + np.random.default_rng(0).random(len(drawn))) / high, "uniform").pvalue > 1e-3


def test_numbers_depend_on_the_key_alone():
    keys = jax.jit(random.split, static_argnums=1)(jax.random.key(4), 3)
    alone = np.asarray(normal(jax.jit(random.fold_in)(jax.random.PRNGKey(4), 2), (7, 3)))
    for batch in (jax.vmap, lambda f: lambda keys: jax.lax.map(f, keys)):
        longer = np.asarray(jax.jit(batch(lambda key: random.normal(key, (50, 3))))(keys))
        np.testing.assert_allclose(longer[2, :7], alone, rtol=0, atol=1e-14)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(JaxsemError, match="enable_x64"):
        random.normal(jax.random.key(0), (2,))
