"""Checks of a user's discrepancy, weights or estimating equation, made once before anything is compiled."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.estimators.criterion import Discrepancy
from jaxsem.linalg.vech import MeanCov, from_vector, moment_count, moment_units, to_vector
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.custom import EstimatingEquation
from jaxsem.moments.estimators import MEstimator
from jaxsem.moments.groupwise import Groupwise
from jaxsem.tracing import as_traced, evaluate_once, is_finite, shape_text, trace_once

_PROBES = 8
_DISTANCES = 2000


def checked_discrepancy(discrepancy: Discrepancy, sample: MeanCov, has_means: bool = False) -> Discrepancy:
    """`sample` is one group's moments. `has_means` says whether the model has a mean structure."""
    subject = "The discrepancy"
    shapes, digest = trace_once(subject, as_traced(discrepancy.function, discrepancy._traced), sample, sample)
    if getattr(shapes, "shape", None) != ():
        raise JaxsemError(f"{subject} must return one number; it returns {shape_text(shapes)}.")
    discrepancy = replace(discrepancy, _traced=digest)
    _check_minimum(discrepancy, sample.mean.tobytes(), sample.cov.tobytes(), has_means)
    return discrepancy


@lru_cache(maxsize=16)
def _check_minimum(discrepancy: Discrepancy, mean: bytes, cov: bytes, has_means: bool) -> None:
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
    # The last direction moves the means alone.
    directions[-1, size:] = 0.0
    value, gradient, curvatures = evaluate_once("The discrepancy", probe, sample, directions)
    where = "where the implied moments equal the sample's"
    if not is_finite(value):
        raise JaxsemError(f"The discrepancy is not finite {where}.")
    if not is_finite((gradient, curvatures)):
        raise JaxsemError(
            f"The discrepancy's first or second derivative is not finite {where}. It must be smooth there: a square "
            "root, a norm and a repeated eigenvalue are not."
        )
    if curvatures.min() < -1e-10 * curvatures.max() or np.abs(gradient).max() > 1e-5 * np.abs(curvatures).max():
        raise JaxsemError(f"The discrepancy is not least {where}, so its estimates would not be consistent.")
    if curvatures.max() == 0:
        raise JaxsemError(f"The discrepancy has no curvature {where}, so it has no weight matrix.")
    if has_means and curvatures[-1] == 0:
        raise JaxsemError(
            "The model has a mean structure, as it has by default with groups, but the discrepancy does not depend on "
            "the means. Add a term in sample.mean - implied.mean, or fit with meanstructure=False."
        )


def checked_estimator(estimator: MomentEstimator, rows: np.ndarray) -> MomentEstimator:
    """`rows` are one group's, NaN where missing."""
    if isinstance(estimator, Groupwise):
        return Groupwise(tuple(checked_estimator(one, rows) for one in estimator.estimators))
    if not isinstance(estimator, MEstimator | EstimatingEquation):
        return estimator
    estimator = traced_estimator(estimator, rows.shape[1])
    if isinstance(estimator, MEstimator):
        _check_weight_values(estimator, rows.shape[1])
    else:
        _check_equation_values(estimator, rows)
    return estimator


def traced_estimator(estimator: MEstimator | EstimatingEquation, size: int) -> MEstimator | EstimatingEquation:
    """The checks that need no values, and so can be made under `jit`: that it traces, and the shapes it returns."""
    wanted: list[list[tuple[int, ...]]]
    if isinstance(estimator, MEstimator):
        subject, wanted, text = "The weight function", [[(), ()]], "two numbers (u1, u2) for one case"
        function = as_traced(estimator.weights, estimator._traced)
        shapes, digest = trace_once(subject, function, np.array(1.0), np.array(1.0))
    else:
        subject, wanted = "The estimating equation", [[(size,), (size, size)], [(moment_count(size),)]]
        text = f"a vector {(size,)} and a matrix {(size, size)}, or one vector of {moment_count(size)} equations"
        standard = MeanCov(np.zeros(size), np.eye(size))
        shapes, digest = trace_once(subject, estimator.call, np.zeros(size), standard, np.ones(size, bool))
    parts = shapes if isinstance(shapes, tuple | list) else [shapes]
    if [getattr(part, "shape", None) for part in parts] not in wanted:
        raise JaxsemError(f"{subject} must return {text}; it returns {shape_text(shapes)}.")
    return replace(estimator, _traced=digest)


@lru_cache(maxsize=16)
def _check_weight_values(estimator: MEstimator, size: int) -> None:
    subject, distances = "The weight function", np.geomspace(0.1 * size, 3 * size + 40, _DISTANCES)

    def probe(at: Any) -> Any:
        weigh = estimator.weight_function(size)
        return jax.jvp(lambda d2: weigh(d2, jnp.full_like(d2, size)), (at,), (jnp.ones_like(at),))

    weights, slopes = evaluate_once(subject, probe, distances)
    for what, found in ((subject, weights), (f"{subject}'s derivative", slopes)):
        if not is_finite(found):
            raise JaxsemError(f"{what} is not finite at d2 = {distances[~np.isfinite(sum(found))][0]:g}, p = {size}.")
    if min(part.min() for part in weights) < 0 or min(part.max() for part in weights) == 0:
        raise JaxsemError(f"{subject} returns weights that are negative, or all zero.")
    for weight, slope in zip(weights, map(np.abs, slopes), strict=True):
        explained = 2 * np.maximum(slope[:-1], slope[1:]) * np.diff(distances)
        if (jumps := np.abs(np.diff(weight)) > explained + 0.01 * weight.max()).any():
            raise JaxsemError(
                f"{subject} jumps near d2 = {distances[jumps.argmax()]:.3g}, p = {size}. Γ comes from its derivative, "
                "which misses a jump, so the standard errors would be wrong. Let the weights fall continuously."
            )


def _check_equation_values(estimator: EstimatingEquation, rows: np.ndarray) -> None:
    subject, observed = "The estimating equation", ~np.isnan(rows)
    filled, counts = np.where(observed, rows, 0.0), np.maximum(observed.sum(0), 1)
    mean = filled.sum(0) / counts
    variances = (np.where(observed, filled - mean, 0.0) ** 2).sum(0) / counts
    arguments = (filled[0], MeanCov(mean, np.diag(np.where(variances > 0, variances, 1.0))), observed[0])

    def probe(x: Any, moments: MeanCov, seen: Any) -> Any:
        return jax.jvp(lambda at: estimator.call(x, at, seen), (moments,), (moments,))

    terms, slopes = evaluate_once(subject, probe, *arguments)
    if not is_finite((terms, slopes)):
        raise JaxsemError(f"{subject} or its derivative is not finite for the first case at the start.")
    if len(jax.tree.leaves(terms)) == 2 and np.abs(terms[1] - terms[1].T).max() > 1e-8 * np.abs(terms[1]).max():
        raise JaxsemError(f"{subject} returns a matrix that is not symmetric.")
