"""Cutting model text into statements, and stepping through the tokens of one."""

from collections.abc import Iterator

from jaxsem.syntax.position import ModelTextError, shown
from jaxsem.syntax.tokens import HEADINGS, MODEL_OPERATORS, Token, tokenize_line

NAMES = frozenset({"name", "backticked"})

_JOINING = MODEL_OPERATORS | {"+", "-", "*", "/", "^", "?", ","}
_NEEDS_MORE = _JOINING | {"("}
_CONTINUES = _JOINING | {")"}


class Cursor:
    """The tokens of one statement; past the last one stands a token of kind `end`."""

    def __init__(self, tokens: list[Token]) -> None:
        last = tokens[-1]
        self.operator = next((token for token in tokens if token.kind in MODEL_OPERATORS), None)
        self._tokens = tokens + [Token("end", "", last.line, last.column)] * 2
        self._index = 0
        self.current = tokens[0]

    @property
    def following(self) -> Token:
        return self._tokens[self._index + 1]

    @property
    def previous(self) -> Token:
        return self._tokens[self._index - 1]

    def ahead(self, count: int) -> list[str]:
        """Return the kinds of the next tokens, starting with the current one."""
        return [token.kind for token in self._tokens[self._index : self._index + count]]

    def take(self) -> Token:
        """Return the current token, and step past it."""
        token = self.current
        if token.kind != "end":
            self._index += 1
            self.current = self._tokens[self._index]
        return token

    def skip(self, kind: str) -> bool:
        """Step past the current token if it is of this kind."""
        found = self.current.kind == kind
        if found:
            self.take()
        return found

    def expect(self, kind: str, wanted: str) -> None:
        """Step past a token that must be of this kind."""
        if not self.skip(kind):
            raise self.unexpected(wanted)

    def unexpected(self, wanted: str) -> ModelTextError:
        """Make the error for finding the current token in place of what is wanted."""
        token = self.current
        if token.kind == "end":
            return token.error(f"expected {wanted} after {shown(self.previous.text)}, but the statement ends.")
        if token.kind in MODEL_OPERATORS and token is not self.operator:
            for index in range(self._index - 1, -1, -1):
                earlier = self._tokens[index]
                if earlier.line < token.line:
                    if earlier.kind in _NEEDS_MORE:
                        return earlier.error(f"nothing follows '{earlier.text}': line {token.line} is a new statement.")
                    break
            return token.error(f"'{token.text}' is a second operator in one statement. Part statements with ';'.")
        return token.error(f"expected {wanted}, but found {shown(token.text)}.")


def statements(text: str) -> Iterator[Cursor]:
    """Yield each statement or heading. A statement ends at `;`, or at a line end that no operator bridges."""
    pending: list[Token] = []
    has_operator = False
    for number, line in enumerate(text.removeprefix("\ufeff").splitlines(), start=1):
        for index, piece in enumerate(_split_at_semicolons(tokenize_line(line, number))):
            brings_operator = any(token.kind in MODEL_OPERATORS for token in piece)
            if pending and (index > 0 or (piece and not _bridged(pending, piece, has_operator and brings_operator))):
                yield Cursor(pending)
                pending, has_operator = [], False
            pending += piece
            has_operator |= brings_operator
    if pending:
        yield Cursor(pending)


def _split_at_semicolons(tokens: list[Token]) -> list[list[Token]]:
    pieces: list[list[Token]] = [[]]
    for token in tokens:
        if token.kind == ";":
            pieces.append([])
        else:
            pieces[-1].append(token)
    return pieces


def _bridged(before: list[Token], after: list[Token], both_have_operators: bool) -> bool:
    if before[0].kind in HEADINGS or after[0].kind in HEADINGS:
        return False
    # A line such as `-a == b` is a statement of its own, though it starts with a sign.
    return before[-1].kind in _NEEDS_MORE or (after[0].kind in _CONTINUES and not both_have_operators)
