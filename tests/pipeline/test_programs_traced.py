"""How many programs each step of an ordinary analysis traces, since that is what a user waits for."""

import numpy as np
import pytest

import jaxsem as js
from jaxsem.compilation import kernel
from jaxsem.compilation.recent import RecentPrograms

MODEL = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9\n"
MEDIATION = MODEL + "textual ~ a*visual; speed ~ b*textual + visual; ab := a*b"
DATA, ITEMS, PUPILS = map(js.datasets.load, ("holzinger_swineford", "questionnaire", "pupils"))
INCOMPLETE = DATA.assign(x1=DATA.x1.where(DATA.index % 9 > 0), x5=DATA.x5.where(DATA.index % 7 > 0))
WORRY = "worry =~ w1 + w2 + w3; calm =~ c1 + c2 + c3"
LEVELS = "level: 1\nw =~ y1 + y2 + y3 + y4\nlevel: 2\nb =~ y1 + y2 + y3 + y4"


def summarised(model, data=DATA, **options):
    return str(js.sem(model, data, **options).summary(standardized=True))


def in_groups(count, model=MODEL, data=DATA, **options):
    return summarised(model, data.assign(part=np.arange(len(data)) % count), group="part", **options)


# Each step with the most programs that it may trace after those above it.
STEPS = {
    "the first fit": (4, lambda: summarised(MODEL)),
    "modification indices": (1, lambda: js.cfa(MODEL, DATA).modification_indices()),
    "MLR": (1, lambda: summarised(MODEL, estimator="MLR")),
    "an item dropped": (0, lambda: summarised(MODEL.replace(" + x6", ""))),
    "a path added": (0, lambda: summarised(MODEL + "visual =~ x9")),
    "regressions among the factors": (0, lambda: summarised(MODEL + "speed ~ visual + textual")),
    "another sample size": (0, lambda: summarised(MODEL, DATA[:220], estimator="MLR")),
    "a constraint": (3, lambda: summarised(MODEL + "visual =~ a*x2 + b*x3; a == 0.9*b + 0.1")),
    "its constants changed": (0, lambda: summarised(MODEL + "visual =~ a*x2 + b*x3; a == 0.2*b + 0.2")),
    "invariance": (5, lambda: js.invariance(MODEL, DATA, group="school")),
    "three groups": (0, lambda: in_groups(3)),
    "groups with MLR": (1, lambda: in_groups(2, estimator="MLR")),
    "five groups": (0, lambda: in_groups(5, estimator="MLR", group_equal="loadings")),
    "a bootstrap": (7, lambda: js.sem(MEDIATION, DATA).bootstrap(20, seed=1).parameters()),
    "FIML": (5, lambda: summarised(MODEL, INCOMPLETE, missing="ml")),
    "ordinal items": (6, lambda: summarised(WORRY, ITEMS, ordered=True)),
    "a category merged": (0, lambda: summarised(WORRY, ITEMS.assign(w2=ITEMS.w2.clip(lower=2)), ordered=True)),
    "an ordinal item dropped": (0, lambda: summarised(WORRY.replace(" + c3", ""), ITEMS, ordered=True)),
    "ordinal items in groups": (6, lambda: in_groups(2, WORRY, ITEMS, ordered=True)),
    "in a group more": (0, lambda: in_groups(3, WORRY, ITEMS, ordered=True)),
    "two levels": (5, lambda: summarised(LEVELS, PUPILS, cluster="school")),
    "a two-level item dropped": (0, lambda: summarised(LEVELS.replace(" + y4", ""), PUPILS, cluster="school")),
    "other clusters": (1, lambda: summarised(LEVELS, PUPILS.assign(c=PUPILS.index // 6), cluster="c")),
}


@pytest.mark.filterwarnings("ignore::jaxsem.JaxsemWarning")
def test_each_step_of_an_analysis_traces_few_programs_and_compiles_none(monkeypatch):
    monkeypatch.setattr(kernel, "_programs", RecentPrograms())
    monkeypatch.delattr(kernel.Kernel, "_compiled")
    traced = {}
    for name, (_, step) in STEPS.items():
        before = kernel.Kernel.all_traces
        step()
        traced[name] = kernel.Kernel.all_traces - before
    assert traced["the first fit"] > 0
    assert {name: count for name, count in traced.items() if count > STEPS[name][0]} == {}
