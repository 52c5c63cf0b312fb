"""A likelihood that is a sum over latent classes, as the search and the statistics see it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import filterfalse
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Count, Flag, Scalar, Theta
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.linalg.products import pick
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.sample.units import Units
from jaxsem.syntax.statements import ModelText, Relation

#: The left side of the formula for the classes' logits.
CLASS = "class"
ByClass = Float[Array, " classes"]
#: For each class, the class that it was before.
Order = Int[Array, " classes"]


def with_logits(text: ModelText, predictors: Sequence[str] = ()) -> ModelText:
    """Take the formula of the classes out of a mixture's blocks, and add some predictors to it."""

    def is_logit(relation: Relation) -> bool:
        return relation.lhs == CLASS and relation.op in ("~", "~1")

    logits = [logit for block in text.blocks for logit in block.relations if is_logit(logit)]
    logits += [Relation(CLASS, "~", name) for name in predictors]
    blocks = tuple(replace(block, relations=tuple(filterfalse(is_logit, block.relations))) for block in text.blocks)
    columns = tuple(dict.fromkeys([*(logit.rhs for logit in logits if logit.rhs), *(text.columns or ())]))
    return replace(text, blocks=blocks, logits=tuple(logits), columns=columns)


def stated_classes(text: ModelText) -> int:
    """Return the number of a population's classes, which a formula such as `class ~ c(0, -1)*1` states."""
    vectors = (relation.modifiers.values for relation in with_logits(text).logits)
    return max((len(values) for values in vectors if values and values[0] == 0), default=1)


class Climbed(NamedTuple):
    """Where an ascent of the likelihood ended. `value` is −2 times the mean log likelihood."""

    theta: Theta
    value: Scalar
    multipliers: Float[Array, " r"]
    status: Count
    steps: Count
    #: What the ascent has learnt on its way, and needs only to go on.
    memory: Any = None


class Ascent(Protocol):
    """A way to climb one sample's likelihood."""

    def drawn(self, uniform: Float[Array, "classes 3"]) -> Theta:
        """Return a start in which each class leans towards some cases, which these random numbers choose."""

    def briefly(self, theta: Theta) -> Climbed:
        """Climb far enough to rank a start among others."""

    def onwards(self, early: Climbed, best: Scalar) -> Climbed:
        """Climb to the top. One whose value is above the `best` so far need not be reached exactly."""


class ClassModel(LikelihoodModel):
    classes: int
    #: Marks the pairs of classes that the model treats alike, so that their numbers are arbitrary.
    exchangeable: Bool[Array, "classes classes"]
    #: Marks the parameters, other than the logits, in which classes differ.
    specific: Bool[Array, " q"]
    #: Whether the model has a quicker ascent than the solver's.
    has_own_ascent: bool

    def class_logliks(self, theta: Theta, group: Count, units: Units) -> Float[Array, "classes n"]:
        """Return the logarithm of each class's probability times the case's likelihood in that class."""
        raise NotImplementedError

    def shares(self, theta: Theta, units: Units) -> ByClass:
        """Return the classes' probabilities, averaged over units whose counts add up to one."""
        raise NotImplementedError

    def relabelled(self, theta: Theta, order: Order) -> Theta:
        """Return the same distribution with exchangeable classes in another order."""
        raise NotImplementedError

    def is_collapsed(self, theta: Theta, sizes: ByClass) -> Flag:
        """Tell whether a class, which has so many cases, owes its likelihood to a variance near zero."""
        raise NotImplementedError

    def binding(self, theta: Theta, multipliers: Float[Array, " r"]) -> Float[Array, " r"]:
        """Return the multipliers, with those of the model's own bounds positive just where they bind."""
        raise NotImplementedError

    def own_ascent(self, units: Units) -> Ascent:
        raise NotImplementedError

    def own_objective(self, units: Units, dtype: type) -> Any:
        """Return the `Objective` in a form that is quicker for many starts, or None if there is none."""
        raise NotImplementedError

    def profiles(self, theta: Theta) -> Float[Array, "classes k"]:
        """Return each class's value of the `Family.profile_names`."""
        raise NotImplementedError


def normalized(joint: Float[Array, "classes *n"]) -> tuple[Float[Array, "classes *n"], Float[Array, "*n"]]:
    """Turn the logarithms of the classes' joint likelihoods into their probabilities, and the logarithm of the sum."""
    # XLA does not vectorize a reduction over so short a first axis.
    largest = joint.max(0) if is_for_numpy() else reduce(jnp.maximum, joint)
    # The C library branches for exp near 0 and log near 1, at a third of their speed.
    shift = lax.stop_gradient(largest) - 1
    terms = jnp.exp(joint - shift)
    total = terms.sum(0) if is_for_numpy() else reduce(jnp.add, terms)
    return terms * (1 / total), shift + jnp.log(total)


def leaning(
    terms: Float[Array, "classes k n"], shares: Float[Array, " n"], uniform: Float[Array, "classes 3"]
) -> Float[Array, "classes k"]:
    """Return, for each class, a mean of the cases' `terms` in which two cases, drawn by their shares, weigh much."""
    chosen = jnp.minimum((jnp.cumsum(shares) < uniform[:, :2, None] * shares.sum()).sum(-1), shares.size - 1)
    weight = 0.3 + 0.6 * uniform[:, 2:]
    of_chosen = jnp.stack([pick(rows, places) for rows, places in zip(terms, chosen, strict=True)])
    return weight * (of_chosen @ jnp.array([0.75, 0.25])) + (1 - weight) * (terms @ shares) / shares.sum()
