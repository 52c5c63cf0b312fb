"""Long batches of small inverses, against NumPy."""

import jax
import numpy as np
import pytest

from jaxsem.compilation.kernel import Kernel
from jaxsem.linalg.inverse import sweep


@pytest.mark.parametrize("size", [1, 5])
def test_inverses_pivots_and_derivatives(size, both_ways):
    rows = np.random.default_rng(size).normal(size=(300, 12, size)) * np.geomspace(1e-3, 1e3, size)
    matrices = rows.swapaxes(1, 2) @ rows

    def with_slope(batch):
        return sweep(batch), jax.grad(lambda factor: sweep(factor * batch)[0][0, 0].sum())(1.0)

    (inverse, pivots), slope = Kernel(with_slope)(np.moveaxis(matrices, 0, -1))
    np.testing.assert_allclose(np.moveaxis(inverse, -1, 0), np.linalg.inv(matrices), rtol=1e-8)
    np.testing.assert_allclose(pivots.prod(0), np.linalg.det(matrices), rtol=1e-9)
    assert slope == pytest.approx(-inverse[0, 0].sum())
