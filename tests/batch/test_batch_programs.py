"""The batch kernels are traced once for a design, and lower for a GPU."""

import gc
import re

import jax
import numpy as np
import pytest

import jaxsem as js
from jaxsem.batch.running.job import Job
from jaxsem.compilation.kernel import Kernel
from jaxsem.compilation.recent import RecentPrograms
from tests.batch.designs import MODEL, POPULATION, study

KERNELS = [one for one in gc.get_objects() if type(one) is Kernel]


def traced_by(call):
    """The names of the kernels that a call traces."""
    before = [kernel.traces for kernel in KERNELS]
    call()
    return {kernel.function.__name__ for kernel, count in zip(KERNELS, before, strict=True) if kernel.traces > count}


def test_more_draws_another_seed_and_other_data_are_not_traced():
    fit = js.sem(MODEL, js.simulate(POPULATION, 200, seed=1), std_lv=True)
    fit.bootstrap(5, seed=1)
    other = js.simulate(POPULATION, 200, seed=2)[:199]
    assert not traced_by(lambda: fit.bootstrap(700, seed=2))
    assert not traced_by(lambda: fit.bootstrap(30, seed=2, chunk_size=11, kind="bollen_stine"))
    assert not traced_by(lambda: js.sem(MODEL, other, std_lv=True).bootstrap(5, seed=3))


def test_an_edit_that_adds_a_path_is_not_traced():
    data = js.simulate(POPULATION, 200, seed=1)
    js.sem(MODEL, data).summary()
    assert not traced_by(lambda: js.sem(MODEL + "\na ~~ b", data).summary())


def test_more_replications_another_seed_and_other_values_are_not_traced():
    # A shorter study is evaluated, and so has other programs.
    study(500).summary()
    assert not traced_by(lambda: study(700, seed=2).summary())
    assert not traced_by(lambda: study(500, population=POPULATION.replace("0.8", "0.9")).summary())


def test_a_long_study_of_another_sample_size_keeps_its_solver():
    study(1000, n=50)
    assert "solve_chunk" not in traced_by(lambda: study(1000, n=51))


def test_another_distribution_traces_only_its_own_drawing(monkeypatch):
    monkeypatch.setattr("jaxsem.compilation.kernel._programs", RecentPrograms())
    study(5)
    assert traced_by(lambda: study(distribution=js.generators.ContaminatedNormal(0.1, 3))) == {
        "draw_chunk",
        "drawn_sample",
    }
    assert not traced_by(lambda: study(distribution=js.generators.ContaminatedNormal(0.2, 2)))


class CapturedError(Exception):
    """Carries a job out of the driver."""


def job_of(call, monkeypatch):
    def capture(job, *_):
        raise CapturedError(job)

    with monkeypatch.context() as patch, pytest.raises(CapturedError) as caught:  # noqa: PT012
        patch.setattr(Job, "run", capture)
        call()
    return caught.value.args[0]


def robust_study():
    study(
        distribution=js.generators.MultivariateT(5),
        missingness=js.generators.MAR(0.25, given="a"),
        missing="robust.two.stage",
        tests=["satorra.bentler", "mixture"],
    )


def bootstrap():
    js.sem(MODEL, js.simulate(POPULATION, 200, seed=1), std_lv=True).bootstrap(5, seed=1)


@pytest.mark.parametrize("call", [bootstrap, robust_study])
def test_the_batch_kernels_lower_for_cuda_without_a_host_callback(call, monkeypatch):
    job, modules = job_of(call, monkeypatch), {}

    def export(kernel, *arguments):
        """Lower in place of running, and answer with zeros, which mean that every fit has converged."""
        leaves, tree = jax.tree.flatten(arguments)
        with jax.enable_x64(True):
            flat = jax.jit(lambda *traced: kernel.function(*jax.tree.unflatten(tree, traced)))
            leaves = list(map(np.asarray, leaves))
            results = jax.eval_shape(flat, *leaves)
            only_leaves = jax.jit(lambda *traced: jax.tree.leaves(flat(*traced)))
            modules[kernel.function.__name__] = jax.export.export(only_leaves, platforms=["cuda"])(
                *leaves
            ).mlir_module()
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), results)

    monkeypatch.setattr(Kernel, "on_device", export)
    monkeypatch.setattr(Kernel, "__call__", export)
    monkeypatch.setattr("jaxsem.batch.running.looping.on_cpu", lambda: False)
    job.run(1, np.arange(64))
    assert {"draw_chunk", "estimate_chunk", "solve_chunk", "statistics_chunk"} <= set(modules)
    # The solver's inverse Hessian has the replications as its last axis.
    size = len(job.plan.candidates[0].start.theta)
    assert f"tensor<{size}x{size}x64xf64>" in modules["solve_chunk"]
    for text in modules.values():
        assert "tensor<64x" in text
        assert not [name for name in re.findall(r"custom_call @([\w.]+)", text) if re.search("callback|lapack", name)]
        assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
