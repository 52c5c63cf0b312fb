"""Anderson acceleration of an iteration on moments (Walker and Ni, 2011)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, Flag, Scalar
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import diagonal, matvec
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.base import MomentFit, is_positive_definite
from jaxsem.pytree import select
from jaxsem.status import Status

MAX_ITERATIONS = 3000
#: The largest change, in standard deviations, of a step at convergence.
TOLERANCE = 1e-10
_MEMORY = 6
# Extrapolation assumes a nearly linear map, so the first, long steps are taken as they come.
_NEAR = 0.1
_COLLAPSED_VARIANCE = 1e-26
_COLLAPSED_PIVOT = 1e-9


class _State(NamedTuple):
    point: Float[Array, " t"]
    extrapolated: Flag
    image: Float[Array, " t"]
    residual: Float[Array, " t"]
    change: Scalar
    image_changes: Float[Array, "memory t"]
    residual_changes: Float[Array, "memory t"]
    iterations: Count


def fixed_point(step: Callable[[MeanCov], MeanCov], start: MeanCov) -> MomentFit[MeanCov]:
    """Iterate `step`, on standardized variables, until it stands still. It returns NaN outside its domain."""

    def advance(state: _State) -> _State:
        moved = step(MeanCov.from_vector(state.point))
        image = moved.vector()
        residual = (image - state.point) / moved.units()
        sound = jnp.isfinite(residual.sum()) & (diagonal(moved.cov).min() > _COLLAPSED_VARIANCE)
        change = jnp.where(sound, jnp.abs(residual).max(), jnp.nan)

        near = (state.change < _NEAR) & (change < _NEAR)
        newest = (jnp.arange(_MEMORY) == state.iterations % _MEMORY)[:, None]
        images = jnp.where(near, jnp.where(newest, image - state.image, state.image_changes), 0.0)
        residuals = jnp.where(near, jnp.where(newest, residual - state.residual, state.residual_changes), 0.0)
        gram = (residuals[:, None] * residuals).sum(-1)
        mix = matvec(sweep(gram, 1e-10 * diagonal(gram))[0], matvec(residuals, residual))
        count = state.iterations + 1
        accepted = _State(image - matvec(images.T, mix), near, image, residual, change, images, residuals, count)

        # An extrapolation that left the domain or lost ground gives way to the plain step that it replaced.
        empty = jnp.zeros_like(images)
        retreat = _State(state.image, jnp.array(False), state.image, state.residual, state.change, empty, empty, count)
        return select(state.extrapolated & ~(change < 2 * state.change), retreat, accepted)

    point = start.vector()
    history = jnp.zeros((_MEMORY, len(point)))
    end = lax.while_loop(
        lambda state: (state.change > TOLERANCE) & (state.iterations < MAX_ITERATIONS),
        advance,
        _State(point, jnp.array(False), point, point, jnp.array(jnp.inf), history, history, jnp.array(0)),
    )
    moments = MeanCov.from_vector(end.image)
    collapsed = jnp.isnan(end.change) | ~is_positive_definite(moments.cov, _COLLAPSED_PIVOT)
    status = jnp.where(end.change <= TOLERANCE, Status.CONVERGED, Status.MOMENTS_NOT_CONVERGED)
    return MomentFit(moments, jnp.where(collapsed, Status.SINGULAR_MOMENTS, status), end.iterations)
