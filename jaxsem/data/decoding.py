"""The bytes of a file to text."""

import codecs
import os
import re

from jaxsem.data.files import File, open_file
from jaxsem.data.spelling import as_typed
from jaxsem.errors import JaxsemError, warn

# UTF-32 goes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# The Western, Central European and Turkish code pages all give these the same byte.
_SHARED_CHARACTERS = frozenset("ÁÂÄÇÉËÍÎÓÔÖÚÜßáâäçéëíîóôöúü€‘’“”–—…\xa0§©°±µ·«»×")
_ACCENTED = re.compile(r"[\xc0-\u017f]")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file, without a byte-order mark and with "\\n" for every kind of line end.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken as Windows-1252, with a warning if the file
    might mean other letters; `encoding` settles it.
    """
    return decoded(open_file(path), encoding)


def decoded(file: File, encoding: str | None) -> str:
    """The text of a file that is already open."""
    if file.format != "text":
        raise JaxsemError(f"The file '{file.path}' is not plain text. Save it as text, in UTF-8.")
    text = _as_declared(file, encoding) if encoding is not None else _as_detected(file)
    if _CONTROL.search(text, 0, 4096) or "\0" in text:
        line = _CONTROL.split(text, maxsplit=1)[0].count("\n") + 1
        raise JaxsemError(
            f"The file '{file.path}' is not plain text: line {line} holds a control character. "
            "If it is text, name its encoding, such as encoding='utf-16-le'."
        )
    for old, new in (("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n")):
        text = text.replace(old, new)
    if "\n" not in text:
        text = re.sub("[\x85\u2028\u2029]", "\n", text)
    # DOS programs end a file with Ctrl-Z.
    return as_typed(text.removesuffix("\x1a"))


def _marked(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)


def _as_declared(file: File, encoding: str) -> str:
    try:
        family = codecs.lookup(encoding).name.removesuffix("-sig")
        "".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise JaxsemError(f"encoding={encoding!r} is unknown. Examples: 'utf-8', 'cp1252', 'shift_jis'.") from None
    marked = _marked(file.content)
    if marked and not marked.startswith(family):
        raise JaxsemError(f"The file '{file.path}' marks itself as {marked}, not {encoding}. Leave out encoding.")
    return _decode(file, encoding)


def _as_detected(file: File) -> str:
    known = _marked(file.content) or _unmarked_utf16(file.content[:4096])
    if known:
        return _decode(file, known)
    try:
        return file.content.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" in file.content:
            return file.content.decode("latin-1")  # Binary, which the caller refuses.
    readable = file.content.decode("utf-8", "replace")
    if _ACCENTED.search(readable) and 2 * readable.count("\ufffd") < len(_NOT_ASCII.findall(readable)):
        return _decode(file, "utf-8")  # UTF-8 with a stray byte, whose line the error names.
    text = _decode(file, "cp1252")
    doubtful = next((word for word in text.split() if not word.isascii() and not _is_plainly_latin(word)), None)
    if doubtful:
        start = max(next(place for place, letter in enumerate(doubtful) if not letter.isascii()) - 15, 0)
        warn(
            f"The file '{file.path}' is not UTF-8 and was read as Windows-1252, which gives "
            f"'{doubtful[start : start + 40]}'. Pass encoding='cp1252' if that is right, or else the file's own "
            "code page, such as 'cp1250' or 'cp1251'."
        )
    return text


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_plainly_latin(text: str) -> bool:
    """Accented letters stand among plain ones; a word made only of them is Cyrillic, Greek or the like."""
    if not all(letter.isascii() or letter in _SHARED_CHARACTERS for letter in text):
        return False
    return all(any(letter.isascii() for letter in word) for word in re.findall(r"[^\W\d_]+", text))


def _decode(file: File, encoding: str) -> str:
    try:
        return file.content.decode(encoding)
    except UnicodeError as error:
        line = file.content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise JaxsemError(
            f"Line {line} of '{file.path}' cannot be read as {encoding}. Name the file's encoding, such as "
            "encoding='cp1250' or 'shift_jis', or save it as UTF-8."
        ) from None
