"""The grammar of formulas: statements with `=~`, `~` or `~~`."""

from typing import NamedTuple

from jaxsem.syntax.cursor import NAMES, Cursor
from jaxsem.syntax.limits import MAX_RELATIONS
from jaxsem.syntax.modifiers import read_modifier, refuse_unsupported_modifier
from jaxsem.syntax.position import Position, shown
from jaxsem.syntax.statements import Modifiers, Relation

_NO_MODIFIERS = Modifiers()
_FIXED_AT_ZERO = Modifiers(values=(0.0,))
_AFTER_A_MODIFIER = frozenset({"*", "?", "(", "/", "^"})


class _Term(NamedTuple):
    op: str
    rhs: str
    modifiers: Modifiers
    position: Position


def read_formula(cursor: Cursor, op: str, room: int) -> list[Relation]:
    """A formula's relations, each parameter once; an error if there would be more than `room`."""
    first = cursor.current
    names = [_left_name(cursor)]
    while cursor.skip("+"):
        names.append(_left_name(cursor))
    cursor.expect(op, f"'+' or '{op}'")
    terms = [_term(cursor, op)]
    while cursor.skip("+"):
        cursor.skip("+")  # A long formula often has the sign on both sides of a line end.
        terms.append(_term(cursor, op))
    if cursor.current.kind == "-":
        raise cursor.current.error(
            "a formula has no '-' between terms. Write '+ -1*x' for a negative value, "
            "and backticks around a name with a hyphen."
        )
    cursor.expect("end", "'+' or the end of the formula")
    if len(names) * len(terms) > room:
        raise first.error(f"the model has more than {MAX_RELATIONS:,} relations, which is the limit.")
    return _expanded(names, terms)


def _expanded(names: list[str], terms: list[_Term]) -> list[Relation]:
    relations: dict[tuple[str, str], Relation] = {}
    for lhs in names:
        for op, rhs, modifiers, position in terms:
            key = (rhs, lhs) if op == "~~" and (rhs, lhs) in relations else (lhs, rhs)
            if earlier := relations.get(key):
                modifiers, position = earlier.modifiers.merged(modifiers, position), earlier.position
            relations[key] = Relation(key[0], op, key[1], modifiers, position)
    return list(relations.values())


def _left_name(cursor: Cursor) -> str:
    refuse_unsupported_modifier(cursor)
    if cursor.following.kind in ("*", "?", "("):
        raise cursor.current.error("modifiers belong on the right of the operator.")
    if cursor.current.kind not in NAMES:
        raise cursor.unexpected("a variable's name")
    return cursor.take().text


def _term(cursor: Cursor, op: str) -> _Term:
    modifiers = _NO_MODIFIERS
    while cursor.following.kind in _AFTER_A_MODIFIER or cursor.current.kind in ("(", "-"):
        first, modifier = cursor.current, read_modifier(cursor)
        # `2*2*x` could mean 4 or 2, so even values that agree are refused.
        if modifiers.values and modifiers.values == modifier.values:
            raise first.error("this term has two values. Put a product of numbers in brackets.")
        modifiers = modifiers.merged(modifier, first.position)
    token = cursor.current
    if token.kind in NAMES:
        return _Term(op, cursor.take().text, modifiers, token.position)
    if not cursor.skip("number"):
        raise cursor.unexpected("a variable's name")
    number = float(token.text)
    if number == 1 and op == "~":
        return _Term("~1", "", modifiers, token.position)
    if number == 0 and op != "~~":
        if modifiers != _NO_MODIFIERS:
            raise token.error("'0' takes no modifier. A value stands before its variable, as in '0*x'.")
        return (
            _Term("~1", "", _FIXED_AT_ZERO, token.position) if op == "~" else _Term(op, "", modifiers, token.position)
        )
    raise token.error(
        f"expected a variable's name, but found {shown(token.text)}. "
        "A value stands before its variable, as in '0.5*x', and an intercept is written 'y ~ 1'."
    )
