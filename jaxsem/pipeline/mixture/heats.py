"""Heats of the search, as a traced program: in each, many starts climb briefly, and the best of them go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, Flag, Scalar, Theta
from jaxsem.estimators.units import UnitObjective
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.inference.mixture.classes import posterior
from jaxsem.linalg.products import pick
from jaxsem.model.classes import Ascent, ByClass, ClassModel, Climbed, Order, leaning
from jaxsem.pytree import take
from jaxsem.sample.units import Units
from jaxsem.solve.descent import Descent, State, step_size
from jaxsem.solve.problem import Problem, Start
from jaxsem.solve.solver import Solution, metric_from, solution_at
from jaxsem.status import Status

#: One start in so many goes on to the end.
STARTS_PER_FINALIST = 5
_BRIEF_STEPS, _MOST_ROUNDS = 30, 8
# Single precision cannot show a much smaller gain in the value.
_BRIEF_GAIN = 1e-6
# The scores of so many cases are enough for the starts and their metric.
_GUIDING_CASES = 256
# NumPy takes the starts side by side while an array for all of them has no more numbers than this.
_SIDE_BY_SIDE = 1 << 21


class RandomStarts(NamedTuple):
    """A θ whose classes are alike, and the random numbers by which each start departs from it."""

    alike: Theta
    uniform: Float[Array, "heats starts classes 3"]


def _parts(problem: Problem) -> tuple[ClassModel, Units]:
    assert isinstance(problem.model, ClassModel)
    assert isinstance(problem.misfit, UnitObjective)
    return problem.model, Units.of(take(problem.misfit.distinct.stacks[0], 0))


class _Descending:
    """The `Ascent` of any mixture. Its metric is the information that cases of known classes would give."""

    def __init__(self, problem: Problem, start: Start) -> None:
        model, units = _parts(problem.anchored(start.theta))
        self.problem, self.start = problem, start
        some = units.taken(np.arange(0, units.count.size, -(-units.count.size // _GUIDING_CASES)))

        def of_case(theta: Theta, place: Count) -> ByClass:
            return model.class_logliks(theta, np.array(0), some.taken(place[None]))[:, 0]

        self.scores = jax.vmap(jax.jacrev(of_case), (None, 0), -1)(start.theta, jnp.arange(some.count.size))
        self.shares, self.specific = some.count / some.count.sum(), model.specific
        information = 2 * jnp.einsum("cqn,crn->qr", self.scores * self.shares, self.scores) / model.classes
        self.metric = metric_from(problem, information, start.theta, start.scale, True)
        of_specific = information * self.specific * self.specific[:, None]
        self.inverse = metric_from(problem, of_specific, start.theta, start.scale, True).inverse

    def drawn(self, uniform: Float[Array, "classes 3"]) -> Theta:
        """Take one step of scoring, in the parameters in which the classes differ, towards the chosen cases."""
        pull = 2 * leaning(self.scores, self.shares, uniform).mean(0) * self.specific
        return self.start.theta + self.specific * (self.inverse @ pull)

    def briefly(self, theta: Theta) -> Climbed:
        zero, multipliers = jnp.array(0), jnp.zeros_like(self.problem.bounds[0])
        return self._climbed(Climbed(theta, jnp.array(jnp.nan), multipliers, zero, zero, self.metric.inverse), True)

    def onwards(self, early: Climbed, best: Scalar) -> Climbed:
        return self._climbed(early, False)

    def _climbed(self, first: Climbed, briefly: bool) -> Climbed:
        (model, units), start, settling = _parts(self.problem), self.start, self.problem.misfit.settles_within
        misfit = model.own_objective(units, jnp.float32 if briefly else float) or self.problem.misfit
        most_steps, gain = (_BRIEF_STEPS, _BRIEF_GAIN) if briefly else (200 + 5 * first.theta.size, 0.0)

        def one_round(carried: tuple[Climbed, Flag, Count]) -> tuple[Climbed, Flag, Count]:
            old, _, rounds = carried
            problem, metric = Problem(model, misfit).anchored(old.theta), self.metric._replace(inverse=old.memory)
            descent = Descent(problem, start, metric, most_steps, model.reach)

            def is_going(at: State) -> Flag:
                return ~descent.done(at) & ((at.steps == 0) | ~(jnp.abs(at.point.gradient @ at.direction) < gain))

            end = lax.while_loop(is_going, descent.step, descent.init(old.theta, old.multipliers))
            # A start without a likelihood is drawn back, and the nodes of an integral follow θ until it rests.
            going = is_outside = end.status == Status.BAD_START
            if settling is not None and not briefly:
                going |= step_size(end.point.theta - old.theta, old.theta, start) > 10 * settling
            theta = jnp.where(is_outside, (old.theta + start.theta) / 2, end.point.theta)
            multipliers = jnp.where(is_outside, 0.0, end.multipliers)
            status = jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
            inverse = jnp.where(status == Status.STALLED, self.metric.inverse, end.inverse)
            new = Climbed(theta, end.point.value, multipliers, status, old.steps + end.steps, inverse)
            return new, going, rounds + 1

        carried: tuple[Climbed, Flag, Count] = first, jnp.array(True), jnp.array(0)
        return lax.while_loop(lambda carried: carried[1] & (carried[2] < _MOST_ROUNDS), one_round, carried)[0]


def _ranks(values: Float[Array, " k"], among: Any = True) -> Array:
    """Return how many of the others come before each value, upwards. Equal ones keep their order."""
    places = np.arange(values.size)
    before = (values < values[:, None]) | ((values == values[:, None]) & (places < places[:, None]))
    return (before & among).sum(1)


def finalists(
    problem: Problem, start: Start, random: RandomStarts, cases: Scalar, keeps_start: Any, best: Any = np.inf
) -> Solution:
    """With `keeps_start`, the θ of `start` takes the place of the first random one. `best` is the lowest value so far.

    A finalist that has collapsed, or has no likelihood, has an infinite value.
    """
    (model, units), (heats, starts) = _parts(problem), random.uniform.shape[:2]
    ascent: Ascent = (
        model.own_ascent(units) if model.has_own_ascent else _Descending(problem, start._replace(theta=random.alike))
    )
    side_by_side = is_for_numpy() and heats * starts * units.count.size * model.classes <= _SIDE_BY_SIDE

    def judged(end: Climbed) -> Climbed:
        is_collapsed = model.is_collapsed(end.theta, cases * model.shares(end.theta, units))
        value = jnp.where(is_collapsed | jnp.isnan(end.value), jnp.inf, end.value)
        return end._replace(value=value, status=jnp.where(is_collapsed, Status.COLLAPSED, end.status))

    def begun(turn: tuple[Array, Flag]) -> Climbed:
        return judged(ascent.briefly(jnp.where(turn[1], start.theta, ascent.drawn(turn[0]))))

    def ended(best: Scalar, early: Climbed) -> tuple[Scalar, Solution]:
        theta, value, multipliers, status, steps, _ = judged(ascent.onwards(early, best))
        end = solution_at(problem, start, theta, value, model.binding(theta, multipliers), status, steps)
        return jnp.minimum(best, value), end

    turns = random.uniform.reshape(heats * starts, -1, 3), (np.arange(heats * starts) == 0) & keeps_start
    early = jax.vmap(begun)(turns) if side_by_side else lax.map(begun, turns)
    ranks = jax.vmap(_ranks)(early.value.reshape(heats, starts))[:, None]
    places = (ranks == np.arange(starts // STARTS_PER_FINALIST)[:, None]).argmax(2)
    leading = (places + starts * np.arange(heats)[:, None]).ravel()
    early = jax.tree.map(lambda leaf: pick(leaf, leading, 0), early)
    return (jax.vmap(ended, (None, 0))(best, early) if side_by_side else lax.scan(ended, best, early))[1]


def by_share(problem: Problem, theta: Theta) -> tuple[Order, Flag]:
    """Return the order in which the exchangeable classes have falling shares, and whether all then have."""
    model, units = _parts(problem)
    shares = model.shares(theta, units)
    wanted, ranks = (_ranks(values, model.exchangeable) for values in (jnp.arange(model.classes), -shares))
    order = ((wanted[:, None] == ranks) & model.exchangeable).argmax(1)
    return order, jnp.all(jnp.diff(pick(shares, order)) <= 0)


def _by_likeness(problem: Problem, theta: Theta, reference: Theta) -> Order:
    """Return the order in which each class has the most cases in common with that of a `reference`."""
    model, units = _parts(problem)
    wanted, found = (posterior(model, at, units) for at in (reference, theta))
    common = (wanted * units.count) @ found.T
    likeness = common / jnp.sqrt(common.sum(0) * common.sum(1, keepdims=True) + 1e-300)
    left, order = jnp.where(model.exchangeable, jnp.nan_to_num(likeness), -1.0), jnp.arange(model.classes)
    numbers = np.arange(model.classes)
    for _ in numbers:
        place, chosen = jnp.divmod(left.argmax(), model.classes)
        order = jnp.where(numbers == place, chosen, order)
        left = jnp.where((numbers[:, None] == place) | (numbers == chosen), -2.0, left)
    return order


def in_order(problem: Problem, start: Start, end: Solution, like: Theta | None) -> Solution:
    """Return the solution with its classes in the order of their shares, or else `like` those of another θ."""
    order = by_share(problem, end.theta)[0] if like is None else _by_likeness(problem, end.theta, like)
    model = _parts(problem)[0]
    theta = model.relabelled(end.theta, order)
    # EM's own value is that of probabilities which may lie beyond the thresholds' bounds.
    value, multipliers = problem.anchored(theta).discrepancy(theta), model.binding(theta, end.multipliers)
    return solution_at(problem, start, theta, value, multipliers, end.status, end.iterations)
