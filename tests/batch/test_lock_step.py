"""Long batches, and all batches on an accelerator, are solved in lock step. Here both forms run on the CPU."""

import contextlib
import functools

import jax
import numpy as np
import pytest

import jaxsem as js
from jaxsem.batch.running import looping
from jaxsem.batch.running.job import Job
from jaxsem.batch.running.looping import Looping
from tests.batch.designs import MODEL, POPULATION, assert_close, assert_replays, assert_same, quiet_sem, study

# The samples are so small and weak that some fits fail, which must not touch the others of their chunk.
HARD = {"population": POPULATION.replace("0.8", "0.3"), "n": 40, "replications": 10}


@contextlib.contextmanager
def in_lock_step(device):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Job, "repays_lock_step", True)
        patch.setattr("jaxsem.batch.studies.design.is_long", lambda *_: True)
        patch.setattr(looping, "on_cpu", lambda: device == "cpu")
        yield


@functools.cache
def one_by_one():
    return study(**HARD)


@pytest.mark.filterwarnings("ignore::jaxsem.JaxsemWarning")
@pytest.mark.parametrize("device", ["cpu", "accelerator"])
def test_a_study_has_the_numbers_of_the_loop_and_of_single_fits(device):
    with in_lock_step(device):
        found = study(**HARD)
    looped = one_by_one()
    converged = np.asarray(looped.converged)
    assert 0 < converged.sum() < len(converged)
    np.testing.assert_array_equal(found.converged, converged)
    np.testing.assert_array_equal(found.admissible, looped.admissible)
    for part in ("estimates", "standard_errors", "statistics", "pvalues"):
        assert_close(getattr(found, part)[converged], getattr(looped, part)[converged])
    last = int(np.flatnonzero(converged)[-1])
    assert_replays(found, last, quiet_sem(MODEL, found.data(last)), ["standard"])


@pytest.mark.filterwarnings("ignore::jaxsem.JaxsemWarning")
def test_a_replication_is_the_same_in_any_lane_and_any_company():
    with in_lock_step("cpu"):
        design = {"population": POPULATION.replace("0.8", "1.5"), "n": 40}
        whole = study(200, threads=1, **design)
        assert_same(study(200, chunk_size=37, threads=3, **design), whole)
        assert_same(study(3, chunk_size=1, **design), whole)


def test_a_bootstrap_under_an_inequality_has_the_numbers_of_the_loop():
    data = js.simulate(POPULATION, 200, seed=1)
    bound = js.sem(MODEL, data).parameters()["est"][1]
    fit = quiet_sem(f"f =~ a + k*b + c + d\nk > {bound - 0.01:.3f}", data)
    with in_lock_step("cpu"):
        found = fit.bootstrap(50, seed=1)
    looped = fit.bootstrap(50, seed=1)
    assert 5 < (looped.estimates.iloc[:, 0] < bound - 0.009).sum() < 45
    assert_close(found.estimates, looped.estimates)
    assert_close(found.statistics, looped.statistics)


def test_an_accelerators_chunks_follow_the_job_and_its_memory(monkeypatch):
    def planned(memory, bytes_each, total):
        device = type("Device", (), {"memory_stats": lambda _: {"bytes_limit": memory}})()
        monkeypatch.setattr(looping, "default_device", lambda: device)
        with in_lock_step("accelerator"):
            return Looping.for_this_machine(bytes_each, total=total)

    assert planned(16 << 30, 5000, 100).capacity == 128
    assert planned(16 << 30, 5000, 10**6).capacity == 8192
    for memory in (1 << 30, 12 << 30):
        plan = planned(memory, 4 << 20, 10**6)
        assert memory / 16 < plan.capacity * (4 << 20) <= plan.lock_step.memory <= memory / 8


def with_memory_for(capacity, monkeypatch):
    """Make every larger chunk fail as an accelerator's would, and return the capacities that are tried."""
    tried, compute = [], Job._chunk

    def limited(job, plan, seed, numbers):
        tried.append(plan.capacity)
        if plan.capacity > capacity:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        return compute(job, plan, seed, numbers)

    monkeypatch.setattr(Job, "_chunk", limited)
    return tried


def test_chunks_are_halved_when_memory_runs_out(monkeypatch):
    monkeypatch.setattr("jaxsem.batch.studies.design._FEWEST_COMPILED", 0)
    whole = study(80)
    tried = with_memory_for(32, monkeypatch)
    assert_same(study(80, threads=1, chunk_size=40), whole)
    # The second task does not try again what has failed.
    assert tried[-5:] == [64, 32, 32, 32, 32]
    assert tried[:-4] == [tried[0] >> k for k in range(len(tried) - 4)]


def test_a_device_with_no_room_for_one_replication_is_named_as_the_cause(monkeypatch):
    with_memory_for(0, monkeypatch)
    with pytest.raises(js.JaxsemError, match="too little free memory"):
        study(threads=1)


def test_copies_of_a_sample_stay_on_its_device():
    wanted = np.isin(np.arange(12), [1, 4, 9])
    np.testing.assert_array_equal(Looping(12, devices=2).copies(wanted, 4), [[0, 1, 6], [2, 3, 8], [4, 5, 10]])


def test_a_bootstrap_that_rotates_from_many_starts_has_the_numbers_of_the_loop(hs):
    fit = js.sem('efa("e")*f1 + efa("e")*f2 =~ x1 + x2 + x3 + x4 + x5 + x6', hs)
    with in_lock_step("cpu"):
        found = fit.bootstrap(6, seed=1)
    np.testing.assert_allclose(found.estimates, fit.bootstrap(6, seed=1).estimates, atol=1e-5)
