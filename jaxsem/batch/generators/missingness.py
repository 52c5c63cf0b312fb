"""Values deleted completely at random, or at random given other variables."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool
from scipy.special import expit, logit, ndtr

from jaxsem.arrays import Array, Covariance, DataRows, RandomKey, Variablewise
from jaxsem.batch.generators import random
from jaxsem.batch.generators.arguments import (
    ByVariable,
    by_variable,
    positions,
    proportion,
    settle,
    variable_names,
    vector,
)
from jaxsem.batch.generators.base import Mask, Missingness, standardize
from jaxsem.errors import JaxsemError, listing
from jaxsem.pytree import pytree

# A child key that no distribution uses, so that one key can serve for both drawing and deleting.
_DELETION = 2**31 - 1


@dataclass(frozen=True)
class MCAR(Missingness):
    """Each value of `variables`, by default all, is missing with probability `rate`, independently of all else.

    `rate` is one number, one for each of those variables, or a dict by name. A case may lose all its values.
    """

    rate: ByVariable
    variables: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        settle(self, rate=by_variable(self.rate, "MCAR's rate", proportion))
        if self.variables is not None:
            settle(self, variables=variable_names(self.variables, "MCAR's variables"))

    def prepare(self, mean: Variablewise, cov: Covariance, names: tuple[str, ...]) -> Mask:
        return _CompletelyAtRandom(_rates(self.rate, self.variables or names, names, "MCAR"))


@dataclass(frozen=True)
class MAR(Missingness):
    """Each value of `variables` is missing with probability `logistic(intercept + Σ strength·z)`.

    The `z` are the variables `given`, standardized by the population's moments. They stay complete, and `variables`
    are by default all the others. With a positive `strength` (one number, one for each of `given`, or a dict by name)
    high cases lose more values. `rate` is as in `MCAR`.

    The intercept makes `rate` the expected share of missing values where `given` are normal.
    Under another distribution the share differs somewhat, the more so the greater the strength.
    """

    rate: ByVariable
    given: str | Sequence[str]
    variables: str | Sequence[str] | None = None
    strength: ByVariable = 1.0

    def __post_init__(self) -> None:
        settle(self, rate=by_variable(self.rate, "MAR's rate", proportion))
        settle(self, given=variable_names(self.given, "MAR's given"))
        settle(self, strength=by_variable(self.strength, "MAR's strength"))
        if self.variables is not None:
            variables = variable_names(self.variables, "MAR's variables")
            if both := [name for name in variables if name in self.given]:
                raise JaxsemError(f"MAR cannot delete values of {listing(both)}: the variables given stay complete.")
            settle(self, variables=variables)

    def prepare(self, mean: Variablewise, cov: Covariance, names: tuple[str, ...]) -> Mask:
        mean, sd, correlation = standardize(mean, cov, names)
        strength = np.zeros(len(names))
        strength[positions(self.given, names, "MAR's given")] = vector(self.strength, self.given, "MAR's strength")
        variables = self.variables or [name for name in names if name not in self.given]
        if not variables:
            raise JaxsemError("MAR has nothing to delete: every variable is given, and those stay complete.")
        logit_sd = np.sqrt(strength @ correlation @ strength)
        intercepts = [_intercept(rate, logit_sd) for rate in _rates(self.rate, variables, names, "MAR").tolist()]
        return _AtRandom(mean, strength / sd, np.array(intercepts))


def _rates(rate: ByVariable, variables: Sequence[str], names: tuple[str, ...], owner: str) -> Variablewise:
    rates = np.zeros(len(names))
    rates[positions(variables, names, f"{owner}'s variables")] = vector(rate, variables, f"{owner}'s rate")
    return rates


def _intercept(rate: float, logit_sd: float) -> float:
    """Find the `a` with `E logistic(a + logit_sd·z) = rate` for a standard normal `z`."""
    from scipy.optimize import brentq

    if rate == 0:
        return -np.inf
    grid, step = np.linspace(-40, 40, 801, retstep=True)

    def share(a: float) -> float:
        # This is P(logistic < a + logit_sd·z). The integrand is smooth in the narrower of the two variables.
        if logit_sd < 1:
            return step * expit(a + logit_sd * grid) @ np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        return step * ndtr((a - grid) / logit_sd) @ (expit(grid) * expit(-grid))

    bound = (1 + abs(logit(rate))) * (1 + logit_sd)
    return brentq(lambda a: share(a) - rate, -bound, bound)


@pytree
class _CompletelyAtRandom:
    rates: Variablewise

    def observed(self, key: RandomKey, values: DataRows) -> Bool[Array, "n p"]:
        return random.uniform(random.fold_in(key, _DELETION), values.shape) > self.rates


@pytree
class _AtRandom:
    mean: Variablewise
    slopes: Variablewise
    intercepts: Variablewise

    def observed(self, key: RandomKey, values: DataRows) -> Bool[Array, "n p"]:
        risk = jax.nn.sigmoid(self.intercepts + ((values - self.mean) @ self.slopes)[:, None])
        return random.uniform(random.fold_in(key, _DELETION), values.shape) > risk
