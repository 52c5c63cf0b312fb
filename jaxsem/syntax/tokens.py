"""Lines of model text to tokens."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxsem.syntax.characters import QUOTES, is_name_character, plain_line
from jaxsem.syntax.position import ModelTextError, Position, shown

HEADINGS = frozenset({"group", "level"})
MODEL_OPERATORS = frozenset({"=~", "<~", "~", "~~", "|", "~*~", ":=", "==", "<", ">"})

_UNSUPPORTED = {
    "|~": "the operator '|~' (instruments) is not supported.",
    "%": "the operator '%' is not supported.",
    "<=": "the operator '<=' is not supported. Write '<', which allows equality.",
    ">=": "the operator '>=' is not supported. Write '>', which allows equality.",
    "=": "'=' is not an operator. Write '=~' for a factor, '~' for a regression, ':=' to define or '==' to constrain.",
}

_LETTER = r"[^\x00-\x2d/:-@\[-^`{-\x7f\s" + "".join(QUOTES) + "]"
_QUOTED = "|".join(f"{opening}[^{closing}]*[{closing}]" for opening, closing in QUOTES.items())
_TOKEN = re.compile(
    rf"""\s*+(?:
      (?P<number>(?>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?!{_LETTER}))
    | (?P<name>{_LETTER}+)
    | (?P<sign>~\s*+\*\s*+~|[=~<|]\s*+~|[:=<>]\s*+=|\*\*|[-+*/^(),?~<>;:=|%])
    | (?P<quoted>{_QUOTED})
    | (?P<end>[#!]|$)
    | (?P<other>.))""",
    re.VERBOSE,
)
_HEADING = re.compile(r"\s*+(group|level|block|class)\s*+:(?!\s*=)\s*", re.IGNORECASE)
_HEADING_TEXT = re.compile(rf"({_QUOTED})\s*+(?=[#!;]|$)|[^#!;]*")


class Token(NamedTuple):
    """`kind` is `name`, `backticked`, `number`, `string`, `group`, `level` or `end`; a sign is its own kind."""

    kind: str
    text: str
    line: int
    column: int

    @property
    def position(self) -> Position:
        return Position(self.line, self.column)

    def error(self, reason: str) -> ModelTextError:
        """Make an error that points at this token."""
        return ModelTextError(self.position, reason)


def tokenize_line(line: str, number: int) -> list[Token]:
    """Return the tokens of one line, without its comment. Quoted text and group names are kept as written."""
    plain, origins = (line, range(len(line) + 1)) if line.isascii() else plain_line(line)
    tokens: list[Token] = []
    index = 0
    while True:
        if (not tokens or tokens[-1].kind == ";") and (heading := _HEADING.match(plain, index)):
            token, index = _heading(heading, line, origins, number)
            tokens.append(token)
        match = _TOKEN.match(plain, index)
        if match is None or match.lastgroup in (None, "end"):
            return tokens
        kind, index = match.lastgroup or "", match.end()
        text, start = match[kind], origins[match.start(kind)]
        if kind == "sign":
            kind = text = "^" if text == "**" else "".join(text.split())
        elif kind == "quoted":
            kind, text = "backticked" if text[0] == "`" else "string", line[start + 1 : origins[index - 1]]
        tokens.append(_checked(Token(kind, text, number, start + 1)))


def is_plain_name(name: str) -> bool:
    """Tell whether a name is read as itself without backticks."""
    try:
        return [token[:2] for token in tokenize_line(name, 1)] == [("name", name)]
    except ModelTextError:
        return False


def _heading(heading: re.Match[str], line: str, origins: Sequence[int], number: int) -> tuple[Token, int]:
    kind = heading[1].lower()
    keyword = Token(kind, kind, number, origins[heading.start(1)] + 1)
    if kind not in HEADINGS:
        raise keyword.error(f"'{kind}:' blocks are not supported; the kinds of block are 'group:' and 'level:'.")
    match = _HEADING_TEXT.match(heading.string, heading.end())
    assert match is not None  # The pattern also matches nothing at all.
    if match[1]:
        name = line[origins[match.start()] + 1 : origins[match.end(1) - 1]]
    else:
        bare = match[0].rstrip()
        if bare[:1] in QUOTES or any(sign in bare for sign in ("~", ":=", "==")):
            raise keyword.error(f"only a {kind}'s name may follow '{kind}:'. Quote all of it if it holds an operator.")
        name = line[origins[match.start()] : origins[match.start() + len(bare) - 1] + 1] if bare else ""
    if not name:
        raise keyword.error(f"'{kind}:' needs a {kind}'s label or number after it.")
    return keyword._replace(text=name), match.end()


def _checked(token: Token) -> Token:
    kind, text = token.kind, token.text
    if kind == "name":
        if text.removeprefix(".")[:1].isdecimal():
            raise token.error(
                f"{shown(text)} is neither a number nor a name. "
                "Put '*' after a value, and backticks around a name that starts with a digit."
            )
        if not text.isascii():
            for offset, character in enumerate(text):
                if not is_name_character(character):
                    raise _stray(token._replace(text=character, column=token.column + offset))
    elif kind in _UNSUPPORTED:
        raise token.error(_UNSUPPORTED[kind])
    elif kind == "backticked" and not text:
        raise token.error("there is no name between these backticks.")
    elif kind == "other":
        raise token.error(f"the quote {text} is not closed on its line.") if text in QUOTES else _stray(token)
    return token


def _stray(token: Token) -> ModelTextError:
    code = f"U+{ord(token.text):04X} {unicodedata.name(token.text, '')}".strip()
    described = f"'{token.text}' ({code})" if token.text.isprintable() else code
    return token.error(f"the character {described} has no meaning here. Put backticks around a name that holds it.")
