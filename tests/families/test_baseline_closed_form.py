"""The independence model's closed form, against the solver."""

import numpy as np
import pytest

import jaxsem as js
from jaxsem.pipeline.fitting import fit, fit_baseline

MODEL = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6 + x9; visual + textual ~ x7 + x8"


@pytest.mark.parametrize("options", [{}, {"fixed_x": False, "group": "school", "likelihood": "wishart"}])
def test_it_is_the_solvers_minimum(hs, options):
    closed = fit_baseline(js.sem(MODEL, hs, **options)._fitted)
    solved = fit(closed.analysis)
    np.testing.assert_allclose(closed.theta, solved.theta, atol=1e-6)
    assert closed.basis.statistic == pytest.approx(solved.basis.statistic, rel=1e-10)
    assert closed.basis.df == solved.basis.df
