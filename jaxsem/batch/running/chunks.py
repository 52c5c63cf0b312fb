"""The four programs that a chunk of replications passes through: draw, estimate the moments, solve, and test.

They are compiled apart, so that one analysis serves every distribution, and one solver every sample size.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from jaxsem.arrays import Array, ByGroup, Count, RandomKey, Vectors
from jaxsem.batch.generators import random
from jaxsem.batch.generators.custom import require_functions_unchanged
from jaxsem.batch.running.looping import Looping
from jaxsem.batch.samples import ClusterResampling, Drawer, Reader, Resampling
from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.base import Estimator
from jaxsem.estimators.least_squares import UnclusteredDWLS
from jaxsem.linalg.operators import Operator
from jaxsem.moments.base import MomentEstimator, MomentFit
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.run import Plan, run, statistics_at
from jaxsem.sample.cases import GroupedCases
from jaxsem.solve.solver import Solution

Seed = UInt32[Array, " 2"]


class Reduced(NamedTuple):
    """A sample as moments, with the `kept_gamma` and `kept_variances` of an `Observed` where a fit weighs by them."""

    fit: MomentFit
    size: ByGroup
    gamma: Operator | None = None
    variances: Vectors | None = None


class Chunk(NamedTuple):
    """The samples of a chunk. Where a program needs no cases, it is not given what was `drawn`."""

    reduced: Reduced
    drawn: Float[Array, "capacity ..."] | None = None


class Reading(NamedTuple):
    """What makes a sample of one slot of a `Chunk`. `template` is a sample without its moments, sizes and cases."""

    template: Observed
    reader: Reader | None = None

    def __call__(self, slot: Chunk) -> Observed:
        (fit, size, gamma, variances), drawn = slot
        cases = None if self.reader is None or drawn is None else self.reader.cases(drawn)
        sample = replace(self.template, estimated=fit.moments, size=size, cases=cases)
        return replace(sample, kept_gamma=gamma, kept_variances=variances)


class Slots(NamedTuple):
    """What is fitted in each slot of a chunk."""

    wanted: Bool[Array, " capacity"]
    #: The slot that holds the sample, which must be on the same device. Several slots may fit one sample.
    sample: Int[Array, " capacity"]
    start: Float[Array, "capacity q"]
    given: Solution


def seed_words(seed: int) -> Seed:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def _key_of(seed: Seed, number: Count) -> RandomKey:
    """Return a replication's key, which depends on the seed and its number alone."""
    return random.fold_in(jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32"), number)


@Kernel
def drawn_sample(drawer: Drawer, seed: Seed, number: Count) -> np.ndarray:
    """Return the numbers of one draw's resampled cases or clusters, or one replication's generated rows."""
    require_functions_unchanged(drawer)
    key = _key_of(seed, number)
    drawn = drawer.rows(key) if isinstance(drawer, Resampling | ClusterResampling) else drawer.draw(key, number)
    return drawn  # type: ignore[return-value]


@Kernel
def read_cases(reader: Reader, drawn: Array) -> GroupedCases:
    """Return one sample as cases."""
    return reader.cases(drawn)


@Kernel
def draw_chunk(looping: Looping, drawer: Drawer, seed: Seed, numbers: Int[Array, " capacity"]) -> Array:
    """Draw the samples of the replications with these numbers, among which −1 marks an empty slot."""

    def draw(shared: tuple[Drawer, Seed], number: Count) -> Array:
        return shared[0].draw(_key_of(shared[1], number), number)

    return looping.map(draw, (drawer, seed), numbers >= 0, numbers)


@Kernel
def estimate_chunk(
    looping: Looping,
    estimator: MomentEstimator,
    reader: Reader,
    wanted: Bool[Array, " capacity"],
    drawn: Array,
    weighing: tuple[Estimator, Observed] | None = None,
) -> Reduced:
    """Estimate the samples' moments. `weighing` has an estimator that weighs them by Γ, and the samples' template."""

    def estimate(shared: tuple[MomentEstimator, Reader, Any], rows: Array) -> Reduced:
        estimator, reader, weighing = shared
        cases = reader.cases(rows)
        fit = estimator.fit_groups(cases)
        if weighing is None:
            return Reduced(fit, cases.size)
        sample = weighing[1].of_cases(cases, fit.moments)
        variances = sample.unclustered_variances() if isinstance(weighing[0], UnclusteredDWLS) else None
        return Reduced(fit, cases.size, sample.gamma(None), variances)

    return looping.map(estimate, (estimator, reader, weighing), wanted, drawn)


@Kernel
def solve_chunk(looping: Looping, plan: Plan, reading: Reading, chunk: Chunk, slots: Slots) -> Solution:
    """Solve the plan's one model in each slot that is wanted."""

    def solve(shared: tuple[Plan, Reading, Chunk], slot: Slots) -> Solution:
        plan, reading, chunk = shared
        (candidate,), place = plan.candidates, slot.sample % len(chunk.reduced.size)
        observed = reading(jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, place, keepdims=False), chunk))
        started = candidate._replace(start=candidate.start._replace(theta=slot.start))
        return run(replace(plan, candidates=(started,)), observed, slot.wanted, (slot.given,)).solutions[0]

    def on_device(shared: tuple[Plan, Reading], chunk: Chunk, slots: Slots) -> Solution:
        return replace(looping, devices=1).map(solve, (*shared, chunk), slots.wanted, slots)

    return looping.on_each_device(on_device, (plan, reading), chunk, slots)


@Kernel
def statistics_chunk(
    looping: Looping,
    plan: Plan,
    reading: Reading,
    chunk: Chunk,
    wanted: Bool[Array, " capacity"],
    solutions: tuple[Solution, ...],
) -> list[Any]:
    """Compute the plan's statistics in each slot that is wanted."""

    def compute(shared: tuple[Plan, Reading], slot: Chunk, solutions: tuple[Solution, ...]) -> list[Any]:
        return statistics_at(shared[0], shared[1](slot), solutions)

    return looping.map(compute, (plan, reading), wanted, chunk, solutions)
