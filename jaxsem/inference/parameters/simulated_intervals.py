"""Monte Carlo intervals: the defined parameters at normal draws around the estimates (Preacher and Selig, 2012)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, ParameterMatrix, Theta, widened
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import listing, warn
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.pooling import rubin_covariance
from jaxsem.linalg.mapping import map_safely
from jaxsem.linalg.vech import MomentArrays
from jaxsem.model.base import ModelArrays

DEFAULT_DRAWS = 20_000
# One program serves any number of draws, in blocks of this many.
_BLOCK = 1024


@Kernel
def _defined_at(model: ModelArrays, sample: MomentArrays, thetas: Float[Array, "k q"]) -> Float[Array, "k defined"]:
    return map_safely(model.given(sample).defined, thetas)


def defined_draws(
    model: ModelArrays, sample: MomentArrays, theta: Theta, vcov: ParameterMatrix, draws: int, seed: int
) -> Float[np.ndarray, "draws defined"]:
    """Return the defined parameters at draws of θ from the normal distribution with this mean and covariance matrix.

    `theta` and `vcov` have no padding, and `vcov` may be singular.
    """
    units = np.sqrt(np.where(vcov.diagonal() > 0, vcov.diagonal(), 1.0))
    variances, axes = np.linalg.eigh(vcov / np.outer(units, units))
    # Unlike the eigenvectors, the symmetric root is unique, so a seed gives the same draws on every machine.
    root = (axes * np.sqrt(np.where(variances > 1e-12, variances, 0.0))) @ axes.T * units
    generator, blocks = np.random.default_rng(seed), []
    for _ in range(0, draws, _BLOCK):
        thetas = theta + generator.standard_normal((_BLOCK, len(theta))) @ root
        blocks.append(_defined_at(model, sample, widened(thetas, len(model.outline.free))))
    return np.concatenate(blocks)[:draws]


def monte_carlo_bounds(
    fits: Sequence[Fitted], wald: Float[np.ndarray, "rows 2"], level: float, draws: int, seed: int
) -> Float[np.ndarray, "rows 2"]:
    """Return the `wald` bounds with those that := defines replaced. A free parameter's draws would be normal.

    Several `fits` are those to imputations, and the draws are then around their pooled estimates.
    """
    fitted = fits[0]
    definitions, size = fitted.table.definitions, len(fitted.table.free_rows)
    if not definitions:
        return wald
    thetas, vcovs = np.array([fit.theta[:size] for fit in fits]), np.array([fit.vcov[:size, :size] for fit in fits])
    vcov = rubin_covariance(thetas, vcovs) if len(fits) > 1 else vcovs[0]
    bounds = np.full((len(definitions), 2), np.nan)
    if np.isfinite(vcov).all():
        values = defined_draws(fitted.model, fitted.padded_sample, thetas.mean(0), vcov, draws, seed)
        finite = np.isfinite(values).all(0)
        if undefined := [defined.name for defined, known in zip(definitions, finite, strict=True) if not known]:
            warn(f"{listing(undefined)} has no Monte Carlo interval, since it has no value at some of the draws.")
        bounds = np.quantile(np.where(finite, values, np.nan), [0.5 - level / 2, 0.5 + level / 2], axis=0).T
    rows = len(fitted.table.rows)
    return np.vstack([wald[:rows], np.where(np.isnan(wald[rows:]), np.nan, bounds)])[fitted.table.stand_ins]
