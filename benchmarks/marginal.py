"""Item response models beside R's mirt, and latent interactions beside OpenMx and lavaan: fits and studies."""

import re
from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure, duration
from benchmarks.likelihoods import Design, Peer, first_fit, race
from benchmarks.processes import Bench

_MEASURED = {name: f"{name} =~ 1*{name}1 + 0.8*{name}2 + 0.9*{name}3\n" for name in "xyz"}
_BY_OBSERVED = _MEASURED["x"] + _MEASURED["y"] + "x ~ 0.2*w; y ~ 0.4*x + 0.3*w + 0.3*x:w"
_BY_LATENT = "".join(_MEASURED.values()) + "x ~~ 0.2*z; y ~ 0.4*x + 0.3*z + 0.3*x:z"


def graded(work: str, factors: int, items: int, categories: int, n: int) -> Design:
    """Return a design with so many `items` for each factor, whose slopes run from 1 to 2.5."""
    lines, model = ["f0 ~~ 0.3*f1"] if factors == 2 else [], []
    for factor in range(factors):
        names = [f"u{factor * items + k + 1}" for k in range(items)]
        model.append(f"f{factor} =~ {' + '.join(names)}")
        for k, (name, slope) in enumerate(zip(names, np.linspace(1, 2.5, items), strict=True)):
            cuts = 1.2 * (np.arange(1, categories) - categories / 2) + 0.6 * (k % 5 - 2)
            lines.append(f"f{factor} =~ {slope:.2f}*{name}")
            lines.append(f"{name} | " + " + ".join(f"{cut:.2f}*t{t}" for t, cut in enumerate(cuts, 1)))
    options = {"link": "logit", "ordered": True, "std_lv": True}
    return Design(f"{work}, {n:,} cases", "\n".join(lines), "\n".join(model), n, options, {"link": "logit"})


def interaction(work: str, population: str, n: int) -> Design:
    return Design(f"{work}, {n:,} cases", population, re.sub(r"[\d.]+\*", "", population), n)


def marginal(bench: Bench) -> Iterator[Figure]:
    """Item response models, with standard errors."""
    mirt = Peer("mirt", "marginal.R", {"factors": 1}, repeats=3, samples=5)
    yield from race(bench, graded("16 binary items on one factor", 1, 16, 2, 1500), mirt, replications=2000)
    mirt = Peer("mirt", "marginal.R", {"factors": 2})
    yield from race(bench, graded("10 items of 6 categories on two factors", 2, 5, 6, 2800), mirt)
    ours = first_fit(bench, large := graded("30 items of 5 categories", 1, 30, 5, 100_000))
    note = f"peak {ours['peak_mb']:.0f} MB"
    yield Figure(f"{large.work}, as a whole process", duration(ours["process_seconds"]), note=note)


def interactions(bench: Bench) -> Iterator[Figure]:
    """Products of factors, with standard errors."""
    work, openmx = "a factor times an observed variable", Peer("OpenMx", "marginal.R", {}, samples=1)
    yield from race(bench, interaction(work, _BY_OBSERVED, 2000), openmx)
    yield from race(bench, interaction(work, _BY_OBSERVED, 400), openmx, replications=1000)
    work = "a product of two factors, beside product indicators"
    lavaan = Peer("lavaan", "marginal.R", {}, repeats=3, samples=5)
    yield from race(bench, interaction(work, _BY_LATENT, 400), lavaan, replications=1000)
