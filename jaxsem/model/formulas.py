"""Defined parameters and constraints as functions of the rows' values."""

import graphlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array
from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.linalg.products import pick
from jaxsem.model.table import ParameterTable
from jaxsem.pytree import pytree, static
from jaxsem.syntax import FUNCTIONS, Call, Constraint, Expression, Name, Number, evaluate, format_expression, names_in

_CONSTANTS = {"pi": math.pi}
_SPECIAL: dict[str, Callable[..., Array]] = {
    "pnorm": lambda x: jax.scipy.special.ndtr(x),
    "qnorm": lambda x: jax.scipy.special.ndtri(x),
    "dnorm": lambda x: jnp.exp(-x * x / 2) / math.sqrt(2 * math.pi),
    "plogis": jax.lax.logistic,
    "qlogis": lambda x: jnp.log(x) - jnp.log1p(-x),
    "min": jnp.minimum,
    "max": jnp.maximum,
}
_FUNCTIONS = {name: _SPECIAL.get(name) or getattr(jnp, name) for name in FUNCTIONS} | {"number": jnp.asarray}


@pytree
class Formulas:
    """Expressions in the values of the rows `rows`, which they know as `names`; `steps` define further names."""

    rows: Int[Array, " labels"]
    names: tuple[str, ...] = static(default=())
    steps: tuple[tuple[str, Expression], ...] = static(default=())
    outputs: tuple[Expression, ...] = static(default=())

    def __call__(self, values: Float[Array, " rows"]) -> Float[Array, " outputs"]:
        if not self.outputs:
            return jnp.zeros(0)
        known: dict[str, Any] = {name: jnp.asarray(value) for name, value in _CONSTANTS.items()}
        known |= zip(self.names, pick(values, self.rows), strict=True)
        for name, expression in self.steps:
            known[name] = evaluate(_with_array_numbers(expression), known.__getitem__, _FUNCTIONS)
        return jnp.stack([evaluate(_with_array_numbers(e), known.__getitem__, _FUNCTIONS) for e in self.outputs])


NO_FORMULAS = Formulas(np.zeros(0, np.int32))


def _with_array_numbers(expression: Expression) -> Expression:
    """Python's floats raise on 1/0 and turn complex on (−1)^0.5, where arrays give infinity and NaN."""
    if isinstance(expression, Call):
        return Call(expression.function, tuple(map(_with_array_numbers, expression.arguments)))
    return Call("number", (expression,)) if isinstance(expression, Number) else expression


def compile_formulas(table: ParameterTable, expressions: Sequence[Expression]) -> Formulas:
    """Resolve the names in some expressions against a table's labels and definitions."""
    if not expressions:
        return NO_FORMULAS
    definitions = {definition.name: definition.expression for definition in table.definitions}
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
        raise JaxsemError(f"These definitions form a cycle: {' -> '.join(error.args[1])}.") from None
    steps = tuple((name, definitions[name]) for name in order)
    return Formulas(np.array(list(labels.values()), np.int32), tuple(labels), steps, tuple(expressions))


def slack(constraint: Constraint) -> Expression:
    """What must be zero for an equality, and not negative for an inequality."""
    larger, smaller = (constraint.left, constraint.right)[:: -1 if constraint.op == "<" else 1]
    return Call("+", (larger, Call("neg", (smaller,))))


def constrained_parameters(table: ParameterTable) -> set[int]:
    """Return the places in θ of the parameters that a constraint names, directly or through a definition."""
    return {table.rows[row].index for row in compile_formulas(table, [*map(slack, table.constraints)]).rows}


def constraint_text(constraint: Constraint) -> str:
    return f"{format_expression(constraint.left)} {constraint.op} {format_expression(constraint.right)}"


def defined_names(table: ParameterTable) -> list[Expression]:
    return [Name(definition.name, definition.position) for definition in table.definitions]


def check_formulas(table: ParameterTable) -> None:
    """Refuse a name that is defined twice, unknown, or defined through itself."""
    names = [definition.name for definition in table.definitions]
    if twice := [name for number, name in enumerate(names) if name in names[:number] or name in table.labelled]:
        raise JaxsemError(f"{listing(twice)} is defined twice, or is both a label and a defined parameter.")
    compile_formulas(table, [*defined_names(table), *map(slack, table.constraints)])
