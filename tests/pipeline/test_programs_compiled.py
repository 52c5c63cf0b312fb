"""How many programs each step of an ordinary analysis compiles, since that is what a user waits for."""

import pytest

import jaxsem as js
from jaxsem.compilation import kernel
from jaxsem.compilation.recent import RecentPrograms

MODEL = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9\n"
MEDIATION = MODEL + "textual ~ a*visual; speed ~ b*textual + visual; ab := a*b"
DATA = js.datasets.load("holzinger_swineford")
INCOMPLETE = DATA.assign(x1=DATA.x1.where(DATA.index % 9 > 0), x5=DATA.x5.where(DATA.index % 7 > 0))
POPULATION = "f =~ 1*a + 0.8*b + 0.8*c + 0.7*d + 0.7*e"


def summarised(model, data=DATA, **options):
    return str(js.sem(model, data, **options).summary(standardized=True))


def bootstrap(model, data=DATA):
    return js.sem(model, data).bootstrap(20, seed=1).parameters()


def study(model, n):
    return js.monte_carlo(POPULATION, model=model, n=n, replications=20, seed=1, estimator="MLM").tests()


# Each step with the most programs that it may compile after those above it.
STEPS = {
    "the first fit": (3, lambda: summarised(MODEL)),
    "modification indices": (1, lambda: js.cfa(MODEL, DATA).modification_indices()),
    "MLR": (1, lambda: summarised(MODEL, estimator="MLR")),
    "an item dropped": (0, lambda: summarised(MODEL.replace(" + x6", ""))),
    "a path added": (0, lambda: summarised(MODEL + "visual =~ x9")),
    "regressions among the factors": (0, lambda: summarised(MODEL + "speed ~ visual + textual")),
    "another sample size": (0, lambda: summarised(MODEL, DATA[:220], estimator="MLR")),
    "invariance": (3, lambda: js.invariance(MODEL, DATA, group="school")),
    "a bootstrap": (6, lambda: bootstrap(MEDIATION)),
    "a bootstrap of an edited model": (0, lambda: bootstrap(MODEL.replace(" + x6", ""), DATA[:280])),
    "FIML": (4, lambda: summarised(MODEL, INCOMPLETE, missing="ml")),
    "a study": (7, lambda: study("f =~ a + b + c + d + e", 150)),
    "a study of another model and size": (0, lambda: study("f =~ a + b + c + d + e; a ~~ b", 400)),
}


@pytest.mark.filterwarnings("ignore::jaxsem.JaxsemWarning")
def test_each_step_of_an_analysis_compiles_few_programs(monkeypatch):
    monkeypatch.setattr(kernel, "_programs", RecentPrograms())
    compiled = {}
    for name, (_, step) in STEPS.items():
        before = kernel.Kernel.all_traces
        step()
        compiled[name] = kernel.Kernel.all_traces - before
    assert compiled["the first fit"] > 0
    assert {name: count for name, count in compiled.items() if count > STEPS[name][0]} == {}
