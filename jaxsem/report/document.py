"""Lay out a result once, to be shown in a terminal, a notebook or a browser."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Self

from jaxsem.report.blocks import Block, Note
from jaxsem.report.markup import document_fragment, document_page
from jaxsem.report.text import document_text

_NOTE_WORDING: ContextVar[Callable[[str], str]] = ContextVar("note_wording", default=str)


@contextmanager
def rewording_notes(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the text of each note that is laid out in this block through `reword`.

    Notes advise Python's keywords, which the command line has to put in terms of its flags.
    """
    token = _NOTE_WORDING.set(reword)
    try:
        yield
    finally:
        _NOTE_WORDING.reset(token)


@dataclass(frozen=True)
class Document:
    """A title and the blocks under it."""

    title: str | None
    blocks: Sequence[Block]

    def text(self) -> str:
        """Return plain text, without the pictures and with no final newline."""
        return document_text(self.title, self._worded())

    def html(self) -> str:
        """Return an HTML fragment for a notebook, whose styles apply to it alone."""
        return document_fragment(self.title, self._worded())

    def page(self) -> str:
        """Return a whole HTML page that has no scripts and needs no other file."""
        return document_page(self.title, self._worded())

    def _repr_html_(self) -> str:
        return self.html()

    def _worded(self) -> list[Block]:
        reword = _NOTE_WORDING.get()
        return [replace(block, text=reword(block.text)) if isinstance(block, Note) else block for block in self.blocks]


class Summary(str):
    """The text of a document: it reads the same printed or echoed at a prompt, and shows as tables in a notebook."""

    document: Document

    @classmethod
    def of(cls, document: Document) -> Self:
        summary = cls(document.text())
        summary.document = document
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.document.html()


class Displayed:
    """A result that prints as text and shows as tables in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()
