"""A user's own generator."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.pytree import Array, pytree, static
from jaxsem.simulation.generators.base import Distribution, Sampler, standardize

DrawFunction: TypeAlias = Callable[[Array, int, Array, Array], Array]

_TRIAL_CASES = 4000
# In standard errors: so far out that a right function is not warned about, even with many variables or heavy tails.
_TRIAL_LIMIT = 8.0


@dataclass(frozen=True)
class Custom(Distribution):
    """Data from `function(key, n, mean, cov)`, which returns `n` rows with a column for each variable.

    The function is compiled: write it with `jax.numpy`, and take all its random numbers from `key` with `jax.random`.
    `n` is a Python integer. It is tried once on a large sample, with a warning if that is far from `mean` and `cov`.
    """

    function: DrawFunction

    def __post_init__(self) -> None:
        if not callable(self.function) or not isinstance(self.function, Hashable):
            raise JaxsemError(f"Custom needs a plain function(key, n, mean, cov), not {self.function!r}.")

    def prepare(self, mean: np.ndarray, cov: np.ndarray, names: tuple[str, ...]) -> Sampler:
        mean, sd, correlation = standardize(mean, cov, names)
        sampler = _Custom(mean, np.array(cov, dtype=float), self.function)
        with jax.enable_x64(True):
            first, second = (_trial(sampler, seed) for seed in (0, 1))
            if not np.isfinite(first).all():
                broken = [name for name, column in zip(names, first.T, strict=True) if not np.isfinite(column).all()]
                raise JaxsemError(
                    f"Custom's function returned missing or infinite values of {listing(broken)}. "
                    "To delete values, use missingness=."
                )
            if np.array_equal(first, second) or not _is_repeatable(sampler):
                raise JaxsemError(
                    "Custom's function must take all its random numbers from its key, with jax.random. "
                    "Any others, such as numpy.random's, would be the same in every replication."
                )
        _compare_moments((first - mean) / sd, correlation, names)
        return sampler


@pytree
class _Custom:
    mean: Array
    cov: Array
    function: DrawFunction = static()

    def draw(self, key: Array, n: int) -> Array:
        values = self.function(key, n, jnp.asarray(self.mean), jnp.asarray(self.cov))
        wanted, shape = (n, len(self.mean)), getattr(values, "shape", None)
        if shape != wanted or jnp.iscomplexobj(values):
            found = type(values).__name__ if shape is None else f"{values.dtype} of shape {shape}"
            raise JaxsemError(f"Custom's function must return a real array of shape (n, p) = {wanted}, not {found}.")
        return jnp.asarray(values, dtype=float)


_compiled_draw = jax.jit(_Custom.draw, static_argnums=2)


def _trial(sampler: _Custom, seed: int) -> np.ndarray:
    try:
        return np.asarray(_compiled_draw(sampler, jax.random.key(seed), _TRIAL_CASES))
    except JaxsemError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise JaxsemError(
            f"Custom's function(key, n, mean, cov) failed with {type(error).__name__}: {cause}\n"
            "It is compiled, so it must use jax.numpy and jax.random, and no `if` on the values of arrays."
        ) from error


def _is_repeatable(sampler: _Custom) -> bool:
    """Whether tracing twice gives one program; random numbers from outside JAX become constants that differ."""
    first, second = (jax.make_jaxpr(lambda key: sampler.draw(key, _TRIAL_CASES))(jax.random.key(0)) for _ in range(2))
    pairs = zip(first.consts, second.consts, strict=True)
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _compare_moments(standardized: np.ndarray, correlation: np.ndarray, names: tuple[str, ...]) -> None:
    # A leading constant puts the means among the second moments.
    rows = np.column_stack([np.ones(len(standardized)), standardized])
    wanted = np.eye(rows.shape[1])
    wanted[1:, 1:] = correlation
    found, squares = rows.T @ rows / len(rows), (rows**2).T @ rows**2 / len(rows)
    # Heavy tails are mostly absent from a sample, so its spread is not trusted below the normal distribution's.
    error = np.sqrt(np.maximum(squares - found**2, 1 + wanted**2) / len(rows))
    far = (np.abs(found - wanted) > _TRIAL_LIMIT * error).any(axis=0)[1:]
    if far.any():
        warn(
            f"Custom's function does not give {listing(np.array(names)[far])} the population's means and covariances. "
            "Bias and coverage are still scored against the population."
        )
