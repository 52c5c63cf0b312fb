"""Seeded properties: any text gives a model or a JaxsemError, and a printed model parses back to itself."""

import random

from jaxsem.errors import JaxsemError
from jaxsem.syntax import (
    FREE,
    FUNCTIONS,
    Block,
    Call,
    Constraint,
    Definition,
    ModelText,
    Modifiers,
    Name,
    Number,
    Relation,
    format_model,
    parse,
)

NAMES = ["x", "y", "c", "NA", "Inf", "start", "efa", "group", "exp", ".p3.", "é", "2b", "1", "a b", "a'b\"c", "#;", "–"]
PIECES = [
    *"+-*/^(),?~<>=:;|#!`'\"“”’ \t\n\r\0\\.01e\u0303\u200b\u200c\u02dc\u2212\u2254\ufeff\ud800٣",
    *["=~", "~~", ":=", "==", "c(", "start(", "equal(", "sqrt(", "group:", "NA", "1e308", "0.5", " + ", "x", "k*"],
]
SEEDS = [
    "f =~ NA*x + c(1, k)*y + start(-2)*'a'*`z z`\ny ~ 0.5?x + (1/3)*1",
    'group: A b\nf =~ equal("f=~y")*x\ngroup: "2"\nx + y ~~ y',
    "d := -a^2/sqrt(b - 1)\nmin(d, 2) > 3*(a + b); a == b",
]


def random_expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return Name(rng.choice(NAMES))
    function = rng.choice(["+", "*", "neg", "/", "^", rng.choice(list(FUNCTIONS))])
    count = {**FUNCTIONS, "neg": 1, "/": 2, "^": 2}.get(function, rng.randint(2, 4))
    arguments = [random_expression(rng, depth - 1) for _ in range(count)]
    if count > 1 and rng.random() < 0.4:
        arguments[rng.randrange(count)] = Number(rng.choice([1.0, 1e-7, 1e22, rng.random()]))
    return Call(function, tuple(arguments))


def random_relation(rng):
    def entries(choices):
        drawn = tuple(rng.choice([None, rng.choice(choices)]) for _ in range(rng.randint(1, 3)))
        return drawn if any(entry is not None for entry in drawn) else None

    numbers = [0.0, -1.0, 1e-9, rng.gauss(0, 1)]
    modifiers = Modifiers(entries([*numbers, FREE]), entries(NAMES), entries(numbers), entries(["f=~`x y`", "x~1"]))
    op = rng.choice(["=~", "~", "~~", "~1"])
    return Relation(rng.choice(NAMES), op, "" if op == "~1" else rng.choice(NAMES), modifiers)


def random_model(rng):
    groups = rng.choice([[None], rng.sample(NAMES, 2)])
    return ModelText(
        tuple(Block(group, (random_relation(rng), random_relation(rng))) for group in groups),
        (Definition(rng.choice(NAMES), random_expression(rng, 4)),),
        (Constraint(random_expression(rng, 2), rng.choice(["==", "<", ">"]), random_expression(rng, 2)),),
    )


def mutated(rng):
    characters = list(rng.choice(SEEDS))
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(characters))
        characters[start : start + rng.randint(0, 2)] = rng.choices(PIECES, k=rng.randint(0, 2))
    return "".join(characters)


def is_accepted(text):
    try:
        model = parse(text)
    except JaxsemError as error:
        message = str(error)
    else:
        assert parse(format_model(model)) == model, ascii(text)
        return True
    assert b"column" in message.encode() or "empty" in message, ascii(text)
    return False


def test_a_printed_model_parses_back_to_itself():
    rng = random.Random(1)
    for _ in range(500):
        model = random_model(rng)
        assert parse(format_model(model)) == model


def test_a_damaged_model_is_read_or_refused():
    rng = random.Random(2)
    assert 500 < sum(is_accepted(mutated(rng)) for _ in range(6000)) < 5500


def test_arbitrary_text_is_read_or_refused():
    rng = random.Random(3)
    accepted = 0
    for _ in range(6000):
        pieces = rng.choices([*PIECES, chr(rng.randrange(0x3000)), chr(rng.randrange(0x110000))], k=rng.randint(0, 5))
        accepted += is_accepted(rng.choice(["{}", "y ~ {}", "d := {}", "group: {}\ny ~ x"]).format("".join(pieces)))
    assert 100 < accepted < 5000
