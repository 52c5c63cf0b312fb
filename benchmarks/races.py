"""jaxsem beside its peers, on the same data."""

import math
import statistics
import sys
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

import jaxsem as js
from benchmarks import designs, tasks
from benchmarks.figures import Figure, beside, duration
from benchmarks.processes import Bench

HS_FILE, HOLES_FILE = (js.datasets.path(f"holzinger_swineford{suffix}") for suffix in ("", "_missing"))
MLM = {"estimator": "MLM"}


def _compiling(found: dict[str, float]) -> str:
    return f"first call {duration(found['first'])}"


def bootstrap(bench: Bench) -> Iterator[Figure]:
    """The bootstrap: a draw, and in a new process."""
    ours = bench.ours(tasks.bootstrap, draws=bench.many(10_000), repeats=5)
    task = {"model": designs.HS, "options": {"se": "none"}, "files": [HS_FILE], "expected": ours["expected"]}
    lavaan = bench.peer("lavaan", draws=bench.many(500), **task)
    yield beside("HS bootstrap, a draw of 10,000", ours["seconds"], "lavaan", lavaan, _compiling(ours))
    for name, peer in (("semopy", "semopy"), ("OpenMx", "openmx")):
        yield beside("the same", ours["seconds"], name, bench.peer(peer, draws=bench.many(200), **task))
    for state in ("empty", "warm"):
        whole = bench.ours(tasks.bootstrap, draws=2, repeats=0, cache=bench.folder / "cache")["process_seconds"]
        ahead = (
            f"ahead of lavaan from {math.ceil(whole / (lavaan['seconds'] - ours['seconds']))} draws" if lavaan else ""
        )
        yield Figure(f"a new process: import, fit and first draws, {state} cache", duration(whole), note=ahead)


def cores(bench: Bench) -> Iterator[Figure]:
    """The bootstrap on two cores against one."""
    found = bench.ours(tasks.scaling, cores=2, draws=bench.many(20_000), rounds=20)
    note = f"two separate processes reach {found['one'] / found['separate']:.2f}×"
    yield beside("HS bootstrap on two cores, a draw", found["two"], "one core", {"seconds": found["one"]}, note)
    if find_spec("distributed"):
        found = bench.ours(tasks.cluster, cores=2, draws=bench.many(50_000), rounds=7)
        yield beside("the same on two Dask workers", found["two"], "one core", {"seconds": found["one"]})


def studies(bench: Bench) -> Iterator[Figure]:
    """Monte Carlo studies. Ours includes generating the samples, and lavaan's does not."""
    lavaan = None
    for work, name, replications in (
        ("Monte Carlo on HS, MLM, a replication", "mlm", 10_000),
        ("Monte Carlo on Muthén's design, ADF", "adf", 2000),
        ("Monte Carlo with missing values, robust.two.stage", "two stage", 2000),
        ("Monte Carlo with missing values, t-EM", "t-EM", 2000),
    ):
        ours = bench.ours(
            tasks.study, name=name, replications=bench.many(replications), samples=bench.many(40), folder=bench.folder
        )
        arguments, options = designs.study(name)
        if options:
            lavaan = bench.peer(
                "lavaan", model=arguments["model"], options=options, files=ours["files"], expected=ours["expected"]
            )
        note = _compiling(ours) + ("" if options else "; lavaan has no t-EM, so its time is that of the row above")
        yield beside(work, ours["seconds"], "lavaan", lavaan, note)


def fits(bench: Bench) -> Iterator[Figure]:
    """Single fits in a warm process. Ours includes the tables, and lavaan's is the fit alone."""
    for work, edit in (
        ("one HS fit, MLM, with its tables", ""),
        ("the same after adding a path", "visual =~ x9"),
    ):
        ours = bench.ours(tasks.single_fit, model=designs.HS, path=HS_FILE, options=MLM, repeats=100, edit=edit)
        lavaan = bench.peer(
            "lavaan",
            model=f"{designs.HS}\n{edit}",
            options=MLM,
            files=[HS_FILE],
            expected=ours["expected"],
            repeats=30,
            measures=True,
        )
        yield beside(
            work,
            ours["seconds"],
            "lavaan",
            lavaan,
            f"{ours['compiled']} compilations" if edit else _compiling(ours),
        )
    task = {"model": designs.HS, "options": {"missing": "ml"}}
    ours = bench.ours(tasks.single_fit, path=HOLES_FILE, repeats=50, measures=False, **task)
    for work, name, expected, note in (
        ("one FIML fit of HS with missing values", "lavaan", ours["expected"], _compiling(ours)),
        ("the same", "OpenMx", [ours["deviance"]], ""),
    ):
        found = bench.peer(name.lower(), files=[HOLES_FILE], expected=expected, repeats=10, **task)
        yield beside(work, ours["seconds"], name, found, note)


def exploratory(bench: Bench) -> Iterator[Figure]:
    """An exploratory SEM and its bootstrap. Both programs rotate by geomin from 30 random starts."""
    ours = bench.ours(tasks.single_fit, model=designs.ESEM, path=HS_FILE, options={}, repeats=50)
    task = {"model": designs.ESEM, "files": [HS_FILE], "expected": ours["expected"]}
    lavaan = bench.peer("lavaan", options={"se": "standard"}, repeats=5, measures=True, **task)
    yield beside("one ESEM fit, with its tables", ours["seconds"], "lavaan", lavaan, _compiling(ours))
    ours = bench.ours(tasks.bootstrap, model=designs.ESEM, draws=bench.many(1000))
    lavaan = bench.peer("lavaan", options={"se": "none"}, draws=bench.many(20), **task)
    yield beside("its bootstrap, a draw of 1,000", ours["seconds"], "lavaan", lavaan, _compiling(ours))


def large(bench: Bench) -> Iterator[Figure]:
    """One large model, compilation included."""
    path, model = bench.folder / "large.csv", designs.factor_model(10, 10)
    bench.ours(tasks.write_sample, factors=10, each=10, n=1000, path=path)
    ours = bench.ours(tasks.single_fit, model=model, path=path, options=MLM, repeats=0)
    plain = bench.peer("lavaan", model=model, options={"se": "none"}, files=[path], expected=ours["expected"][:1])
    lavaan = plain and bench.peer("lavaan", model=model, options=MLM, files=[path], expected=ours["expected"])
    yield beside(
        "100 variables, 1,000 cases, MLM, compiling included",
        ours["seconds"],
        "lavaan",
        lavaan,
        f"peak {ours['peak_mb']:.0f} MB",
    )


def command(bench: Bench) -> Iterator[Figure]:
    """The command line as a whole process, with a warm cache."""
    (model := bench.folder / "hs.lav").write_text(designs.HS)
    commands = (
        [sys.executable, "-m", "jaxsem", "fit", str(model), str(HS_FILE)],
        [sys.executable, "-c", "import jax, pandas"],
    )
    times = [[bench.run(one, JAXSEM_CACHE=str(bench.folder / "command"))[1] for one in commands] for _ in range(8)]
    ours, imports = (statistics.median(column[1:]) for column in zip(*times, strict=True))
    note = f"{ours / imports:.2f} times as long; first run {duration(times[0][0])}"
    yield Figure(
        "`jaxsem fit` on HS, second run", duration(ours), f"importing jax and pandas {duration(imports)}", note=note
    )


def hard(bench: Bench) -> Iterator[Figure]:
    """Failures and minima on the same small samples."""
    count = bench.many(500)
    ours = bench.ours(tasks.study, name="ml", n=50, replications=count, repeats=1, samples=count, folder=bench.folder)
    mine = np.array(ours["statistics"], float)
    work, failed = f"HS with 50 cases, {count} samples", f"{np.isnan(mine).mean():.1%} fail"
    lavaan = bench.peer(
        "lavaan", model=designs.HS, options={"se": "none"}, files=ours["files"], expected=[], outcomes=True
    )
    if lavaan is None:
        yield Figure(work, failed, "lavaan is not installed")
        return
    theirs = np.array(lavaan["statistics"], float)
    wins, losses = (mine < theirs - 1e-3).sum(), (theirs < mine - 1e-3).sum()
    lower = f"lower minimum where both converge: jaxsem {wins}, lavaan {losses}"
    yield Figure(
        work,
        failed,
        f"{np.isnan(theirs).mean():.1%} fail in lavaan",
        note=f"{lower}; {duration(ours['seconds'])} a sample",
    )
