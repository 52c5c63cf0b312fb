"""jaxsem beside itself: users' estimators, and how time and memory grow."""

from collections.abc import Iterator

from benchmarks import tasks
from benchmarks.figures import Figure, duration
from benchmarks.processes import Bench, DisagreementError


def own(bench: Bench) -> Iterator[Figure]:
    """Estimators written by hand, in a batch, beside their built-in twins."""
    for work, name in (("GLS", "gls"), ("ML", "mlm"), ("t weights", "t-EM")):
        written, built_in = (
            bench.ours(tasks.study, name=one, replications=bench.many(2000)) for one in (f"own {name}", name)
        )
        if any(abs(a - b) > 1e-5 * b for a, b in zip(written["expected"], built_in["expected"], strict=True)):
            raise DisagreementError(f"{work} by hand gives {written['expected']}, and built in {built_in['expected']}.")
        note = f"{written['seconds'] / built_in['seconds']:.2f} times as long"
        yield Figure(
            f"{work} by hand, a replication",
            duration(written["seconds"]),
            f"built in {duration(built_in['seconds'])}",
            note=note,
        )


def _tenfold(work: str, usual: dict[str, float], larger: dict[str, float], more: str = "") -> Figure:
    factor = larger["seconds"] / usual["seconds"]
    note = f"{factor:.3g} times the time; peak {usual['peak_mb']:.0f} to {larger['peak_mb']:.0f} MB"
    first = f"first call {duration(usual['first'])} to {duration(larger['first'])}"
    return Figure(
        work, duration(larger["seconds"]), f"{duration(usual['seconds'])} at a tenth", note=f"{note}; {first}{more}"
    )


def sizes(bench: Bench) -> Iterator[Figure]:
    """One MLM fit with ten times the cases, variables or groups."""
    usual = {"factors": 3, "each": 3, "n": 300, "groups": 1}
    for work, small, large in (
        ("one fit, 3,000 cases", {}, {"n": 3000}),
        ("one fit, 90 variables", {"n": 1000}, {"n": 1000, "each": 30}),
        ("one fit, 20 groups", {"groups": 2}, {"groups": 20}),
    ):
        yield _tenfold(work, *(bench.ours(tasks.growth, **usual | changes) for changes in (small, large)))


def draws(bench: Bench) -> Iterator[Figure]:
    """Ten times the draws or replications."""
    runs = []
    for count in (bench.many(10_000), bench.many(100_000)):
        found = bench.ours(tasks.bootstrap, draws=count, repeats=1)
        runs.append(found | {"seconds": found["seconds"] * count})
    yield _tenfold(f"HS bootstrap, {count:,} draws", *runs)
    runs = []
    for count in (bench.many(100_000), bench.many(1_000_000)):
        found = bench.ours(tasks.study, name="mean structure", replications=count, repeats=1)
        runs.append(found | {"seconds": found["seconds"] * count})
    yield _tenfold(
        f"Bentler and Yuan's design, {count:,} replications", *runs, f"; the results are {found['results_mb']:.0f} MB"
    )


def patterns(bench: Bench) -> Iterator[Figure]:
    """t-EM with Γ on 25 items with a fifth of the values blanked."""
    usual, larger = (bench.ours(tasks.many_patterns, copies=copies, path=bench.items) for copies in (1, 10))
    work = f"t-EM with Γ, 25 {'bfi' if bench.items else 'simulated'} items, {larger['rows']:,} rows"
    yield _tenfold(work, usual, larger, f"; {usual['patterns']:,} to {larger['patterns']:,} patterns")
