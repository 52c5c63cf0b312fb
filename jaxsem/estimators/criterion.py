"""Which discrepancy is minimised, and the weights of the least-squares ones."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.estimators.losses import CasewiseLoss, FunctionLoss, Loss, NormalLoss, QuadraticLoss
from jaxsem.linalg.inverse import inverse_logdet, invert_each
from jaxsem.linalg.operators import Dense, Diagonal, Operator, congruence, normal_weight, recentring, with_mean_block
from jaxsem.linalg.products import outer, transpose
from jaxsem.linalg.rank import RANK_TOLERANCE, independent_rows
from jaxsem.linalg.vech import MeanCov, moment_units, multiplicity
from jaxsem.model.base import Outline
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import normal_theory_gamma
from jaxsem.pytree import Array, pytree, static
from jaxsem.tracing import as_traced


@dataclass(frozen=True)
class Discrepancy:
    """Your own fit function, as a value for `estimator=`.

    `function(sample, implied)` reads `.mean` and `.cov` of one group's moments and returns a number that is least
    where they are equal. Write it with `jax.numpy`. Its weight matrix W is half its Hessian in the implied moments.
    Standard errors and tests are the robust ones unless you ask for others.

    >>> import jax.numpy as jnp
    >>> squares = js.Discrepancy(lambda sample, implied: jnp.sum((sample.cov - implied.cov) ** 2) / 2)
    >>> js.sem("f =~ x1 + x2 + x3 + x4", js.datasets.load("holzinger_swineford"), estimator=squares).converged
    True
    """

    function: Callable[[MeanCov, MeanCov], Array]
    #: Tells apart two uses of a function whose global variables have changed in between.
    _traced: str = field(default="", repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise JaxsemError("Discrepancy takes a function f(sample, implied) that returns a number.")


@pytree
class Criterion:
    """`estimator` is ml, fiml, gls, uls, dwls, wls, weighted (the user's W) or a `Discrepancy`."""

    estimator: str | Discrepancy = static(default="ml")
    lisrel: bool = static(default=False)
    augmented: bool = static(default=False)
    optimizer: Any = static(default=None)

    @property
    def needs_cases(self) -> bool:
        return self.estimator in ("fiml", "dwls", "wls")

    @property
    def is_likelihood(self) -> bool:
        return self.estimator in ("ml", "fiml")

    @property
    def is_efficient(self) -> bool:
        """Whether W is the inverse of Γ under the estimator's own assumptions, so that N·F is chi-square."""
        return self.estimator in ("ml", "fiml", "gls", "wls")

    @property
    def independent_means(self) -> bool:
        """Whether means and covariances are taken as independent: LISREL's (40) to (46)."""
        return self.lisrel and not self.augmented

    def needed(self, observed: Observed) -> Observed:
        """The part of a sample that the loss uses, so that one program serves as many samples as it can."""
        return observed if self.needs_cases else observed.moments_only()

    def loss(self, observed: Observed, outline: Outline) -> Loss:
        sample = observed.moments(outline.present)
        if isinstance(self.estimator, Discrepancy):
            return FunctionLoss.of(sample, as_traced(self.estimator.function, self.estimator._traced))
        if self.estimator == "ml":
            return NormalLoss.of(sample)
        if self.estimator == "fiml":
            assert observed.cases is not None
            return CasewiseLoss.of(sample, observed.cases)
        # GLS and WLS give the same fit about any origin, and the sample mean is the best conditioned.
        origin = (sample.mean if self.is_efficient else 0 * sample.mean) if self.augmented else None
        matrix = self._weight(observed, outline, sample).masked(outline.modelled)
        fitted_means = self.independent_means and self.estimator in ("uls", "dwls", "wls")
        return QuadraticLoss(sample, matrix, outline.modelled, origin, fitted_means)

    def _weight(self, observed: Observed, outline: Outline, sample: MeanCov) -> Operator:
        size = observed.variables
        if self.estimator == "weighted":
            return Dense(jnp.asarray(observed.given_weight))
        if self.estimator == "gls":
            return normal_weight(invert_each(sample.cov))
        if self.estimator == "uls":
            values = np.concatenate([np.full(size, 2.0), multiplicity(size)]) if self.lisrel else 1.0
            return Diagonal(jnp.broadcast_to(values, outline.modelled.shape))
        if self.estimator == "wls":
            return Dense(self.inverse_gamma(observed, outline)[0])
        gamma = observed.gamma(outline.exogenous) if observed.has_gamma else None
        gamma = gamma or normal_theory_gamma(sample.cov, outline.exogenous)
        if self.augmented:
            gamma = Dense(congruence(gamma, transpose(recentring(sample.mean))))
        variances = gamma.diagonal()
        usable = outline.modelled & (variances > RANK_TOLERANCE * moment_units(sample.cov) ** 2)
        return Diagonal(1 / jnp.where(usable, variances, moment_units(sample.cov) ** 2))

    def inverse_gamma(self, observed: Observed, outline: Outline) -> tuple[Array, Array]:
        """Γ⁻¹ on the modelled moments, and each group's count of moments that depend on the others.

        Where Γ is singular this is a generalized inverse of full rank: one that gives the dependent moments no
        weight would leave the parameters that rest on them unidentified.
        """
        gamma = observed.gamma(outline.exogenous)
        if self.independent_means:
            gamma = with_mean_block(gamma, observed.unscaled.cov)

        def of_group(gamma: Array, units: Array, kept: Array) -> tuple[Array, Array]:
            scaled = jnp.where(outer(kept, kept), gamma / outer(units, units), jnp.eye(len(kept)))
            dependent = ~independent_rows(scaled, jnp.full(len(kept), RANK_TOLERANCE))
            return inverse_logdet(scaled + jnp.diag(dependent))[0] / outer(units, units), dependent.sum()

        return jax.vmap(of_group)(gamma.dense(), moment_units(observed.unscaled.cov), outline.modelled)
