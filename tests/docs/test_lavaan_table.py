"""The table in docs/lavaan.md has every function and option of lavaan, and says of each what the code does."""

import re
from pathlib import Path

import jaxsem as js
from jaxsem.calls.lavaan_options import ABSENT
from jaxsem.calls.options import OPTIONS, named_options
from tests.lavaan.test_options import LAVAAN_OPTIONS

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "lavaan.md").read_text("utf-8")
TABLE = PAGE[PAGE.index("## Functions and options") : PAGE.index("## Deliberate differences")]
ROWS = [[cell.strip() for cell in line.split("|")[1:4]] for line in TABLE.splitlines() if line.startswith("| `")]
#: What lavaan 0.7-2 exports, less its low-level lav_* functions and the spellings in lower case.
FUNCTIONS = """
anova bootstrapLavaan cfa cfaList char2num coef cor2cov efa estfun.lavaan fitMeasures fitted fitted.values getCov
growth inspect inspectSampleCov lavaan lavaanify lavaanList lavaanNames lavBootstrap lavCor lavEffects lavExport
lavInspect lavInspectSampleCov lavListInspect lavListTech lavMatrixRepresentation lavNames lavOptions
lavParameterEstimates lavParseModelString lavParTable lavPredict lavPredictY lavPredictY_cv lavResiduals
lavResidualsY lavScores lavSimulateData lavTables lavTablesFitCf lavTablesFitCm lavTablesFitCp lavTech lavTest
lavTestLRT lavTestScore lavTestWald logLik modificationIndices modindices mplus2lavaan mplus2lavaan.modelSyntax nobs
parameterEstimates parameterTable parTable predict resid residuals sam sem semList simulateData standardizedSolution
summary update varTable vcov
"""


def names(cell):
    """The names in a cell's backticks, without the values in brackets after them."""
    return re.findall(r"`([^`]+)`", re.sub(r" \(unless [^)]*\)", "", cell))


def our_spelling(name):
    return name.lower().replace(".", "_")


OPTION_ROWS = [
    (names(theirs), our_spelling(theirs) if ours == "the same" else ours)
    for theirs, ours, _ in ROWS
    if "(" not in names(theirs)[0]
]


def test_every_function_and_option_of_lavaan_has_a_row():
    listed = {our_spelling(name) for theirs, _, _ in ROWS for name in names(theirs)}
    assert {
        our_spelling(name) for name in (*LAVAAN_OPTIONS, *(f"{name}()" for name in FUNCTIONS.split()))
    } - listed == set()


def test_each_option_is_taken_refused_or_without_effect_as_its_row_says():
    marked = {our_spelling(name): ours for theirs, ours in OPTION_ROWS for name in theirs if not names(ours)}
    assert marked == {name: "no effect" if option.harmless else "refused" for name, option in ABSENT.items()}
    for theirs, ours in OPTION_ROWS:
        if taken := [name for name in names(ours) if name != "data"]:
            assert list(named_options({name: 1 for name in theirs if name != "data"})) == taken
            assert set(taken) <= set(OPTIONS)


def test_every_function_and_method_that_the_page_names_exists():
    named = set(re.findall(r"`(js|fit)\.(\w+)[`(]", PAGE))
    assert len(named) > 30
    assert [name for owner, name in named if not hasattr(js if owner == "js" else js.Fit, name)] == []
