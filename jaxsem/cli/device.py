"""`jaxsem device`."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jaxsem as js
from jaxsem.cli import console

PURPOSE = "check a GPU's answers against the CPU's, and time both"

_MODEL = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
_POPULATION = """
visual =~ 1*x1 + 0.7*x2 + 0.8*x3; textual =~ 1*x4 + 1.1*x5 + 0.9*x6; speed =~ 1*x7 + 1.2*x8 + 1.1*x9
visual ~~ 0.4*textual + 0.3*speed; textual ~~ 0.2*speed
"""
# Two solutions within the solver's tolerance differ by far less than this.
_AGREEMENT = 1e-4


def _bootstrap(count: int) -> Any:
    return js.sem(_MODEL, js.datasets.load("holzinger_swineford")).bootstrap(count, seed=1)


def _study(count: int, **options: Any) -> Any:
    return js.monte_carlo(_POPULATION, _MODEL, n=300, replications=count, seed=1, **options)


_JOBS: dict[str, Callable[[int], Any]] = {
    "bootstrap": _bootstrap,
    "study with MLM": lambda count: _study(count, estimator="MLM"),
    "study with t-EM": lambda count: _study(count, missingness=js.generators.MCAR(0.1), moments=js.StudentT(4)),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replications", type=int, metavar="N", help="in each job; 10,000 by default")


def execute(arguments: argparse.Namespace, warnings: console.Warnings) -> int:
    import jax

    count = 10_000 if arguments.replications is None else arguments.replications
    device, cpu = _accelerator(), jax.devices("cpu")[0]
    console.show(f"{device.device_kind} against the CPU, with jaxsem {js.__version__} and jax {jax.__version__}\n")
    console.show(f"{'job':16}{'largest difference':>20}{'device, µs each':>18}{'CPU, µs each':>15}{'compiling, s':>15}")
    differing = []
    for name, job in _JOBS.items():
        with jax.default_device(device):
            found, seconds, compiling = _timed(job, count)
        with jax.default_device(cpu):
            expected, cpu_seconds, _ = _timed(job, count)
        difference, each = _difference(found, expected), 1e6 / count
        console.show(f"{name:16}{difference:20.1e}{seconds * each:18.1f}{cpu_seconds * each:15.1f}{compiling:15.1f}")
        differing += [name] * (not difference <= _AGREEMENT)
    if differing:
        raise js.JaxsemError(
            f"The device's answers differ from the CPU's in: {', '.join(differing)}. Set JAX_PLATFORMS=cpu for your "
            "own work, and please report this output."
        )
    console.show("\nThe answers agree.")
    return 0


def _accelerator() -> Any:
    import jax

    if (device := jax.local_devices()[0]).platform == "cpu":
        raise js.JaxsemError("JAX finds no GPU here. For one of NVIDIA's, install it with: pip install 'jax[cuda12]'")
    return device


def _timed(job: Callable[[int], Any], count: int) -> tuple[Any, float, float]:
    """Run a job twice. Return its result, the seconds of the second run, and how many more the first one took."""
    began = time.perf_counter()
    job(count)
    compiled = time.perf_counter()
    result = job(count)
    seconds = time.perf_counter() - compiled
    return result, seconds, max(compiled - began - seconds, 0.0)


def _difference(found: Any, expected: Any) -> float:
    """Return the largest difference, relative where a number exceeds one. It is NaN if only one side has failed."""
    import numpy as np

    parts = ("estimates", "statistics", *["standard_errors"] * isinstance(found, js.Study))
    ours, theirs = (np.column_stack([getattr(batch, part) for part in parts]) for batch in (found, expected))
    differences = np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1.0)
    return float(np.where(np.isnan(ours) & np.isnan(theirs), 0.0, differences).max())
