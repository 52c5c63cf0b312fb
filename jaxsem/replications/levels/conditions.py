"""The conditions of the study, with their populations and the models that are fitted to them."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jaxsem as js

#: The number of factors for each number of variables.
FACTORS = {6: 2, 9: 3, 15: 3, 20: 4, 30: 5, 40: 5}
LOADINGS = (0.8, 0.7, 0.6, 0.5)
DISTRIBUTIONS = {
    "normal": js.generators.Normal(),
    "t(5)": js.generators.MultivariateT(5),
    "skewed": js.generators.ValeMaurelli(skewness=2, kurtosis=7),
    "contaminated": js.generators.ContaminatedNormal(share=0.05, scale=4),
    "t(7)": js.generators.MultivariateT(7),
    "very skewed": js.generators.ValeMaurelli(skewness=3, kurtosis=21),
}
THRESHOLDS = {
    "symmetric": (-1.5, -0.5, 0.5, 1.5),
    "asymmetric": (0.0, 0.6, 1.1, 1.55),
    "three categories": (-0.3, 0.9),
    "binary": (0.5,),
}
# The variance between clusters as a share of that within them, for an intraclass correlation of 0.2.
_BETWEEN = 0.25


class Condition(NamedTuple):
    """`data` names a distribution, or the thresholds of ordinal items. `n` and `clusters` are those of each group."""

    #: `choose` if the condition was looked at while the calibrated test was worked out, and otherwise `report`.
    half: str
    method: str
    data: str
    variables: int
    n: int = 200
    groups: int = 1
    clusters: int = 0
    #: The share of the values that are missing at random.
    missing: float = 0.0
    #: `one factor`, `cross-loadings`, `covariates` or `unequal` clusters.
    variant: str = ""

    @property
    def items(self) -> list[dict[str, float]]:
        """Each factor's items with their standardized loadings."""
        each = self.variables // (1 if self.variant == "one factor" else FACTORS[self.variables])
        return [
            {f"x{first + place + 1}": LOADINGS[place % len(LOADINGS)] for place in range(each)}
            for first in range(0, self.variables, each)
        ]

    @property
    def markers(self) -> list[str]:
        return [next(iter(items)) for items in self.items]

    @property
    def model(self) -> str:
        factors = [list(items) for items in self.items]
        if self.variant == "cross-loadings":
            others = [item for items in factors for item in items[1:]]
            factors = [[items[0], *others] for items in factors]
        lines = [f"f{number} =~ {' + '.join(items)}" for number, items in enumerate(factors)]
        if self.variant == "covariates":
            lines += [f"f{number} ~ z1 + z2" for number in range(len(factors))]
        text = "\n".join(lines)
        return f"level: 1\n{text}\nlevel: 2\n{text}" if self.method == "two levels" else text

    def sampling(self, *, true: bool) -> dict[str, Any]:
        """Return the arguments of `simulate`."""
        clusters: Any = self.clusters or None
        if self.variant == "unequal":
            mean = self.n // self.clusters
            clusters = [(mean // 3, mean, 2 * mean - mean // 3)[place % 3] for place in range(self.clusters)]
        return {
            "population": self.population(true=true),
            "n": self.n if self.groups == 1 else [self.n] * self.groups,
            "distribution": DISTRIBUTIONS.get(self.data),
            "missingness": js.generators.MAR(self.missing, given=self.markers) if self.missing else None,
            "clusters": clusters,
        }

    def population(self, *, true: bool) -> str:
        """Return factors that correlate 0.3, with items of unit variance."""
        within = "\n".join([*self._factors(1.0, true), *self._locations(true), *([] if true else self._misfit())])
        return f"level: 1\n{within}\nlevel: 2\n" + "\n".join(self._factors(_BETWEEN, True)) if self.clusters else within

    def _factors(self, variance: float, true: bool) -> Iterator[str]:
        """Where the model is not `true`, the second item of each factor loads less in the last group."""
        for number, items in enumerate(self.items):
            loadings = [str(loading) for loading in items.values()]
            if self.groups > 1 and not true:
                loadings[1] = f"c({f'{loadings[1]}, ' * (self.groups - 1)}{LOADINGS[1] - 4 / self.n**0.5:.3f})"
            yield f"f{number} =~ " + " + ".join(map("{}*{}".format, loadings, items))
        for number, items in enumerate(self.items):
            yield f"f{number} ~~ {variance}*f{number}"
            yield from (f"f{number} ~~ {0.3 * variance}*f{other}" for other in range(number))
            yield from (f"{item} ~~ {(1 - loading**2) * variance:.4f}*{item}" for item, loading in items.items())

    def _locations(self, true: bool) -> Iterator[str]:
        for number, items in enumerate(self.items):
            if self.data in THRESHOLDS:
                cuts = " + ".join(f"{value}*t{k + 1}" for k, value in enumerate(THRESHOLDS[self.data]))
                yield f"{' + '.join(items)} | {cuts}"
            if self.variant == "covariates":
                yield f"f{number} ~ 0.3*z1 + 0.2*z2"
            if self.method == "mean structure":
                yield f"f{number} ~ 2*1"
                yield f"{list(items)[1]} ~ {0.0 if true else 0.35}*1"

    def _misfit(self) -> Iterator[str]:
        """One item of each factor has a residual correlation with one of the next, for about equal power everywhere."""
        factors, cases = [list(items) for items in self.items], self.n * self.groups
        share = 1.8 * self.variables * self.groups**0.5 / (0.6 * len(factors) * cases)
        covariance = min(share * (1 - LOADINGS[1] ** 2) * (1 - LOADINGS[2] ** 2), 0.1) ** 0.5
        if self.method != "mean structure":
            for items, following in zip(factors, [*factors[1:], factors[0]], strict=True):
                yield f"{items[1]} ~~ {covariance:.3f}*{following[2]}"


def _each(half: str, method: str, kinds: Iterable[str], variables: Iterable[int], **rest: Any) -> list[Condition]:
    return [Condition(half, method, data, count, **rest) for count in variables for data in kinds]


_FOUR = ("normal", "t(5)", "skewed", "contaminated")
CONDITIONS = (
    *_each("choose", "ML", _FOUR, (9, 20, 40)),
    *_each("choose", "ML", ["t(5)", "contaminated"], [20], variant="cross-loadings"),
    *_each("report", "ML", ["t(7)", "very skewed"], (6, 15, 30)),
    *_each("report", "ML", ["t(5)", "skewed", "contaminated"], [15], n=1000),
    *_each("report", "ML", ["very skewed", "contaminated"], [15], n=400, variant="one factor"),
    *_each("report", "ML", _FOUR, [9], groups=2),
    *_each("report", "ML", ["normal", "skewed"], [20], groups=2),
    *_each("report", "covariance matrix", ["normal"], [40]),
    *_each("report", "covariance matrix", ["normal"], [20], groups=2),
    *_each("choose", "Huber", ["t(5)"], [20]),
    *_each("choose", "t", ["normal"], (9, 20)),
    *_each("report", "Huber", _FOUR, [9]),
    *_each("report", "t", _FOUR[1:], [9]),
    *_each("report", "Huber", ["skewed"], [15]),
    *_each("report", "t", ["contaminated"], [15]),
    *_each("report", "Huber", ["t(5)"], [9], groups=2),
    *_each("report", "Huber", ["t(5)"], [15], missing=0.15),
    *_each("report", "Huber", ["t(5)"], [9], n=300, clusters=30),
    *_each("report", "estimating equation", ["t(5)"], [9]),
    *_each("report", "transformed rows", ["t(5)"], (9, 20)),
    *_each("choose", "FIML", ["normal", "t(5)", "skewed"], [9], missing=0.15),
    *_each("choose", "FIML", ["normal"], [20], missing=0.15),
    *_each("report", "FIML", ["skewed"], [15], missing=0.15),
    *_each("report", "FIML", ["normal"], [9], n=1000, missing=0.4),
    *_each("report", "FIML", ["normal"], [9], groups=2, missing=0.15),
    *_each("report", "two-stage", ["normal", "skewed"], [9], missing=0.25),
    *_each("report", "imputations", ["normal"], (9, 20), missing=0.15),
    *_each("choose", "WLSMV", ["symmetric", "asymmetric"], (9, 20)),
    *_each("report", "WLSMV", ["three categories", "binary"], (6, 15)),
    *_each("report", "WLSMV", ["asymmetric"], [40]),
    *_each("report", "WLSMV", ["symmetric"], [9], groups=2),
    *_each("report", "WLSMV", ["asymmetric"], [9], variant="covariates"),
    *_each("choose", "clusters", ["normal"], (9, 20, 40), n=300, clusters=30),
    *_each("report", "clusters", ["normal", "skewed"], [15], n=600, clusters=30, variant="unequal"),
    *_each("report", "clusters", ["normal"], [9], n=300, clusters=30, groups=2),
    *_each("choose", "survey", ["normal"], [15], n=400, clusters=40),
    *_each("report", "survey", ["skewed"], [9], n=600, clusters=60),
    *_each("choose", "two levels", ["normal"], [9], n=300, clusters=30, variant="one factor"),
    *_each("report", "two levels", ["t(5)"], [9], n=300, clusters=30, variant="one factor"),
    *_each("report", "two levels", ["normal"], [15], n=1080, clusters=90, variant="unequal"),
    *_each("choose", "mean structure", ["normal", "skewed"], [9]),
    *_each("choose", "mean structure", ["t(5)"], [15]),
    *_each("report", "mean structure", ["skewed"], [20], n=500),
    *_each("report", "score tests", ["skewed"], [9], groups=2),
    *_each("report", "elliptical bootstrap", ["t(5)", "skewed"], [20]),
    *_each("report", "elliptical bootstrap", ["contaminated"], [20], variant="cross-loadings"),
)
