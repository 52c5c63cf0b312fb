"""Faulty text, lavaan's features that are lacking, and the limits."""

import pickle
import re

import pytest

from jaxsem.errors import JaxsemError
from jaxsem.syntax import MAX_NESTING, MAX_TEXT_LENGTH, MAX_VECTOR_LENGTH, format_model, parse


@pytest.mark.parametrize(
    ("line", "column", "reason"),
    [
        ("y ~ a b", 7, "expected '+'"),
        ("y ~ a +", 7, "statement ends"),
        ("y ~ a +\nz ~ b", 7, "nothing follows '+'"),
        ("y ~", 3, "statement ends"),
        ("This is my model", 1, "no operator"),
        ("x3", 1, "no operator"),
        ("y ~ a ~ b", 7, "second operator"),
        ("y ~ a - b", 7, "no '-'"),
        ("y = a", 3, "'=' is not an operator"),
        ("y ~ 2back", 5, "backticks"),
        ("y ~ a*2", 7, "value stands before"),
        ("f =~ a*0", 8, "no loading to modify"),
        ("f =~ 1*0", 8, "no loading to modify"),
        ("f =~ 1", 6, "variable's name"),
        ("a*y ~ x", 1, "on the right"),
        ("y ~ -a*x", 6, "numbers alone"),
        ("y ~ 2*2*x", 7, "two values"),
        ("y ~ 1*x + NA*x", 14, "two values, 1 and NA"),
        ("y ~ a*b*x", 7, "two labels"),
        ("y ~ c(1, 2)*c(1, 2, 3)*x", 13, "for 2 groups and for 3"),
        ("y ~ c()*x", 7, "found ')'"),
        ("y ~ c(1, 2*x", 12, "numbers alone"),
        ("y ~ Inf*x", 5, "not a finite number"),
        ("y ~ 1e999*x", 5, "too large"),
        ("y ~ start(a)*x", 5, "must be a number"),
        ("y ~ label(1)*x", 5, "takes text"),
        ("y ~ strat(1)*x", 5, "Did you mean 'start'"),
        ("y ~ `x", 5, "not closed"),
        ("y ~ ``", 5, "no name"),
        ("y ~ a$b", 6, "U+0024"),
        ("y ~ a→b", 6, "RIGHTWARDS ARROW"),
        ("d := sqr(a)", 6, "Did you mean 'sqrt'"),
        ("d := log(a, 2)", 6, "one argument"),
        ("d := (a + b", 11, "expected ')'"),
        ("d := a/0", 6, "divides by zero"),
        ("d := a + (-8)^0.5", 6, "not a finite number"),
        ("a + b := c", 1, "one name"),
        ("0 < a < 1", 7, "second operator"),
        ("u | low", 5, "thresholds are named t1, t2 and so on, not 'low'"),
        ("u ~*~ v", 7, "a scale factor has one variable on both sides"),
        ("y ~ a:b:c", 8, "a product can have two variables"),
        ("a <= b", 3, "'<=' is not supported"),
        ("a ≥ b", 3, "'>=' is not supported"),
        ('efa("e")*f ~ a', 1, "efa() belongs only in the =~ formula"),
        ('f =~ efa("e")*a', 6, "efa() stands before a factor"),
        *[(f"y ~ {name}(1)*x", 5, f"{name}() is not supported") for name in ("prior", "rep")],
        ("y ~ rv(1)*x", 5, "the name of one random slope"),
        ("y ~ rv('s')*x", 13, "in the 'level: 1' block"),
        ("s | y ~ x", 7, "Write 'y ~ rv(\"s\")*x' under 'level: 1'"),
        ("slope | math on ses;", 14, "Write 'math ~ rv(\"slope\")*ses'"),
        ("a ~ b; f BY x1* x2@1 x3; ! a factor", 19, "Write 'f =~ NA*x1 + 1*x2 + x3'"),
        ("f by x1-x5", 1, "'BY' is Mplus's language. Write 'f =~ x1 + x2'"),
        ("y1 y2 ON x w", 1, "Write 'y1 + y2 ~ x + w'"),
        ("u WITH v", 1, "Write 'u ~~ v'"),
        ("fg | f XWITH g", 8, "write 'y ~ f + g + f:g'"),
        ("i s q | a@0 b@.5 c@2;", 10, "'i =~ 1*a + 1*b + 1*c; s =~ 0*a + 0.5*b + 2*c; q =~ 0*a + 0.25*b + 4*c'"),
        ("[u v@0];", 1, "Write 'u ~ 1; v ~ 0*1'"),
        ("f@1;", 2, "Write 'f ~~ 1*f'"),
        ("%WITHIN%", 1, "Write 'level: 1'"),
        ("group: 'boys' with dogs", 1, "only a group's name"),
        ("y ~ a on b", 7, "expected '+'"),
        *[(f"{name}: 1", 1, f"'{name}:' blocks are not supported") for name in ("block", "class")],
        ("group:", 1, "needs a group's label"),
        ("group: A y ~ x", 1, "only a group's name"),
    ],
)
def test_a_fault_has_its_place_its_cause_and_its_line(line, column, reason):
    with pytest.raises(JaxsemError, match=f"line 2, column {column}: .*{re.escape(reason)}") as caught:
        parse("g =~ x1 + x2\r\n" + line)
    _, quoted, pointer = str(caught.value).splitlines()
    assert quoted == "    " + line.splitlines()[0]
    assert pointer.index("^") == 3 + column


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("y ~ x\ngroup: A\ny ~ x", "before the first 'group:'"),
        ("group: A\ny ~ x\ngroup: A\ny ~ x", "has a block already"),
        ("group: A\ngroup: B\ny ~ x", "has no formula"),
        (" # nothing\n;", "empty"),
        (b"y ~ x", "must be text, not bytes"),
    ],
)
def test_faults_of_the_whole_text(text, reason):
    with pytest.raises(JaxsemError, match=reason):
        parse(text)


def test_an_error_survives_the_trip_to_another_process():
    with pytest.raises(JaxsemError) as caught:
        parse("y ~ a b")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


NESTINGS = {
    "brackets": lambda depth: "(" * depth + "a" + ")" * depth,
    "calls": lambda depth: "exp(" * depth + "a" + ")" * depth,
    "signs": lambda depth: "-" * depth + "a",
    "powers": lambda depth: "a^" * depth + "a",
    "divisions": lambda depth: "a/" * depth + "a",
}


@pytest.mark.parametrize("kind", NESTINGS)
def test_nesting_works_up_to_its_limit(kind):
    deepest = parse("d := " + NESTINGS[kind](MAX_NESTING))
    assert parse(format_model(deepest)) == deepest
    for depth in (MAX_NESTING + 1, 5000):
        with pytest.raises(JaxsemError, match=f"more than {MAX_NESTING} levels"):
            parse("d := " + NESTINGS[kind](depth))


def test_size_limits_give_short_refusals():
    names = " + ".join(f"x{index}" for index in range(2000))
    for text in ("y ~ x" + " " * MAX_TEXT_LENGTH, f"{names} ~ {names}", f"y ~ c({'1,' * MAX_VECTOR_LENGTH}1)*x"):
        with pytest.raises(JaxsemError, match="limit") as caught:
            parse(text)
        assert len(str(caught.value)) < 400
