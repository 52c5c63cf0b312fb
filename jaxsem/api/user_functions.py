"""Checks of a user's discrepancy, weights or estimating equation, made once before anything is compiled."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.estimation.criterion import Discrepancy
from jaxsem.linalg.vech import MeanCov, from_vector, moment_count, moment_units, to_vector
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.custom import EstimatingEquation
from jaxsem.moments.estimators import MEstimator
from jaxsem.moments.groupwise import Groupwise
from jaxsem.tracing import evaluate_once, is_finite, shape_text, trace_once

_PROBES = 8


def checked_discrepancy(discrepancy: Discrepancy, sample: MeanCov) -> Discrepancy:
    """`sample` is one group's moments."""
    subject = "The discrepancy"
    shapes, digest = trace_once(subject, discrepancy.function, sample, sample)
    if getattr(shapes, "shape", None) != ():
        raise JaxsemError(f"{subject} must return one number; it returns {shape_text(shapes)}.")
    discrepancy = replace(discrepancy, _traced=digest)
    _check_minimum(discrepancy, sample.mean.tobytes(), sample.cov.tobytes())
    return discrepancy


@lru_cache(maxsize=16)
def _check_minimum(discrepancy: Discrepancy, mean: bytes, cov: bytes) -> None:
    size = len(np.frombuffer(mean))
    sample = MeanCov(np.frombuffer(mean), np.frombuffer(cov).reshape(size, size))

    def probe(sample: MeanCov, directions: Any) -> tuple[Any, ...]:
        def along(offset: Any) -> Any:
            moved = from_vector(to_vector(sample) + offset * moment_units(sample.cov))
            return jnp.asarray(discrepancy.function(sample, moved), float)

        origin = jnp.zeros(moment_count(size))
        gradient, curvature = jax.linearize(jax.grad(along), origin)
        return along(origin), gradient, jax.lax.map(lambda d: d @ curvature(d), directions)

    directions = np.random.default_rng(0).normal(size=(_PROBES, moment_count(size))) / np.sqrt(moment_count(size))
    value, gradient, curvatures = evaluate_once("The discrepancy", probe, sample, directions)
    where = "where the implied moments equal the sample's"
    if not is_finite(value):
        raise JaxsemError(f"The discrepancy is not finite {where}.")
    if not is_finite((gradient, curvatures)):
        raise JaxsemError(
            f"The discrepancy's first or second derivative is not finite {where}. It must be smooth there: a square "
            "root, a norm and a repeated eigenvalue are not."
        )
    if curvatures.min() < 0 or np.abs(gradient).max() > 1e-5 * np.abs(curvatures).max():
        raise JaxsemError(f"The discrepancy is not least {where}, so its estimates would not be consistent.")
    if curvatures.max() == 0:
        raise JaxsemError(f"The discrepancy has no curvature {where}, so it has no weight matrix.")


def checked_estimator(estimator: MomentEstimator, rows: np.ndarray) -> MomentEstimator:
    """`rows` are one group's, NaN where missing."""
    if isinstance(estimator, Groupwise):
        return Groupwise(tuple(checked_estimator(one, rows) for one in estimator.estimators))
    if isinstance(estimator, MEstimator):
        return _checked_weights(estimator, rows.shape[1])
    return _checked_equation(estimator, rows) if isinstance(estimator, EstimatingEquation) else estimator


def _checked_weights(estimator: MEstimator, size: int) -> MEstimator:
    subject = "The weight function"
    shapes, digest = trace_once(subject, estimator.weights, np.array(1.0), np.array(1.0))
    if not isinstance(shapes, tuple | list) or [getattr(part, "shape", None) for part in shapes] != [(), ()]:
        raise JaxsemError(f"{subject} must return two numbers (u1, u2) for one case; it returns {shape_text(shapes)}.")
    distances = size * np.array([0.1, 0.5, 1.0, 2.0, 5.0])

    def probe(at: Any) -> Any:
        weigh = estimator.weight_function(size)
        return jax.jvp(lambda d2: weigh(d2, jnp.full_like(d2, size)), (at,), (jnp.ones_like(at),))

    weights, slopes = evaluate_once(subject, probe, distances)
    for what, found in ((subject, weights), (f"{subject}'s derivative", slopes)):
        if not is_finite(found):
            raise JaxsemError(f"{what} is not finite at d2 = {distances[~np.isfinite(sum(found))][0]:g}, p = {size}.")
    if min(part.min() for part in weights) < 0 or min(part.max() for part in weights) == 0:
        raise JaxsemError(f"{subject} returns weights that are negative, or all zero.")
    return replace(estimator, _traced=digest)


def _checked_equation(estimator: EstimatingEquation, rows: np.ndarray) -> EstimatingEquation:
    subject, size = "The estimating equation", rows.shape[1]
    observed = ~np.isnan(rows)
    filled, counts = np.where(observed, rows, 0.0), np.maximum(observed.sum(0), 1)
    mean = filled.sum(0) / counts
    variances = (np.where(observed, filled - mean, 0.0) ** 2).sum(0) / counts
    arguments = (filled[0], MeanCov(mean, np.diag(np.where(variances > 0, variances, 1.0))), observed[0])
    shapes, digest = trace_once(subject, estimator.call, *arguments)
    parts = [getattr(part, "shape", None) for part in (shapes if isinstance(shapes, tuple | list) else [shapes])]
    if parts not in ([(size,), (size, size)], [(moment_count(size),)]):
        raise JaxsemError(
            f"{subject} must return a vector {(size,)} and a matrix {(size, size)}, or one vector of "
            f"{moment_count(size)} equations; it returns {shape_text(shapes)}."
        )

    def probe(x: Any, moments: MeanCov, seen: Any) -> Any:
        return jax.jvp(lambda at: estimator.call(x, at, seen), (moments,), (moments,))

    if not is_finite(evaluate_once(subject, probe, *arguments)):
        raise JaxsemError(f"{subject} or its derivative is not finite for the first case at the start.")
    return replace(estimator, _traced=digest)
