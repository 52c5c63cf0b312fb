"""Data that many tests use, and a compilation cache that the test processes share."""

import jax
import pytest

import jaxsem as js
from jaxsem.compilation import cache


def pytest_configure(config):
    # Compiling is most of the suite's time, and JAX finds these entries by the program itself.
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    config.addinivalue_line("filterwarnings", "ignore:Error (reading|writing) persistent compilation cache")


@pytest.fixture(autouse=True)
def _own_cache_is_off_again(monkeypatch):
    monkeypatch.setattr(cache, "_folder", None)


@pytest.fixture
def hs():
    return js.datasets.load("holzinger_swineford")


@pytest.fixture
def hs_missing():
    return js.datasets.load("holzinger_swineford_missing")
