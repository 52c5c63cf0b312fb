"""Which items are not invariant: each one's equalities are released in turn, and the model is fitted again."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from jaxsem.errors import JaxsemError, warn
from jaxsem.families.specification import PathSpecification
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.references import Verdict
from jaxsem.model.table import Key, ParameterTable
from jaxsem.pipeline.comparison import difference_test
from jaxsem.pipeline.fitting import fit
from jaxsem.pipeline.imputed import Imputed, fit_each
from jaxsem.pipeline.invariance.items import Item

#: One model's fit to the data, or its fits to all the imputations.
Fits: TypeAlias = Sequence[Fitted]
#: Some parameters, each by its group and key.
Parameters: TypeAlias = frozenset[tuple[int, Key]]

_UNTESTED = Verdict(np.nan, np.nan, np.nan)


def equalities(item: Item, kinds: Collection[str], table: ParameterTable) -> Parameters:
    """Return the later copies' parameters of some kinds, without the outer thresholds, which give origin and scale."""
    return frozenset(
        (copy.group, key)
        for copy in item[1:]
        for kind in kinds
        for key in (copy.keys(kind, table)[1:-1] if kind == "thresholds" else copy.keys(kind, table))
    )


def released(fits: Fits, parameters: Parameters) -> Fits:
    """Fit the model with these parameters free, and equal to no other."""
    analyses = [_with_free(fitted, parameters) for fitted in fits]
    if len(analyses[0].table.free_rows) == len(fits[0].table.free_rows):
        return fits
    return fit_each(analyses) if len(fits) > 1 else [fit(analyses[0])]


def _with_free(fitted: Fitted, parameters: Parameters) -> Analysis:
    table = fitted.table
    rows, uses, size = list(map(replace, table.rows)), Counter(row.index for row in table.rows), len(table.free_rows)
    for row, value in zip(rows, fitted.values, strict=True):
        if (row.group, row.key) in parameters and not row.derived and (row.index < 0 or uses[row.index] > 1):
            uses[row.index] -= 1
            row.value, row.index, size = None, size, size + 1
        if row.index >= 0:
            row.start = float(value)
    layout = fitted.analysis.path_specification("Releasing an item").layout
    return replace(fitted.analysis, specification=PathSpecification(fitted.family, replace(table, rows=rows), layout))


def item_tests(
    steps: Mapping[str, tuple[Fits, Collection[str]]], items: Sequence[Item], method: str | None, alpha: float
) -> Iterator[dict[str, Any]]:
    """Test each item at each step, which is given by its fit and the kinds of parameter that it first holds equal.

    Among one factor's items the worst is released while its p-value is below `alpha` over the number of all items,
    and the others are tested again, since they have borne part of its misfit. It stays released at the later steps.
    """
    freed: Parameters = frozenset()
    for step, (fits, kinds) in steps.items():
        for fitted in fits:
            fitted.require_identified(f"Testing the items of the {step} model")
        current, table, tests, at_fault = released(fits, freed), fits[0].table, dict[Item, Verdict](), set()
        parameters = {item: equalities(item, kinds, table) for item in items}
        for factor in dict.fromkeys(item[0].factors[0] for item in items):
            held = [item for item in items if item[0].factors[0] == factor]
            while True:
                trials = {item: _trial(current, parameters[item], method) for item in held}
                tests |= {item: verdict for item, (_, verdict) in trials.items()}
                held = [item for item in held if np.isfinite(tests[item].pvalue)]
                worst = min(held, key=lambda item: (tests[item].pvalue, -tests[item].statistic), default=None)
                if worst is None or tests[worst].pvalue >= alpha / len(items):
                    break
                if len(held) == 2 and {"loadings", "intercepts"} & set(kinds) and _are_alike(*map(tests.get, held)):
                    warn(
                        f"In the {step} model {held[0][0].name} and {held[1][0].name} do not go together, but no "
                        "other item is left to tell which of them is at fault."
                    )
                    break
                held.remove(worst)
                at_fault.add(worst)
                current, freed = trials[worst][0], freed | parameters[worst]
        for item in (item for item in items if parameters[item]):
            test = {"statistic": tests[item].statistic, "df": tests[item].df, "pvalue": tests[item].pvalue}
            finding = {"at_fault": item in at_fault, "parameters": parameters[item]}
            yield {"model": step, "item": item[0].name, **test, **finding}


def _are_alike(first: Any, second: Any) -> bool:
    """Releasing either of a factor's last two items gives the same model."""
    return bool(np.isclose(first.statistic, second.statistic, rtol=1e-2))


def _trial(fits: Fits, parameters: Parameters, method: str | None) -> tuple[Fits, Verdict]:
    """There is no test where the item is already free, or the model without it is not identified or fails."""
    try:
        wider = released(fits, parameters)
    except JaxsemError:
        return fits, _UNTESTED
    if not (wider[0].converged and wider[0].identified) or wider[0].basis.df == fits[0].basis.df:
        return fits, _UNTESTED
    if len(fits) > 1:
        return wider, Imputed(fits).against(Imputed(wider), method)[1]
    return wider, Verdict(*map(float, difference_test(fits[0], wider[0], method)[1][:3]))
