"""The factored form of the normal-theory geometry, against the dense one."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxsem as js
from jaxsem.compilation.kernel import Kernel
from jaxsem.inference.statistics.factored import FactoredProjection
from jaxsem.inference.statistics.misfit import trace
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.inference.statistics.standard_errors import vcov
from jaxsem.inference.statistics.unit_residuals import spread_of_fit
from jaxsem.model.factored import with_free_cells

FACTORS = "f =~ x1 + x2 + x3\ng =~ x4 + x5 + x6\n"
CASES = {
    "factors": (FACTORS + "x1 ~~ x4", {}),
    "covariates and means": (FACTORS + "f ~ ageyr + sex\ng ~ f + ageyr", {"meanstructure": True}),
    "tied parameters": ("f =~ 1*x1 + a*x2 + a*x3 + a*x4\nx1 ~~ v*x1\nx2 ~~ v*x2", {"likelihood": "wishart"}),
    "groups": (FACTORS + "g ~ f", {"group": "school", "group_equal": ["loadings", "intercepts"]}),
    "a loop": ("x1 ~ x2 + x4\nx2 ~ x1 + x7\nx3 ~ x2", {"h1_information": "unstructured"}),
}


@Kernel
def statistics(method, model, observed, theta):
    inference = MomentInference.at(method, model, observed, theta, np.zeros(0, bool))
    assert isinstance(inference.expected, FactoredProjection) == (model.free_cells is not None)
    return inference.expected.information, vcov(inference), trace(inference), spread_of_fit(inference)


def assert_both_forms_agree(model, options, data):
    fitted = js.sem(model, data, estimator="MLM", **options)._fitted
    arrays, observed = fitted.specification.padded, fitted.specification.pad(fitted.observed)
    if not arrays.outline.exogenous.any():
        arrays = replace(arrays, outline=replace(arrays.outline, exogenous=None))
    dense, factored = (
        statistics(fitted.settings.method, form, observed, fitted.theta) for form in (arrays, with_free_cells(arrays))
    )
    for found, expected in zip(jax.tree.leaves(factored), jax.tree.leaves(dense), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("name", CASES)
def test_the_information_the_sandwich_and_the_tests_are_those_of_the_dense_form(name, hs):
    assert_both_forms_agree(*CASES[name], hs)


def test_so_they_are_where_the_cases_are_fewer_than_the_moments():
    items = [f"v{k}" for k in range(26)]
    data = js.simulate(f"f =~ {' + '.join(f'0.7*{item}' for item in items)}\nf ~ 0.3*x", 150, seed=1)
    assert_both_forms_agree(f"f =~ {' + '.join(items)}\nf ~ x", {"meanstructure": True}, data)


def test_so_they_are_where_the_cases_are_summed_in_blocks(hs, compiled):
    assert_both_forms_agree(*CASES["covariates and means"], hs)
