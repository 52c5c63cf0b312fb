"""The wheel holds the whole package, and importing it is light and changes nothing."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import jaxsem as js

ROOT = Path(__file__).parents[1]
IMPORT_CHECK = """
import os, sys, jax
settings, environment = dict(jax.config.values), dict(os.environ)
import jaxsem, jaxsem.cli
assert not (heavy := {"optax", "matplotlib", "scipy.stats"} & set(sys.modules)), heavy
assert not (changed := [name for name, value in settings.items() if jax.config.values[name] != value]), changed
assert dict(os.environ) == environment
"""


def test_the_wheel(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (path,) = builders.WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    information = f"jaxsem-{js.__version__}.dist-info/"
    with zipfile.ZipFile(path) as wheel:
        names = set(wheel.namelist())
        assert "jaxsem = jaxsem.cli:run" in wheel.read(information + "entry_points.txt").decode()
        assert "Provides-Extra: all" in wheel.read(information + "METADATA").decode()
    wanted = [path for pattern in ("*.py", "*.csv", "py.typed") for path in (ROOT / "jaxsem").rglob(pattern)]
    assert {path.relative_to(ROOT).as_posix() for path in wanted} <= names
    assert information + "licenses/LICENSE" in names
    assert all(name.startswith(("jaxsem/", information)) and not name.endswith(".pyc") for name in names)


def test_importing_is_light_and_leaves_jax_alone():
    ended = subprocess.run([sys.executable, "-c", IMPORT_CHECK], cwd=ROOT, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr


def test_the_citation_has_this_version():
    assert f"\nversion: {js.__version__}\n" in (ROOT / "CITATION.cff").read_text()
