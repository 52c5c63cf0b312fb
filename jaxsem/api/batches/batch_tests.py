"""Test names as functions of a chunk's ingredients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.batch.replication import OfReplication
from jaxsem.inference.catalogue import Basis, recipe_for
from jaxsem.inference.difference import difference_verdict
from jaxsem.inference.ingredients import Inference
from jaxsem.inference.references import Verdict
from jaxsem.linalg.vech import MeanCov
from jaxsem.pytree import Array


@dataclass(frozen=True)
class ModelTest:
    """A test of the model itself."""

    name: str

    @property
    def needs(self) -> tuple[Any, ...]:
        return recipe_for(self.name).needs

    def __call__(self, bases: list[Basis], values: Mapping[Any, Any]) -> Verdict:
        return recipe_for(self.name)(bases[0], values)


@dataclass(frozen=True)
class DifferenceTest:
    """A method of `compare`. `trace` is the ingredient of the two models' own scaling factors."""

    method: str
    trace: str

    @property
    def needs(self) -> tuple[Any, ...]:
        if self.method == "satorra.bentler.2001":
            return self.trace, OfReplication(self.trace, general=True)
        name = "at_general_estimate" if self.method == "satorra.2000" else "at_restricted_estimate"
        return () if self.method == "standard" else (OfReplication(name),)

    def __call__(self, bases: list[Basis], values: Mapping[Any, Any]) -> Verdict:
        found = [values[need] for need in self.needs] or [None]
        return difference_verdict(self.method, bases[0], bases[1], found[0] - found[1] if len(found) > 1 else found[0])


class Replicate(NamedTuple):
    """What your own statistic sees of one replication. With several groups, the arrays have the groups first.

    `estimates` and `se` are dicts by parameter name; `sample` and `implied` have `.mean` and `.cov`; `rows` holds the
    model's variables, NaN where missing or unused; `chisq` is the standard statistic and `n` the number of cases.
    """

    estimates: dict[str, Array]
    se: dict[str, Array]
    sample: MeanCov
    implied: MeanCov
    rows: Array
    chisq: Array
    n: Array


@dataclass(frozen=True)
class OwnStatistic:
    """A user's function of a `Replicate`. `places` are those of `names` in θ followed by the defined parameters."""

    function: Callable[[Replicate], Array]
    names: tuple[str, ...]
    places: tuple[int, ...]
    #: Tells apart two uses of a function whose global variables have changed in between.
    traced: str = ""

    def replicate(
        self, estimates: Array, errors: Array, moments: tuple[MeanCov, MeanCov], rows: Array, chisq: Array, n: Array
    ) -> Replicate:
        named = [
            {name: values[place] for name, place in zip(self.names, self.places, strict=True)}
            for values in (estimates, errors)
        ]
        sample, implied, rows = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, (*moments, rows))
        return Replicate(named[0], named[1], sample, implied, rows, chisq, n)

    def __call__(self, inference: Inference) -> Array:
        observed = inference.observed
        assert observed.cases is not None
        cases = observed.cases.leading(observed.variables)
        seen = jax.vmap(lambda group: group.observed)(cases) & (cases.count > 0)[:, None]
        replicate = self.replicate(
            jnp.concatenate([inference.theta, inference.defined]),
            jnp.concatenate([inference.se, inference.defined_se]),
            (inference.sample, inference.implied),
            jnp.where(seen, cases.values, jnp.nan).swapaxes(1, 2),
            observed.multiplier * inference.problem.discrepancy(inference.theta),
            observed.size.sum(),
        )
        return jnp.asarray(self.function(replicate), float)


@dataclass(frozen=True)
class OwnTest:
    """A statistic with no reference distribution."""

    statistic: OwnStatistic

    @property
    def needs(self) -> tuple[Any, ...]:
        return (self.statistic,)

    def __call__(self, bases: list[Basis], values: Mapping[Any, Any]) -> Verdict:
        return Verdict(values[self.statistic], np.nan, np.nan)
