"""The site builds without a warning, has every public name, and needs no other host."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsem as js

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", str(folder)]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    return {path.name: path.read_text("utf-8") for path in folder.glob("*.html")}


def test_the_reference_has_every_public_name(pages):
    names = {*js.__all__, "Fit.parameters", "Fit.save", "Model.from_function"} - {"__version__"}
    names |= {
        f"{module}.{name}" for module in ("pure", "generators", "datasets") for name in getattr(js, module).__all__
    }
    assert names - set(re.findall(r'id="jaxsem\.([\w.]+)"', pages["reference.html"])) == set()


def test_the_reference_lists_only_public_names():
    assert set(re.findall(r"`js\.(\w+)`", (ROOT / "docs" / "reference.md").read_text("utf-8"))) <= set(js.__all__)


def test_every_formula_is_mathml(pages):
    assert "<mfrac>" in pages["methods.html"]
    # The converter passes on a command that it does not know.
    assert [name for name, page in pages.items() if re.search(r'class="arithmatex"|<m[ion]>\\\w', page)] == []


def test_no_page_loads_from_another_host(pages):
    remote = re.compile(r'<(?:script|link|img)\b[^>]*(?:src|href)="(?:https?:)?//')
    assert [name for name, page in pages.items() if remote.search(page)] == []
