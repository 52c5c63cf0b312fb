"""Start values for a model written as a function: the user's own, with units measured from its derivatives."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.units import in_units, spreads
from jaxsem.linalg.vech import MeanCov, moment_units
from jaxsem.model.function import FunctionModel
from jaxsem.pytree import Array
from jaxsem.solve.problem import Start, implied_jacobian
from jaxsem.tracing import is_finite


@Kernel
def _probe(model: FunctionModel, sample: MeanCov, theta: Array) -> tuple[MeanCov, Array, tuple[Array, Array]]:
    """The moments, each parameter's largest effect on them in the sample's units, and the constraints."""
    model = model.given(sample)
    effects = jnp.abs(implied_jacobian(model, theta) / moment_units(sample.cov)[:, None]).max((0, 2))
    return model.unsymmetrised(theta), effects, (model.constraints(theta), jacobian_rows(model.constraints, theta))


def check_start(model: FunctionModel, theta: np.ndarray) -> MeanCov:
    """The moments at the user's start values, which must be those of a distribution."""
    groups, size = model.outline.present.shape
    unit = MeanCov(np.zeros((groups, size)), np.tile(np.eye(size), (groups, 1, 1)))
    implied, effects, constraints = _probe(model, unit, theta)
    if not is_finite(implied):
        raise JaxsemError("The model function returns moments that are not finite at the start values.")
    if not is_finite(effects):
        raise JaxsemError("The derivative of the model function is not finite at the start values.")
    if not is_finite(constraints):
        raise JaxsemError("A constraint or its derivative is not finite at the start values.")
    scaled = in_units(implied.cov, spreads(np.abs(implied.cov)) + 1e-300)
    if np.abs(scaled - scaled.swapaxes(1, 2)).max() > 1e-6:
        raise JaxsemError("The model function returns a covariance matrix that is not symmetric.")
    if np.linalg.eigvalsh(scaled).min() <= 0:
        raise JaxsemError("The model function's covariance matrix is not positive definite at the start values.")
    return implied


class FunctionStarts:
    """The `StartValues` of a `FunctionModel`."""

    def __init__(self, model: FunctionModel, theta: np.ndarray, sample: MeanCov) -> None:
        self.model, self.sample = model, sample
        check_start(model, theta)
        self.first = self.remeasured(theta)

    def remeasured(self, theta: np.ndarray) -> Start:
        effects = _probe(self.model, self.sample, theta)[1]
        # Where a parameter has next to no effect, its own size is the better guide.
        scale = np.minimum(1 / np.maximum(effects, 1e-300), np.where(effects > 1e-6, np.inf, np.abs(theta) + 1))
        return Start(theta, scale, np.zeros(len(theta)))

    def with_markers_reversed(self) -> Iterator[Start]:
        return iter(())

    def others(self) -> Iterator[Start]:
        generator, first = np.random.default_rng(0), self.first
        for _ in range(3):
            spread = np.minimum(first.scale, np.abs(first.theta) + 1)
            yield first._replace(theta=first.theta + spread * generator.uniform(-0.2, 0.2, len(spread)))
