"""Upper tails of weighted sums of chi-squares, the null distribution of a misspecified test statistic.

With the largest weight scaled to 1, the tail at `x` is the inverse Laplace transform

    (1 / 2πi) ∫ exp(φ(z)) dz,    φ(z) = −½ Σ log(1 − w z) − x z / 2 − log z,

along any upward path that crosses the real axis between the pole at 0 and the branch point at 1. Through the
saddlepoint of `φ` the integrand hardly oscillates, so the error is relative, however small the tail.
"""

import math

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsem.errors import JaxsemError

ByTest = Float[np.ndarray, " tests"]
Weights = Float[np.ndarray, "tests d"]

NEGATIVE_NOISE = 1e-6
"""A negative weight no larger than this share of the largest weight is rounding noise, and counts as zero."""

_PEBA_BLOCKS = 4
_BISECTIONS = 16
_NUMBERS_PER_CHUNK = 32_768

# The path is a hyperbola, in units of the saddle's width. Leaning right makes exp(−xz/2) decay; staying steeper than
# 45° keeps the near-normal part of many small weights from growing. The midpoint rule converges geometrically on it.
_LEAN, _STEP, _NODES = 0.45, 0.14, 42
_ABSCISSAE = _STEP * (np.arange(_NODES) + 0.5)
_PATH = _LEAN * (np.cosh(_ABSCISSAE) - 1) + 1j * np.sinh(_ABSCISSAE)
_PATH_STEPS = _STEP * (_LEAN * np.sinh(_ABSCISSAE) + 1j * np.cosh(_ABSCISSAE))


def mixture_tail(statistic: ArrayLike, weights: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """Return `P(Σ wⱼ χ²₁ > statistic)`. Statistics of shape `(...)` broadcast with weights of shape `(..., d)`.

    A row is NaN if its statistic is NaN, if it has no weights, or if one is not finite or is negative beyond
    `NEGATIVE_NOISE`. Otherwise a statistic of zero or less gives 1.

    >>> round(float(mixture_tail(3.841459, [1.0])), 6)
    0.05
    """
    statistics, all_weights = np.asarray(statistic, dtype=np.float64), _with_last_axis(weights)
    try:
        shape = np.broadcast_shapes(statistics.shape, all_weights.shape[:-1])
    except ValueError:
        raise JaxsemError(
            f"Statistics of shape {statistics.shape} do not match weights of shape {all_weights.shape}."
        ) from None
    count, rows = all_weights.shape[-1], shape or (1,)
    tails = np.full(math.prod(shape), np.nan)
    if count:
        statistics, all_weights = np.broadcast_to(statistics, rows), np.broadcast_to(all_weights, (*rows, count))
        size = max(1, _NUMBERS_PER_CHUNK // (count + _NODES))
        for start in range(0, tails.size, size):
            # Indexing copies one chunk, where reshaping a broadcast array would copy all of it.
            chunk = np.unravel_index(np.arange(start, min(start + size, tails.size)), rows)
            with np.errstate(over="ignore", under="ignore"):
                tails[start : start + size] = _tails(statistics[chunk], all_weights[chunk])
    return tails.reshape(shape)


def peba_weights(eigenvalues: ArrayLike) -> Float[np.ndarray, "*batch d"]:
    """Return the weights of penalized eigenvalue block averaging (Foldnes, Moss and Grønneberg), along the last axis.

    The `d` eigenvalues are sorted downwards and cut into blocks of `⌈d/4⌉`, the last of which may be short.
    Each becomes the average of its block's mean and the grand mean.

    >>> peba_weights([1.0, 2.0, 3.0, 6.0]).tolist()
    [4.5, 3.0, 2.5, 2.0]
    """
    ordered = np.sort(_with_last_axis(eigenvalues), axis=-1)[..., ::-1]
    count = ordered.shape[-1]
    if count == 0:
        return ordered
    starts = np.arange(0, count, math.ceil(count / _PEBA_BLOCKS))
    sizes = np.diff(starts, append=count)
    with np.errstate(over="ignore", invalid="ignore"):
        block_means = np.add.reduceat(ordered, starts, axis=-1) / sizes
        return np.repeat((block_means + ordered.mean(axis=-1, keepdims=True)) / 2, sizes, axis=-1)


def _with_last_axis(weights: ArrayLike) -> Float[np.ndarray, "*batch d"]:
    array = np.asarray(weights, dtype=np.float64)
    if array.ndim == 0:
        raise JaxsemError("The weights of a chi-square mixture must be a sequence, not one number.")
    return array


def _tails(statistics: ByTest, weights: Weights) -> ByTest:
    largest, smallest = weights.max(axis=1), weights.min(axis=1)
    valid = np.isfinite(largest) & (smallest >= -NEGATIVE_NOISE * largest) & ~np.isnan(statistics)
    tails = np.where(valid, statistics <= 0, np.nan)
    rows = valid & (statistics > 0) & (largest > 0)
    # Beyond these bounds the tail rounds to 1 or to 0.
    scaled = np.clip(statistics[rows] / largest[rows], 1e-40, 4 * weights.shape[1] + 4000)
    tails[rows] = _contour_integral(scaled, np.maximum(weights[rows], 0) / largest[rows, None])
    return tails


def _contour_integral(statistics: ByTest, weights: Weights) -> ByTest:
    saddle = _saddlepoint(statistics, weights)
    gaps = 1 - weights * saddle[:, None]
    tilted = weights / gaps
    width = 1 / np.sqrt(np.square(tilted).sum(axis=1) / 2 + 1 / saddle**2)
    tilted *= width[:, None]

    # Σ log(1 − tilted × node) in real arithmetic, which is several times faster than NumPy's complex logarithm.
    log_product = np.empty((_NODES, len(statistics)), dtype=np.complex128)
    for row, node in zip(log_product, _PATH, strict=True):
        real, imaginary = 1 - node.real * tilted, -node.imag * tilted
        row.imag = np.einsum("ij->i", np.arctan2(imaginary, real))
        row.real = np.einsum("ij->i", np.log(real * real + imaginary * imaginary)) / 2

    offsets = _PATH[:, None] * width
    integrand = np.exp(-(log_product + statistics * offsets) / 2) / (saddle + offsets)
    # The lower half of the path mirrors the upper half.
    integral = (integrand * _PATH_STEPS[:, None]).imag.sum(axis=0) * width / np.pi
    height = np.exp(-(np.log(gaps).sum(axis=1) + statistics * saddle) / 2)
    # A path left of the pole leaves out its residue, 1.
    return np.clip(height * integral + (saddle < 0), 0, 1)


def _saddlepoint(statistics: ByTest, weights: Weights) -> ByTest:
    """Return the root of `φ′` in (0, 1) for a statistic above its mean, and the negative root otherwise.

    Bisection runs on the logarithm of `z / (1 − z)` or of `−z`. Any point near the root gives the same integral.
    """
    mean = weights.sum(axis=1)
    upper = statistics > mean
    low = np.log(2 / np.where(upper, mean, statistics))
    high = np.log(np.where(upper, statistics + 2, (weights.shape[1] + 2) / statistics))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        point = np.where(upper, 1 / (1 + np.exp(-middle)), -np.exp(middle))
        tilted_mean = np.einsum("ij->i", weights / (1 - weights * point[:, None]))
        too_far = (tilted_mean - statistics) * point > 2
        low, high = np.where(too_far, low, middle), np.where(too_far, middle, high)
    return point
