"""The models and populations that are timed."""

from typing import Any

import jax.numpy as jnp

import jaxsem as js

HS = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\nspeed =~ x7 + x8 + x9"
ESEM = 'efa("e")*f1 + efa("e")*f2 + efa("e")*f3 =~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9\nf1 + f2 + f3 ~ ageyr'
HS_POPULATION = """
visual =~ 1*x1 + 0.55*x2 + 0.73*x3; textual =~ 1*x4 + 1.11*x5 + 0.93*x6; speed =~ 1*x7 + 1.18*x8 + 1.08*x9
visual ~~ 0.81*visual + 0.41*textual + 0.26*speed; textual ~~ 0.98*textual + 0.17*speed; speed ~~ 0.38*speed
x1 ~~ 0.55*x1; x2 ~~ 1.13*x2; x3 ~~ 0.84*x3; x4 ~~ 0.37*x4; x5 ~~ 0.45*x5
x6 ~~ 0.36*x6; x7 ~~ 0.80*x7; x8 ~~ 0.49*x8; x9 ~~ 0.57*x9
"""
WEAK_POPULATION = """
visual =~ 0.4*x1 + 0.4*x2 + 0.4*x3; textual =~ 0.4*x4 + 0.4*x5 + 0.4*x6; speed =~ 0.4*x7 + 0.4*x8 + 0.4*x9
visual ~~ 0.3*textual + 0.3*speed; textual ~~ 0.3*speed
"""
MLM = {"estimator": "MLM"}
MEDIATION = "m ~ a*x; y ~ b*m + x; ab := a*b"
MEDIATION_POPULATION = "m ~ a*x + 0.26*x; y ~ b*m + 0.26*m + 0*x; ab := a*b"
TWO_LEVELS = "level: 1\n fw =~ y1 + y2 + y3; fw ~ x1 + x2 + x3\nlevel: 2\n fb =~ y1 + y2 + y3; fb ~ w1 + w2"
TWO_LEVEL_POPULATION = """
level: 1
  fw =~ 1*y1 + 0.8*y2 + 0.7*y3; fw ~ 0.5*x1 + 0.4*x2 + 0.2*x3; fw ~~ 0.55*fw
level: 2
  fb =~ 1*y1 + 0.7*y2 + 0.6*y3; fb ~ 0.2*w1 + 0.1*w2; fb ~~ 0.9*fb; y1 ~~ 0.1*y1; y2 ~~ 0.1*y2; y3 ~~ 0.15*y3
"""


def factor_model(factors: int, each: int, *, values: bool = False) -> str:
    """Correlated factors with `each` indicators; with `values`, as a population."""
    loading = "0.8*" if values else ""
    lines = [f"f{k} =~ " + " + ".join(f"{loading}v{k * each + i}" for i in range(each)) for k in range(factors)]
    return "\n".join(lines + [f"f{j} ~~ 0.3*f{k}" for k in range(factors) for j in range(k) if values])


def _own_gls(sample: Any, implied: Any) -> Any:
    misfit = jnp.eye(len(sample.cov)) - jnp.linalg.inv(sample.cov) @ implied.cov
    return jnp.sum(misfit * misfit.T) / 2


def _own_ml(sample: Any, implied: Any) -> Any:
    return jnp.linalg.slogdet(implied.cov)[1] + jnp.trace(jnp.linalg.solve(implied.cov, sample.cov))


def study(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments of `monte_carlo`, and lavaan's options for the same analysis."""
    from jaxsem.replications import bentler_yuan, flora_curran, muthen

    hs = {"population": HS_POPULATION, "model": HS, "n": 301}
    holes = hs | {"missingness": js.generators.MCAR(0.12, [f"x{number}" for number in range(2, 10)])}
    sandwich, equal = {"se": "robust.sem", "test": "satorra.bentler"}, ["loadings", "intercepts"]
    scales = js.generators.Categorized(muthen.PERCENTAGES, scores=range(10), rescale=False)
    adf = {"population": muthen.population(), "model": muthen.MODEL, "n": [1050, 1050], "distribution": scales}
    ten = {"population": factor_model(2, 5, values=True), "model": factor_model(2, 5), "n": 200, "estimator": "MLM"}
    weak = {"population": WEAK_POPULATION, "model": HS, "n": 70, "estimator": "MLM"}
    return {
        "ten": (ten, MLM),
        "twenty": (ten | {"population": factor_model(4, 5, values=True), "model": factor_model(4, 5), "n": 400}, MLM),
        "fiml": (holes | {"missing": "ml"}, {"missing": "ml"}),
        "weak": (weak, MLM),
        "ml": (hs, {"se": "none"}),
        "mlm": (hs | {"estimator": "MLM"}, {"estimator": "MLM"}),
        "adf": (
            adf | {"estimator": "WLS", "group_equal": equal},
            {"estimator": "WLS", "group": "group", "group.equal": equal},
        ),
        "two levels": ({"population": TWO_LEVEL_POPULATION, "model": TWO_LEVELS, "n": 2000, "clusters": 200}, {}),
        "two stage": (holes | {"missing": "robust.two.stage"}, {"missing": "robust.two.stage"}),
        "wlsmv": (
            {"population": flora_curran.population(10, 5), "model": "f =~ " + " + ".join(f"u{k}" for k in range(1, 11))}
            | {"n": 500, "ordered": True},
            {"ordered": True},
        ),
        "t-EM": (holes | {"moments": js.StudentT(4)}, {}),
        "own t-EM": (holes | {"moments": js.MEstimator(lambda d2, p: ((4 + p) / (4 + d2),) * 2)}, {}),
        "gls": (hs | {"estimator": "GLS"} | sandwich, {}),
        "own gls": (
            hs | {"estimator": js.Discrepancy(_own_gls), "likelihood": "wishart", "h1_information": "unstructured"},
            {},
        ),
        "own mlm": (hs | {"estimator": js.Discrepancy(_own_ml)}, {}),
        "mean structure": (
            {"population": bentler_yuan.POPULATION, "model": bentler_yuan.MODEL, "n": 200, "tests": ["mean.structure"]},
            {},
        ),
    }[name]
