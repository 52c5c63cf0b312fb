"""Values of the parts of an expression that hold no names."""

import math
import operator
from collections.abc import Callable
from functools import reduce

from jaxsem.syntax.expressions import Expression, Name, Number
from jaxsem.syntax.position import ModelTextError, Position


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


def constant_value(expression: Expression, position: Position) -> float | None:
    """The value of an expression, or None if it holds a name. Any part that is constant must be finite."""
    if isinstance(expression, Number):
        return expression.value
    if isinstance(expression, Name):
        return None
    arguments = [constant_value(argument, position) for argument in expression.arguments]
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
