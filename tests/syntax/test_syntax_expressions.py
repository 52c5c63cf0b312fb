"""Definitions and constraints: precedence, evaluation and printing."""

import math
import re

import pytest

from jaxsem.syntax import FUNCTIONS, Call, Name, Number, format_expression, names_in, parse

a, b, c = 2.0, 3.0, 5.0


def expression(text):
    return parse(f"d := {text}").definitions[0].expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a - b - c", (a - b) - c),
        ("a - (b - c)", a - (b - c)),
        ("a + b*c", a + (b * c)),
        ("a/b/c", (a / b) / c),
        ("a/b*c", (a / b) * c),
        ("a/(b*c)", a / (b * c)),
        ("-a^2", -(a**2)),
        ("(-a)^2", 4.0),
        ("a^b^2", 512.0),
        ("a^-b*c", c / 8),
        ("a*-b", -6.0),
        ("max(a, sqrt(b + c))", math.sqrt(8)),
    ],
)
def test_precedence_is_that_of_r(text, expected):
    numbers = re.sub(r"\b[abc]\b", lambda name: str({"a": a, "b": b, "c": c}[name[0]]), text)
    assert parse(f"y ~ fixed({numbers})*x").blocks[0].relations[0].modifiers.values == pytest.approx((expected,))
    assert format_expression(expression(text)) == text


def test_sums_and_products_do_not_nest():
    assert expression("a - 2 + b") == Call("+", (Name("a"), Call("neg", (Number(2.0),)), Name("b")))
    assert len(expression("+".join(["a*a*a"] * 3000)).arguments) == 3000


def test_names_come_in_order_with_positions():
    found = [(name.name, name.position.column) for name in names_in(expression("exp(.p3.)*pi - exp"))]
    assert found == [(".p3.", 10), ("pi", 16), ("exp", 21)]


def test_a_line_that_starts_with_a_sign_and_has_an_operator_is_its_own_statement():
    model = parse("d := a\n-b == c\n(a + b) > 0\na<-1")
    assert model.definitions[0].expression == Name("a")
    printed = [(format_expression(x.left), x.op, format_expression(x.right)) for x in model.constraints]
    assert printed == [("-b", "==", "c"), ("a + b", ">", "0"), ("a", "<", "-1")]


def fixed_value(text):
    return parse(f"y ~ ({text})*x").blocks[0].relations[0].modifiers.values[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pnorm(1.959964)", 0.975),
        ("qnorm(0.975)", 1.959964),
        ("dnorm(1)", 0.2419707),
        ("plogis(-log(3))", 0.25),
        ("qlogis(0.75)", math.log(3)),
        ("2**3", 8),
    ],
)
def test_constants(text, expected):
    assert fixed_value(text) == pytest.approx(expected)


def test_every_function_can_be_a_constant():
    for name, arity in FUNCTIONS.items():
        arguments = ["1.5" if name == "acosh" else "0.25"] * arity
        assert math.isfinite(fixed_value(f"{name}({', '.join(arguments)})"))
