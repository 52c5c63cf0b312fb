"""The cache of compiled programs, and kernels' own promises."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsem as js
from jaxsem.compilation import cache, kernel, recent
from jaxsem.compilation.fusing import fused, fusing
from jaxsem.compilation.kernel import Kernel
from jaxsem.linalg.inverse import sweep
from jaxsem.pytree import Static

MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])
PROGRAM = """
import numpy as np, jaxsem as js
from jaxsem.compilation.kernel import Kernel
from jaxsem.linalg.spectral import root
js.enable_cache()
kernel = Kernel(root)
found = kernel(np.array([[2.0, 1.0], [1.0, 3.0]]))
print(kernel.traces, round((found.T @ found).sum(), 9))
"""


def doubled(values, extra=None):
    return 2 * values


@pytest.fixture
def folder(tmp_path):
    return js.enable_cache(tmp_path / "cache")


def in_new_process(**variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XDG"))}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment | variables, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_a_stored_program_is_not_traced_again(folder):
    first, second = Kernel(doubled), Kernel(doubled)
    assert np.array_equal(first(MATRIX), second(MATRIX))
    assert (first.traces, second.traces) == (1, 0)
    second(MATRIX[0])
    assert second.traces == 1


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + b"corrupted"])
def test_a_corrupt_entry_is_replaced(folder, damage):
    Kernel(doubled)(MATRIX)
    (entry,) = folder.glob("*.program")
    entry.write_bytes(damage(entry.read_bytes()))
    mending, later = Kernel(doubled), Kernel(doubled)
    assert np.array_equal(mending(MATRIX), 2 * MATRIX)
    assert np.array_equal(later(MATRIX), 2 * MATRIX)
    assert (mending.traces, later.traces) == (1, 0)


def test_a_program_with_a_users_function_is_not_found_by_name(folder):
    Kernel(doubled)(MATRIX, Static((js.MEstimator(lambda d2, p: (1.0, 1.0)),)))
    assert not list(folder.glob("*.program"))


def test_concurrent_processes_share_one_sound_entry(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: in_new_process(XDG_CACHE_HOME=str(tmp_path)), range(2)))
    assert [run[1] for run in runs] == ["7.0", "7.0"]
    assert in_new_process(XDG_CACHE_HOME=str(tmp_path)) == ["0", "7.0"]
    assert len(list((tmp_path / "jaxsem").glob("*.program"))) == 1


def test_a_home_that_cannot_be_written_to_turns_the_cache_off(tmp_path):
    (tmp_path / "home").write_text("a file, so that not even root can make a folder in it")
    assert in_new_process(HOME=str(tmp_path / "home")) == ["1", "7.0"]
    with pytest.raises(js.JaxsemError, match="Cannot keep a cache"):
        js.enable_cache(tmp_path / "home" / "cache")


def test_the_users_own_setting_is_respected(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXSEM_CACHE", raising=False)
    settings = {"jax_enable_compilation_cache": True, "jax_compilation_cache_dir": str(tmp_path)}
    before = jax.config.jax_compilation_cache_dir
    monkeypatch.setattr(cache, "jax_setting", settings.get)
    assert js.enable_cache() == tmp_path / "jaxsem"
    assert jax.config.jax_compilation_cache_dir == before
    settings["jax_enable_compilation_cache"] = False
    assert js.enable_cache() is None


def test_a_kernel_computes_in_float64_and_leaves_jax_as_it_was():
    assert Kernel(lambda x: x + 1e-12)(np.array(1.0)) > 1
    assert jnp.ones(1).dtype == np.float32


def test_a_fused_loop_gives_the_numbers_of_a_plain_one():
    rows = np.random.default_rng(0).normal(size=(40, 21))

    def plain(matrix):
        with fusing(False):
            return sweep(matrix)

    for inverse, _ in (Kernel(sweep)(rows.T @ rows), Kernel(plain)(rows.T @ rows)):
        np.testing.assert_allclose(inverse, np.linalg.inv(rows.T @ rows), atol=1e-13)


def test_a_fused_loop_may_hold_a_value_that_it_does_not_need():
    def counting(needed, idle):
        def step(_, state):
            return state[0] + needed, state[1] + idle

        return fused(lambda: jax.lax.fori_loop(0, 3, step, (needed, idle))[0])

    assert np.array_equal(Kernel(counting)(np.ones(300), np.ones(300)), np.full(300, 4.0))


def test_programs_used_longest_ago_are_dropped_and_their_memory_with_them(monkeypatch):
    monkeypatch.setattr(kernel, "_programs", recent.RecentPrograms())
    monkeypatch.setattr(recent, "_MOST_PROGRAMS", 3)
    sine = Kernel(lambda values: jnp.sin(values))
    for size in (1, 2, 3, 1, 4, 1):
        sine(np.ones(size))
    assert sine.traces == 4
    before = recent._memory_maps()
    for size in range(5, 25):
        sine(np.ones(size))
    assert recent._memory_maps() < before + 20
