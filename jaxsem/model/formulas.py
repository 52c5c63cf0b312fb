"""Defined parameters and constraints as functions of the rows' values.

Expressions become a list of steps on numbered slots. The first slots hold the labelled parameters and the numbers,
and each step appends its results. A few steps are traced one by one. Many are run by a loop, so
that the compiled program does not grow with the text: the compiler takes minutes over a long chain, or crashes.
"""

import graphlib
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsem.arrays import Array
from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.linalg.products import pick
from jaxsem.model.table import ParameterTable, Row, reached
from jaxsem.pytree import pytree, static
from jaxsem.syntax import COLUMN, FUNCTIONS, Call, Constraint, Expression, Name, Number, format_expression, names_in
from jaxsem.syntax.position import START

#: Distinct arithmetic operations in a model's definitions, and again in its constraints.
MAX_OPERATIONS = 50_000
#: Operations of which each needs the result of the one before. A sum or product of k terms counts as log₂ k.
MAX_CHAIN = 2_000

_MOST_STEPS_TRACED = 30
_WIDEST_STEP = 256

_CONSTANTS = {"pi": math.pi}
_NOT_IN_NUMPY: dict[str, Callable[..., Array]] = {
    "+": operator.add,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "pnorm": lambda x: jax.scipy.special.ndtr(x),
    "qnorm": lambda x: jax.scipy.special.ndtri(x),
    "dnorm": lambda x: jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi),
    "plogis": lax.logistic,
    "qlogis": lambda x: jnp.log(x) - jnp.log1p(-x),
    "min": jnp.minimum,
    "max": jnp.maximum,
}
_FUNCTIONS = {name: getattr(jnp, name) for name in FUNCTIONS if name not in _NOT_IN_NUMPY} | _NOT_IN_NUMPY


class Step(NamedTuple):
    """One function, applied to several sets of slots that do not depend on one another."""

    function: str
    #: Whether each argument depends on a parameter.
    varying: tuple[bool, ...]
    #: The slots of the arguments, for each result.
    arguments: tuple[tuple[int, ...], ...]


@pytree
class Formulas:
    """Some expressions, as a function from the values of all rows to the value of each expression."""

    #: The rows that the expressions name.
    rows: Int[Array, " labels"]
    numbers: Float[Array, " numbers"]
    steps: tuple[Step, ...] = static(default=())
    #: The slot of each expression's value.
    outputs: tuple[int, ...] = static(default=())
    #: For each of the table's moderators, its place among the `numbers`.
    moderators: tuple[int, ...] = static(default=())

    def at(self, moderators: Float[Array, " moderators"]) -> "Formulas":
        """Return them for other values of the moderators."""
        if not self.moderators:
            return self
        return replace(self, numbers=jnp.asarray(self.numbers).at[np.array(self.moderators)].set(moderators))

    def __call__(self, values: Float[Array, " rows"]) -> Float[Array, " outputs"]:
        if not self.outputs:
            return jnp.zeros(0)
        pieces = [pick(values, self.rows), self.numbers]
        if len(self.steps) > _MOST_STEPS_TRACED:
            return pick(_run_in_a_loop(self.steps, jnp.concatenate(pieces)), np.array(self.outputs, np.int32))
        for function, varying, arguments in self.steps:
            pieces.append(_apply(function, varying, [_slots(pieces, places) for places in np.array(arguments).T]))
        return _slots(pieces, np.array(self.outputs))


def _slots(pieces: Sequence[Array], places: np.ndarray) -> Array:
    """Index the pieces laid end to end. Only those are joined that are read, since that is done for every case."""
    owners = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    read = np.unique(owners[places])
    joined, slots = jnp.concatenate([pieces[k] for k in read]), np.flatnonzero(np.isin(owners, read))
    return joined if np.array_equal(slots, places) else pick(joined, np.searchsorted(slots, places).astype(np.int32))


NO_FORMULAS = Formulas(np.zeros(0, np.int32), np.zeros(0))


def _apply(function: str, varying: tuple[bool, ...], arguments: Sequence[Array] | Array) -> Array:
    # A number must have no derivative at all: that of a^2 in its exponent is NaN for a negative a, even times zero.
    operands = [arguments[k] if varies else lax.stop_gradient(arguments[k]) for k, varies in enumerate(varying)]
    return _FUNCTIONS[function](*operands)


def _run_in_a_loop(steps: Sequence[Step], first: Float[Array, " inputs"]) -> Float[Array, " slots"]:
    """Fill all the slots. Each turn of the loop computes a fixed number of results of one step."""
    total = sum(len(step.arguments) for step in steps)
    width = min(-(-total // len(steps)), _WIDEST_STEP)
    kinds = {kind: number for number, kind in enumerate(dict.fromkeys(step[:2] for step in steps))}
    turns, filled = [], len(first)
    for step in steps:
        for start in range(0, len(step.arguments), width):
            part = step.arguments[start : start + width]
            # A short turn repeats its last operation, and the next turn overwrites the spare results.
            padded = (*part, *part[-1:] * (width - len(part)))
            turns.append((kinds[step[:2]], filled, [[pair[0] for pair in padded], [pair[-1] for pair in padded]]))
            filled += len(part)
    branches = [partial(_apply, *kind) for kind in kinds]

    def turn(slots: jax.Array, instruction: tuple[Array, ...]) -> tuple[jax.Array, None]:
        kind, place, arguments = instruction
        results = lax.switch(kind, branches, pick(slots, arguments))
        return lax.dynamic_update_slice_in_dim(slots, results, place, 0), None

    instructions = tuple(np.array(column, np.int32) for column in zip(*turns, strict=True))
    return lax.scan(turn, jnp.pad(first, (0, total + width)), instructions)[0]


class _Node(NamedTuple):
    """A distinct value in some expressions: a label, a number, or a function of earlier nodes."""

    content: str | float
    arguments: tuple[int, ...]
    varying: bool
    depth: int


class _Graph:
    """The operations of some expressions, each once however often it is written, unless it has a number."""

    def __init__(self, labels: Sequence[str], moderators: Mapping[str, float]) -> None:
        self.nodes: list[_Node] = []
        self._places: dict[_Node, int] = {}
        self.named = {label: self._place(_Node(label, (), True, 0)) for label in labels}
        self.named |= {COLUMN + name: self.add(Number(value)) for name, value in moderators.items()}
        self._moderators = tuple(range(len(moderators)))

    def add(self, expression: Expression) -> int:
        """Return the node of an expression, whose defined names must be in `named` already."""
        if isinstance(expression, Number):
            # Each has a slot of its own, so that the steps are the same whatever the numbers.
            self.nodes.append(_Node(float(expression.value), (), False, 0))
            return len(self.nodes) - 1
        if isinstance(expression, Name):
            known = self.named.get(expression.name)
            return self.add(Number(_CONSTANTS[expression.name])) if known is None else known
        terms = [self.add(argument) for argument in expression.arguments]
        # A long sum or product is taken in pairs, so that its depth is the logarithm of its length.
        while len(terms) > 2:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            terms = [*(self._call(expression.function, pair) for pair in pairs), *terms[len(terms) // 2 * 2 :]]
        return self._call(expression.function, tuple(terms))

    def _call(self, function: str, arguments: tuple[int, ...]) -> int:
        operands = [self.nodes[argument] for argument in arguments]
        depth = 1 + max(node.depth for node in operands)
        if depth > MAX_CHAIN:
            raise JaxsemError(
                f"The definitions build on one another in a chain of more than {MAX_CHAIN:,} operations, "
                "which is the limit."
            )
        return self._place(_Node(function, arguments, any(node.varying for node in operands), depth))

    def _place(self, node: _Node) -> int:
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return self._places[node]

    def formulas(self, labels: dict[str, int], outputs: Sequence[int]) -> Formulas:
        """Gather the operations of one depth and kind into a step, and number the slots in the steps' order."""
        leaves = [place for place, node in enumerate(self.nodes) if not node.arguments]
        if (count := len(self.nodes) - len(leaves)) > MAX_OPERATIONS:
            raise JaxsemError(
                f"The definitions or constraints need {count:,} operations; the limit is {MAX_OPERATIONS:,}."
            )
        alike = defaultdict(list)
        for place, node in enumerate(self.nodes):
            if node.arguments:
                alike[node.depth, str(node.content), tuple(self.nodes[k].varying for k in node.arguments)].append(place)
        order = [*leaves, *(place for key in sorted(alike) for place in alike[key])]
        slot = {place: number for number, place in enumerate(order)}
        steps = tuple(
            Step(function, varying, tuple(tuple(slot[k] for k in self.nodes[place].arguments) for place in places))
            for (_, function, varying), places in sorted(alike.items())
        )
        numbers = np.array([self.nodes[place].content for place in leaves[len(labels) :]], float)
        rows = np.array(list(labels.values()), np.int32)
        return Formulas(rows, numbers, steps, tuple(slot[place] for place in outputs), self._moderators)


def compile_formulas(table: ParameterTable, expressions: Sequence[Expression], *, expanded: bool = False) -> Formulas:
    """Resolve the names in some expressions against a table's labels and definitions, and schedule their steps.

    A computed row is read as any other, or if `expanded`, replaced by its formula.
    """
    if not expressions:
        return NO_FORMULAS
    definitions = {definition.name: definition.expression for definition in table.definitions}
    computed = table.computed_labels
    if expanded:
        definitions |= {name: Name(label) for name, label in computed.items() if name != label}
    else:
        definitions = {name: expression for name, expression in definitions.items() if name not in computed}
    needs: dict[str, list[str]] = {}
    labels: dict[str, int] = {}
    pending = [name for expression in expressions for name in names_in(expression)]
    while pending:
        name = pending.pop()
        if name.name in definitions:
            if name.name not in needs:
                used = names_in(definitions[name.name])
                needs[name.name] = [other.name for other in used if other.name in definitions]
                pending += used
        elif name.name.startswith(COLUMN) and name.name.removeprefix(COLUMN) in table.moderators:
            continue
        elif name.name in table.labelled:
            labels[name.name] = table.labelled[name.name]
        elif name.name not in _CONSTANTS:
            known = [*definitions, *(row.label for row in table.rows if row.label)]
            raise JaxsemError(
                f"At {name.position}: '{name.name}' is not a label or a defined parameter."
                f"{suggestion(name.name, known)}"
            )
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        names = error.args[1]
        cycle = " -> ".join(names if len(names) < 12 else [*names[:10], "...", names[-1]])
        raise JaxsemError(f"These definitions form a cycle: {cycle}.") from None
    graph = _Graph(list(labels), table.moderators)
    for defined in order:
        graph.named[defined] = graph.add(definitions[defined])
    return graph.formulas(labels, [graph.add(expression) for expression in expressions])


def slack(constraint: Constraint) -> Expression:
    """Return what must be zero for an equality, and not negative for an inequality."""
    larger, smaller = (constraint.left, constraint.right)[:: -1 if constraint.op == "<" else 1]
    return Call("+", (larger, Call("neg", (smaller,))))


def formulas_of_rows(table: ParameterTable) -> Formulas:
    """Return the formulas of the computed rows in terms of the other rows."""
    rows = [table.rows[number] for number in table.computed_rows]
    return compile_formulas(table, [Name(row.label, row.position or START) for row in rows], expanded=True)


def _names_behind(table: ParameterTable, names: Iterable[str]) -> set[str]:
    """Return the labels and columns from which some names are computed, however indirectly."""
    return reached(table.names_used, names) - table.names_used.keys()


def columns_behind(table: ParameterTable, names: Iterable[str]) -> set[str]:
    """Return the moderators on which some labels or definitions depend."""
    behind = _names_behind(table, names)
    return {name for name in table.moderators if COLUMN + name in behind}


def rows_behind(table: ParameterTable, names: Iterable[str]) -> list[Row]:
    """Return the rows, other than computed ones, on which they depend."""
    numbers = sorted(table.labelled[name] for name in _names_behind(table, names) if name in table.labelled)
    return [table.rows[number] for number in numbers if not table.rows[number].computed]


def _named_by(constraints: Iterable[Constraint]) -> list[str]:
    return [name.name for constraint in constraints for name in names_in(slack(constraint))]


def constrained_parameters(table: ParameterTable) -> set[int]:
    """Return the places in θ of the parameters that a constraint or a computed row names, however indirectly."""
    return {row.index for row in rows_behind(table, [*_named_by(table.constraints), *table.computed_labels])}


def constraint_text(constraint: Constraint) -> str:
    return f"{format_expression(constraint.left)} {constraint.op} {format_expression(constraint.right)}"


def defined_names(table: ParameterTable) -> list[Expression]:
    return [Name(definition.name, definition.position) for definition in table.definitions]


def check_formulas(table: ParameterTable) -> None:
    """Refuse a name that is defined twice, unknown, or defined through itself, and formulas that are too long."""
    counts = Counter(definition.name for definition in table.definitions)
    labels = {name for name in counts if name in table.labelled and not table.rows[table.labelled[name]].computed}
    new = [row for row in table.rows if row.op == "new"]
    if twice := [name for name, count in counts.items() if count > 1 or name in labels]:
        raise JaxsemError(f"{listing(twice)} is defined twice, or is both a parameter and a defined one.")
    compile_formulas(table, defined_names(table), expanded=True)
    compile_formulas(table, list(map(slack, table.constraints)))
    used = constrained_parameters(table) | {row.index for row in table.rows if row.op != "new"}
    if idle := [row.lhs for row in new if row.index >= 0 and row.index not in used]:
        raise JaxsemError(
            f"new() names {listing(idle)}, on which no parameter of the model depends. Use it in the definition of a "
            "label, as in 'f =~ l*x; l := l0 + l1*data.age'."
        )
    if derived := [row.text for row in rows_behind(table, table.computed_labels) if row.derived]:
        raise JaxsemError(f"{listing(derived)} follows from the other parameters, so no path can be defined by it.")
    for constraint in table.constraints if table.moderators else ():
        if columns := sorted(columns_behind(table, _named_by([constraint]))):
            raise JaxsemError(
                f"The constraint {constraint_text(constraint)} depends on the column {listing(columns)}, and so "
                "differs from case to case. Constrain the parameters of new(), or use exp() to keep a value positive."
            )
