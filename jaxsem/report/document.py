"""A result laid out once, to be shown in a terminal, a notebook or a browser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from jaxsem.report.blocks import Block
from jaxsem.report.markup import document_fragment, document_page
from jaxsem.report.text import document_text


@dataclass(frozen=True)
class Document:
    """A title and the blocks under it."""

    title: str | None
    blocks: Sequence[Block]

    def text(self) -> str:
        """Plain text, without the pictures and with no final newline."""
        return document_text(self.title, self.blocks)

    def html(self) -> str:
        """An HTML fragment for a notebook, whose styles apply to it alone."""
        return document_fragment(self.title, self.blocks)

    def page(self) -> str:
        """A whole HTML page that has no scripts and needs no other file."""
        return document_page(self.title, self.blocks)

    def _repr_html_(self) -> str:
        return self.html()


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
