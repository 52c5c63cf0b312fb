"""Moderated factor models beside OpenMx: single fits with their errors, a study, and growth with the cases."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from benchmarks.figures import Figure, beside, duration
from benchmarks.likelihoods import Design, Peer, first_fit, race
from benchmarks.processes import Bench

BOTH = ("sex", "age")
# OpenMx takes many minutes over the large model, and is cut off at this multiple of our time.
_PATIENCE = 35


def model(items: int, moderators: Sequence[str], *, values: bool = False) -> str:
    """Two factors, with every loading, intercept and residual variance moderated, and their correlation too."""
    lines, new = ["f1 ~~ 1*f1; f2 ~~ 1*f2; f1 ~~ r*f2"], []

    def linear(name: str, intercept: float) -> str:
        terms = {f"{name}_0": intercept} | {f"{name}_{column}": 0.05 for column in moderators}
        new.extend(f"{value}*{term}" if values else term for term, value in terms.items())
        return " + ".join([f"{name}_0", *(f"{name}_{column}*data.{column}" for column in moderators)])

    lines.append(f"r := tanh({linear('r', 0.3)})")
    for k in range(1, 2 * items + 1):
        lines.append(f"f{1 + (k > items)} =~ l{k}*y{k}; y{k} ~ n{k}*1; y{k} ~~ e{k}*y{k}")
        lines.append(f"l{k} := {linear(f'l{k}', 0.7)}; n{k} := {linear(f'n{k}', 0)}")
        lines.append(f"e{k} := exp({linear(f'e{k}', -0.7)})")
    return "\n".join([*lines, f"new({', '.join(new)})", *(["sex | 0*t1"] if values and "sex" in moderators else [])])


def design(items: int, moderators: Sequence[str], n: int) -> Design:
    work = f"{2 * items} items moderated by {' and '.join(moderators)}, {n:,} cases"
    return Design(work, model(items, moderators, values=True), model(items, moderators), n)


def moderation(bench: Bench) -> Iterator[Figure]:
    """Moderated factor models, with standard errors."""
    openmx = Peer("OpenMx", "moderation.R", {"items": 3, "moderators": ["sex"]}, repeats=5, samples=10)
    yield from race(bench, design(3, ["sex"], 300), openmx, replications=1000, compiled=True)
    openmx = Peer("OpenMx", "moderation.R", {"items": 3, "moderators": BOTH}, samples=1)
    yield from race(bench, design(3, BOTH, 300), openmx, replications=500)

    ours = first_fit(bench, large := design(7, BOTH, 540))
    seconds, task = ours["process_seconds"], {"items": 7, "moderators": BOTH, "repeats": 0}
    impatient = replace(bench, patience=min(bench.patience, _PATIENCE * seconds))
    theirs = impatient.peer("openmx", "moderation.R", files=ours["files"], expected=ours["expected"], **task)
    note = f"129 parameters; OpenMx is cut off at {_PATIENCE} times our time"
    yield beside(f"{large.work}, as a whole process", seconds, "OpenMx", theirs, note)
    ours = first_fit(bench, design(7, BOTH, 5400))
    note = f"{ours['process_seconds'] / seconds:.1f} times as long; peak {ours['peak_mb']:.0f} MB"
    yield Figure("the same with ten times the cases", duration(ours["process_seconds"]), note=note)
