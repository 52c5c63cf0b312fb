"""Documents as text and as HTML."""

import pickle
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import jaxsem.report
from jaxsem.errors import JaxsemError
from jaxsem.report import Document, Facts, Heading, Note, Parameters, Summary, Table

PARAMETERS = pd.DataFrame(
    [
        ("f", "=~", "x1", "", 1.0, 0.0, np.nan, np.nan),
        ("f", "=~", "x2", "a", 0.5535, 0.1, 5.554, 1e-8),
        ("x1", "~~", "x1", "", -0.25, np.nan, np.nan, np.nan),
        ("f", "~~", "f", "", 2e-5, 1e-5, 2.0, 0.0455),
        ("b", ":=", "2*a", "b", 1.107, 0.2, -1e-9, 1.0),
    ],
    columns=["lhs", "op", "rhs", "label", "est", "se", "z", "pvalue"],
)


def text(*blocks):
    return Document(None, blocks).text()


@pytest.mark.parametrize("group", [{}, {"group": None}, {"group": ""}])
def test_parameters_fall_into_sections(group):
    assert text(Parameters(PARAMETERS.assign(**group))).splitlines() == [
        "Latent Variables:",
        "                   Estimate  Std.Err  z-value  P(>|z|)",
        "  f =~",
        "    x1                1.000",
        "    x2         (a)    0.553    0.100    5.554   <0.001",
        "",
        "Variances:",
        "                   Estimate  Std.Err  z-value  P(>|z|)",
        "   .x1               -0.250       NA       NA       NA",
        "    f              2.00e-05 1.00e-05    2.000    0.045",
        "",
        "Defined Parameters:",
        "                   Estimate  Std.Err  z-value  P(>|z|)",
        "    b                 1.107    0.200    0.000    1.000",
    ]


def test_groups_keep_their_order_and_definitions_come_last():
    frame = pd.concat([PARAMETERS[:2].assign(group=2), PARAMETERS[4:], PARAMETERS[:2].assign(group=1)])
    headings = [line for line in text(Parameters(frame)).splitlines() if line.endswith(":")]
    assert headings == ["Group 1 [2]:", "Latent Variables:", "Group 2 [1]:", "Latent Variables:", "Defined Parameters:"]


def test_facts_align_at_the_right():
    rows = [("Statistic", 85.3056, np.array(80.0)), ("  df", np.int64(24), None), ("Scale", None, np.nan), ("Only",)]
    assert text(Facts("Test:", rows, ("Standard", "Scaled"))).splitlines() == [
        "Test:",
        f"{'Standard':>54}{'Scaled':>12}",
        f"  Statistic{'85.306':>43}{'80.000':>12}",
        f"    df{'24':>48}",
        f"  Scale{'NA':>59}",
        "  Only",
    ]


def test_tables_align_wide_characters_and_spell_out_control_characters():
    frame = pd.DataFrame({"est": [1.0, None, -np.inf]}, index=["中文", "a\x1b", "b"])
    assert text(Table(frame, index=True)).splitlines() == [
        "           est",
        "  中文   1.000",
        r"  a\x1b",
        "  b       -Inf",
    ]


def test_headings_notes_and_empty_blocks():
    blocks = [
        Heading("Fit"),
        Note("word " * 20, alert=True),
        Table(PARAMETERS[:0]),
        Parameters(PARAMETERS[:0]),
        Facts(None, []),
    ]
    assert text(*blocks) == f"Fit\n---\n\n**{' word' * 15}\n**{' word' * 5}\n\n  (none)"
    assert "(none)" in Document(None, blocks).html()


def test_html_holds_the_numbers_of_the_text():
    document = Document(None, [Parameters(PARAMETERS), Table(PARAMETERS), Facts("Test", [("df", 3)], ("a",))])
    tables = ElementTree.fromstring(document.html()).iter("table")
    assert [word for table in tables for part in table.itertext() for word in part.split()] == document.text().split()


def test_a_summary_is_a_string_that_shows_as_tables():
    document = Document("Title", [Parameters(PARAMETERS)])
    summary = pickle.loads(pickle.dumps(Summary.of(document)))
    assert summary == repr(summary) == document.text()
    assert summary._repr_html_() == document._repr_html_() == document.html()


@pytest.mark.parametrize("form", [Document.text, Document.html])
@pytest.mark.parametrize(
    ("block", "message"),
    [("text", "cannot hold a str"), (Table([1]), "not list"), (Parameters(PARAMETERS.assign(op="==")), "operators ==")],
)
def test_bad_blocks_are_refused(form, block, message):
    with pytest.raises(JaxsemError, match=message):
        form(Document(None, [block]))


def test_the_package_works_without_matplotlib_and_names_the_extra():
    program = """
import sys; sys.modules["matplotlib"] = None
import pandas as pd, jaxsem.report as report
table = pd.DataFrame({"lhs": ["é"], "op": "~", "rhs": "x", "est": 1.0, "free": True})
assert report.path_dot(table) and report.export_table(table)
report.path_diagram(table)
"""
    folder = Path(jaxsem.report.__file__).parents[2]
    run = subprocess.run([sys.executable, "-"], input=program, capture_output=True, encoding="utf-8", cwd=folder)
    assert 'JaxsemError: Pictures need matplotlib; in the checkout, run pip install ".[plot]"' in run.stderr
