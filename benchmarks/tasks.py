"""What jaxsem is timed on. `python -m benchmarks.tasks MODULE:NAME JSON` runs one task and prints its result."""

import contextlib
import functools
import json
import multiprocessing
import os
import pkgutil
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsem as js
from benchmarks import designs

Result = dict[str, Any]
# So many draws, or replications, compile the programs of a long batch.
_LONG, _LONG_STUDY = 3000, 1000


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def median_time(work: Callable[[], Any], repeats: int) -> float:
    return statistics.median(timed(work)[1] for _ in range(repeats))


def bootstrap(draws: int, repeats: int = 3, cache: str | None = None, model: str = designs.HS) -> Result:
    """The first call, which compiles, and then whole calls of `draws` draws."""
    if cache:
        js.enable_cache(cache)
    fit, fitting = timed(lambda: js.sem(model, js.datasets.load("holzinger_swineford")))
    first = timed(lambda: fit.bootstrap(2, seed=1).parameters())[1]
    if repeats:
        fit.bootstrap(draws, seed=1)
    seconds = median_time(lambda: fit.bootstrap(draws, seed=1), repeats) / draws if repeats else None
    return {"seconds": seconds, "first": fitting + first, "expected": [fit.test().statistic]}


@functools.cache
def _compiled_fit() -> js.Fit:
    fit = js.sem(designs.HS, js.datasets.load("holzinger_swineford"))
    fit.bootstrap(_LONG, seed=1)
    return fit


def _a_draw_on(cores: list[int], draws: int, **options: Any) -> float:
    fit = _compiled_fit()
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)
    return timed(lambda: fit.bootstrap(draws, seed=1, **options))[1] / draws


def scaling(draws: int, rounds: int) -> Result:
    """The bootstrap on one core, on two, and as two separate processes; in turn, since a machine's speed drifts."""
    first, second = sorted(os.sched_getaffinity(0))
    times = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as twin:
        for _ in range(rounds + 1):
            one, two = _a_draw_on([second], draws), _a_draw_on([first, second], draws)
            other = twin.submit(_a_draw_on, [first], draws)
            times.append((one, two, 1 / (1 / _a_draw_on([second], draws) + 1 / other.result())))
    return dict(zip(("one", "two", "separate"), np.mean(times[1:], 0), strict=True))


def cluster(draws: int, rounds: int) -> Result:
    """The bootstrap on one core, and on a local Dask cluster of two workers with the default chunks; in turn."""
    from distributed import Client, LocalCluster

    cores = sorted(os.sched_getaffinity(0))
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as workers, Client(workers) as client:
        times = [(_a_draw_on(cores[1:], draws), _a_draw_on(cores, draws, executor=client)) for _ in range(rounds + 1)]
    return dict(zip(("one", "two"), np.mean(times[1:], 0), strict=True))


def study(
    name: str, replications: int, repeats: int = 3, samples: int = 0, folder: str = "", n: int = 0, cache: str = ""
) -> Result:
    """Whole calls of `monte_carlo`, generation and set-up included. The first `samples` are written for a peer.

    No peer has the calibrated test, so `seconds` are without it, and `by_default` with it.
    """
    if cache:
        js.enable_cache(cache)
    arguments = designs.study(name)[0] | ({"n": n} if n else {}) | {"seed": 1}
    default = functools.partial(js.monte_carlo, **arguments)
    pilot, first = timed(lambda: default(replications=min(replications, _LONG_STUDY)))
    tests = [name for name in pilot.statistics if name != "calibrated"]
    arguments = {name: value for name, value in arguments.items() if name != "test"} | {"tests": tests}
    classical = functools.partial(js.monte_carlo, **arguments)
    classical(replications=min(replications, _LONG_STUDY))
    before = _peak_mb()
    runs = [timed(lambda: classical(replications=replications)) for _ in range(repeats)]
    result, files = runs[0][0], [f"{folder}/sample-{number}.csv" for number in range(samples)]
    for number, path in enumerate(files):
        result.data(number).to_csv(path, index=False)
    return {
        "seconds": statistics.median(seconds for _, seconds in runs) / replications,
        "by_default": median_time(lambda: default(replications=replications), repeats) / replications,
        "first": first,
        "files": files,
        "expected": result.statistics.iloc[0].tolist(),
        "statistics": result.statistics.iloc[:samples, 0].tolist(),
        "results_mb": sum(array.nbytes for array in result._results.values()) / 2**20,
        "compiled_mb": before,
    }


def single_fit(
    model: str, path: str, options: dict[str, Any], repeats: int, measures: bool = True, edit: str = "", cache: str = ""
) -> Result:
    """From text and a frame to the parameter table and fit measures. With an `edit`, its first fit alone."""
    from jaxsem.compilation.kernel import Kernel

    if cache:
        js.enable_cache(cache)
    data = pd.read_csv(path)

    def whole(text: str) -> js.Fit:
        # A new comment each time, so that the text is parsed each time.
        fit = js.sem(f"{text}\n# {time.perf_counter_ns()}", data, **options)
        fit.parameters(), fit.fit_measures() if measures else fit.test()
        return fit

    fit, first = timed(lambda: whole(model))
    seconds = median_time(lambda: whole(model), repeats) if repeats else first
    traces = Kernel.all_traces
    if edit:
        fit, seconds = timed(lambda: whole(f"{model}\n{edit}"))
    tests = dict.fromkeys(["standard", fit.test().name])
    result = {"seconds": seconds, "first": first, "compiled": Kernel.all_traces - traces}
    deviance = -2 * fit.fit_measures()["logl"] if "missing" in options else None
    return result | {"expected": [fit.test(name).statistic for name in tests], "deviance": deviance}


def growth(factors: int, each: int, n: int, groups: int) -> Result:
    """One MLM fit of a simulated sample: its first call and a later one."""
    data = js.simulate(designs.factor_model(factors, each, values=True), n if groups == 1 else [n] * groups, seed=1)
    options = {"estimator": "MLM"} | ({"group": "group", "group_equal": ["loadings"]} if groups > 1 else {})

    def whole() -> None:
        js.sem(designs.factor_model(factors, each), data, **options).parameters()

    first = timed(whole)[1]
    return {"first": first, "seconds": median_time(whole, 3)}


def many_clusters(n: int, clusters: int) -> Result:
    """One two-level fit of a simulated sample: its first call and a later one."""
    data = js.simulate(designs.TWO_LEVEL_POPULATION, n, seed=1, clusters=clusters)
    first, seconds = (
        timed(lambda: js.sem(designs.TWO_LEVELS, data, cluster="cluster").parameters())[1] for _ in range(2)
    )
    return {"first": first, "seconds": seconds}


def many_patterns(copies: int, path: str | None) -> Result:
    """t-EM with Γ on 25 items with a fifth of the values blanked."""
    if path:
        items = pd.read_csv(path).filter(regex=r"^[ACENO][1-5]$")
    else:
        items = js.simulate(designs.factor_model(5, 5, values=True), 2800, seed=1)
    items = pd.concat([items] * copies, ignore_index=True)
    items = items.mask(np.random.default_rng(1).random(items.shape) < 0.2)
    first = timed(lambda: js.estimate_moments(items, js.StudentT(4)))[1]
    seconds = timed(lambda: js.estimate_moments(items, js.StudentT(4)))[1]
    return {"first": first, "seconds": seconds, "rows": len(items), "patterns": len(items.isna().drop_duplicates())}


def power(n: int, replications: int, draws: int, path: str) -> Result:
    """The first call of `power`, with a bootstrap in each replication. The first sample is written for a peer."""
    options = {"n": n, "replications": replications, "seed": 1, "test": "bootstrap", "draws": draws}
    found, seconds = timed(lambda: js.power(designs.MEDIATION_POPULATION, **options))
    js.simulate(designs.MEDIATION_POPULATION, n, seed=1).to_csv(path, index=False)
    return {"seconds": seconds, "power": found.table["power"].iloc[-1]}


def cutoffs(cache: str) -> Result:
    """The first call of `Fit.cutoffs` in a process that has fitted the model."""
    js.enable_cache(cache)
    fit = js.cfa(designs.HS, js.datasets.load("holzinger_swineford"))
    return {"seconds": timed(lambda: fit.cutoffs(seed=1))[1], "expected": [fit.test().statistic]}


def permutations(cache: str) -> Result:
    """The first call of `invariance` with permutations, in a process that has fitted the configural model."""
    js.enable_cache(cache)
    data = js.datasets.load("holzinger_swineford")
    expected = js.cfa(designs.HS, data, group="school").test().statistic
    seconds = timed(lambda: js.invariance(designs.HS, data, group="school", permutations=1000, seed=1))[1]
    return {"seconds": seconds, "expected": [expected]}


def write_sample(factors: int, each: int, n: int, path: str) -> Result:
    js.simulate(designs.factor_model(factors, each, values=True), n, seed=1).to_csv(Path(path), index=False)
    return {}


def write_simulated(path: str, **arguments: Any) -> Result:
    """The benchmark's own process starts the others by forking, so it must not run JAX itself."""
    js.simulate(seed=1, **arguments).to_csv(Path(path), index=False)
    return {}


def _peak_mb() -> float:
    """`ru_maxrss` would count the parent's memory, which a process inherits until it is replaced."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) / 1024


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.JaxsemWarning)
    found = pkgutil.resolve_name(sys.argv[1])(**json.loads(sys.argv[2]))
    print(json.dumps(found | {"peak_mb": _peak_mb()}))
