"""Which characters make a name, and which are look-alikes pasted from a typeset page."""

import unicodedata

_LOOK_ALIKES = {
    "~": "\u02dc\u02f7\u1fc0\u2053\u223c\u223d\u301c",
    "-": "\u2010\u2011\u2012\u2013\u2014\u2015\u2212\ufe63",
    "*": "\u00d7\u204e\u2217\u22c6\u2731\ufe61",
    "^": "\u02c6",
    "/": "\u2044\u2215",
    ":": "\u2236",
    ";": "\u037e",
    "|": "\u2223",
}
_FULL_WIDTH_OFFSET = 0xFEE0
_PLAIN = {
    **{chr(ord(sign) + _FULL_WIDTH_OFFSET): sign for sign in "!#()*+,-/:;<=>?^|~"},
    **{twin: sign for sign, twins in _LOOK_ALIKES.items() for twin in twins},
    "\u2254": ":=",
    "\u2264": "<=",
    "\u2265": ">=",
}
_COMBINING_TILDE = "\u0303"
# Persian and Indic spelling needs the joiners, and Catalan and Japanese the dots.
_JOINERS = "\u200c\u200d"
_INNER_DOTS = "\u00b7\u30fb"

QUOTES = {'"': '"', "'": "'", "`": "`", "“": "”“", "”": "”", "„": "“”", "‘": "’‘", "’": "’"}
"""Each opening quote with the marks that may close it."""


def is_name_character(character: str) -> bool:
    """Tell whether a character may stand in a name without backticks."""
    return unicodedata.category(character)[0] in "LMN" or character in "._" + _JOINERS + _INNER_DOTS


def plain_line(line: str) -> tuple[str, list[int]]:
    """Replace look-alikes and drop invisible marks. Return the line, and the index that each character came from."""
    characters: list[str] = []
    origins: list[int] = []
    for index, character in enumerate(line):
        plain = character if character.isascii() else _plain_character(line, index)
        characters.append(plain)
        origins.extend([index] * len(plain))
    return "".join(characters), [*origins, len(line)]


def _plain_character(line: str, index: int) -> str:
    character, before = line[index], line[index - 1] if index else " "
    if character == _COMBINING_TILDE and (not is_name_character(before) or before.isdigit()):
        return "~"
    if character in _JOINERS and not before.isascii() and unicodedata.category(before)[0] in "LM":
        return character
    return "" if unicodedata.category(character) == "Cf" else _PLAIN.get(character, character)
