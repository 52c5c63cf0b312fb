"""Two distributions with a given skewness and kurtosis in each variable, and different dependence between them."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from jaxsem.batch.generators import fleishman, random
from jaxsem.batch.generators.arguments import ByVariable, by_variable, settle, vector
from jaxsem.batch.generators.base import Distribution, Sampler, cholesky, standardize
from jaxsem.errors import JaxsemError
from jaxsem.pytree import Array, pytree


@dataclass(frozen=True)
class _GivenShape(Distribution):
    skewness: ByVariable
    kurtosis: ByVariable

    def __post_init__(self) -> None:
        owner = type(self).__name__
        settle(self, skewness=by_variable(self.skewness, f"{owner}'s skewness"))
        settle(self, kurtosis=by_variable(self.kurtosis, f"{owner}'s kurtosis"))
        if isinstance(self.skewness, float) and isinstance(self.kurtosis, float):
            self._shape(("a variable",))

    def _shape(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        owner = type(self).__name__
        skewness = vector(self.skewness, names, f"{owner}'s skewness")
        kurtosis = vector(self.kurtosis, names, f"{owner}'s kurtosis")
        for name, third, fourth in zip(names, skewness, kurtosis, strict=True):
            if fourth <= third**2 - 2:
                raise JaxsemError(
                    f"No continuous distribution gives {name} {_describe(third, fourth)}: "
                    f"the excess kurtosis must be above skewness² − 2 = {third**2 - 2:g}."
                )
        return skewness, kurtosis


@dataclass(frozen=True)
class ValeMaurelli(_GivenShape):
    """Each variable is a cubic of a normal one (Vale and Maurelli, 1983).

    `kurtosis` is the excess over the normal's. Each argument is one number, one for each variable, or a dict by name
    in which variables left out get 0. The kurtosis must be at least about `1.6 skewness² − 1.15`.
    """

    def prepare(self, mean: np.ndarray, cov: np.ndarray, names: tuple[str, ...]) -> Sampler:
        mean, sd, correlation = standardize(mean, cov, names)
        cubics = np.array([_cubic(*one) for one in zip(names, *self._shape(names), strict=True)])
        intermediate = np.eye(len(names))
        for i, j in combinations(range(len(names)), 2):
            solution = fleishman.normal_correlation(cubics[i], cubics[j], correlation[i, j])
            if solution is None:
                raise JaxsemError(
                    f"ValeMaurelli cannot give {names[i]} and {names[j]} their correlation of "
                    f"{correlation[i, j]:.3f} with this skewness and kurtosis."
                )
            intermediate[i, j] = intermediate[j, i] = solution
        root = cholesky(
            intermediate,
            "ValeMaurelli cannot give the population this skewness and kurtosis: the intermediate correlation matrix "
            "is not positive definite. Ask for milder values or weaker correlations.",
        )
        return _ValeMaurelli(mean, root.T.copy(), cubics.T * sd)


@dataclass(frozen=True)
class IndependentComponents(_GivenShape):
    """The variables are linear combinations of independent non-normal components (Foldnes and Olsson, 2016).

    The arguments are those of `ValeMaurelli`, and describe the variables, not the components. The weights are the
    symmetric root of the correlation matrix, so the variables' order does not matter. A component is a cubic of a
    normal variable or, where its kurtosis is too low for that, a mixture of two normals of equal variance.
    """

    def prepare(self, mean: np.ndarray, cov: np.ndarray, names: tuple[str, ...]) -> Sampler:
        mean, sd, correlation = standardize(mean, cov, names)
        skewness, kurtosis = self._shape(names)
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(values)) @ vectors.T
        # Cumulants of independent terms add, each times its weight to the cumulant's order.
        shapes = zip(names, np.linalg.solve(root**3, skewness), np.linalg.solve(root**4, kurtosis), strict=True)
        components = np.array([_component(*one) for one in shapes]).T.copy()
        return _IndependentComponents(mean, root * sd, components[:3], components[3], components[4])


def _describe(skewness: float, kurtosis: float) -> str:
    return f"skewness {skewness:.4g} and excess kurtosis {kurtosis:.4g}"


def _cubic(name: str, skewness: float, kurtosis: float) -> tuple[float, float, float]:
    coefficients = fleishman.solve(skewness, kurtosis)
    if coefficients is None:
        raise JaxsemError(
            f"ValeMaurelli cannot give {name} {_describe(skewness, kurtosis)}. A cubic of a normal variable has "
            "a kurtosis from about 1.6 skewness² − 1.15 to about 100; IndependentComponents may reach a lower one."
        )
    return coefficients


def _component(name: str, skewness: float, kurtosis: float) -> tuple[float, ...]:
    """A standardized component as a cubic `(b, c, d)` plus a centred jump: its probability and its size."""
    from scipy.optimize import brentq

    coefficients = fleishman.solve(skewness, kurtosis)
    if coefficients is not None:
        return (*coefficients, 0.0, 0.0)
    if not skewness**2 - 2 < kurtosis < 2 * skewness**2:
        raise JaxsemError(
            f"IndependentComponents cannot give the population this skewness and kurtosis: the component of {name} "
            f"would need {_describe(skewness, kurtosis)}. Ask for other values or weaker correlations."
        )
    # A two-point variable with skewness s has excess kurtosis s² − 2. It supplies `share` of the variance.
    share = brentq(lambda share: skewness**2 / share - 2 * share**2 - kurtosis, 1e-9, 1, xtol=1e-15)
    jump_skewness = skewness / share**1.5
    probability = (1 - jump_skewness / np.hypot(jump_skewness, 2)) / 2
    return np.sqrt(1 - share), 0.0, 0.0, probability, np.sqrt(share / (probability * (1 - probability)))


@pytree
class _ValeMaurelli:
    mean: Array
    mixing: Array
    cubics: Array

    def draw(self, key: Array, n: int) -> Array:
        return self.mean + fleishman.cubic(self.cubics, random.normal(key, (n, len(self.mean))) @ self.mixing)


@pytree
class _IndependentComponents:
    mean: Array
    mixing: Array
    cubics: Array
    jump_probability: Array
    jump_size: Array

    def draw(self, key: Array, n: int) -> Array:
        shape = (n, len(self.mean))
        smooth = fleishman.cubic(self.cubics, random.normal(random.fold_in(key, 0), shape))
        jumps = random.uniform(random.fold_in(key, 1), shape) < self.jump_probability
        return self.mean + (smooth + self.jump_size * (jumps - self.jump_probability)) @ self.mixing
