"""The normal-theory geometry of a path model, without δ̇, W or Γ written out.

A case's term (z, zz') and a row of δ̇ are both made of two vectors on the variables. With P = Σ⁻¹, the product of
(c, ab' + ba') and (c̃, ãb̃' + b̃ã') under W is c'Pc̃ + (a'Pã)(b'Pb̃) + (a'Pb̃)(b'Pã). So an element of the information,
or a case's score, takes a few multiplications where the dense form takes one for each moment.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, ByGroup, Covariances, Flag, ParameterMatrix, Rows, Scalar
from jaxsem.inference.statistics.bordered import Bordered
from jaxsem.inference.statistics.projection import Projection
from jaxsem.linalg.operators import Operator
from jaxsem.linalg.products import inner, matmul, outer, pick, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.factored import Factored
from jaxsem.moments.sample import regression_on
from jaxsem.sample.cases import Cases, GroupedCases

Pairing = Callable[[Float[Array, "k n"], Float[Array, "k n"]], Array]


def _each_with_itself(left: Float[Array, "k n"], right: Float[Array, "k n"]) -> Float[Array, " n"]:
    return (left * right).sum(0)


def _each_with_each(left: Float[Array, "k n"], right: Float[Array, "k n"]) -> Float[Array, "n n"]:
    return left.T @ right


class PlainSample(NamedTuple):
    """Independent and complete cases with their own moments, and the Γ of those given any `exogenous` covariates."""

    cases: GroupedCases
    moments: MeanCov
    exogenous: Bool[Array, "groups p"] | None
    has_means: Flag
    gamma: Operator


class _Group(NamedTuple):
    """What turns one group's cases into their scores and their products under W."""

    jacobian: Factored
    precision: Float[Array, "p p"]
    mean: Float[Array, " p"]
    #: It takes a centred case to its regression on the covariates, whose own term is left out.
    slopes: Float[Array, "p p"] | None
    #: The mean of the cases' products, which their terms are taken from.
    centre: Float[Array, "p p"]
    has_means: Flag

    def scores(self, cases: Cases) -> Float[Array, "q n"]:
        basis, means, (first, second, weight) = self.jacobian
        weighted = matmul(transpose(basis), self.precision)
        at_centre = matmul(matmul(weighted, self.centre), transpose(weighted))
        products = -pick(at_centre.ravel(), first * len(at_centre) + second)[..., None]
        for sign, part in self._parts(cases):
            along = weighted @ part
            products += sign * pick(along, first, 0) * (pick(along, second, 0) + pick(means, second)[..., None])
        return (weight[..., None] * products).sum(0)

    def products(self, cases: Cases, pairing: Pairing) -> Array:
        """Return the products of the cases' terms under W."""
        parts, centre = self._parts(cases), matmul(self.centre, self.precision)
        total, with_centre = (centre * centre.T).sum() / 2, jnp.zeros(())
        for sign, part in parts:
            weighted = self.precision @ part
            with_centre += sign * _each_with_itself(weighted, centre @ part) / 2
            for other_sign, other in parts:
                product = pairing(weighted, other)
                total += sign * other_sign * product * (product / 2 + self.has_means)
        return total - with_centre - (with_centre if pairing is _each_with_itself else with_centre[:, None])

    def _parts(self, cases: Cases) -> list[tuple[int, Float[Array, "p n"]]]:
        centred = cases.values - self.mean[:, None]
        return [(1, centred)] if self.slopes is None else [(1, centred), (-1, self.slopes @ centred)]


class FactoredProjection(Projection):
    """The geometry of the normal-theory `weight` for this `precision`. A plain `sample` stands for its own Γ."""

    def __init__(
        self,
        jacobian: Rows,
        weight: Operator,
        shares: ByGroup,
        invert: Callable[[ParameterMatrix], Bordered],
        factored: Factored,
        precision: Covariances,
        sample: PlainSample | None,
    ) -> None:
        super().__init__(jacobian, weight, shares, invert)
        self.factored, self.precision, self.sample = factored, precision, sample

    @cached_property
    def information(self) -> ParameterMatrix:
        return self._pooled(jax.vmap(_information)(self.factored, self.precision))

    def meat(self, gamma: Operator) -> ParameterMatrix:
        return self._pooled(self.score_products) if self._is_of_sample(gamma) else super().meat(gamma)

    def weight_trace(self, gamma: Operator) -> Scalar:
        if not self._is_of_sample(gamma):
            return super().weight_trace(gamma)

        def summed(cases: Cases, group: _Group) -> tuple[Scalar, None]:
            return (group.products(cases, _each_with_itself) * cases.count).sum(), None

        return (self._cases.in_blocks(summed, self._groups)[0] / self._cases.size).sum()

    @cached_property
    def score_products(self) -> Float[Array, "groups q q"]:
        """Each group's δ̇'WΓWδ̇."""

        def products(cases: Cases, group: _Group) -> tuple[Array, None]:
            scores = group.scores(cases) * cases.root_count
            return inner(scores, scores), None

        return self._cases.in_blocks(products, self._groups)[0] / self._cases.size[:, None, None]

    def residual_lengths(self) -> Float[Array, "groups n"]:
        """Return x'Ux for the term x of each case."""
        form = partial(self._under_u, _each_with_itself)
        return self._cases.in_blocks(lambda *group: (None, form(*group)), self._groups, self.shares)[1]

    def residual_products(self) -> Float[Array, "groups n n"]:
        """Return the same for each two cases of a group."""
        return self._cases.map(partial(self._under_u, _each_with_each), self._groups, self.shares)

    def _under_u(self, pairing: Pairing, cases: Cases, group: _Group, share: Scalar) -> Array:
        scores = group.scores(cases)
        return group.products(cases, pairing) - pairing(scores, share * self.bread @ scores)

    def _is_of_sample(self, gamma: Operator) -> bool:
        return self.sample is not None and gamma is self.sample.gamma

    def _pooled(self, matrices: Float[Array, "groups q q"]) -> ParameterMatrix:
        return (matrices * self.shares[:, None, None]).sum(0)

    @property
    def _cases(self) -> GroupedCases:
        assert self.sample is not None
        return self.sample.cases

    @cached_property
    def _groups(self) -> _Group:
        assert self.sample is not None
        cases, (mean, cov), exogenous, has_means, _ = self.sample
        slopes = None if exogenous is None else jax.vmap(regression_on)(exogenous, cov)
        present = cases.stacks[0].patterns[..., 0]
        centre = (cov if slopes is None else cov - matmul(slopes, cov)) * outer(present, present)
        return _Group(self.factored, self.precision, mean, slopes, centre, jnp.full(len(mean), has_means))


def _information(jacobian: Factored, precision: Float[Array, "p p"]) -> ParameterMatrix:
    basis, means, cells = jacobian
    first, second, weight = (part.ravel() for part in cells)
    products, means = matmul(matmul(transpose(basis), precision), basis), pick(means, second)
    of_first, of_second = pick(products, first, 0), pick(products, second, 0)
    by_cell = pick(of_first, first) * (pick(of_second, second) + outer(means, means))
    by_cell += pick(of_first, second) * pick(of_second, first)
    return (by_cell * outer(weight, weight)).reshape(cells.weight.shape * 2).sum((0, 2))
