"""Distributions and missingness for simulated data."""

from jaxsem.simulation.generators.categorized import Categorized
from jaxsem.simulation.generators.custom import Custom
from jaxsem.simulation.generators.elliptical import ContaminatedNormal, MultivariateT, Normal
from jaxsem.simulation.generators.missingness import MAR, MCAR
from jaxsem.simulation.generators.outliers import Outliers
from jaxsem.simulation.generators.skewed import IndependentComponents, ValeMaurelli

__all__ = [
    "MAR",
    "MCAR",
    "Categorized",
    "ContaminatedNormal",
    "Custom",
    "IndependentComponents",
    "MultivariateT",
    "Normal",
    "Outliers",
    "ValeMaurelli",
]
