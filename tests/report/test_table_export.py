"""Exported tables, read back by other programs where there are any."""

import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from jaxsem.errors import JaxsemError
from jaxsem.report import export_table

FRAME = pd.DataFrame({"lhs": ["f", "x_1"], "op": ["=~", "~~"], "est": [-1 / 3, np.nan], "n": [-2, 30]})
NAMES = ["[a](b)", "*a*", "_a_ b_c", "a|b\\", "<b>&amp;", "~~a~~", "`a`", "$a^2$ 5% #{", "a--b", '"q"']


def cells(html):
    return [["".join(cell.itertext()) for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def test_csv_keeps_every_digit():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"value": random.normal(size=50) * 10.0 ** random.integers(-300, 300, 50), "n": -(2**60) - 1})
    frame.loc[:2, "value"] = [np.nan, -np.inf, -1e-5]
    back = list(csv.DictReader(io.StringIO(export_table(frame, format="csv", digits=1))))
    np.testing.assert_array_equal([float(row["value"] or "nan") for row in back], frame["value"])
    assert [int(row["n"]) for row in back] == frame["n"].tolist()


def test_csv_guards_the_operator_and_leaves_negative_numbers():
    assert export_table(FRAME, format="csv") == "lhs,op,est,n\nf,'=~,-0.3333333333333333,-2\nx_1,~~,,30\n"
    assert export_table(pd.Series([-1.5, "-2", "-2+3"], name="a"), format="csv") == "a\n-1.5\n-2\n'-2+3\n"


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "a;=1", 'a;"=1', "a\n=1"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_csv_cell_starts_a_formula(name, delimiter):
    text = export_table(pd.DataFrame({name: [name]}, index=pd.Index([name], name=name)), format="csv")
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@"))]
    if delimiter == ",":
        assert [[cell.replace("'", "") for cell in row] for row in rows] == [[name, name]] * 2


def test_markdown_layout():
    assert export_table(FRAME, digits=2).splitlines() == [
        "| lhs | op   |   est |   n |",
        "| :-- | :--- | ----: | --: |",
        r"| f   | =\~  | -0.33 |  -2 |",
        r"| x_1 | \~\~ |       |  30 |",
    ]


def test_markdown_and_html_keep_names_as_text():
    frame = pd.DataFrame([NAMES], columns=NAMES)
    assert cells(export_table(frame, format="html")) == [NAMES, NAMES]
    parser = pytest.importorskip("markdown_it").MarkdownIt().enable(["table", "strikethrough"])
    assert cells(parser.render(export_table(frame))) == [NAMES, NAMES]


def test_latex_layout():
    assert export_table(FRAME, format="latex").splitlines() == [
        r"\begin{tabular}{llrr}",
        r"\hline",
        r"lhs  & op           &      est &    n \\",
        r"\hline",
        r"f    & =$\sim$      & $-$0.333 & $-$2 \\",
        r"x\_1 & $\sim$$\sim$ &          &   30 \\",
        r"\hline",
        r"\end{tabular}",
    ]
    assert r"\textbackslash{}input\{a\}\%\&" in export_table(pd.Series([r"\input{a}%&"]), format="latex")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_compiles_without_packages(tmp_path):
    table = export_table(pd.DataFrame({"a_b": [*NAMES, r"\undefined"], "%": -1e-9}), format="latex")
    (tmp_path / "paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, input=b"", capture_output=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(("suffix", "format"), [("CSV", "csv"), ("md", "markdown"), ("tex", "LaTeX"), ("html", "html")])
def test_the_suffix_chooses_the_format(tmp_path, suffix, format):
    path = tmp_path / f"table.{suffix}"
    assert export_table(FRAME, path) == path.read_text() == export_table(FRAME, format=format)


@pytest.mark.parametrize(
    ("table", "index", "expected"),
    [
        (pd.Series({"cfi": 0.5}), None, ",value\ncfi,0.5\n"),
        (pd.Series({"cfi": 0.5}), False, "value\n0.5\n"),
        (pd.DataFrame({"a": [1]}, index=[7]), None, "a\n1\n"),
        (pd.DataFrame({"a": [1]}, index=[7]), True, ",a\n7,1\n"),
        (pd.DataFrame({"n": [100], "a": [1]}).set_index("n"), None, "n,a\n100,1\n"),
        (pd.DataFrame({("a", "b"): [1]}, index=[["g"], ["x"]]), None, ',,"a, b"\ng,x,1\n'),
        (pd.DataFrame({"a": []}), None, "a\n"),
    ],
)
def test_the_index_is_written_when_it_carries_names(table, index, expected):
    assert export_table(table, format="csv", index=index) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "table.ods"}, r"'table.ods'.*\.csv"),
        ({"format": "latx"}, "Did you mean 'latex'"),
        ({"digits": -1}, "digits"),
        ({"frame": [1]}, "not list"),
        ({"frame": pd.DataFrame()}, "no columns"),
    ],
)
def test_bad_requests_are_refused(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # A path that is wrongly accepted gets written.
    with pytest.raises(JaxsemError, match=message):
        export_table(**{"frame": FRAME, **options})
