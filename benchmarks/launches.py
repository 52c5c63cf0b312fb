"""What an accelerator would have to do, counted without one: the launches in a solver step, and the transfers.

The programs are an accelerator's, but a CPU's compiler fuses them, so a launch here is one of its kernels.
"""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jaxsem as js
from benchmarks import designs
from benchmarks.figures import Figure
from benchmarks.processes import Bench
from benchmarks.tasks import Result
from jaxsem.compilation.kernel import Kernel
from jaxsem.compilation.settings import own_settings

_NO_WORK = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")


def _launches_in_a_step(text: str) -> int:
    """Count the kernels in the largest loop that holds no other of unknown length."""
    computations = dict(re.findall(r"^%([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def count(name: str) -> float:
        total = 0.0
        for line in computations[name].splitlines():
            if inner := re.search(r"body=%([\w.\-]+)| call\(.*to_apply=%([\w.\-]+)", line):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += count(inner[1] or inner[2]) * (int(turns[1]) if turns else 1 if inner[2] else -np.inf)
            else:
                total += not any(f" {operation}(" in line for operation in _NO_WORK)
        return total

    loops = (line for line in text.splitlines() if " while(" in line and "known_trip_count" not in line)
    return int(max(count(body) for line in loops for body in re.findall(r"body=%([\w.\-]+)", line)))


def counts(study: str) -> Result:
    """Run one chunk of a bootstrap or of a study, in which no sample needs a second start."""
    found, on_device = Counter[str](), Kernel.on_device

    def counting(kernel: Kernel[Any], *arguments: Any) -> Any:
        if (name := kernel.function.__name__).endswith("_chunk"):
            found["uploads"] += sum(
                not isinstance(leaf, jax.Array) and np.size(leaf) > 0 for leaf in jax.tree.leaves(arguments)
            )
        if name == "solve_chunk":
            with own_settings():
                signature = kernel._signature(arguments)[0]
                program = jax.jit(kernel._flat(signature)).lower(*signature.shapes).compile()
            found["launches"] = _launches_in_a_step(program.as_text())
        return on_device(kernel, *arguments)

    with patch("jaxsem.batch.running.looping.on_cpu", lambda: False), patch.object(Kernel, "on_device", counting):
        if study:
            js.monte_carlo(replications=1000, seed=1, threads=1, **designs.study(study)[0])
        else:
            js.sem(designs.HS, js.simulate(designs.HS_POPULATION, 1000, seed=1)).bootstrap(2048, seed=1, threads=1)
    return dict(found)


def launches(bench: Bench) -> Iterator[Figure]:
    """An accelerator's launches and transfers, counted on a CPU."""
    for work, study in (("a bootstrap of HS", ""), ("a study of 10 variables, MLM", "ten")):
        found = bench.ours(counts, study=study)
        yield Figure(work, f"{found['launches']} launches in a step", note=f"{found['uploads']} uploads for a chunk")
