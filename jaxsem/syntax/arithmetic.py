"""The grammar of expressions, and the values of those parts that hold no names.

The precedence is R's: `^`, then signs, then `*` and `/`, then `+` and `-`.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce

from jaxsem.errors import listing, suggestion
from jaxsem.syntax.cursor import NAMES, Cursor
from jaxsem.syntax.expressions import FUNCTIONS, Call, Expression, Name, Number, names_in
from jaxsem.syntax.limits import MAX_NESTING
from jaxsem.syntax.position import ModelTextError, Position, shown
from jaxsem.syntax.tokens import Token

_TOO_DEEP = f"this expression is nested more than {MAX_NESTING} levels deep, which is the limit."


def read_expression(cursor: Cursor) -> Expression:
    """Read one side of a definition or constraint."""
    first = cursor.current
    expression = _sum(cursor, 0)
    _checked_value(expression, first)
    return expression


def read_constant(cursor: Cursor, *, bracketed: bool) -> float:
    """Read a number, or arithmetic on numbers. Outside brackets, `+` and `*` belong to the formula and end it."""
    first = cursor.current
    expression = _sum(cursor, 0) if bracketed else _product(cursor, 0, signs=("/",))
    value = _checked_value(expression, first)
    if value is None:
        name = names_in(expression)[0]
        raise ModelTextError(
            name.position,
            f"a value in a formula is made of numbers alone, and {shown(name.name)} is a name. "
            "To tie parameters, label them and add a constraint such as 'b == -a'.",
        )
    return value


def _checked_value(expression: Expression, first: Token) -> float | None:
    # A chain of divisions deepens the tree without deepening the parser's own recursion.
    level = [expression]
    for _ in range(MAX_NESTING + 1):
        level = [argument for node in level if isinstance(node, Call) for argument in node.arguments]
        if not level:
            return _constant_value(expression, first.position)
    raise first.error(_TOO_DEEP)


def _joined(function: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Call(function, tuple(operands))


def _sum(cursor: Cursor, depth: int) -> Expression:
    terms = [_product(cursor, depth)]
    while cursor.current.kind in ("+", "-"):
        sign, term = cursor.take().kind, _product(cursor, depth)
        terms.append(term if sign == "+" else Call("neg", (term,)))
    return _joined("+", terms)


def _product(cursor: Cursor, depth: int, signs: tuple[str, ...] = ("*", "/")) -> Expression:
    factors = [_signed_power(cursor, depth)]
    while cursor.current.kind in signs:
        sign, factor = cursor.take().kind, _signed_power(cursor, depth)
        if sign == "*":
            factors.append(factor)
        else:
            factors = [Call("/", (_joined("*", factors), factor))]
    return _joined("*", factors)


def _signed_power(cursor: Cursor, depth: int) -> Expression:
    if depth > MAX_NESTING:
        raise cursor.current.error(_TOO_DEEP)
    if cursor.skip("-"):
        return Call("neg", (_signed_power(cursor, depth + 1),))
    if cursor.skip("+"):
        return _signed_power(cursor, depth + 1)
    base = _atom(cursor, depth)
    return Call("^", (base, _signed_power(cursor, depth + 1))) if cursor.skip("^") else base


def _atom(cursor: Cursor, depth: int) -> Expression:
    token = cursor.current
    if cursor.skip("number"):
        if math.isinf(value := float(token.text)):
            raise token.error(f"the number {shown(token.text)} is too large.")
        return Number(value)
    if cursor.skip("("):
        inner = _sum(cursor, depth + 1)
        cursor.expect(")", "')'")
        return inner
    if token.kind not in NAMES:
        raise cursor.unexpected("a name or a number")
    cursor.take()
    return _call(token, cursor, depth) if cursor.skip("(") else Name(token.text, token.position)


def _call(function: Token, cursor: Cursor, depth: int) -> Expression:
    name = function.text
    if name not in FUNCTIONS:
        known = f"The functions are {listing(FUNCTIONS, most=len(FUNCTIONS))}."
        raise function.error(f"the function {shown(name)} is not supported.{suggestion(name[:80], FUNCTIONS)} {known}")
    arguments = [_sum(cursor, depth + 1)]
    while cursor.skip(","):
        arguments.append(_sum(cursor, depth + 1))
    cursor.expect(")", "')'")
    if len(arguments) != FUNCTIONS[name]:
        wanted = "one argument" if FUNCTIONS[name] == 1 else f"{FUNCTIONS[name]} arguments"
        raise function.error(f"{name}() takes {wanted}, not {len(arguments)}.")
    return Call(name, tuple(arguments))


def _normal_quantile(probability: float) -> float:
    from statistics import NormalDist

    return NormalDist().inv_cdf(probability)


_NOT_IN_MATH: dict[str, Callable[..., float]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": lambda *factors: math.prod(factors),
    "neg": operator.neg,
    "/": operator.truediv,
    "^": math.pow,  # Raises where Python's operator turns complex.
    "abs": abs,
    "min": min,
    "max": max,
    "pnorm": lambda x: math.erfc(-x / math.sqrt(2)) / 2,
    "qnorm": _normal_quantile,
    "dnorm": lambda x: math.exp(-x * x / 2) / math.sqrt(math.tau),
    "plogis": lambda x: math.exp(min(x, 0)) / (1 + math.exp(-abs(x))),
    "qlogis": lambda p: math.log(p / (1 - p)),
}


def _constant_value(expression: Expression, position: Position) -> float | None:
    """Return the value of an expression, or None if it holds a name. Any part that is constant must be finite."""
    if isinstance(expression, Number):
        return expression.value
    if isinstance(expression, Name):
        return None
    arguments = [_constant_value(argument, position) for argument in expression.arguments]
    if expression.function == "/" and arguments[1] == 0:
        raise ModelTextError(position, "this expression divides by zero.")
    if None in arguments:
        return None
    function = _NOT_IN_MATH.get(expression.function) or getattr(math, expression.function)
    try:
        value = float(function(*arguments))
    except (ValueError, ArithmeticError):
        value = math.nan
    if not math.isfinite(value):
        given = " and ".join(f"{argument:g}" for argument in arguments[:2])
        raise ModelTextError(position, f"'{expression.function}' of {given} is not a finite number.")
    return value
