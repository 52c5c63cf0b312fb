"""Factor scores from ordinal items: the mode of each case's posterior distribution (Muthén, 2004, appendix 11)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Theta, padded_size
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.families.ordinal.model import OrdinalModel
from jaxsem.families.ordinal.moments import LatentMoments
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import matmul, matvec, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import Layout
from jaxsem.sample.cases import rows_by_pattern

_MOST_STEPS, _LAST_STEP = 100, 1e-9
# A share of a variance below this is rounding error.
_NONE = 1e-9
# Stands for an infinite threshold, in standard deviations of the residual.
_INFINITE = 1e3


class _Items(NamedTuple):
    """Each case's limits on the items' residuals, before the factors' part `loadings @ z` is taken off them.

    z is standard normal. All are in standard deviations of the residuals, and a missing item has infinite limits.
    """

    lower: Float[Array, "n items"]
    upper: Float[Array, "n items"]
    loadings: Float[Array, "items factors"]


@Kernel
def _joint(model: OrdinalModel, sample: LatentMoments, theta: Theta) -> tuple[MeanCov, Float[Array, "groups k"]]:
    """Return the moments of the observed variables followed by η, and the thresholds."""
    model = model.given(sample)
    own, inner = model.mean_cov(theta), model.structural_moments(theta)
    across = matmul(model.matrices(theta).loadings, inner.cov)
    joint = MeanCov(jnp.hstack([own.mean, inner.mean]), jnp.block([[own.cov, across], [transpose(across), inner.cov]]))
    return joint, jnp.concatenate([theta, model.outline.constants])[model.thresholds]


def _log_interval(lower: Array, upper: Array) -> Array:
    """Return log[Φ(upper) − Φ(lower)], which stays finite far out in either tail."""
    mirrored = lower + upper > 0
    logs = jax.scipy.special.log_ndtr(jnp.where(mirrored, -jnp.stack([upper, lower]), jnp.stack([lower, upper])), 5)
    return logs[1] + jnp.log(-jnp.expm1(logs[0] - logs[1]))


@Kernel
def _modes(items: _Items) -> Float[Array, "n factors"]:
    """Maximize each case's log posterior of z, which is concave, by Newton's method with step halving."""
    loadings = items.loadings

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, step, highest, steps = state
        trial = best + step
        lower, upper = items.lower - trial @ loadings.T, items.upper - trial @ loadings.T
        logs = _log_interval(lower, upper)
        at_lower, at_upper = (jnp.exp(jax.scipy.stats.norm.logpdf(limit) - logs) for limit in (lower, upper))
        slopes = at_lower - at_upper
        curvatures = jnp.clip(slopes**2 + upper * at_upper - lower * at_lower, 0.0, 1.0)
        hessians = jnp.einsum("ia,ib,ni->abn", loadings, loadings, curvatures) + jnp.eye(loadings.shape[1])[..., None]
        newton = matvec(jnp.moveaxis(sweep(hessians)[0], -1, 0), slopes @ loadings - trial)
        value = logs.sum(1, keepdims=True) - jnp.square(trial).sum(1, keepdims=True) / 2
        rose = value >= highest - 1e-9
        return (
            jnp.where(rose, trial, best),
            jnp.where(rose, newton, step / 2),
            jnp.where(rose, value, highest),
            steps + 1,
        )

    zeros = jnp.zeros((len(items.lower), loadings.shape[1]))
    start: tuple[Array, ...] = zeros, zeros, jnp.full((len(zeros), 1), -jnp.inf), jnp.zeros((), int)
    return lax.while_loop(
        lambda state: (state[3] == 0) | ((jnp.abs(state[1]).max() > _LAST_STEP) & (state[3] < _MOST_STEPS)),
        improve,
        start,
    )[0]


def posterior_modes(
    layout: Layout, theta: Theta, sample: LatentMoments, groups: list[np.ndarray]
) -> list[dict[str, np.ndarray]]:
    """Return each group's scores by factor, given the items, the continuous variables and the covariates."""
    table, scales, found = layout.table, sample.scales, []
    joint, thresholds = _joint(layout.model.without_definitions(), sample, theta)
    is_ordinal = np.array(scales.categories) > 0
    items, continuous = np.flatnonzero(is_ordinal), np.flatnonzero(~is_ordinal)
    grid, dependent = scales.threshold_grid[scales.is_ordinal], set()
    for variables, rows, mean, cov, cuts in zip(table.groups, groups, *joint, thresholds, strict=True):
        factors = np.array([len(is_ordinal) + layout.structural[name] for name in variables.latent])
        limits = np.pad(np.where(grid >= 0, cuts[grid], np.inf), ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
        scores, rest = np.empty((len(rows), len(factors))), np.concatenate([factors, items])
        # A leading column keeps the patterns well defined where no variable is continuous.
        for observed, cases in rows_by_pattern(np.column_stack([np.ones(len(rows)), rows[:, continuous]])):
            given = continuous[observed[1:]]
            slopes = np.linalg.solve(cov[np.ix_(given, given)], cov[np.ix_(given, rest)])
            centres = mean[rest] + (rows[np.ix_(cases, given)] - mean[given]) @ slopes
            root, loadings, residual = _factored(
                cov[np.ix_(rest, rest)] - cov[np.ix_(rest, given)] @ slopes, len(factors)
            )
            if exact := [table.observed[k] for k in items[residual.diagonal() <= _NONE * cov[items, items]]]:
                raise JaxsemError(f"A factor score needs positive residual variances, which {listing(exact)} lacks.")
            deviations = np.sqrt(residual.diagonal())
            linked = np.abs(np.triu(residual / np.outer(deviations, deviations), 1)) > 1e-6
            dependent |= {f"{table.observed[items[i]]} and {table.observed[items[j]]}" for i, j in np.argwhere(linked)}
            codes = np.nan_to_num(rows[np.ix_(cases, items)]).astype(int)
            lower, upper = (
                limits[np.arange(len(items)), k] for k in (np.maximum(codes - 1, 0), np.where(codes, codes, -1))
            )
            padding = ((0, padded_size(len(cases), 128) - len(cases)), (0, 0))
            lower, upper = (
                np.pad(
                    np.clip((limit - centres[:, len(factors) :]) / deviations, -_INFINITE, _INFINITE), padding, "edge"
                )
                for limit in (lower, upper)
            )
            modes = _modes(_Items(lower, upper, loadings / deviations[:, None]))[: len(cases)]
            scores[cases] = centres[:, : len(factors)] + modes @ root.T
        found.append(dict(zip(variables.latent, scores.T, strict=True)))
    if dependent:
        warn(
            f"The scores treat the items as independent given the factors, which {listing(sorted(dependent))} are not."
        )
    return found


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
