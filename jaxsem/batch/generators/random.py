"""Random numbers that are cheap inside a compiled loop, and depend on the key alone.

The bits are SplitMix64 (Steele, Lea and Flood, 2014), seeded with a hash of the key. Each number is a function of its
position, so a whole array is one vectorized loop. Keys are JAX's own and also work with `jax.random`.
As there, use a key for one draw only: two draws from one key share their bits.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Key, UInt64

from jaxsem.arrays import Array, RandomKey
from jaxsem.errors import JaxsemError

Words: TypeAlias = UInt64[jax.Array, "..."]
Numbers: TypeAlias = Float[jax.Array, "..."]

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
# Sets the stream of a key's children apart from the stream of its numbers.
_CHILDREN = np.uint64(0xD1B54A32D192ED03)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_BITS_OF_ROOT_HALF = np.sqrt(0.5).view(np.int64)
# Taylor series, cut where the next term is below float64's rounding error.
_ATANH = [1 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def fold_in(key: RandomKey, index: int | Int[Array, "*shape"]) -> Key[jax.Array, "*shape"]:
    """Return the key's child number `index`. The index may be traced, and an array of them gives an array of keys."""
    word = _bits(_seed(key) ^ _CHILDREN, jnp.asarray(index).astype(jnp.uint64))
    halves = word[..., None] >> np.array([32, 0], dtype=np.uint64)
    return jax.random.wrap_key_data(halves.astype(jnp.uint32), impl="threefry2x32")


def split(key: RandomKey, count: int = 2) -> Key[jax.Array, " count"]:
    """Return the key's first `count` children."""
    return fold_in(key, jnp.arange(count))


def uniform(key: RandomKey, shape: tuple[int, ...]) -> Float[jax.Array, "*shape"]:
    """Draw uniform numbers with 52 random bits. They are never 0 or 1."""
    return _unit(_bits(_seed(key), _positions(shape)))


def uniform_integers(key: RandomKey, n: int, high: int | Int[Array, ""]) -> Int[jax.Array, " n"]:
    """Draw `n` integers from 0 to `high - 1`. `high` may be traced, and a larger `n` only appends numbers."""
    bits, bound = _bits(_seed(key), _positions((n,))), jnp.asarray(high).astype(jnp.uint64)
    # The upper word of the 128-bit product: no division, and the probabilities are right to 2⁻⁶⁴.
    carry = ((bits & 0xFFFFFFFF) * bound) >> 32
    return (((bits >> 32) * bound + carry) >> 32).astype(jnp.int32)


def exponential(key: RandomKey, shape: tuple[int, ...]) -> Float[jax.Array, "*shape"]:
    """Draw standard exponential numbers."""
    return -_log(uniform(key, shape))


def normal(key: RandomKey, shape: tuple[int, ...]) -> Float[jax.Array, "*shape"]:
    """Draw standard normal numbers by Box and Muller's transformation. More rows only append numbers."""
    seed, position = _seed(key), 2 * _positions(shape)
    radius = jnp.sqrt(-2 * _log(_unit(_bits(seed, position))))
    angle = np.pi * (_unit(_bits(seed, position + 1)) - 0.5)
    return radius * angle * _polynomial(_SINE, angle * angle)


def _seed(key: RandomKey) -> Words:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise JaxsemError("Random numbers need float64. Draw them inside `with jax.enable_x64(True):`.")
    words = jax.random.key_data(key).astype(jnp.uint64)
    if words.ndim != 1:
        raise JaxsemError(f"Expected one random key, not an array of keys of shape {words.shape[:-1]}.")
    seed = jnp.asarray(_INCREMENT)
    for i in range(0, len(words), 2):
        seed = _mix(seed + ((words[i] << 32) | words[i + 1]))
    return seed


def _positions(shape: tuple[int, ...]) -> Words:
    return lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)


def _bits(seed: Words, position: Words) -> Words:
    return _mix(seed + (position + 1) * _INCREMENT)


def _mix(word: Words) -> Words:
    word = (word ^ (word >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> 27)) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> 31)


def _unit(bits: Words) -> Numbers:
    """Turn random bits into the midpoint of one of 2⁵² equal cells of the unit interval."""
    return lax.bitcast_convert_type((bits >> 12) | _BITS_OF_ONE, jnp.float64) - (1 - 2.0**-53)


def _log(value: Numbers) -> Numbers:
    """Take the logarithm of a positive, not subnormal number.

    The CPU compiler vectorizes this arithmetic, but not its own logarithm.
    """
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(jnp.int32) * math.log(2) + 2 * ratio * _polynomial(_ATANH, ratio * ratio)


def _polynomial(coefficients: Sequence[float], x: Numbers) -> Numbers:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total
