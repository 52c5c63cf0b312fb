"""The search for the sample size at which a simulated power reaches its target.

The probit of power is close to linear in √n. A coarse search brackets the target, and a line through simulations
around that place gives the sample size, with an interval by Fieller's theorem.
"""

from collections.abc import Callable, Mapping
from math import ceil, floor
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.inference.parameters.estimates import critical_value

_FIRST_SIZE = 100
# Many designs compile for each sample size. Trying only those of one ladder lets rounds and searches share programs.
_RUNGS_IN_DOUBLING = 3
# How far from the present guess each round simulates, as a ratio of sample sizes.
_RATIOS = (1.25, 1.25, 1.25, 1.5, 2.0)


class Rejections(NamedTuple):
    """How many of the replications that were `used` rejected the hypothesis."""

    rejected: int
    used: int

    @property
    def rate(self) -> float:
        return self.rejected / max(self.used, 1)


class _Line(NamedTuple):
    """The probit of power less that of the target, as an intercept and a slope in √n, with their covariance matrix."""

    coefficients: np.ndarray
    cov: np.ndarray

    @classmethod
    def through(cls, points: Mapping[int, Rejections], target: float) -> "_Line":
        """Fit the line by weighted least squares. Half a rejection is added so that every probit is finite."""
        normal, (counts, used) = NormalDist(), np.array(list(points.values())).T
        rates = (counts + 0.5) / (used + 1)
        probits = np.array([normal.inv_cdf(rate) for rate in rates])
        weights = (used + 1e-6) * np.array([normal.pdf(probit) for probit in probits]) ** 2 / (rates * (1 - rates))
        design = np.column_stack([np.ones(len(points)), np.sqrt(list(points))])
        cov = np.linalg.inv(design.T * weights @ design)
        return cls(cov @ (design.T * weights @ (probits - normal.inv_cdf(target))), cov)

    def crossing(self, otherwise: float) -> float:
        """Return the sample size at which a rising line is zero."""
        intercept, slope = self.coefficients
        return max(-intercept / slope, 0.0) ** 2 if slope > 0 else otherwise

    def interval(self) -> tuple[int, int] | None:
        """Return the sample sizes at which the line may be zero, or None if it is not known to rise."""
        form = np.outer(self.coefficients, self.coefficients) - critical_value(0.95) ** 2 * self.cov
        if self.coefficients[1] <= 0 or form[1, 1] <= 0:
            return None
        lower, upper = np.maximum(np.sort(np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]]).real), 0.0) ** 2
        return floor(lower), ceil(upper)


def search_sample_size(
    simulate: Callable[[int, int], Rejections],
    target: float,
    replications: int,
    smallest: int,
    largest: int,
    step: int = 1,
) -> tuple[int, tuple[int, int]]:
    """Return the sample size and its 95% interval. `simulate(n, replications)` must be independent for each n.

    These, and the `smallest` and `largest` sample size to try, are multiples of `step`.
    """

    def allowed(size: float) -> int:
        rung = round(_RUNGS_IN_DOUBLING * np.log2(max(size / step, 1) / _FIRST_SIZE))
        return min(max(step * round(_FIRST_SIZE * 2 ** (rung / _RUNGS_IN_DOUBLING)), smallest), largest)

    pilot = min(replications, max(replications // 5, 100))
    guess = _first_guess(lambda size: simulate(size, pilot), target, allowed)
    points: dict[int, Rejections] = {}
    for ratio in _RATIOS:
        around = {allowed(min(guess / ratio, guess - step)), guess, allowed(max(guess * ratio, guess + step))}
        for size in sorted(around - set(points)):
            points[size] = simulate(size, replications)
        reach = 1.5 * np.log(ratio)
        near = {size: points[size] for size in points if size in around or abs(np.log(size / guess)) < reach}
        line = _Line.through(near, target)
        crossing, interval = line.crossing(guess), line.interval()
        if interval is not None and min(near) <= crossing <= max(near):
            return step * ceil(crossing / step), (step * floor(interval[0] / step), step * ceil(interval[1] / step))
        if smallest in points and points[smallest].rate >= target:
            raise JaxsemError(
                f"The power is already {points[smallest].rate:.3f} at {smallest} cases, the fewest tried."
            )
        if largest in points and points[largest].rate < target:
            raise JaxsemError(f"The power is only {points[largest].rate:.3f} at max_n, which is {largest:,} cases.")
        guess = allowed(min(max(crossing, guess / 2), 2 * guess))
    tried = ", ".join(f"{point.rate:.3f} at {size}" for size, point in sorted(points.items()))
    raise JaxsemError(f"The search did not settle; give it more replications. The power was {tried}.")


def _first_guess(simulate: Callable[[int], Rejections], target: float, allowed: Callable[[float], int]) -> int:
    """Step up or down until the power has passed its target, and interpolate between the last two sample sizes."""
    size = allowed(_FIRST_SIZE)
    last = simulate(size)
    while (following := allowed(size * (0.5 if last.rate >= target else 2 if last.rate > target / 3 else 4))) != size:
        new = simulate(following)
        if (new.rate >= target) != (last.rate >= target):
            crossing = _Line.through({size: last, following: new}, target).crossing(following)
            return allowed(sorted((size, crossing, following))[1])
        size, last = following, new
    return size
