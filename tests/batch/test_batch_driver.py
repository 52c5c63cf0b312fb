"""The results do not depend on chunks, threads, devices or workers."""

import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxsem.batch.running import progress
from jaxsem.batch.running.job import Job
from tests.batch.designs import assert_close, assert_same, study


@pytest.fixture
def shared_cache(monkeypatch):
    """Other processes find the programs that this one has compiled."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def wait_for_a_chunk(folder, running):
    while not any(folder.glob("chunk-*")):
        assert running()
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("replications", "options"),
    [(1, {}), (513, {"threads": 1}), (513, {"threads": 5}), (30, {"chunk_size": 1}), (50, {"chunk_size": 10**12})],
)
def test_chunks_threads_and_the_number_of_replications_change_nothing(replications, options):
    # A short study is evaluated, and one of 1,000 has its own programs. Each way rounds differently.
    found, longer = study(replications, **options), study(499 if replications < 500 else 999)
    assert len(found) == replications
    assert found.converged.all()
    assert_same(found, longer)
    assert found.data(0).equals(longer.data(0))


def test_an_evaluated_study_is_the_start_of_a_compiled_one():
    short, long = study(499), study(1100)
    for part in ("estimates", "standard_errors", "statistics"):
        np.testing.assert_allclose(getattr(short, part), getattr(long, part)[:499], rtol=1e-6, atol=1e-9)


def test_all_bits_of_the_seed_count_and_replications_differ():
    found = [study(20, seed=seed).estimates["f=~b"] for seed in (1, 2, 1 + 2**32, 2**64 - 1)]
    assert len({value for column in found for value in column}) == 80


@pytest.mark.usefixtures("shared_cache")
def test_a_run_on_two_devices_that_is_killed_and_resumed_on_one_equals_an_unbroken_one(tmp_path, monkeypatch):
    script = (
        "import sys, jax; from tests.batch.designs import study; assert jax.device_count() == 2;"
        "study(10**6, checkpoint=sys.argv[1], chunk_size=51, threads=1)"
    )
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path], env=environment, cwd=Path(__file__).parents[2]
    ) as run:
        try:
            wait_for_a_chunk(tmp_path, lambda: run.poll() is None)
        finally:
            run.kill()
    total = 51 * len(list(tmp_path.glob("chunk-*"))) + 20
    whole, computed, compute = study(total), [], Job.run
    monkeypatch.setattr(Job, "run", lambda *given: computed.extend(given[2]) or compute(*given))
    resumed = study(total, checkpoint=tmp_path)
    assert len(computed) == 20
    for part in ("estimates", "standard_errors", "statistics"):
        assert_close(getattr(resumed, part), getattr(whole, part))


# Dask leaves its closed sockets to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.usefixtures("shared_cache")
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(tmp_path):
    distributed = pytest.importorskip("distributed")
    whole = study(2000)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **loopback) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        folder = tmp_path / "study"
        running = pool.submit(study, 2000, executor=client, checkpoint=folder, chunk_size=5)
        wait_for_a_chunk(folder, lambda: not running.done() or running.result())
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert len(list(folder.glob("chunk-*"))) < 400
        assert_same(running.result(), whole)


def test_progress_shows_the_time_left(capsys, monkeypatch):
    clock = iter([10.0, 12.0, 13.0])
    with monkeypatch.context() as patch:
        patch.setattr(progress, "time", type("Clock", (), {"monotonic": staticmethod(lambda: next(clock))}))
        bar = progress.Progress(7200, 0, True)
        for count in (100, 100, 7000):
            bar.advance(count)
    assert re.findall(r"\] (\S+) (\S+)", capsys.readouterr().err) == [
        ("0/7,200", "compiling"),
        ("200/7,200", "2:20"),
        ("7,200/7,200", "done"),
    ]


def test_progress_is_shown_on_a_terminal_or_on_request(capsys, monkeypatch):
    study()
    assert capsys.readouterr() == ("", "")
    study(progress=True)
    assert "40/40 done" in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    study()
    assert "40/40 done" in capsys.readouterr().err
    study(progress=False)
    assert capsys.readouterr().err == ""
