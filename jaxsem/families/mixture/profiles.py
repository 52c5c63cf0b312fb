"""Classes within which the variables are independent: latent profiles, and classes of categorical items.

A case's log likelihood in such a class is linear in some features of the case, so that all cases and classes take
one matrix product. EM then has a closed form, which SQUAREM (Varadhan and Roland, 2008) accelerates.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, Scalar, Theta
from jaxsem.families.casewise.anatomy import Anatomy
from jaxsem.families.casewise.quadrature import log_sum
from jaxsem.linalg.stacks import inverse_logdet, times_vector
from jaxsem.model.classes import Climbed, leaning, normalized
from jaxsem.pytree import select
from jaxsem.sample.units import Units
from jaxsem.solve.descent import TOLERANCE
from jaxsem.status import Status

# A cycle of SQUAREM is three steps of EM.
_BRIEF_CYCLES, _MOST_CYCLES = 5, 600
# A climb that is not the best so far ends with a step of EM this short.
_LOOSE = 1e-5
# Of a category or a class, and of a variance as a share of the variable's whole variance.
_LEAST_SHARE = 1e-10


class Profiles(NamedTuple):
    """The classes' parameters, in a form that any real numbers make possible."""

    means: Float[Array, "classes normal"]
    log_variances: Float[Array, "classes normal"]
    log_probabilities: Float[Array, "classes items categories"]
    logits: Float[Array, "classes k"]


def with_ones(values: Float[Array, "columns n"], columns: tuple[int, ...]) -> Float[Array, "k n"]:
    return jnp.concatenate([jnp.ones_like(values[:1]), *(values[column][None] for column in columns)])


def _linear(logits: Float[Array, "classes k"], predictors: Float[Array, "k n"]) -> Float[Array, "classes #n"]:
    return logits if len(predictors) == 1 else logits @ predictors


def log_priors(logits: Float[Array, "classes k"], predictors: Float[Array, "k n"]) -> Float[Array, "classes #n"]:
    linear = _linear(logits, predictors)
    return linear - log_sum(linear)


class Features:
    """What the likelihood needs of each case: deviations, their squares, which are observed, and the categories."""

    def __init__(self, anatomy: Anatomy, units: Units) -> None:
        normal, items = np.array(anatomy.normal, int), np.array([item.column for item in anatomy.items], int)
        values, observed, size = jnp.asarray(units.values), units.observed.astype(float), units.count.size
        self.centre = (values.sum(1) / jnp.maximum(observed.sum(1), 1))[normal]
        deviations = (values[normal] - self.centre[:, None]) * observed[normal]
        self.is_complete = units.patterns.shape[-1] == 1 < size
        codes = 1 + np.arange(max((item.categories for item in anatomy.items), default=2))[:, None]
        categories = (values[items][:, None] == codes).reshape(len(items) * len(codes), size)
        self.predictors = with_ones(values, anatomy.class_predictors)
        parts = deviations, deviations**2, self.predictors[:1] if self.is_complete else observed[normal], categories
        self.matrix, self.ends = jnp.concatenate(parts, dtype=float), np.cumsum([len(part) for part in parts[:-1]])
        # In these units nothing overflows.
        self.sizes = jnp.abs(self.matrix).max(1) + 1e-300
        self.in_single_precision = (self.matrix / self.sizes[:, None]).astype(jnp.float32)

    def joint(self, profiles: Profiles, dtype: type = float) -> Float[Array, "classes n"]:
        """Return the logarithm of each class's probability times the case's likelihood in that class."""
        means, precisions = profiles.means - self.centre, jnp.exp(-profiles.log_variances)
        constants = -(math.log(2 * math.pi) + profiles.log_variances + means**2 * precisions) / 2
        constants = constants.sum(1, keepdims=True) if self.is_complete else constants
        priors = log_priors(profiles.logits, self.predictors)
        if has_priors := self.is_complete and priors.shape[1] == 1:
            constants += priors
        of_categories = profiles.log_probabilities.reshape(len(means), -1)
        weights = jnp.concatenate([means * precisions, -precisions / 2, constants, of_categories], 1)
        matrix = self.matrix
        if dtype is not float:
            weights, matrix = (weights * self.sizes).astype(dtype), self.in_single_precision
        joint = jnp.matmul(weights, matrix, precision="highest")
        return joint if has_priors else joint + priors.astype(dtype)


_Path = tuple[Profiles, Profiles, Profiles]


class _Cycles(NamedTuple):
    profiles: Profiles
    value: Scalar
    change: Scalar
    longest: Scalar
    turns: Count


class ExpectationMaximization:
    """The `Ascent` of such a `MixtureModel`."""

    def __init__(self, model: Any, units: Units) -> None:
        self.model, self.shares = model, units.count
        self.features = features = Features(model.anatomy, units)
        self.weighted = (features.matrix * units.count).T
        sums, squares, counts, _ = jnp.split(self.weighted.sum(0), features.ends)
        self.variances = squares / counts - (sums / counts) ** 2

    def drawn(self, uniform: Float[Array, "classes 3"]) -> Theta:
        # It has the values of the means and variances that are fixed.
        blank, matrix = self.model.profiles_of(jnp.ones(self.model.specific.size)), self.features.matrix
        sums = leaning(jnp.broadcast_to(matrix, (len(uniform), *matrix.shape)), self.shares, uniform)
        return self.model.theta_of(self._maximizing(blank, sums, jnp.zeros_like(blank.logits)))

    def briefly(self, theta: Theta) -> Climbed:
        """Single precision ranks the starts as well, and its exponentials take a fraction of the time."""
        return self._climbed(theta, -math.inf, _BRIEF_CYCLES, jnp.float32)

    def onwards(self, early: Climbed, best: Scalar) -> Climbed:
        return self._climbed(early.theta, best, _MOST_CYCLES, float)

    def _climbed(self, theta: Theta, best: Scalar | float, most: int, dtype: type) -> Climbed:
        def is_going(state: _Cycles) -> Array:
            return (state.change > jnp.where(state.value > best, _LOOSE, TOLERANCE / 10)) & (state.turns < most)

        first = _Cycles(self.model.profiles_of(theta), *map(jnp.array, (math.inf, 1.0, 2.0, 0)))
        end = lax.while_loop(is_going, lambda state: self._cycle(state, dtype), first)
        status = jnp.where(end.change <= TOLERANCE / 10, Status.CONVERGED, Status.ITERATION_LIMIT)
        multipliers = jnp.zeros(self.model.outline.inequality.size)
        return Climbed(self.model.theta_of(end.profiles), end.value, multipliers, status, 3 * end.turns)

    def _cycle(self, state: _Cycles, dtype: type) -> _Cycles:
        """Take two steps, leap along their curve, and keep a step from there if the likelihood has not fallen."""

        # As a loop, the step is compiled once.
        def turn(path: _Path, leaps: Array) -> tuple[_Path, tuple[Scalar, ...]]:
            at, *sizes = lax.cond(leaps, lambda: self._leap(*path, state.longest), lambda: (path[2], 0.0, 0.0))
            stepped, value = self._step(at, dtype)
            return (*path[1:], stepped), (value, *sizes)

        (_, twice, landed), (values, changes, lengths) = lax.scan(turn, (state.profiles,) * 3, np.arange(3) == 2)
        taken, length = values[2] <= values[1] + 1e-13, lengths[2]
        longest = jnp.where(taken, jnp.maximum(state.longest, 3 * length), jnp.maximum(length / 2, 1.0))
        return _Cycles(*select(taken, (landed, values[2]), (twice, values[1])), changes[2], longest, state.turns + 1)

    def _leap(self, origin: Profiles, once: Profiles, twice: Profiles, most: Scalar) -> tuple[Profiles, Scalar, Scalar]:
        """Return where the leap ends, the size of the first step, and how many such steps it is worth."""
        move = jax.tree.map(jnp.subtract, once, origin)
        bend = jax.tree.map(lambda first, at, end: end - at - first, move, once, twice)
        length = jnp.clip(self._size(move, once) / (self._size(bend, once) + 1e-300), 1.0, most)
        # A probability on its way to zero counts by what is left of it.
        left = jnp.where(move.log_probabilities < 0, jnp.exp(once.log_probabilities / 2), 1.0)
        change = self._size(move._replace(log_probabilities=left * move.log_probabilities), once)
        leap = jax.tree.map(lambda at, r, v: at + 2 * length * r + length**2 * v, origin, move, bend)
        of_categories = leap.log_probabilities - log_sum(jnp.moveaxis(leap.log_probabilities, -1, 0))[..., None]
        return leap._replace(log_probabilities=of_categories), change, length

    def _size(self, move: Profiles, at: Profiles) -> Scalar:
        """Return the length of a move, whatever the variables' units. A logit counts by the probability it moves."""
        predictors = self.features.predictors
        of_priors = jnp.exp(log_priors(at.logits, predictors)) * jnp.square(_linear(move.logits, predictors))
        squares = move.means**2 / self.variances, move.log_variances**2, move.log_probabilities**2
        return jnp.sqrt(sum(part.sum() for part in squares) + of_priors.mean())

    def _step(self, profiles: Profiles, dtype: type) -> tuple[Profiles, Scalar]:
        """Return the profiles after one step of EM, and the value before it."""
        # The sums keep double precision, without which a variance that vanishes would go unnoticed.
        posterior, logliks = (part.astype(float) for part in normalized(self.features.joint(profiles, dtype)))
        logits = self._logits(profiles.logits, posterior)
        return self._maximizing(profiles, posterior @ self.weighted, logits), -2 * (logliks @ self.shares)

    def _logits(self, logits: Array, posterior: Float[Array, "classes n"]) -> Array:
        predictors = self.features.predictors
        if len(predictors) == 1:
            return jnp.log(posterior @ self.shares + _LEAST_SHARE)[:, None]
        # Newton's step for each class, with a curvature that keeps it near the logarithm of posterior over prior.
        prior, weighted = jnp.exp(log_priors(logits, predictors)), predictors * self.shares
        products = (weighted[:, None] * predictors).reshape(len(predictors) ** 2, -1)
        curvature = (products @ ((prior + posterior) / 2 + 1e-16).T).reshape(len(predictors), len(predictors), -1)
        return logits + times_vector(inverse_logdet(curvature)[0], weighted @ (posterior - prior).T).T

    def _maximizing(self, old: Profiles, sums: Float[Array, "classes features"], logits: Array) -> Profiles:
        """Return the profiles that suit each class's sums of the features."""
        deviations, squares, counts, categories = jnp.split(sums, self.features.ends, 1)
        counts, centre = jnp.broadcast_to(counts, deviations.shape) + 1e-300, self.features.centre

        def pooled(ties: Array, totals: Array, weights: Array, fixed: Array) -> Array:
            total, weight = (ties.astype(float) @ part.ravel() for part in (totals, weights))
            return jnp.where(ties.any(1), total / (weight + 1e-300), fixed.ravel()).reshape(fixed.shape)

        precisions, (of_means, of_variances) = jnp.exp(-old.log_variances), self.model.ties
        means = pooled(of_means, (deviations + centre * counts) * precisions, counts * precisions, old.means)
        squares += (means - centre) * ((means - centre) * counts - 2 * deviations)
        variances = pooled(of_variances, squares, counts, 1 / precisions)
        categories = categories.reshape(old.log_probabilities.shape)
        probabilities = categories / (categories.sum(-1, keepdims=True) + 1e-300)
        return Profiles(
            means,
            jnp.log(jnp.maximum(variances, _LEAST_SHARE * self.variances)),
            jnp.log(jnp.maximum(probabilities, _LEAST_SHARE)),
            logits,
        )
