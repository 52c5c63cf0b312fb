"""Distributions and missingness for simulated data."""

from jaxsem.batch.generators.categorized import Categorized
from jaxsem.batch.generators.custom import Custom
from jaxsem.batch.generators.elliptical import ContaminatedNormal, MultivariateT, Normal
from jaxsem.batch.generators.missingness import MAR, MCAR
from jaxsem.batch.generators.outliers import Outliers
from jaxsem.batch.generators.skewed import IndependentComponents, ValeMaurelli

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
