"""Summaries, exported tables and pictures, all made from plain tables."""

from jaxsem.report.blocks import Block, Facts, Heading, Note, Parameters, Picture, Table
from jaxsem.report.document import Document, Summary

__all__ = ["Block", "Document", "Facts", "Heading", "Note", "Parameters", "Picture", "Summary", "Table"]
