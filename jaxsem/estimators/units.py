"""Maximum likelihood from each unit's log likelihood alone. Autodiff gives its derivatives, in blocks of units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxsem.arrays import Array, ByGroup, Count, Flag, ParameterMatrix, Scalar, Theta
from jaxsem.compilation.settings import with_standard_promotion
from jaxsem.estimators.base import Likelihood
from jaxsem.estimators.objective import Objective
from jaxsem.linalg.mapping import jacobian_rows, map_safely
from jaxsem.linalg.products import inner
from jaxsem.model.base import ModelArrays
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.moments.observed import Observed
from jaxsem.sample.cases import Cases, GroupedCases
from jaxsem.sample.units import Units

# The arrays of one block have about so many numbers, which a processor's cache holds.
_BLOCK_NUMBERS, _SHORTEST_BLOCK = 1 << 18, 128
# The scores of so many units are enough to guide the solver.
_GUIDING_UNITS = 1024
# Nodes that lag this far behind θ, in natural units, change the estimates by far less.
_SETTLED = 1e-4


class ClosedForms(LikelihoodModel):
    """A likelihood that takes all units at once and gives its own derivatives. Any nodes stay where they are."""

    def total(self, theta: Theta, group: Count, units: Units) -> Scalar:
        """Return the sum of the units' counts times their log likelihoods."""
        raise NotImplementedError

    def scores(self, theta: Theta, group: Count, units: Units) -> Float[Array, "q n"]:
        raise NotImplementedError

    def curvature(self, theta: Theta, group: Count, units: Units) -> tuple[ParameterMatrix, Float[Array, "q n"]]:
        """Return the second derivatives of the `total`, and the `scores`."""
        raise NotImplementedError


def _adapts(model: LikelihoodModel) -> bool:
    return model.integrates and not isinstance(model, ClosedForms)


@dataclass(frozen=True)
class UnitML(Likelihood):
    """F is −2 times the mean log likelihood of a `LikelihoodModel`."""

    is_full_information = True
    allows_padding = False
    stored_name = "unit ml"

    def objective(self, observed: Observed, model: ModelArrays) -> tuple[ModelArrays, Objective]:
        assert isinstance(model, LikelihoodModel)
        distinct = observed.rows.transformed(lambda cases: model.units(cases).merged())
        misfit = UnitObjective(distinct, distinct.transformed(model.summarized), observed.weights, _adapts(model))
        return model.given(observed.moments(model.outline.present)), misfit

    def loglik(self, model: Any, theta: Theta, group: Count, units: Cases) -> Float[Array, " n"]:
        return _of_all(_logliks, model, theta, group, model.units(units))

    def scores(self, model: Any, theta: Theta, group: Count, units: Cases) -> Float[Array, "n q"]:
        return _of_all(_scores, model, theta, group, model.units(units))


@dataclass(frozen=True)
class UnitObjective(Objective):
    """The counts of the `distinct` units, and of their `summaries`, are shares of groups that have these `weights`."""

    distinct: GroupedCases
    summaries: GroupedCases
    weights: ByGroup
    adapts: bool

    @property
    def settles_within(self) -> float | None:  # type: ignore[override]
        return _SETTLED if self.adapts else None

    def anchored(self, model: Any, theta: Theta) -> Self:
        if not self.adapts:
            return self
        units = self.distinct.transformed(lambda units, group: anchored(model, theta, group, units), self._groups)
        return replace(self, distinct=units, summaries=units)

    @property
    def _groups(self) -> np.ndarray:
        return np.arange(self.weights.size)

    def _total(self, of_group: Callable[[Units, Count], Array], units: GroupedCases) -> Array:
        return jnp.tensordot(self.weights, units.map(of_group, self._groups, looped=True), 1)

    def value(self, model: Any, theta: Theta) -> Scalar:
        def of_group(units: Units, group: Count) -> Scalar:
            if isinstance(model, ClosedForms):
                return model.total(theta, group, units)
            blocks, taken = _blocks(model, units)
            return total_of_blocks(lambda k: (block := taken(k)).count @ model.loglik(theta, group, block), blocks)

        return -2 * self._total(of_group, self.summaries)

    def admissible(self, model: Any, theta: Theta) -> Flag:
        def of_group(units: Units, group: Count) -> Flag:
            return by_unit(lambda block: model.is_proper(theta, group, block), model, units).all()

        return model.admissible(theta) & self.summaries.map(of_group, self._groups, looped=True).all()

    def metric(self, model: Any, theta: Theta) -> ParameterMatrix:
        """Return twice the mean product of the scores, which needs no second derivative."""

        def of_group(units: Units, group: Count) -> ParameterMatrix:
            some = units.taken(np.arange(0, units.count.size, -(-units.count.size // _GUIDING_UNITS)))
            scores = _scores(model, theta, group, some)
            return (scores.T * (some.count * units.count.sum() / some.count.sum())) @ scores

        return 2 * self._total(of_group, self.distinct)

    def hessian(self, model: Any, theta: Theta) -> ParameterMatrix:
        return self.curvatures(model, theta)[0]

    def curvatures(self, model: Any, theta: Theta) -> tuple[ParameterMatrix, ParameterMatrix]:
        """Return the Hessian, and the `metric` from the scores that come with it, where those are of all the units."""

        def of_group(units: Units, group: Count) -> Array:
            blocks, taken = _blocks(model, units)

            def of_block(number: Count) -> Array:
                block = taken(number)

                def total(at: Theta) -> tuple[Scalar, Array]:
                    return block.count @ (logliks := model.loglik(at, group, block)), logliks

                if isinstance(model, ClosedForms):
                    hessian, scores = model.curvature(theta, group, block)
                else:
                    at_once = max(_BLOCK_NUMBERS // (block.count.size * model.numbers_each(block)), 1)
                    hessian, scores = jacobian_rows(jax.grad(total, has_aux=True), theta, at_once)
                return jnp.stack([hessian, inner(scores * block.count, scores)])

            return summed(of_block, np.arange(blocks))

        hessian, products = self._total(of_group, self.summaries)
        has_all = self.summaries.padded_rows == self.distinct.padded_rows
        return -(hessian + hessian.T), 2 * products if has_all else self.metric(model, theta)


def summed(function: Callable[[Any], Any], stacked: Any) -> Any:
    """Add up the results along the first axis, without keeping them all."""
    first = jax.tree.map(lambda leaf: leaf[0], stacked)
    if len(jax.tree.leaves(stacked)[0]) == 1:
        return function(first)
    function = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, function.eval_shape(first))  # type: ignore[attr-defined]
    return lax.scan(lambda total, one: (jax.tree.map(jnp.add, total, function(one)), None), zeros, stacked)[0]


def total_of_blocks(function: Callable[[Any], Scalar], blocks: int) -> Scalar:
    """Add up `function(number)`. Each block's gradient is taken with its value, so that its arrays need not be kept."""
    if blocks == 1:
        return function(0)
    numbers, traced = np.arange(blocks), jax.make_jaxpr(function)(np.array(0))

    def of_block(number: Count, *inputs: Array) -> Scalar:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs, number)[0]

    def with_change(inputs: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Scalar, Scalar]:
        moving = {1 + k: change for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)}
        value, slopes = summed(lambda number: jax.value_and_grad(of_block, tuple(moving))(number, *inputs), numbers)
        return value, sum(map(jnp.vdot, slopes, moving.values()), jnp.zeros(()))

    total = jax.custom_jvp(lambda *inputs: summed(lambda number: of_block(number, *inputs), numbers))
    total.defjvp(with_standard_promotion(with_change), symbolic_zeros=True)
    return total(*traced.consts)


def _blocks(model: LikelihoodModel, units: Units) -> tuple[int, Callable[[Any], Units]]:
    """Return the number of blocks, and a function that takes one. Units that count for nothing fill the last up."""
    size = units.count.size
    blocks = -(-size // max(_BLOCK_NUMBERS // model.numbers_each(units), _SHORTEST_BLOCK))
    if blocks == 1 or isinstance(model, ClosedForms):
        return 1, lambda _: units

    def taken(number: Count) -> Units:
        places = jnp.arange(length := -(-size // blocks)) + number * length
        block = units.taken(jnp.minimum(places, size - 1))
        return replace(block, count=block.count * (places < size))

    return blocks, taken


def by_unit(function: Callable[[Units], Any], model: LikelihoodModel, units: Units) -> Any:
    """Return `function(units)`, whose arrays have the units last, in bounded memory."""
    blocks, taken = _blocks(model, units)
    if blocks == 1:
        return function(units)

    def joined(parts: Array) -> Array:
        return jnp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)[..., : units.count.size]

    # With the checkpoint a gradient keeps the arrays of one block only.
    return jax.tree.map(joined, lax.map(jax.checkpoint(lambda number: function(taken(number))), np.arange(blocks)))


def anchored(model: LikelihoodModel, theta: Theta, group: Count, units: Units) -> Units:
    if not _adapts(model):
        return units
    fixed, at, held = lax.stop_gradient((model, theta, units))
    return replace(units, kept=by_unit(lambda block: fixed.anchors(at, group, block), model, held))


def _logliks(model: LikelihoodModel, theta: Theta, group: Count, units: Units) -> Float[Array, " n"]:
    return by_unit(lambda block: model.loglik(theta, group, block), model, units)


def _scores(model: LikelihoodModel, theta: Theta, group: Count, units: Units) -> Float[Array, "n q"]:
    """Take one backward pass for each unit, which together cost about as much as a few gradients."""
    if isinstance(model, ClosedForms):
        return model.scores(theta, group, units).T

    def of_block(block: Units) -> Float[Array, "q n"]:
        def of_unit(place: Count) -> Theta:
            return jax.grad(lambda at: model.loglik(at, group, block.taken(place[None]))[0])(theta)

        return map_safely(of_unit, jnp.arange(block.count.size)).T

    return by_unit(of_block, model, replace(units, conditions=None)).T


def _of_all(function: Callable[..., Array], model: LikelihoodModel, theta: Theta, group: Count, units: Units) -> Array:
    return units.unmerged(function(model, theta, group, anchored(model, theta, group, units.merged())))
