"""Score tests: for freeing a fixed parameter, and for releasing a constraint."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsem.compilation.kernel import Kernel
from jaxsem.inference.ingredients import Inference, Method, diagnosed_cases, inference_at
from jaxsem.linalg.vech import to_vector
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array
from jaxsem.solve.problem import pooled

# A direction with less than this share of its information left, given the free parameters, is not identified.
_IDENTIFIED = 1e-9


class Modifications(NamedTuple):
    """For each candidate: its normal-theory index, its index under the fit's own Γ, and its expected change."""

    index: Array
    robust_index: Array
    change: Array


def _score(inference: Inference, directions: Array) -> Array:
    """The score a case. lavaan divides that of least squares by N, although its groups count n − 1."""
    observed, score = inference.observed, inference.score(directions)
    return score if inference.criterion.is_likelihood else score * observed.multiplier / diagnosed_cases(observed)


def _score_variances(inference: Inference, directions: Array, weighted: Array) -> tuple[Array, Array]:
    """Σ γ of rows times the scores' covariance, under normal theory and under the fit's own assumptions."""
    plain = weighted if inference.criterion.is_efficient else None
    weight = inference.expected.weight
    plain = weight.apply(inference.normal_gamma.apply(weighted)) if plain is None else plain
    if not inference.method.is_robust:
        return plain, plain
    if inference.method.se == "robust.huber.white":
        return plain, inference.score_covariance(inference.implied).apply(directions)
    return plain, weight.apply(inference.gamma.apply(weighted))


@Kernel
def modifications(
    method: Method, model: ModelArrays, observed: Observed, theta: Array, active: Array, candidates: Array
) -> Modifications:
    """`candidates` `(chunks, k)` are places among the model's constants."""
    inference = inference_at(method, model, observed, theta, active)
    fit, model, shares = inference.expected, inference.model, observed.shares[:, None]
    constants = model.outline.constants
    _, change_in = jax.linearize(lambda values: to_vector(model.with_constants(values).implied(theta)), constants)
    # Cached properties must be made outside the loop that uses them.
    _score_variances(inference, fit.jacobian[:, :1], fit.weighted[:, :1])
    bread = fit.bread

    def of_chunk(places: Array) -> Modifications:
        raw = jax.vmap(change_in, out_axes=1)(jax.nn.one_hot(places, len(constants))) * inference.modelled[:, None]
        directions = raw - pooled(raw, fit.weighted, observed.shares) @ bread @ fit.jacobian
        weighted = fit.weight.apply(directions)

        def form(left: Array, right: Array) -> Array:
            return (shares * (left * right).sum(-1)).sum(0)

        left = form(weighted, directions)
        score = jnp.where(left > _IDENTIFIED * form(fit.weight.apply(raw), raw), _score(inference, raw), jnp.nan)
        plain, robust = (form(rows, directions) for rows in _score_variances(inference, directions, weighted))
        squared = diagnosed_cases(observed) * score**2
        return Modifications(squared / plain, squared / robust, score / left)

    return jax.tree.map(jnp.ravel, lax.map(of_chunk, candidates))


def score_parts(inference: Inference) -> tuple[Array, ...]:
    """The score in θ, the information, the score's covariance under normal theory and as the fit assumes, and ḣ."""
    fit = inference.expected
    covariances = _score_variances(inference, fit.jacobian, fit.weighted)
    plain, robust = (pooled(rows, fit.jacobian, fit.shares) for rows in covariances)
    return _score(inference, fit.jacobian), fit.information, plain, robust, inference.normals


def multiplier_tests(
    score: np.ndarray, information: np.ndarray, covariance: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, float, int]:
    """The statistic, a case, for releasing each constraint alone; then for all together, with its df.

    A constraint that follows from the others, or that only identifies the model, has none.
    """
    scale = 1 / np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    normals = normals * scale
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    size = len(normals)
    bordered = np.block([[information * np.outer(scale, scale), normals.T], [normals, np.zeros((size, size))]])
    to_multipliers = np.linalg.pinv(bordered, rcond=1e-12, hermitian=True)[len(score) :, : len(score)] * scale
    multipliers, spread = to_multipliers @ score, to_multipliers @ covariance @ to_multipliers.T
    natural = to_multipliers @ information @ to_multipliers.T
    alone = np.diag(normals @ np.linalg.pinv(normals, rcond=1e-9)) > 1 - 1e-6
    testable = alone & (natural.diagonal() > _IDENTIFIED)
    each = multipliers**2 / np.where(testable, spread.diagonal(), np.nan)
    values, vectors = np.linalg.eigh(natural)
    basis = vectors[:, values > _IDENTIFIED]
    reduced = basis.T @ multipliers
    return each, float(reduced @ np.linalg.pinv(basis.T @ spread @ basis) @ reduced), basis.shape[1]
