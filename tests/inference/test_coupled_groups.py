"""Where groups share clusters, each product with Γ equals its formula on the whole matrices."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from jaxsem.compilation.kernel import Kernel
from jaxsem.inference.bordered import bordered_inverse
from jaxsem.inference.projection import Projection
from jaxsem.linalg.operators import Coupled, Dense


@Kernel
def products(jacobian, weight, gamma):
    shares = gamma.sizes / gamma.sizes.sum()
    fit = Projection(jacobian, weight, shares, lambda m: bordered_inverse(m, np.zeros((0, 3)), np.ones(3, bool)))
    traces = fit.trace(gamma), fit.squared_trace(gamma)
    return fit.meat(gamma), *traces, fit.eigenvalues(gamma)[:4], fit.residual_variances(gamma)[0].ravel()


@pytest.mark.parametrize("clusters", [6, 30])
def test_the_products_equal_the_dense_formulas(clusters):
    generator = np.random.default_rng(1)
    jacobian, rows, roots = (generator.normal(size=(2, count, 5)) for count in (3, clusters, 8))
    weights, sizes = roots.swapaxes(1, 2) @ roots, np.array([30.0, 70.0])
    shares = sizes / sizes.sum()
    # With the shares γ inside W, Γ is N times the covariance matrix of all groups' moments.
    weight, slopes = block_diag(*weights * shares[:, None, None]), np.hstack(jacobian).T
    totals = np.hstack(rows / np.sqrt(shares)[:, None, None])
    gamma = totals.T @ totals
    residual = np.eye(10) - slopes @ np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight)
    product = weight @ residual @ gamma
    expected = (
        slopes.T @ weight @ gamma @ weight @ slopes,
        np.trace(product),
        np.trace(product @ product),
        np.sort(np.linalg.eigvals(product).real)[::-1][:4],
        np.diag(residual @ gamma @ residual.T),
    )
    for found, right in zip(products(jacobian, Dense(weights), Coupled(rows, sizes)), expected, strict=True):
        assert np.asarray(found) == pytest.approx(right, rel=1e-8)
