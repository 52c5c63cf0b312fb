"""Random slopes beside lme4 and lavaan 0.7: single fits with their errors, a study, and growth with the cases."""

from collections.abc import Iterator

from benchmarks.figures import Figure, duration
from benchmarks.likelihoods import Design, Peer, first_fit, race
from benchmarks.processes import Bench

_BY_CLUSTER = {"cluster": "cluster"}
ONE_SLOPE = Design(
    "one slope, 100 clusters of 10",
    "level: 1\n y ~ rv('s')*x\nlevel: 2\n y ~ 0.3*w; s ~ 0.5*1 + 0.2*w; y ~~ 0.5*y + 0.1*s; s ~~ 0.2*s",
    "level: 1\n y ~ rv('s')*x\nlevel: 2\n y + s ~ w\n y ~~ s",
    1000,
    _BY_CLUSTER,
    {"clusters": 100},
)
TWO_SLOPES = Design(
    "two slopes, 160 clusters of 45",
    "level: 1\n y ~ rv('s')*x + rv('t')*z\nlevel: 2\n y + s + t ~ 0.3*w; y ~~ 0.2*y; s ~~ 0.05*s; t ~~ 0.05*t",
    "level: 1\n y ~ rv('s')*x + rv('t')*z\nlevel: 2\n y + s + t ~ w\n y ~~ s + t\n s ~~ t",
    7200,
    _BY_CLUSTER,
    {"clusters": 160},
)
LATENT = Design(
    "a factor of four items as the outcome, 100 clusters of 10",
    "level: 1\n f =~ 1*a + 1*b + 1*c + 1*d; f ~ rv('s')*x\nlevel: 2\n g =~ 1*a + 1*b + 1*c + 1*d; s ~~ 0.3*s",
    "level: 1\n f =~ a + b + c + d\n f ~ rv('s')*x\nlevel: 2\n g =~ a + b + c + d\n g ~~ s",
    1000,
    _BY_CLUSTER,
    {"clusters": 100},
)


def slopes(bench: Bench) -> Iterator[Figure]:
    """Random slopes, with standard errors."""
    lme4 = Peer("lme4", "slopes.R", {"model": "y ~ x * w + (x | cluster)"}, repeats=9, samples=20)
    yield from race(bench, ONE_SLOPE, lme4, replications=1000, compiled=True)
    is_recent = "cat(packageVersion('lavaan') >= '0.7')"
    has_slopes = bench.has("lavaan") and bench.run(["Rscript", "-e", is_recent])[0] == "TRUE"
    lme4 = Peer("lme4", "slopes.R", {"model": "y ~ (x + z) * w + (x + z | cluster)"}, repeats=5)
    for design, peers in ((TWO_SLOPES, [lme4]), (LATENT, [])):
        if peers := peers + [Peer("lavaan", "slopes.R", {"model": design.model})] * has_slopes:
            yield from race(bench, design, *peers)
    ours = first_fit(bench, TWO_SLOPES._replace(n=500_000, drawing={"clusters": 10_000}))
    work = "two slopes, 10,000 clusters of 50, as a first call"
    yield Figure(work, duration(ours["first"]), note=f"peak {ours['peak_mb']:.0f} MB")
