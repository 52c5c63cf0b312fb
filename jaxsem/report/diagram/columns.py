"""Assign each variable to a column of a path diagram. Causes stand to the left of their effects."""

from dataclasses import dataclass

import numpy as np

from jaxsem.report.diagram.graph import Graph


@dataclass(frozen=True)
class Columns:
    """Each variable's column, counted from 0, and the indicators at each side by factor, from the top down."""

    number: dict[str, int]
    left: dict[str, list[str]]
    right: dict[str, list[str]]
    opposite: set[str]  # What points at the right-hand indicators from their far side.


def assign_columns(graph: Graph) -> Columns:
    parents: dict[str, list[str]] = {name: [] for name in graph.variables}
    children: dict[str, list[str]] = {name: [] for name in graph.variables}
    factors: dict[str, list[str]] = {}
    for arrow in graph.arrows:
        if arrow.directed and not arrow.loop:
            parents[arrow.target].append(arrow.source)
            children[arrow.source].append(arrow.target)
            if arrow.op == "=~":
                factors.setdefault(arrow.target, []).append(arrow.source)
    measured = set(factors) - graph.latent
    indicators = {name for name in measured if set(children[name]) <= measured}

    def is_opposite(name: str) -> bool:
        """Tell whether a variable is a covariate of indicators alone, or a general factor over narrower ones."""
        own = set(children[name])
        if parents[name] or not own or not own <= indicators:
            return False
        narrower = {other for child in own for other in factors[child] if set(children[other]) < own}
        return name not in graph.latent or len({frozenset(children[other]) for other in narrower}) > 1

    opposite = set(filter(is_opposite, graph.variables))
    core = [name for name in graph.variables if name not in indicators | opposite]
    depth = _depths(core, children)
    leading = _leading_indicators(graph, indicators, parents, children)
    number = depth | dict.fromkeys(indicators, max(depth.values(), default=-1) + 1)
    number |= dict.fromkeys(opposite, max(number.values()) + 1) | dict.fromkeys(leading, -1)

    position = {name: place for place, name in enumerate(graph.variables)}
    left: dict[str, list[str]] = {}
    right: dict[str, list[str]] = {}
    loadings = [(arrow.source, arrow.target) for arrow in graph.arrows if arrow.op == "=~"]
    # Factors under one higher-order factor stay together.
    for factor, name in sorted(
        loadings, key=lambda pair: (number[pair[0]], position[(factors.get(pair[0]) or pair)[0]], position[pair[0]])
    ):
        if name in indicators and factor == _home(name, factors[name], opposite, children):
            (left if name in leading else right).setdefault(factor, []).append(name)
    used = sorted(set(number.values()))
    return Columns({name: used.index(number[name]) for name in graph.variables}, left, right, opposite)


def _home(name: str, factors: list[str], opposite: set[str], children: dict[str, list[str]]) -> str:
    """Return the factor that an indicator stands beside.

    That is the one that lists it earliest, since cross-loadings usually come last.
    """
    return min(factors, key=lambda factor: (factor in opposite, children[factor].index(name)))


def _leading_indicators(
    graph: Graph, indicators: set[str], parents: dict[str, list[str]], children: dict[str, list[str]]
) -> set[str]:
    """Return the indicators of exogenous factors, which stand at the left unless an arrow ties them elsewhere."""
    predictors = {arrow.source for arrow in graph.arrows if arrow.op == "~" and arrow.target not in indicators}
    exogenous = {name for name in graph.latent & predictors if not parents[name]}
    while True:
        leading = {child for factor in exogenous for child in children[factor] if child in indicators}
        tied = set()
        for arrow in graph.arrows:
            for end, other in ((arrow.source, arrow.target), (arrow.target, arrow.source)):
                if end in leading and other not in leading | exogenous:
                    tied.update(parents[end])
        if not tied & exogenous:
            return leading
        exogenous -= tied


def _depths(names: list[str], children: dict[str, list[str]]) -> dict[str, int]:
    """Return the longest path to each variable. The members of a feedback loop share a depth."""
    step = np.array([[other in children[name] for other in names] for name in names], bool).reshape(2 * [len(names)])
    reaches = step.copy()
    for middle in range(len(names)):
        reaches |= np.outer(reaches[:, middle], reaches[middle])
    before = reaches & ~reaches.T
    depth = np.zeros(len(names), int)
    for place in np.argsort(before.sum(axis=0), kind="stable"):
        depth[place] = depth[before[:, place]].max(initial=-1) + 1
    return dict(zip(names, depth.tolist(), strict=True))
