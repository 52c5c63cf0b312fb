"""Rotation criteria. Each is one function of a block's loadings, which is least where they are simplest."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Scalar
from jaxsem.compilation.user_functions import as_traced, evaluate_once, is_finite, shape_text, trace_once
from jaxsem.errors import JaxsemError
from jaxsem.pytree import pytree, static

Loadings: TypeAlias = Float[Array, "indicators k"]


class Symmetries(NamedTuple):
    """What a criterion leaves open: factors of one class can change places, and `reflectable` ones their sign."""

    classes: Int[Array, " k"]
    reflectable: Bool[Array, " k"]


class Criterion:
    """Base of the criteria. Each is a pytree, so that another value of its constants compiles nothing."""

    def __call__(self, loadings: Loadings) -> Scalar:
        raise NotImplementedError

    def symmetries(self, size: int) -> Symmetries:
        """Return the changes to `size` factors that do not alter the criterion."""
        return Symmetries(np.zeros(size, np.int32), np.ones(size, bool))

    def orientation(self, loadings: Loadings) -> Float[Array, " k"]:
        """Return a number for each factor that is positive by convention, and so decides its sign."""
        return loadings.sum(0)


@pytree
class Quartic(Criterion):
    """The Crawford-Ferguson family, with weight `kappa`, and the oblimin family, with weight `gamma`.

    With both at zero it is quartimin. Under orthogonal rotation, κ = γ/p is orthomax, and so κ = 1/p is varimax.
    """

    kappa: Scalar
    gamma: Scalar

    def __call__(self, loadings: Loadings) -> Scalar:
        squares = jnp.square(loadings)
        fourths, by_factor = jnp.square(squares).sum(), jnp.square(squares.sum(0)).sum()
        within_rows, within_columns = jnp.square(squares.sum(1)).sum() - fourths, by_factor - fourths
        across = (jnp.square(squares.sum()) - by_factor) / len(loadings)
        return ((1 - self.kappa) * within_rows + self.kappa * within_columns - self.gamma * across) / 4


@pytree
class Geomin(Criterion):
    """The sum over the indicators of the geometric mean of λ² + ε (Yates, 1987; Browne, 2001)."""

    epsilon: Scalar

    def __call__(self, loadings: Loadings) -> Scalar:
        return jnp.exp(jnp.log(jnp.square(loadings) + self.epsilon).mean(1)).sum()


@pytree
class Bifactor(Criterion):
    """Another criterion, applied to all factors but the first, the general one (Jennrich and Bentler, 2011)."""

    of_group_factors: Criterion

    def __call__(self, loadings: Loadings) -> Scalar:
        return self.of_group_factors(loadings[:, 1:])

    def symmetries(self, size: int) -> Symmetries:
        return Symmetries(np.minimum(np.arange(size, dtype=np.int32), 1), np.ones(size, bool))


@pytree
class Target(Criterion):
    """The squared distance of the `specified` loadings from their `values` (Browne, 1972)."""

    values: Loadings
    specified: Bool[Array, "indicators k"]

    def __call__(self, loadings: Loadings) -> Scalar:
        return jnp.where(self.specified, jnp.square(loadings - self.values), 0.0).sum()

    def symmetries(self, size: int) -> Symmetries:
        return Symmetries(np.arange(size, dtype=np.int32), ~np.any(self.specified & (self.values != 0), 0))


@pytree
class Echelon(Target):
    """No rotation. The echelon form is the orthogonal solution with zeros above a positive diagonal."""

    def orientation(self, loadings: Loadings) -> Float[Array, " k"]:
        return jnp.diagonal(loadings)


@pytree
class OwnCriterion(Criterion):
    """A user's function, with the digest of its trace and the symmetries that trying it showed."""

    function: Callable[[Loadings], Scalar] = static()
    traced: str = static()
    classes: tuple[int, ...] = static()
    reflectable: tuple[bool, ...] = static()

    def __call__(self, loadings: Loadings) -> Scalar:
        return jnp.asarray(as_traced(self.function, self.traced)(loadings), float)

    def symmetries(self, size: int) -> Symmetries:
        return Symmetries(np.array(self.classes, np.int32), np.array(self.reflectable))

    @classmethod
    def checked(cls, function: Callable[[Loadings], Scalar], indicators: int, size: int) -> "OwnCriterion":
        """Try the function on arbitrary loadings, and on those with each factor reflected and each pair exchanged."""
        subject, loadings = "The rotation criterion", np.random.default_rng(0).uniform(-0.6, 0.6, (indicators, size))
        shapes, digest = trace_once(subject, function, loadings)
        if getattr(shapes, "shape", None) != ():
            raise JaxsemError(f"{subject} must return one number; it returns {shape_text(shapes)}.")
        places = np.arange(size)
        reflected = [np.where(places == k, -loadings, loadings) for k in places]
        orders = [np.where(places == a, b, np.where(places == b, a, places)) for a in places for b in places]
        trials = np.stack([*reflected, *(loadings[:, order.astype(int)] for order in orders)])
        with_gradient = jax.value_and_grad(lambda trial: jnp.asarray(as_traced(function, digest)(trial), float))
        values, gradients = evaluate_once(subject, lambda all_trials: jax.lax.map(with_gradient, all_trials), trials)
        if not is_finite((values, gradients)):
            raise JaxsemError(f"{subject} or its derivative is not finite for some loadings between -0.6 and 0.6.")
        turning = loadings.T @ gradients[size]
        if np.abs(turning - turning.T).max() <= 1e-10 * np.abs(turning).max():
            raise JaxsemError(f"{subject} is the same for every orthogonal rotation, so it cannot choose one.")
        same = np.isclose(values, values[size], rtol=1e-11, atol=0)
        classes = same[size:].reshape(size, size).argmax(1)
        return cls(function, digest, tuple(classes.tolist()), tuple(same[:size].tolist()))
