"""Long definitions and constraints give the values and derivatives of their closed forms, or are refused."""

import re

import jax
import numpy as np
import pytest

import jaxsem as js
from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.formulas import compile_formulas, defined_names
from jaxsem.syntax import FUNCTIONS, parse

PATHS = "x4 ~ a*x1 + b*x2\n"


def chain(length, step):
    return "d0 := a\n" + "\n".join(f"d{k + 1} := {step.format(f'd{k}')}" for k in range(length))


def defined(text):
    """The defined parameters as a function of (a, b), which are the table's first rows."""
    table = build_table(parse(PATHS + text), [None], ModelOptions())
    return compile_formulas(table, defined_names(table))


def test_long_sums_products_and_chains_have_the_errors_of_their_closed_forms(hs):
    long = {
        "sum": (" + ".join(["a"] * 10_000), "10000*a"),
        "weighted": (" - ".join(f"{k}*b^2" for k in range(2001)), "-2001000*b^2"),
        "product": ("*".join(["(1 + a/10000)"] * 10_000), "(1 + a/10000)^10000"),
        "chain": ("d1500", "a + 1500*b"),
    }
    lines = [f"{name}_long := {one}\n{name}_short := {other}" for name, (one, other) in long.items()]
    table = js.sem(PATHS + "\n".join([chain(1500, "{} + b"), *lines]), hs).parameters()
    rows = table[table.op == ":="].set_index("lhs")[["est", "se"]]
    for name in long:
        np.testing.assert_allclose(rows.loc[f"{name}_long"], rows.loc[f"{name}_short"], rtol=1e-9)
    a = table.iloc[0]
    np.testing.assert_allclose(rows.loc["sum_long"], [10_000 * a.est, 10_000 * a.se], rtol=1e-9)


def test_every_function_has_its_value_and_gradient_in_the_loop():
    """The reference is the parser's own arithmetic on numbers, which uses Python's `math`."""
    calls = [
        f"{name}({'b, a' if count == 2 else '1 + b' if name == 'acosh' else 'b'})" for name, count in FUNCTIONS.items()
    ]
    calls += ["a^2", "2^a", "b^a", "a/b", "sqrt(0)*a", "a"]
    looped = defined("\n".join([*(f"z{k} := {call}" for k, call in enumerate(calls)), chain(200, "{}*b")]))

    def reference(a, b):
        numbers = [re.sub(r"\bb\b", f"({b})", re.sub(r"\ba\b", f"({a})", call)) for call in calls]
        return np.array([parse(f"y ~ fixed({text})*x").blocks[0].relations[0].modifiers.values[0] for text in numbers])

    at = np.array([-0.7, 0.4])
    with jax.enable_x64(True):
        slopes, values = jax.jit(jax.jacrev(lambda point: (looped(point)[: len(calls)],) * 2, has_aux=True))(at)
    differences = [(reference(*(at + step)) - reference(*(at - step))) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(values, reference(*at), rtol=1e-12)
    np.testing.assert_allclose(slopes, np.transpose(differences), atol=1e-8)


def test_the_program_does_not_grow_with_the_text():
    def size(length):
        return len(jax.make_jaxpr(defined(chain(length, "sin({}) + b")))(np.ones(2, np.float32)).eqns)

    assert size(900) == size(200)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (chain(10_000, "{} + b"), "more than 2,000 definitions"),
        (chain(1_000, "exp(sin({})) + b"), "chain of more than 2,000 operations"),
        ("z := " + " + ".join(f"{k}*a" for k in range(26_000)), "the limit is 50,000"),
        ("z := " + "/".join(["a"] * 10_000), "nested more than 64"),
        ("z := " + "^".join(["a"] * 10_000), "nested more than 64"),
        ("\n".join(f"a > -{k}" for k in range(10_000)), "more than 1,000 constraints"),
        (chain(1_500, "{}").replace("d0 := a", "d0 := d1500"), r"cycle: [^.]{,100}\.\.\. -> d\d+\.$"),
    ],
    ids=["definitions", "chain", "operations", "quotients", "powers", "constraints", "cycle"],
)
def test_longer_formulas_are_refused(hs, text, message):
    with pytest.raises(js.JaxsemError, match=message):
        js.sem(PATHS + text, hs)


def test_bounds_from_the_sample_do_not_take_a_defined_variance_for_a_fixed_one(hs):
    data = 10 * hs[["x4", "x5"]]
    fit = js.sem("x4 ~~ v*x4 + x5; x5 ~~ w*x5; v := w", data, bounds="wide")
    cov = np.cov(data.T, ddof=0)
    np.testing.assert_allclose(fit.parameters()["est"][:2], [cov.trace() / 2, cov[0, 1]], rtol=1e-6)
