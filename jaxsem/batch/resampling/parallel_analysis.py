"""Parallel analysis: a sample's eigenvalues beside those of samples like it whose variables are independent.

Rows are permuted within each column (Buja and Eyuboglu, 1992), which keeps the distributions, categories and missing
values, and the moments are then estimated as the sample's were. Without rows, the samples are normal (Horn, 1965).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, Count, RandomKey
from jaxsem.batch.generators import Normal, random
from jaxsem.batch.running.chunks import draw_chunk, estimate_chunk, seed_words
from jaxsem.batch.running.job import Results
from jaxsem.batch.running.looping import Looping
from jaxsem.batch.samples import Drawer, Generating, Redrawn
from jaxsem.errors import JaxsemError
from jaxsem.families.base import Family
from jaxsem.inference.analysis import Analysis
from jaxsem.limits import MAX_REDRAWN_VALUES, check_limit
from jaxsem.linalg.units import correlations
from jaxsem.linalg.vech import MomentArrays
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.sample import Sample
from jaxsem.pytree import pytree, take
from jaxsem.sample.cases import pack_cases
from jaxsem.status import Status

_MOST_EVALUATED = 2000


@pytree
class Permuting:
    """The rows of one group, with the values that each column has put in a random order."""

    rows: Float[Array, "n p"]

    def draw(self, key: RandomKey, number: Count) -> Array:
        missing = jnp.isnan(self.rows)
        # The rows that have a value come first in each column, in a random order.
        order = jnp.argsort(jnp.where(missing, 2.0, random.uniform(key, self.rows.shape)), 0)
        donors = jnp.take_along_axis(order, jnp.maximum(jnp.cumsum(~missing, 0) - 1, 0), 0)
        return jnp.where(missing, jnp.nan, jnp.take_along_axis(self.rows, donors, 0))[None]


def eigenvalues(family: Family, moments: MomentArrays, size: int) -> Float[np.ndarray, " p"]:
    """Return the eigenvalues, downwards, of the correlations among the first `size` variables of the first group."""
    return np.linalg.eigvalsh(correlations(np.asarray(family.mean_cov(moments).cov[0, :size, :size])))[::-1]


@dataclass(frozen=True)
class EigenvalueJob:
    """Draws samples of independent variables, and gives each one's `eigenvalues` and `status`."""

    drawer: Drawer
    reader: Redrawn
    estimator: MomentEstimator
    family: Family
    variables: int
    bytes_each: int
    total: int = 1

    @classmethod
    def of(cls, analysis: Analysis) -> "EigenvalueJob":
        """Return the job for the sample of an analysis, whose model only names the variables."""
        stage, names, size = analysis.stage, analysis.table.observed, int(analysis.observed.size[0])
        if stage is None and analysis.settings.contents.gamma:
            raise JaxsemError("Parallel analysis needs the rows behind these moments, or a plain covariance matrix.")
        cause = "Each replication of a parallel analysis is a whole sample, whose number of values here is"
        check_limit(size * len(names), MAX_REDRAWN_VALUES, cause, "With so many cases, keep the eigenvalues above 1.")
        drawer: Drawer
        if stage is None:
            rows, normal = (
                np.zeros((size, len(names))),
                Normal().prepare(np.zeros(len(names)), np.eye(len(names)), names),
            )
            drawer = Generating((normal,), (None,), (size,), (tuple(range(len(names))),))
        else:
            drawer = Permuting(rows := stage.selection.rows[0])
        cases = pack_cases([rows], incomplete=stage is not None and stage.selection.incomplete, compact=True)
        estimator, bytes_each = stage.estimator if stage else Sample(), 8 * (rows.size + 4 * rows.shape[1] ** 2)
        return cls(drawer, Redrawn(cases), estimator, analysis.settings.family, len(names), bytes_each)

    def of_size(self, total: int) -> "EigenvalueJob":
        """Return the job for a whole batch of so many replications."""
        return replace(self, total=total)

    def looping(self, capacity: int | None = None) -> Looping:
        """Return how this machine runs the job, in chunks of its usual size or of `capacity`."""
        if self.total <= _MOST_EVALUATED:
            return Looping.for_short_batch(self.bytes_each, self.total)
        return Looping.for_this_machine(self.bytes_each, capacity, self.total)

    def run(self, seed: int, numbers: np.ndarray, capacity: int | None = None) -> Results:
        """Compute the replications with these numbers. Each depends on the seed and its number alone."""
        looping = self.looping(capacity)
        status, found = np.zeros(len(numbers), np.int8), np.full((len(numbers), self.variables), np.nan)
        for first in range(0, len(numbers), looping.capacity):
            filled, slots = looping.deal(numbers[first : first + looping.capacity])
            with looping.choosing_programs():
                drawn = draw_chunk.on_device(looping, self.drawer, seed_words(seed), filled)
                fits = estimate_chunk(looping, self.estimator, self.reader, filled >= 0, drawn).fit
            for place, slot in enumerate(slots, first):
                status[place] = fits.status[slot].max()
                if status[place] == Status.CONVERGED:
                    found[place] = eigenvalues(self.family, take(fits.moments, slot), self.variables)
        return {"status": status, "eigenvalues": found}


class Retention(NamedTuple):
    """For each eigenvalue its mean and quantile under independence, and how many factors that suggests."""

    mean: Float[np.ndarray, " p"]
    threshold: Float[np.ndarray, " p"]
    factors: int


def retention(observed: Float[np.ndarray, " p"], random_ones: Float[np.ndarray, "used p"], level: float) -> Retention:
    """Keep factors up to the first eigenvalue that does not exceed its quantile (Glorfeld, 1995)."""
    if not len(random_ones):
        raise JaxsemError("The moments could not be estimated in any replication of the parallel analysis.")
    threshold = np.quantile(random_ones, level, axis=0)
    return Retention(random_ones.mean(0), threshold, int(np.cumprod(observed > threshold).sum()))
