"""The races of the models that are fitted by each unit's likelihood: a fit with its errors, and a study."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

import jaxsem as js
from benchmarks.figures import Figure, beside, duration
from benchmarks.processes import Bench
from benchmarks.tasks import Result, median_time, timed, write_simulated

# After so many calls, a process has compiled all the programs that gain by it.
_CALLS_TO_COMPILE = 100


class Design(NamedTuple):
    """`options` are those of the fit, and `drawing` has those of the samples."""

    work: str
    population: str
    model: str
    n: int
    options: dict[str, Any] = {}  # noqa: RUF012
    drawing: dict[str, Any] = {}  # noqa: RUF012


class Peer(NamedTuple):
    """It repeats its first fit so often, and in a study fits so many further `samples`."""

    name: str
    script: str
    task: dict[str, Any]
    repeats: int = 0
    samples: int = 0


def single_fit(model: str, options: dict[str, Any], path: str, repeats: int, *, in_a_loop: bool = False) -> Result:
    data = pd.read_csv(path)

    def work() -> float:
        fit = js.sem(model, data, **options)
        fit.parameters()
        return -2 * fit.fit_measures()["logl"]

    deviance, first = timed(work)
    result = {"first": first, "seconds": median_time(work, repeats) if repeats else first, "expected": deviance}
    if in_a_loop:
        median_time(work, _CALLS_TO_COMPILE)
        result["compiled"] = median_time(work, repeats)
    return result


def study(design: list[Any], replications: int, files: list[str], *, twice: bool) -> Result:
    _, population, model, n, options, drawing = design
    options = {name: value for name, value in (options | drawing).items() if name != "cluster"}

    def work() -> js.Study:
        return js.monte_carlo(population, model=model, n=n, replications=replications, seed=1, **options)

    result, seconds = timed(work)
    for number, path in enumerate(files):
        result.data(number).to_csv(path, index=False)
    return {"seconds": seconds / replications, "again": timed(work)[1] / replications if twice else None}


def first_fit(bench: Bench, design: Design) -> Result:
    """Fit one sample in a new process. The result names its `files`."""
    path = bench.folder / "sample.csv"
    bench.ours(write_simulated, population=design.population, n=design.n, path=path, **design.drawing)
    return bench.ours(single_fit, model=design.model, options=design.options, path=path, repeats=0) | {"files": [path]}


def race(bench: Bench, design: Design, *peers: Peer, replications: int = 0, compiled: bool = False) -> Iterator[Figure]:
    """The study is beside a loop of the first peer. `compiled` adds the times once the programs are compiled."""
    replications = replications and bench.many(replications)
    files = [bench.folder / f"sample-{k}.csv" for k in range(max(min(1 + peers[0].samples, replications), 1))]
    if replications:
        of_study = bench.ours(study, design=design, replications=replications, files=files, twice=compiled)
    else:
        bench.ours(write_simulated, population=design.population, n=design.n, path=files[0], **design.drawing)
    fitting = {"model": design.model, "options": design.options, "path": files[0]}
    ours = bench.ours(single_fit, repeats=5, in_a_loop=compiled, **fitting)
    for name, script, task, repeats, samples in peers:
        task = task | {"files": files[: 1 + samples], "expected": ours["expected"], "repeats": repeats}
        theirs = bench.peer(name.lower(), script, **task)
        note = f"first call {duration(ours['first'])}" + f"; {name} is timed once" * (not repeats)
        yield beside(design.work, ours["seconds"], name, theirs, note)
        if compiled:
            yield beside("the same once a loop has compiled it", ours["compiled"], name, theirs)
        if replications and samples:
            theirs, note = theirs and {"seconds": theirs["each"]}, f"{name} fits {len(files) - 1} of them"
            work = f"its study, a replication of {replications:,}, compiling included"
            yield beside(work, of_study["seconds"], name, theirs, note)
            if compiled:
                yield beside("the same study run again", of_study["again"], name, theirs, note)
