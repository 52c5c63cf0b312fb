"""Factor scores from ordinal items: the mode of each case's posterior distribution (Muthén, 2004, appendix 11)."""

from typing import cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsem.arrays import Array, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.families.ordinal.model import OrdinalModel
from jaxsem.families.ordinal.moments import LatentMoments
from jaxsem.families.ordinal.posterior import linked_sets, modes
from jaxsem.linalg.products import matmul, transpose
from jaxsem.linalg.units import correlations
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import Layout
from jaxsem.sample.cases import rows_by_pattern

# A share of a variance below this is rounding error.
_NONE = 1e-9


@Kernel
def _joint(model: OrdinalModel, sample: LatentMoments, theta: Theta) -> tuple[MeanCov, Float[Array, "groups k"]]:
    """Return the moments of the observed variables followed by η, and the thresholds."""
    model = model.given(sample)
    outer, inner = model.mean_cov(theta), model.structural_moments(theta)
    across = matmul(model.matrices(theta).loadings, inner.cov)
    cov = jnp.block([[outer.cov, across], [transpose(across), inner.cov]])
    joint = MeanCov(jnp.hstack([outer.mean, inner.mean]), cov)
    return joint, jnp.concatenate([theta, model.outline.constants])[model.thresholds]


def posterior_modes(
    layout: Layout, theta: Theta, sample: LatentMoments, groups: list[np.ndarray], *, as_lavaan: bool
) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """Return each group's scores and errors, given the items, the continuous variables and the covariates.

    `as_lavaan` ignores the covariances of the items' residuals.
    """
    table, scales, results = layout.table, sample.scales, []
    joint, thresholds = _joint(layout.model.without_definitions(), sample.resized(layout.width), theta)
    is_ordinal = np.array(scales.categories) > 0
    items, continuous = np.flatnonzero(is_ordinal), np.flatnonzero(~is_ordinal)
    plain, padded = scales.threshold_grid, cast(OrdinalModel, layout.model).scales.threshold_grid
    grid, ignored = np.where(plain >= 0, padded[: len(plain), : plain.shape[1]], -1)[scales.is_ordinal], set()
    for variables, rows, mean, cov, cuts in zip(table.groups, groups, *joint, thresholds, strict=True):
        factors = np.array([layout.width + layout.structural[name] for name in variables.latent])
        limits = np.pad(np.where(grid >= 0, cuts[grid], np.inf), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        (scores, errors), rest = np.empty((2, len(rows), len(factors))), np.concatenate([factors, items])
        # A leading column keeps the patterns well defined where no variable is continuous.
        for observed, cases in rows_by_pattern(np.column_stack([np.ones(len(rows)), rows[:, continuous]])):
            given = continuous[observed[1:]]
            slopes = np.linalg.solve(cov[np.ix_(given, given)], cov[np.ix_(given, rest)])
            centres = mean[rest] + (rows[np.ix_(cases, given)] - mean[given]) @ slopes
            remaining = cov[np.ix_(rest, rest)] - cov[np.ix_(rest, given)] @ slopes
            root, loadings, residual = _factored(remaining, len(factors))
            if exact := [table.observed[k] for k in items[residual.diagonal() <= _NONE * cov[items, items]]]:
                raise JaxsemError(f"A factor score needs positive residual variances, which {listing(exact)} lacks.")
            deviations, dependence = np.sqrt(residual.diagonal()), correlations(residual)
            for linked in linked_sets(dependence):
                names = listing(table.observed[place] for place in items[linked])
                if as_lavaan:
                    ignored.add(names)
                elif np.linalg.eigvalsh(dependence[np.ix_(linked, linked)])[0] <= _NONE:
                    raise JaxsemError(f"A factor score needs positive definite residual covariances of {names}.")
            codes = np.nan_to_num(rows[np.ix_(cases, items)]).astype(int)
            lower, upper = (
                (limits[np.arange(len(items)), k] - centres[:, len(factors) :]) / deviations
                for k in (np.maximum(codes - 1, 0), np.where(codes, codes, -1))
            )
            dependence = np.eye(len(items)) if as_lavaan else dependence
            standard, spread = modes(lower, upper, loadings / deviations[:, None], dependence)
            scores[cases] = centres[:, : len(factors)] + standard @ root.T
            errors[cases] = np.sqrt((root @ spread * root).sum(-1))
        results.append((pd.DataFrame(scores, columns=variables.latent), pd.DataFrame(errors, columns=variables.latent)))
    if ignored:
        warn(f"As in lavaan, these scores ignore the residual covariances of {'; '.join(sorted(ignored))}.")
    return results


def _factored(cov: np.ndarray, factors: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write the first variables as `root @ z`. Return that root, the others' loadings on z, and their residual cov."""
    units = np.sqrt(np.abs(cov.diagonal()[:factors]))
    units = np.where(units > 0, units, 1.0)
    values, vectors = np.linalg.eigh(cov[:factors, :factors] / np.outer(units, units))
    if values[0] < -_NONE:
        raise JaxsemError("A factor score needs a covariance matrix of the factors that is positive semi-definite.")
    sizes = np.sqrt(np.where(values > _NONE, values, 0.0))
    loadings = cov[factors:, :factors] / units @ vectors / np.where(sizes > 0, sizes, np.inf)
    return units[:, None] * vectors * sizes, loadings, cov[factors:, factors:] - loadings @ loadings.T
