"""jaxsem beside its peers, on the same data."""

import math
import statistics
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np

import jaxsem as js
from benchmarks import designs, tasks
from benchmarks.figures import Figure, beside, duration
from benchmarks.processes import Bench

HS_FILE, HOLES_FILE = (js.datasets.path(f"holzinger_swineford{suffix}") for suffix in ("", "_missing"))


def _compiling(found: dict[str, float]) -> str:
    return f"first call {duration(found['first'])}"


def _median_run(runs: list[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Return the pair of our timing and a peer's that has the median ratio."""
    return sorted(runs, key=lambda run: (run[1] or {"seconds": 1})["seconds"] / run[0]["seconds"])[len(runs) // 2]


def bootstrap(bench: Bench) -> Iterator[Figure]:
    """The bootstrap: a draw, and in a new process."""
    runs = []
    for _ in range(bench.runs):
        ours = bench.ours(tasks.bootstrap, draws=bench.many(10_000), repeats=5, cache=bench.folder / "draws")
        task = {"model": designs.HS, "options": {"se": "none"}, "files": [HS_FILE], "expected": ours["expected"]}
        runs.append((ours, bench.peer("lavaan", draws=bench.many(500), **task)))
    ours, lavaan = _median_run(runs)
    yield beside("HS bootstrap, a draw of 10,000", ours["seconds"], "lavaan", lavaan, _compiling(runs[0][0]))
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


_STUDIES = (
    ("MLM, 10 variables, 200 cases", "ten", 1000),
    ("MLM, 20 variables, 400 cases", "twenty", 1000),
    ("MLM on HS", "mlm", 5000),
    ("MLM on HS", "mlm", 10_000),
    ("MLM, loadings of 0.4, 70 cases", "weak", 500),
    ("ADF on Muthén's two groups", "adf", 1000),
    ("ADF on Muthén's two groups", "adf", 2000),
    ("WLSMV, 10 items of five categories, 500 cases", "wlsmv", 1000),
    ("HS with missing values, FIML", "fiml", 1000),
    ("HS with missing values, robust.two.stage", "two stage", 1000),
    ("HS with missing values, t-EM", "t-EM", 1000),
)


def _paired_study(bench: Bench, name: str, replications: int) -> tuple[tasks.Result, dict[str, Any] | None]:
    """lavaan has no t-EM, and runs its two stages in that place. It is slow on weak factors, and may end elsewhere."""
    task = {"samples": bench.many(20 if name in ("weak", "fiml") else 40), "folder": bench.folder, "repeats": 1}
    ours = bench.ours(tasks.study, name=name, replications=replications, cache=bench.folder / "studies", **task)
    arguments, options = designs.study("two stage" if name == "t-EM" else name)
    expected = [] if name in ("weak", "t-EM") else ours["expected"]
    task = {"files": ours["files"], "expected": expected, "from_text": name == "weak"}
    return ours, bench.peer("lavaan", model=arguments["model"], options=options, **task)


def studies(bench: Bench) -> Iterator[Figure]:
    """Monte Carlo studies, by the replication. Ours includes generating the samples, and lavaan's does not."""
    for work, name, replications in _STUDIES:
        runs = [_paired_study(bench, name, bench.many(replications)) for _ in range(bench.runs)]
        ours, lavaan = _median_run(runs)
        by_default = f"{lavaan['seconds'] / ours['by_default']:.0f}×" if lavaan else duration(ours["by_default"])
        note = f"{by_default} with the calibrated test; {_compiling(runs[0][0])}"
        yield beside(f"{work}, {replications:,} replications", ours["seconds"], "lavaan", lavaan, note)


def fits(bench: Bench) -> Iterator[Figure]:
    """Single fits in a warm process. Ours includes the tables, and lavaan's is the fit alone."""
    for work, edit in (
        ("one HS fit, MLM, with its tables", ""),
        ("the same after adding a path", "visual =~ x9"),
    ):
        ours = bench.ours(tasks.single_fit, model=designs.HS, path=HS_FILE, options=designs.MLM, repeats=100, edit=edit)
        lavaan = bench.peer(
            "lavaan",
            model=f"{designs.HS}\n{edit}",
            options=designs.MLM,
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
    ours = bench.ours(tasks.single_fit, model=model, path=path, options=designs.MLM, repeats=0)
    plain = bench.peer("lavaan", model=model, options={"se": "none"}, files=[path], expected=ours["expected"][:1])
    lavaan = plain and bench.peer("lavaan", model=model, options=designs.MLM, files=[path], expected=ours["expected"])
    yield beside(
        "100 variables, 1,000 cases, MLM, compiling included",
        ours["seconds"],
        "lavaan",
        lavaan,
        f"peak {ours['peak_mb']:.0f} MB",
    )


def command(bench: Bench) -> Iterator[Figure]:
    """The command line as a whole process, beside a script that prints lavaan's summary."""
    (model := bench.folder / "hs.lav").write_text(designs.HS)
    script = f"library(lavaan); summary(sem(readLines('{model}'), read.csv('{HS_FILE}')), fit.measures = TRUE)"
    ours, has_lavaan = [sys.executable, "-m", "jaxsem", "fit", str(model), str(HS_FILE)], bench.has("lavaan")
    runs: dict[str, list[tuple[Any, Any]]] = {"first": [], "second": []}
    for run in range(bench.runs):
        for pairs in runs.values():
            seconds = bench.run(ours, cores=2, JAXSEM_CACHE=str(bench.folder / f"command-{run}"))[1]
            lavaan = {"seconds": bench.run(["Rscript", "-e", script], cores=2)[1]} if has_lavaan else None
            pairs.append(({"seconds": seconds}, lavaan))
    imports = statistics.median(
        bench.run([sys.executable, "-c", "import jax, pandas"], 2)[1] for _ in range(bench.runs)
    )
    for name, pairs in runs.items():
        timing, lavaan = _median_run(pairs)
        note = f"importing jax and pandas takes {duration(imports)}"
        yield beside(f"`jaxsem fit` on HS, {name} run", timing["seconds"], "lavaan", lavaan, note)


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
