"""Functions of arrays that compose with `jit`, `vmap` and `grad`.

They need float64: call `jax.config.update("jax_enable_x64", True)`, or work inside `with jax.enable_x64(True):`.
Estimates have implicit derivatives, forward and reverse, also under constraints. What does not converge is NaN.
A model with groups has them along the first axis of `mean`, `cov`, `gamma` and `n`.
"""

from jaxsem.api.pure import Estimate, Solver, covariance, estimate, gamma, implied, moments, solver, statistic

__all__ = ["Estimate", "Solver", "covariance", "estimate", "gamma", "implied", "moments", "solver", "statistic"]
