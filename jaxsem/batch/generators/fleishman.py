"""Fleishman's (1978) cubic `−c + b z + c z² + d z³` of a standard normal `z`: mean 0, variance 1, and a given shape."""

from functools import lru_cache

import numpy as np

from jaxsem.pytree import Array


def cubic(coefficients: Array, z: Array) -> Array:
    """The cubic at `z`; the coefficients' first axis is `(b, c, d)`."""
    b, c, d = coefficients
    return -c + z * (b + z * (c + z * d))


@lru_cache(maxsize=1024)
def solve(skewness: float, kurtosis: float) -> tuple[float, float, float] | None:
    """`(b, c, d)` for a skewness and excess kurtosis, or None where no cubic has them.

    Of several solutions this is the one most correlated with `z`.
    """
    from scipy.optimize import root

    def misfit(coefficients: Array) -> np.ndarray:
        return _moments(*coefficients) - [1, skewness, kurtosis]

    starts = [(1 - 3 * d, np.clip(skewness / 6, -0.5, 0.5), d) for d in (0, -0.1, 0.1, 0.2, 0.35)]
    ends = [root(misfit, start, tol=1e-13).x for start in starts]
    # Changing the sign of z changes those of b and d, and nothing else.
    solutions = [(b, c, d) if b + 3 * d > 0 else (-b, c, -d) for b, c, d in ends if abs(misfit((b, c, d))).max() < 1e-9]
    return max(solutions, key=lambda one: one[0] + 3 * one[2], default=None)


def normal_correlation(first: np.ndarray, second: np.ndarray, target: float) -> float | None:
    """The correlation of two normals whose cubics correlate by `target` (Vale and Maurelli, 1983), if there is one."""
    (b1, c1, d1), (b2, c2, d2) = first, second
    # Rounding noise in a leading coefficient would spoil the small roots.
    powers = np.round([6 * d1 * d2, 2 * c1 * c2, (b1 + 3 * d1) * (b2 + 3 * d2), -target], 13)
    roots = [root.real for root in np.roots(powers) if abs(root.imag) < 1e-9 and abs(root.real) < 1]
    return min(roots, key=lambda root: abs(root - target), default=None)


def _moments(b: float, c: float, d: float) -> np.ndarray:
    variance = b**2 + 6 * b * d + 2 * c**2 + 15 * d**2
    skewness = 2 * c * (b**2 + 24 * b * d + 105 * d**2 + 2)
    kurtosis = 24 * (b * d + c**2 * (1 + b**2 + 28 * b * d) + d**2 * (12 + 48 * b * d + 141 * c**2 + 225 * d**2))
    return np.array([variance, skewness, kurtosis])
