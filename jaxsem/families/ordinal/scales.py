"""Which variables are ordinal, continuous or covariates, and where their moments stand in the moment vector."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from jaxsem.linalg.normal import FAR

Indices = Int[np.ndarray, "..."]
_USUAL_CATEGORIES = (2, 7, 11)


@dataclass(frozen=True)
class Scales:
    """The number of `categories` of each variable, which is 0 for a continuous one, and the `covariates`' positions.

    The variables that are not covariates are the responses. The moment vector has lavaan's order: each response's
    thresholds or intercept; the slopes on each covariate in turn; the residual variances of the continuous responses;
    and the residual correlations or covariances below the diagonal, by columns.
    """

    categories: tuple[int, ...]
    covariates: tuple[int, ...] = ()
    #: Whether the `categories` are only room, of which the data use some. A threshold that an item lacks is `FAR`.
    is_padded: bool = False

    def padded(self, variables: int) -> "Scales":
        """Return scales that many models share: with absent items up to `variables`, and equal room for each item."""
        most = max(self.categories)
        room = next((size for size in _USUAL_CATEGORIES if size >= most), most)
        categories = [room if count else 0 for count in self.categories] + [room] * (variables - len(self.categories))
        return Scales(tuple(categories), self.covariates, is_padded=True)

    @cached_property
    def absent_moments(self) -> Float[np.ndarray, " t"]:
        """The moments of padding: thresholds that no case reaches, and zeros."""
        return np.where(self.sources < len(self.owners), FAR, 0.0)

    def places_in(self, padded: "Scales") -> Indices:
        """Return where each moment stands in the vector of the `padded` scales."""
        size, (thresholds, intercepts, slopes, cov) = len(self.responses), padded.places
        of_thresholds = padded.threshold_grid[:size, : self.threshold_grid.shape[1]][self.threshold_grid >= 0]
        parts = thresholds[of_thresholds], intercepts[:size], slopes[:size].ravel(), cov[:size, :size].ravel()
        return np.concatenate(parts)[self.sources]

    @cached_property
    def responses(self) -> Indices:
        """The positions of the responses among all variables."""
        return np.setdiff1d(np.arange(len(self.categories)), self.covariates).astype(np.int32)

    @cached_property
    def threshold_counts(self) -> Indices:
        """The number of thresholds of each response."""
        return np.maximum(np.array(self.categories, np.int32)[self.responses] - 1, 0)

    @property
    def is_ordinal(self) -> np.ndarray:
        """The mask of the ordinal responses."""
        return self.threshold_counts > 0

    @cached_property
    def owners(self) -> Indices:
        """For each threshold, the position of its variable among the responses."""
        return np.repeat(np.arange(len(self.responses), dtype=np.int32), self.threshold_counts)

    @cached_property
    def threshold_grid(self) -> Indices:
        """The position of each threshold among all of them, with a row for each response and −1 as padding."""
        real = np.arange(self.threshold_counts.max()) < self.threshold_counts[:, None]
        return np.where(real, np.cumsum(real).reshape(real.shape) - 1, -1).astype(np.int32)

    @cached_property
    def sources(self) -> Indices:
        """Each moment's position among the thresholds, intercepts, slopes and covariances, laid end to end whole."""
        size, count = len(self.responses), len(self.owners)
        intercepts = count + np.arange(size)
        slopes = count + size + np.arange(size * len(self.covariates)).reshape(size, -1)
        cov = count + size + slopes.size + np.arange(size * size).reshape(size, size)
        locations = np.column_stack([self.threshold_grid, np.where(self.is_ordinal, -1, intercepts)])
        variances, pairs = cov.diagonal()[~self.is_ordinal], cov[np.triu_indices(size, 1)]
        return np.concatenate([locations[locations >= 0], slopes.T.ravel(), variances, pairs]).astype(np.int32)

    @cached_property
    def places(self) -> tuple[Indices, Indices, Indices, Indices]:
        """The positions in the moment vector of the thresholds, intercepts, slopes and covariances; −1 for none."""
        size, count = len(self.responses), len(self.owners)
        ends = np.cumsum([count, size, size * len(self.covariates), size * size])
        flat = np.full(ends[-1], -1, np.int32)
        flat[self.sources] = np.arange(len(self.sources))
        thresholds, intercepts, slopes, cov = np.split(flat, ends[:-1])
        cov = cov.reshape(size, size)
        return thresholds, intercepts, slopes.reshape(size, -1), np.maximum(cov, cov.T)

    def moment_names(self, variables: tuple[str, ...]) -> list[str]:
        """Return the name of each element of the moment vector, such as `u1|t2`, `y~1`, `u1~x` and `u1~~y`."""
        responses = [variables[place] for place in self.responses]
        names = []
        for name, count in zip(responses, self.threshold_counts, strict=True):
            names += [f"{name}|t{number + 1}" for number in range(count)] or [f"{name}~1"]
        names += [f"{name}~{variables[place]}" for place in self.covariates for name in responses]
        names += [f"{name}~~{name}" for name, ordinal in zip(responses, self.is_ordinal, strict=True) if not ordinal]
        return names + [f"{first}~~{second}" for first, second in combinations(responses, 2)]
