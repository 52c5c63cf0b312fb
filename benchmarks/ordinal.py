"""Ordinal items beside lavaan: one fit in a warm and in a new process, and a large model."""

from collections.abc import Iterator

from benchmarks import designs, tasks
from benchmarks.figures import Figure, beside, duration
from benchmarks.processes import Bench

_ORDERED = {"ordered": True}


def _simulated(bench: Bench, factors: int, each: int, n: int, cuts: str) -> tuple[str, str]:
    """Write a sample of items with these thresholds. Return its model and its path."""
    items, path = " + ".join(f"v{number}" for number in range(factors * each)), bench.folder / f"items-{factors}.csv"
    population = f"{designs.factor_model(factors, each, values=True)}\n{items} | {cuts}"
    bench.ours(tasks.write_simulated, population=population, n=n, path=path)
    return designs.factor_model(factors, each), str(path)


def ordinal(bench: Bench) -> Iterator[Figure]:
    """WLSMV on ordinal items."""
    if bench.items:
        model = "\n".join(f"f{trait} =~ " + " + ".join(f"{trait}{k}" for k in range(1, 6)) for trait in "ACENO")
        path = str(bench.items)
    else:
        model, path = _simulated(bench, 5, 5, 2436, "-1.6*t1 + -0.8*t2 + 0*t3 + 0.8*t4 + 1.6*t5")
    task = {"model": model, "options": _ORDERED}
    ours = bench.ours(tasks.single_fit, path=path, repeats=10, cache=bench.folder / "ordinal", **task)
    lavaan = bench.peer("lavaan", files=[path], expected=ours["expected"], repeats=3, measures=True, **task)
    yield beside("one WLSMV fit of 25 items, with its tables", ours["seconds"], "lavaan", lavaan)
    again = bench.ours(tasks.single_fit, path=path, repeats=0, cache=bench.folder / "ordinal", **task)
    note = f"after the import; {duration(ours['first'])} with an empty cache"
    yield Figure("the same as the first fit of a new process, used cache", duration(again["first"]), note=note)

    model, path = _simulated(bench, 10, 10, 5000, "-1.5*t1 + -0.5*t2 + 0.5*t3 + 1.5*t4")
    ours = bench.ours(tasks.single_fit, model=model, path=path, options=_ORDERED, repeats=0)
    note = f"peak {ours['peak_mb']:.0f} MB"
    yield Figure("100 items, 5,000 cases, WLSMV, compiling included", duration(ours["seconds"]), note=note)
