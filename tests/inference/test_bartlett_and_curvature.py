"""Bartlett's scores beyond simple structure, and the observed information under a nonlinear constraint."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsem as js
from tests.models import HS, HS_VARIABLES


def estimate(fit, lhs, op, rhs):
    return fit.parameters().query("lhs == @lhs and op == @op and rhs == @rhs")["est"].item()


def assert_same_but_for_a_constant(found, expected):
    np.testing.assert_allclose(found - found.mean(), expected - expected.mean(), atol=1e-7)


def test_a_covariates_direct_effect_is_taken_off_the_indicator(hs):
    fit, items = js.sem("f =~ x4 + x5 + x6\nf ~ ageyr\nx5 ~ x1", hs), ["x4", "x5", "x6"]
    loadings = np.array([estimate(fit, "f", "=~", name) for name in items])
    weights = loadings / [estimate(fit, name, "~~", name) for name in items]
    rest = hs[items].assign(x5=hs.x5 - estimate(fit, "x5", "~", "x1") * hs.x1)
    assert_same_but_for_a_constant(fit.factor_scores("bartlett")["f"], rest @ weights / (weights @ loadings))


def test_a_second_order_factor_is_scored_through_the_first_order_ones(hs):
    fit, factors = js.sem(HS + "g =~ visual + textual + speed", hs), ["visual", "textual", "speed"]
    scores = fit.factor_scores("bartlett")
    # Three first-order factors leave the second order saturated, so their own scores are those of the plain model.
    np.testing.assert_allclose(scores[factors], js.sem(HS, hs).factor_scores("bartlett"), atol=1e-5)
    effects = np.array([
        estimate(fit, "g", "=~", factor) * estimate(fit, factor, "=~", name)
        for factor, name in zip(np.repeat(factors, 3).tolist(), HS_VARIABLES, strict=True)
    ])  # fmt: skip
    error = fit.implied().cov.to_numpy() - estimate(fit, "g", "~~", "g") * np.outer(effects, effects)
    weights = np.linalg.solve(error, effects)
    assert_same_but_for_a_constant(scores["g"], hs[HS_VARIABLES] @ weights / (weights @ effects))


def test_a_nonlinear_constraint_has_the_errors_of_the_same_model_without_one(hs):
    def implied(p):
        loadings = jnp.array([p["a"], p["b"], p["a"] ** 2 * p["b"] / 3, p["d"]])
        return jnp.outer(loadings, loadings) + jnp.diag(p["e"])

    text = js.sem("f =~ a*x4 + b*x5 + c*x6 + d*x1\nc == a^2*b/3", hs, std_lv=True, information="observed")
    model = js.Model.from_function(implied, {"a": 1.0, "b": 1.0, "d": 0.5, "e": [0.5] * 4}, ["x4", "x5", "x6", "x1"])
    expected = js.sem(model, hs, information="observed").parameters()["se"]
    assert text.parameters().query("se > 0 and label != 'c'")["se"].tolist() == pytest.approx(
        expected.tolist(), rel=1e-5
    )
