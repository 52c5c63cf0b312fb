"""A model written as a function gives what the same model in text gives."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsem as js

NAMES = ["x1", "x2", "x3", "x9"]
SCHOOLS = ["Pasteur", "Grant-White"]
TEXT = """
f =~ x1 + c(a, a)*x2 + c(b, b)*x3 + x9
f ~~ c(u, v)*f
ratio := u / v
"""
OPTIONS = {"group": "school", "estimator": "MLM"}


def one_factor(p):
    loadings = jnp.append(1.0, p["loadings"])
    return {
        school: (p["means"][g], p["variance"][g] * jnp.outer(loadings, loadings) + jnp.diag(p["unique"][g]))
        for g, school in enumerate(SCHOOLS)
    }


START = {"loadings": np.ones(3), "variance": [0.5, 0.5], "unique": np.ones((2, 4)), "means": np.zeros((2, 4))}
FUNCTION = js.Model.from_function(
    one_factor,
    START,
    NAMES,
    constraints=lambda p: p["loadings"][0] * p["loadings"][1] - 0.3,
    inequalities=lambda p: p["unique"],
    defined=lambda p: {"ratio": p["variance"][0] / p["variance"][1]},
)


@pytest.fixture(scope="module")
def fits():
    hs = js.datasets.load("holzinger_swineford")
    text = js.sem(TEXT + "a*b == 0.3", hs, group_equal=["loadings"], **OPTIONS)
    return js.sem(FUNCTION, hs, **OPTIONS), text


def test_estimates_errors_and_measures_under_groups_and_constraints(fits):
    own, text = fits[0].parameters().set_index("lhs"), fits[1].parameters().drop_duplicates("label").set_index("label")
    found = own.loc[["loadings[0]", "loadings[1]", "variance[0]", "variance[1]", "ratio"], ["est", "se"]]
    assert_allclose(found, text.loc[["a", "b", "u", "v", "ratio"], ["est", "se"]], atol=1e-6)
    measures = ["df", "npar", "chisq", "chisq_scaled", "cfi", "cfi_scaled", "rmsea", "srmr", "aic"]
    assert_allclose(fits[0].fit_measures()[measures], fits[1].fit_measures()[measures], rtol=1e-6)
    assert "variance[1]" in str(fits[0].summary())


def test_wald_tests_name_defined_parameters(fits):
    assert fits[0].wald("ratio == 1").statistic == pytest.approx(fits[1].wald("ratio == 1").statistic, rel=1e-4)


def test_it_is_compared_with_a_model_in_text(fits, hs):
    wider = js.sem("f =~ x1 + x2 + x3 + x9", hs, **OPTIONS)
    own, text = (js.compare(fit, wider) for fit in fits)
    assert (own.statistic, own.df) == (pytest.approx(text.statistic, rel=1e-5), 4)


def test_a_bootstrap_draw_is_the_fit_to_its_rows(fits):
    draws = fits[0].bootstrap(8, seed=1)
    assert draws.converged.all()
    refitted = js.sem(FUNCTION, draws.data(3), **OPTIONS)
    assert_allclose(draws.estimates.iloc[3], refitted.parameters()["est"], atol=1e-4)


def test_what_needs_paths_is_refused(fits, hs):
    for ask in (fits[0].modification_indices, fits[0].factor_scores, fits[0].standardized, fits[0].r_squared):
        with pytest.raises(js.JaxsemError, match=r"function|text"):
            ask()
    with pytest.raises(js.JaxsemError, match="group_equal"):
        js.sem(FUNCTION, hs, group_equal=["loadings"], **OPTIONS)


SYMMETRY = js.Model.from_function(lambda p: p["own"] * jnp.eye(4) + p["shared"], {"own": 1.0, "shared": 0.0}, NAMES)


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_start_values_may_be_far_from_the_datas_units(hs, unit):
    fit, cov = js.sem(SYMMETRY, unit * hs[NAMES]), np.cov(hs[NAMES].T, bias=True)
    shared = (cov.sum() - cov.trace()) / 12
    assert_allclose(fit.parameters()["est"] / unit**2, [cov.trace() / 4 - shared, shared], rtol=1e-6)


def test_a_changed_global_variable_reaches_new_fits_and_not_old_ones(hs):
    pattern = np.ones(4)
    model = js.Model.from_function(lambda variance: variance * jnp.diag(pattern), 1.0, NAMES)
    first = js.sem(model, hs)
    pattern[0] = 2.0
    variances = hs[NAMES].var(ddof=0)
    assert js.sem(model, hs).parameters()["est"][0] == pytest.approx((variances / pattern).mean())
    assert_allclose(np.diag(first.residuals().cov), variances - variances.mean(), atol=1e-6)
