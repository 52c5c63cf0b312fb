"""Bootstrap intervals, each with the p-value at which it would just exclude zero (Davison and Hinkley, 1997)."""

from statistics import NormalDist

import numpy as np

from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters.estimates import standardized_values
from jaxsem.inference.significance.references import Verdict

# How far the solver may leave a parameter from a constraint, as a share of its natural size.
_SOLVER_NOISE = 1e-9
KINDS = ("percentile", "basic", "normal", "bca", "bca.simple")
_NORMAL = NormalDist()


def bootstrap_columns(
    fitted: Fitted, draws: np.ndarray, kind: str, level: float, accelerations: np.ndarray, *, standardized: bool
) -> dict[str, np.ndarray]:
    """Return each row's estimate, standard error, test, interval and number of draws used.

    `draws` has a column for each free row and defined parameter, or for every one if they are `standardized`.
    """
    estimates = standardized_values(fitted) if standardized else fitted.estimates
    places = np.flatnonzero(fitted.specification.is_estimated | standardized)
    sizes = np.ones(len(places)) if standardized else _natural_sizes(fitted)
    columns = interval_columns(fitted, estimates, draws, kind, level, accelerations, sizes, places)
    if standardized:
        return columns
    return {name: values[fitted.table.stand_ins] for name, values in columns.items()} | {"est": estimates}


def interval_columns(
    fitted: Fitted,
    estimates: np.ndarray,
    draws: np.ndarray,
    kind: str,
    level: float,
    accelerations: np.ndarray,
    sizes: np.ndarray,
    places: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Return the same columns for any estimates. Those at `places`, by default all, have draws and natural `sizes`."""
    places, noise = np.arange(len(estimates)) if places is None else places, _SOLVER_NOISE * sizes
    results = np.column_stack([np.zeros_like(estimates), estimates * np.nan, estimates, estimates])
    counts = np.full(len(estimates), len(draws))
    for column, place in enumerate(places):
        finite = draws[np.isfinite(draws[:, column]), column]
        counts[place] = len(finite)
        results[place] = interval(kind, estimates[place], finite, level, accelerations[column], noise[column])
    if not fitted.identified or fitted.settings.penalty is not None:
        results[:] = np.nan
    errors, pvalues, lower, upper = results.T
    columns = {"est": estimates, "se": errors, "z": estimates / np.where(errors > 0, errors, np.nan)}
    return columns | {"pvalue": pvalues, "ci_lower": lower, "ci_upper": upper, "draws": counts}


def solver_noise(fitted: Fitted) -> np.ndarray:
    """Return how far the solver may leave each free row and defined parameter from a constraint."""
    return _SOLVER_NOISE * _natural_sizes(fitted)


def percentile_pvalues(draws: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return, for each column, the smallest α at which its percentile interval excludes zero.

    The ends are the draws of rank (B + 1)α/2 from either side, so that few draws do not inflate the level, as they do
    where the ends are interpolated. Draws with no value are left out, and those below `noise` count as zero.
    """
    known, smaller_side = np.isfinite(draws).sum(0), np.minimum((draws <= noise).sum(0), (draws >= -noise).sum(0))
    return np.where(known > 1, np.minimum(2 * (smaller_side + 1) / (known + 1), 1.0), np.nan)


def standard_deviations_of(draws: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return each column's bootstrap standard error. Draws with no value are left out."""
    errors = np.ma.masked_invalid(draws).std(0, ddof=1).filled(np.nan)
    return np.where(errors <= noise, 0.0, errors)


def _natural_sizes(fitted: Fitted) -> np.ndarray:
    """Return the natural size of each free row and defined parameter, in the variables' units."""
    scale, slopes = fitted.outcome.start.scale, fitted.defined[1]
    of_defined = scale @ np.abs(np.where(np.isfinite(slopes), slopes, 0))
    return np.concatenate([scale[fitted.specification.places], of_defined])


def bootstrap_test(fitted: Fitted, name: str, statistics: np.ndarray) -> Verdict:
    """Return the share of the draws whose statistic reaches the fit's."""
    test, statistics = fitted.verdict(fitted.recipe(name)), statistics[np.isfinite(statistics)]
    tested = len(statistics) and test.df > 0 and np.isfinite(test.statistic)
    return Verdict(test.statistic, test.df, (statistics >= test.statistic).mean() if tested else np.nan)


def interval(
    kind: str, estimate: float, draws: np.ndarray, level: float, acceleration: float = 0.0, noise: float = 0.0
) -> tuple[float, ...]:
    """Return the standard error, the p-value, and the ends, from one parameter's finite draws.

    Differences below `noise` are the solver's: a parameter that a constraint holds at zero is never quite zero.
    """
    count, tail = len(draws), (1 - level) / 2
    if count < 2 or not np.isfinite(estimate):
        return (np.nan,) * 4
    draws, error = np.sort(np.where(np.abs(draws) < noise, 0.0, draws)), float(draws.std(ddof=1))
    if error <= max(noise, 1e-12 * abs(estimate)):
        return 0.0, np.nan, estimate, estimate
    critical = _NORMAL.inv_cdf(1 - tail)
    if kind == "normal":
        centre = 2 * estimate - draws.mean()
        return error, 2 * _NORMAL.cdf(-abs(centre) / error), centre - critical * error, centre + critical * error
    if kind == "basic":
        draws = 2 * estimate - draws[::-1]
    shares = np.linspace(0, 1, count)
    # Draws that are exactly zero, as on a bound, count for whichever side makes the p-value larger.
    below, above = float(np.interp(0.0, draws, shares)), float(np.interp(0.0, -draws[::-1], shares))
    ends = [tail, 1 - tail]
    if kind in ("bca", "bca.simple"):
        bias = _probit((draws < estimate).mean(), count)
        ends = [_NORMAL.cdf(bias + _accelerated(bias + z, acceleration)) for z in (-critical, critical)]
        below, above = (
            _NORMAL.cdf(sign * (_accelerated(sign * _probit(share, count) - bias, -acceleration) - bias))
            if share
            else 0.0
            for sign, share in ((1, below), (-1, above))
        )
    return error, float(np.clip(2 * min(below, above), 1 / (count + 1), 1.0)), *np.interp(ends, shares, draws)


def _probit(share: float, count: int) -> float:
    return _NORMAL.inv_cdf(min(max(share, 1e-3 / count), 1 - 1e-3 / count))


def _accelerated(z: float, acceleration: float) -> float:
    return z / max(1 - acceleration * z, 1e-12)


def jackknife_acceleration(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return Efron's acceleration of each column, from fits that each leave out one block of a group."""
    effects = np.zeros_like(values)
    for group in np.unique(groups):
        blocks, finite = values[groups == group], np.isfinite(values[groups == group])
        centre = np.where(finite, blocks, 0.0).sum(0) / np.maximum(finite.sum(0), 1)
        effects[groups == group] = np.where(finite, centre - blocks, 0.0) * (1 - 1 / len(blocks))
    return (effects**3).sum(0) / (6 * np.maximum((effects**2).sum(0), 1e-200) ** 1.5)
