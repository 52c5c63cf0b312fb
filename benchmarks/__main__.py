"""Time jaxsem beside lavaan, semopy and OpenMx, and print a Markdown table. It pins processes, and so needs Linux."""

import argparse
import compileall
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    cold,
    figures,
    growth,
    launches,
    marginal,
    mixtures,
    moderation,
    ordinal,
    planning,
    races,
    slopes,
    two_levels,
)
from benchmarks.processes import ROOT, Bench

PARTS = {
    part.__name__: part
    for part in (
        *(cold.day, cold.week, cold.study),
        *(races.bootstrap, races.cores, races.studies, races.fits, races.large, races.command, races.hard),
        *(ordinal.ordinal, two_levels.levels, races.exploratory, planning.planning),
        *(marginal.marginal, marginal.interactions),
        moderation.moderation,
        mixtures.mixtures,
        slopes.slopes,
        launches.launches,
        *(growth.own, growth.sizes, growth.draws, growth.patterns),
    )
}


def main() -> None:
    parts = "\n".join(f"  {name:10} {part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"parts:\n{parts}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", help="the parts to run; all by default")
    parser.add_argument("--device", default="cpu", help="JAX's platform: cpu, cuda, rocm or tpu")
    parser.add_argument("--share", type=float, default=1.0, help="run this share of the draws, for a quick look")
    parser.add_argument("--runs", type=int, default=3, help="of how many runs a median is taken")
    parser.add_argument("--patience", type=float, default=300.0, help="seconds after which a peer is cut off")
    parser.add_argument("--bfi", type=Path, help="psych's bfi data as CSV; simulated items stand in without it")
    parser.add_argument("--plot", type=Path, help="write a plot of the ratios to lavaan")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(f"Python {platform.python_version()}, jax {version('jax')}, {arguments.device}, {platform.machine()}\n")
    print(figures.HEADER, flush=True)
    # As pip does on installing, so that no timed process compiles the source.
    compileall.compile_dir(ROOT / "jaxsem", quiet=1)
    found = []
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(
            Path(folder),
            arguments.device,
            arguments.share,
            arguments.patience,
            arguments.bfi and arguments.bfi.absolute(),
            arguments.runs,
        )
        for name in arguments.parts or PARTS:
            for figure in PARTS[name](bench):
                print(figures.table_row(figure), flush=True)
                found.append(figure)
    if arguments.plot:
        figures.plot(found, arguments.plot)


if __name__ == "__main__":
    main()
