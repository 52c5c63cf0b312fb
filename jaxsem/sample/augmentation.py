"""Draw one group's missing values from their posterior distribution, by a Gibbs sampler.

The variables are jointly normal, and an ordinal one is a normal variable cut at thresholds. The prior is flat in the
means, the thresholds and the logs of the standard deviations, and makes each correlation uniform. So no draw depends
on the variables' units.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

Column = Float[np.ndarray, " n"]

# The pilot runs are this many draws long, and double the gap between them until no moment is more autocorrelated.
_PILOT_DRAWS, _MOST_AUTOCORRELATION, _LONGEST_GAP = 100, 0.5, 64
# Imputations lie so many such gaps apart.
_GAPS = 3
_TINY = 1e-300


class _Item:
    """An ordinal variable with the categories that it has in this group, and their thresholds."""

    def __init__(self, column: Column) -> None:
        observed = ~np.isnan(column)
        self.levels, codes, counts = np.unique(column[observed], return_inverse=True, return_counts=True)
        #: Each case's two limits, as places among the thresholds with −∞ and ∞ at their ends.
        self.limits = np.repeat([[0], [len(counts)]], len(column), 1)
        self.limits[:, observed] = codes, codes + 1
        self.shares = counts / counts.sum()
        self.thresholds = ndtri(self.shares.cumsum()[:-1])
        self.step = 2 * np.exp(self.thresholds**2 / 2) * np.sqrt(2 * np.pi / (counts.sum() * len(self.thresholds)))

    def draw(self, expected: Column, spread: float, generator: np.random.Generator) -> Column:
        """Take a Metropolis step in the thresholds with the responses integrated out, and then draw those."""
        # The step has the shape of the thresholds' sampling distribution.
        noise = generator.normal(0, np.sqrt(self.shares))
        proposed = self.thresholds + self.step * (noise - self.shares * noise.sum()).cumsum()[:-1]
        sign, below, mass = self._intervals(self.thresholds, expected, spread)
        if (np.diff(proposed) > 0).all():
            intervals = self._intervals(proposed, expected, spread)
            if np.log(intervals[2] / mass).sum() > -generator.exponential():
                self.thresholds, (sign, below, mass) = proposed, intervals
        return expected + spread * sign * ndtri(np.clip(below + mass * generator.random(len(mass)), _TINY, 1 - 1e-16))

    def _intervals(self, thresholds: np.ndarray, expected: Column, spread: float) -> tuple[Column, Column, Column]:
        """Return the probabilities below and in each interval. One in the upper tail is mirrored, for precision."""
        lower, upper = (np.concatenate([[-np.inf], thresholds, [np.inf]])[self.limits] - expected) / spread
        sign = np.where(lower > 0, -1.0, 1.0)
        ends = ndtr(sign * lower), ndtr(sign * upper)
        return sign, np.minimum(*ends), np.maximum(np.abs(ends[1] - ends[0]), _TINY)


class Augmentation:
    """The sampler for some `rows`, in which NaN is a missing value."""

    def __init__(
        self, rows: Float[np.ndarray, "n p"], is_ordinal: Bool[np.ndarray, " p"], generator: np.random.Generator
    ) -> None:
        self._order = np.argsort(np.isnan(rows).sum(0), kind="stable")
        self._given, self._generator = rows.T[self._order], generator
        self._missing = np.isnan(self._given)
        self._dropped_out = np.logical_and.accumulate(self._missing[::-1])[::-1]
        self._items = {k: _Item(self._given[k]) for k in np.flatnonzero(is_ordinal[self._order]).tolist()}
        self._centre, self._scale = np.nanmean(self._given, 1)[:, None], np.nanstd(self._given, 1)[:, None]
        #: The standardized variables, with the latent responses in place of the items.
        self._values = np.nan_to_num((self._given - self._centre) / self._scale)
        self._precision = np.eye(len(self._given))
        self._impute(np.zeros(len(self._given)), np.eye(len(self._given)))
        self._gap = 1
        #: Marks the variables whose imputations stay alike even at the longest gap.
        self.sticky = self._tune()[np.argsort(self._order)]

    def imputations(self, count: int) -> Iterator[Float[np.ndarray, "n p"]]:
        """Yield the completed rows so many times."""
        for _ in range(count):
            yield self._after(_GAPS * self._gap)[np.argsort(self._order)].T

    def _tune(self) -> Bool[np.ndarray, " p"]:
        """Choose the gap between draws. The pilot runs are the burn-in too."""
        while True:
            moments = np.array([self._moments(self._after(self._gap)) for _ in range(_PILOT_DRAWS)])
            moments -= moments.mean(0)
            lagged, squares = (moments[1:] * moments[:-1]).mean(0), (moments**2).mean(0)
            # The moments of complete variables change by rounding alone.
            is_slow = (lagged > _MOST_AUTOCORRELATION * squares + 1e-20).any(1)
            if not is_slow.any() or self._gap == _LONGEST_GAP:
                return is_slow & self._missing.any(1)
            self._gap *= 2

    def _moments(self, completed: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "p 1+p"]:
        standard = (completed - self._centre) / self._scale
        return np.column_stack([standard.mean(1), standard @ standard.T / standard.shape[1]])

    def _after(self, sweeps: int) -> Float[np.ndarray, "p n"]:
        for _ in range(sweeps):
            self._impute(*self._parameters())
        drawn = self._centre + self._scale * self._values
        for k, item in self._items.items():
            drawn[k] = item.levels[np.searchsorted(item.thresholds, self._values[k])]
        return np.where(self._missing, drawn, self._given)

    def _parameters(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        """Draw the means and the Cholesky factor of the covariances, and put the items on a standard scale again."""
        generator, (size, cases), mean = self._generator, self._values.shape, self._values.mean(1)
        centred = self._values - mean[:, None]
        # The prior is an inverse Wishart on p + 1 df whose diagonal scale is itself drawn.
        prior = generator.chisquare(size + 1, size) / self._precision.diagonal()
        scatter = np.linalg.cholesky(centred @ centred.T + np.diag(prior))
        # Bartlett's decomposition of a Wishart matrix, in the order that leaves the factor lower triangular.
        bartlett = np.tril(generator.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(generator.chisquare(cases + 1 + np.arange(size))))
        root = scatter @ np.linalg.inv(bartlett)
        mean += root @ generator.standard_normal(size) / np.sqrt(cases)
        for k, item in self._items.items():
            deviation = np.linalg.norm(root[k])
            self._values[k] = (self._values[k] - mean[k]) / deviation
            item.thresholds = (item.thresholds - mean[k]) / deviation
            mean[k], root[k] = 0.0, root[k] / deviation
        return mean, root

    def _impute(self, mean: Float[np.ndarray, " p"], root: Float[np.ndarray, "p p"]) -> None:
        generator, centred, whitening = self._generator, self._values - mean[:, None], np.linalg.inv(root)
        self._precision = whitening.T @ whitening
        for k, (missing, row) in enumerate(zip(self._missing, self._precision, strict=True)):
            spread = row[k] ** -0.5
            if k in self._items:
                centred[k] = self._items[k].draw(centred[k] - row @ centred / row[k], spread, generator)
            elif missing.any():
                centred[k, missing] = generator.normal((centred[k] - row @ centred / row[k])[missing], spread)
        # Drawn one by one, the closely related values after a drop-out would hardly move.
        innovations = whitening @ centred
        innovations[self._dropped_out] = generator.standard_normal(self._dropped_out.sum())
        self._values = mean[:, None] + np.where(self._dropped_out, root @ innovations, centred)
