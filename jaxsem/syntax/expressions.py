"""Expression trees, as written in definitions and constraints."""

from dataclasses import dataclass, field

from jaxsem.syntax.position import START, Position

FUNCTIONS: dict[str, int] = {
    **dict.fromkeys(("sqrt", "exp", "log", "log10", "log2", "log1p", "expm1", "abs"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan"), 1),
    **dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1),
    **dict.fromkeys(("pnorm", "qnorm", "dnorm", "plogis", "qlogis"), 1),
    **dict.fromkeys(("min", "max"), 2),
}
"""The functions that an expression may call, with their numbers of arguments."""


@dataclass(frozen=True, slots=True)
class Number:
    """A literal number. The parser writes a negative one as `neg` of its size."""

    value: float


@dataclass(frozen=True, slots=True)
class Name:
    """A label, a defined parameter or a named constant."""

    name: str
    position: Position = field(default=START, compare=False)


@dataclass(frozen=True, slots=True)
class Call:
    """One of `FUNCTIONS`, or `neg`, `/`, `^`, `+` or `*`. The last two take any number of arguments."""

    function: str
    arguments: tuple["Expression", ...]


Expression = Number | Name | Call


def names_in(expression: Expression) -> tuple[Name, ...]:
    """List every use of a name, from left to right."""
    if isinstance(expression, Call):
        return tuple(name for argument in expression.arguments for name in names_in(argument))
    return (expression,) if isinstance(expression, Name) else ()
