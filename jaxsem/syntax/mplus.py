"""Statements in Mplus's language, which are refused with the way to write them here."""

import re

from jaxsem.syntax.position import ModelTextError
from jaxsem.syntax.tokens import HEADINGS

_OPERATORS = {"BY": "=~", "ON": "~", "WITH": "~~"}
_LEVELS = {"%WITHIN%": "level: 1", "%BETWEEN%": "level: 2"}
_TERM = re.compile(r"([^\W\d][\w.]*)(?:@(-?(?:\d{1,20}\.?\d*|\.\d+))|(\*))?")
_MOST_WORDS = 30


def as_mplus(error: ModelTextError, text: str) -> ModelTextError | None:
    """Return a more helpful error, if the statement that could not be read is one of Mplus's."""
    lines, column = text.removeprefix("\ufeff").splitlines(), error.position.column - 1
    line = "".join(lines[error.position.line - 1 : error.position.line])
    statement = re.split("[;#!]", line[line.rfind(";", 0, column) + 1 :])[0]
    if statement.partition(":")[0].strip().lower() in HEADINGS:  # A group's label may hold any word.
        return None
    advice = _advice(re.findall(r"[|~=<>]+|[^\s|~=<>+]+", statement))
    return None if advice is None else ModelTextError(error.position, advice)


def _advice(words: list[str]) -> str | None:
    if words and (heading := _LEVELS.get(words[0].upper())):
        return f"'{words[0].upper()}' is Mplus's language. Write '{heading}'."
    if len(words) <= _MOST_WORDS and (advice := _without_keyword(words)):
        return advice
    name, words = (words[0], words[2:]) if words[1:2] == ["|"] and _TERM.fullmatch(words[0]) else ("", words)
    keywords = (*_OPERATORS, "XWITH", "~") if name else (*_OPERATORS, "XWITH")
    place = next((k for k in range(1, len(words) - 1) if words[k].upper() in keywords), None)
    if place is None or any(word[0] in "|~=<>" for k, word in enumerate(words) if k != place):
        return None
    keyword, terms = words[place].upper(), [_TERM.fullmatch(word) for word in words]
    left, right = (
        " + ".join(map(_modified, filter(None, side))) if all(side) and len(side) <= _MOST_WORDS else example
        for side, example in ((terms[:place], "y"), (terms[place + 1 :], "x1 + x2"))
    )
    if keyword == "XWITH":
        return f"'XWITH' is Mplus's language. A product needs no name: write 'y ~ {left} + {right} + {left}:{right}'."
    if name and keyword in ("ON", "~"):
        return (
            f"a name before '|' is Mplus's way to declare a random slope. Write '{left} ~ rv(\"{name}\")*{right}' "
            f"under 'level: 1', and '{name}' is then a variable under 'level: 2'."
        )
    return f"'{keyword}' is Mplus's language. Write '{left} {_OPERATORS[keyword]} {right}'."


def _without_keyword(words: list[str]) -> str | None:
    """Answer the statements that signs alone mark: intercepts, a growth curve, and fixed variances."""
    text = " ".join(words)
    inside, (factors, _, waves) = re.fullmatch(r"\[(.+)]", text), text.rpartition(" | ")
    terms = [_TERM.fullmatch(word) for word in (inside[1] if inside else waves).split()]
    if not terms or not all(terms):
        return None
    names, values = zip(*(term.groups()[:2] for term in filter(None, terms)), strict=True)
    if inside:
        means = (f"{name} ~ {f'{value}*' if value else ''}1" for name, value in zip(names, values, strict=True))
        return f"square brackets are Mplus's way to name an intercept. Write '{'; '.join(means)}'."
    if not all(values) or not re.fullmatch(r"[\w. ]*", factors):
        return None
    if not factors:
        variances = (f"{name} ~~ {value}*{name}" for name, value in zip(names, values, strict=True))
        return f"'@' is Mplus's way to fix a variance. Write '{'; '.join(variances)}'."
    curves = (
        f"{factor} =~ "
        + " + ".join(f"{float(time) ** power:g}*{name}" for name, time in zip(names, values, strict=True))
        for power, factor in enumerate(factors.split()[:4])
    )
    return f"names before '|' are Mplus's way to declare a growth curve. Give growth the text '{'; '.join(curves)}'."


def _modified(term: re.Match[str]) -> str:
    name, value, is_free = term.groups()
    return f"{value or 'NA'}*{name}" if value or is_free else name
