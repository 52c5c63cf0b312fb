"""Profile-likelihood intervals: the values of a parameter that the likelihood-ratio test does not reject.

Each bound is the root of √ΔT − z, where ΔT is the rise in the statistic when the parameter is held at a value. That
function is nearly linear, and the constraint's multiplier is its slope, so Newton's method needs few fits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Count, Scalar, Theta, widened
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.estimators.base import Estimator
from jaxsem.families.needs import Need
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters.estimates import critical_value, row_errors
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import take
from jaxsem.solve.problem import Problem, Start, pose
from jaxsem.solve.solver import minimize
from jaxsem.status import Status

# One program serves any number of bounds, in blocks of this many.
_BLOCK = 16
_MOST_FITS, _MOST_ROUNDS = 25, 8
# From this close to z, one more step of Newton's method leaves an error of about its square.
_CLOSE = 2e-4


@dataclass(frozen=True, kw_only=True)
class _Held(Problem):
    """A problem in which one of the rows, followed by the defined parameters, is held at a value."""

    place: Count
    value: Scalar

    def quantity(self, theta: Theta) -> Scalar:
        return jnp.concatenate([self.model.values(theta), self.model.defined(theta)])[self.place]

    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        return jnp.append(super().constraints(theta), self.quantity(theta) - self.value)

    @property
    def bounds(self) -> tuple[Float[Array, " r"], Float[Array, " r"]]:
        lower, upper = super().bounds
        return jnp.append(lower, -jnp.inf), jnp.append(upper, jnp.inf)


class _Trials(NamedTuple):
    """Fits to make: which quantity is held at which value, and where to start. With no rounds a slot stays empty."""

    place: Int[Array, " k"]
    value: Float[Array, " k"]
    theta: Float[Array, "k q"]
    rounds: Int[Array, " k"]


class _Points(NamedTuple):
    """Points on profiles. `slope` is the derivative of the discrepancy in the `value` that is held."""

    theta: Float[Array, "k q"]
    value: Float[Array, " k"]
    discrepancy: Float[Array, " k"]
    slope: Float[Array, " k"]
    converged: Bool[Array, " k"]


@Kernel
def _fit_held(estimator: Estimator, model: ModelArrays, observed: Observed, scale: Theta, trials: _Trials) -> _Points:
    free = pose(estimator, model, observed)

    def point(trial: _Trials) -> _Points:
        problem = _Held(**vars(free), place=trial.place, value=trial.value)
        # No reference for the signs, since reflecting a factor would undo the constraint.
        solution = minimize(problem, Start(trial.theta, scale, jnp.zeros_like(scale), trial.rounds))  # type: ignore[arg-type]
        value, converged = problem.quantity(solution.theta), solution.status == Status.CONVERGED
        return _Points(solution.theta, value, solution.discrepancy, solution.multipliers[-1], converged)

    return lax.map(point, trials)


def _check(fitted: Fitted) -> None:
    settings, subject, instead = fitted.settings, "A profile-likelihood interval", "Use ci='monte_carlo'."
    if not settings.has(Need.LIKELIHOOD) or settings.conventions.lisrel or settings.conventions.augmented:
        raise JaxsemError(f"{subject} needs a fit by maximum likelihood to the data themselves. {instead}")
    if settings.method.is_robust or settings.scaled_test or settings.design_based:
        raise JaxsemError(
            f"{subject} rests on the unscaled statistic, and so cannot go with robust errors or tests, or with a "
            f"sampling design. {instead}"
        )
    if fitted.table.blocks:
        raise JaxsemError(f"{subject} is not available for rotated factors. {instead}")
    inequality = fitted.model.outline.inequality
    # A family's own inequalities only mark where the parameters are possible, and matter if the estimate is there.
    written = len(fitted.table.constraints) if fitted.table.from_text else len(inequality)
    if np.any(inequality[:written]) or np.any(inequality & fitted.active):
        raise JaxsemError(
            f"{subject} needs a model without inequalities or bounds, and an estimate that is on no boundary, "
            "near which the statistic is not chi-square."
        )


def profile_bounds(fitted: Fitted, wald: Float[np.ndarray, "rows 2"], level: float) -> Float[np.ndarray, "rows 2"]:
    """Return the bounds of the rows and then of the defined parameters. Fixed ones keep those that `wald` has."""
    _check(fitted)
    table, errors = fitted.table, row_errors(fitted)
    first: dict[int, int] = {}
    # Rows that are one parameter have one profile.
    twins = [first.setdefault(row.index, k) if row.index >= 0 else k for k, row in enumerate(table.rows)]
    twins += range(len(table.rows), len(errors))
    profiled = np.array([k for k in dict.fromkeys(twins) if errors[k] > 1e-9 * abs(fitted.estimates[k])], int)
    places = np.where(profiled < len(table.rows), 0, len(fitted.model.outline.source) - len(table.rows)) + profiled
    signs, bounds = np.tile([-1.0, 1.0], len(profiled)), wald.copy()
    centres, steps = np.repeat(fitted.estimates[profiled], 2), signs * np.repeat(errors[profiled], 2)
    is_variance = np.isin(profiled, [k for k, row in enumerate(table.rows) if row.is_variance])
    may_end = np.repeat(is_variance, 2) & (signs < 0) & np.any(fitted.model.outline.inequality)
    ends = np.where(may_end, centres / -steps, np.inf)
    distances = _distances(fitted, np.repeat(places, 2), centres, steps, critical_value(level), ends)
    bounds[profiled] = (centres + distances * steps).reshape(-1, 2)
    if failed := [fitted.specification.all_names[k] for k in profiled if np.isnan(bounds[k]).any()]:
        warn(
            f"A profile bound of {listing(failed)} was not found, and is left missing. The likelihood may never fall "
            "far enough on that side."
        )
    return bounds[twins]


def _distances(
    fitted: Fitted, places: np.ndarray, centres: np.ndarray, steps: np.ndarray, z: float, ends: np.ndarray
) -> np.ndarray:
    """Return how many `steps` from its centre each quantity must be held for √ΔT to be z, or NaN if none is found.

    A profile that cannot go beyond its place in `ends`, and has not risen so far there, stops at that.
    """
    multiplier, lowest = float(fitted.observed.multiplier), float(fitted.outcome.solution.discrepancy)
    count = len(places)
    # Each root lies between `inner`, where the fit is `thetas`, and `outer`, where the test rejects or the fit failed.
    inner, outer, thetas = np.zeros(count), np.full(count, np.inf), np.tile(fitted.theta, (count, 1))
    tried, roots = np.full(count, z), np.full(count, np.nan)
    for _ in range(_MOST_FITS):
        if not len(left := np.flatnonzero(np.isnan(roots))):
            break
        trials = _Trials(places, centres + tried * steps, thetas, np.full(count, _MOST_ROUNDS))
        points = _in_blocks(fitted, take(trials, left))
        with np.errstate(all="ignore"):
            root = np.where(points.converged, np.sqrt(multiplier * (points.discrepancy - lowest)), np.nan)
            slope = multiplier * points.slope * steps[left] / (2 * root)
            newton = (points.value - centres[left]) / steps[left] + (z - root) / slope
        roots[left] = np.where((np.abs(root - z) < _CLOSE) & (slope > 0), newton, np.nan)
        inside = root < z
        inner[left[inside]], thetas[left[inside]] = tried[left[inside]], points.theta[inside]
        outer[left[~inside]] = tried[left[~inside]]
        farthest = np.where(np.isfinite(outer), outer, 3 * inner)[left]
        tried[left] = np.where((inner[left] < newton) & (newton < farthest), newton, (inner[left] + farthest) / 2)
        is_at_end = (np.abs(ends - inner) < 10 * _CLOSE) & (outer < inner + 20 * _CLOSE)
        roots = np.where(np.isnan(roots) & is_at_end, ends, roots)
    return roots


def _in_blocks(fitted: Fitted, trials: _Trials) -> _Points:
    estimator, count, blocks = fitted.settings.estimator, len(trials.place), []
    observed = fitted.specification.pad(estimator.needed(fitted.observed))
    for first in range(0, count, _BLOCK):
        block = _Trials(*(widened(part[first : first + _BLOCK], _BLOCK, 0) for part in trials))
        blocks.append(_fit_held(estimator, fitted.model, observed, fitted.outcome.start.scale, block))
    return _Points(*(np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True)))
