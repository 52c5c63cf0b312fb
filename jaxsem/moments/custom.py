"""Moments that solve a user's estimating equation."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.errors import JaxsemError
from jaxsem.linalg.inverse import general_inverse
from jaxsem.linalg.mapping import map_safely
from jaxsem.linalg.vech import MeanCov, from_vector, moment_units, to_vector
from jaxsem.moments.acceleration import TOLERANCE
from jaxsem.moments.base import MomentEstimator, MomentFit, is_positive_definite
from jaxsem.moments.estimators import NormalEM
from jaxsem.pytree import Array
from jaxsem.sample.cases import Cases
from jaxsem.status import Status
from jaxsem.tracing import as_traced

_MAX_STEPS = 200
_SHORTEST_STEP = 1e-6


class _Newton(NamedTuple):
    point: Array
    change: Array
    steps: Array


@dataclass(frozen=True)
class EstimatingEquation(MomentEstimator):
    """Moments that make the mean of `psi` over the cases zero, with Γ = H⁻¹BH⁻ᵀ (Yuan and Jennrich, 1998).

    `psi(x, mean, cov)` takes one complete row; `psi(x, mean, cov, observed)` also takes incomplete ones, with zeros
    in their holes and a boolean mask. It returns a vector `(p,)` and a symmetric matrix `(p, p)`, or one vector of
    p(p + 3)/2 equations. Newton's method solves it, from the normal estimates.

    >>> import jax.numpy as jnp
    >>> plain = js.EstimatingEquation(lambda x, mean, cov: (x - mean, jnp.outer(x - mean, x - mean) - cov))
    >>> js.estimate_moments(js.datasets.load("cloud_cover"), plain).n
    60
    """

    psi: Callable[..., Any]
    #: Tells apart two uses of a function whose global variables have changed in between.
    _traced: str = field(default="", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.psi) or not (self._accepts(3) or self._accepts(4)):
            raise JaxsemError("EstimatingEquation takes a function psi(x, mean, cov) or psi(x, mean, cov, observed).")

    def _accepts(self, arguments: int) -> bool:
        try:
            inspect.signature(self.psi).bind(*range(arguments))
        except TypeError:
            return False
        return True

    @property
    def uses_incomplete_rows(self) -> bool:  # type: ignore[override]
        return not self._accepts(3) or "observed" in inspect.signature(self.psi).parameters

    def call(self, x: Array, moments: MeanCov, observed: Array) -> Any:
        """What `psi` returns for one case."""

        def live(x: Array, moments: MeanCov, observed: Array) -> Any:
            return self.psi(x, *moments, observed) if self.uses_incomplete_rows else self.psi(x, *moments)

        return as_traced(live, self._traced)(x, moments, observed)

    def equation(self, cases: Cases, moments: MeanCov) -> Array:
        def of_case(x: Array, observed: Array) -> Array:
            terms = self.call(x, moments, observed)
            return to_vector(MeanCov(*terms)) if isinstance(terms, tuple | list) else terms

        # Padding and empty rows stand in as a real case, on which psi is finite; their count is zero.
        observed, real = cases.observed, jnp.argmax(cases.count)
        empty = (cases.count == 0) & ~(cases.values != 0).any(0)
        values, observed = (jnp.where(empty, array[:, real, None], array) for array in (cases.values, observed))
        return map_safely(of_case, values.T, observed.T).T

    def _mean_equation(self, cases: Cases, point: Array) -> Array:
        return self.equation(cases, from_vector(point)) @ cases.count / cases.size

    def _inverse_derivative(self, cases: Cases, point: Array) -> Array:
        units = moment_units(from_vector(point).cov)
        derivative = jax.jacfwd(lambda at: self._mean_equation(cases, at))(point) * units
        size = jnp.abs(derivative).max(1)
        return units[:, None] * general_inverse(derivative / size[:, None]) / size

    def fit(self, cases: Cases) -> MomentFit:
        def advance(state: _Newton) -> _Newton:
            inverse, units = self._inverse_derivative(cases, state.point), moment_units(from_vector(state.point).cov)
            step = -inverse @ self._mean_equation(cases, state.point)
            size = jnp.linalg.norm(step / units)

            def too_long(length: Array) -> Array:
                # Deuflhard's test: the next Newton step, with this derivative, must be shorter.
                trial = state.point + length * step
                shorter = jnp.linalg.norm(inverse @ self._mean_equation(cases, trial) / units) < size
                good = (shorter | (size < 1e-8)) & is_positive_definite(from_vector(trial).cov)
                return ~good & (length > _SHORTEST_STEP)

            length = lax.while_loop(too_long, lambda length: length / 2, jnp.minimum(1.0, 1 / size))
            return _Newton(state.point + length * step, jnp.abs(step / units).max(), state.steps + 1)

        end = lax.while_loop(
            lambda state: (state.change > TOLERANCE) & (state.steps < _MAX_STEPS),
            advance,
            _Newton(to_vector(NormalEM().fit(cases).moments), jnp.array(jnp.inf), jnp.array(0)),
        )
        moments = from_vector(end.point)
        status = jnp.where(end.change <= TOLERANCE, Status.CONVERGED, Status.MOMENTS_NOT_CONVERGED)
        return MomentFit(
            moments, jnp.where(is_positive_definite(moments.cov), status, Status.SINGULAR_MOMENTS), end.steps
        )

    def influence(self, cases: Cases, moments: MeanCov) -> Array:
        return -(self._inverse_derivative(cases, to_vector(moments)) @ self.equation(cases, moments)).T

    # A loop over the groups keeps the factorizations in psi unbatched.
    def fit_groups(self, cases: Cases) -> MomentFit:
        return lax.map(self.fit, cases)

    def influence_groups(self, cases: Cases, moments: MeanCov) -> Array:
        return lax.map(lambda group: self.influence(*group), (cases, moments))
