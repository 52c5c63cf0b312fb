"""The pure functions under `jit`, `vmap` and `grad`, against fits and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsem as js
from jaxsem import pure

NAMES = ["x1", "x2", "x3", "x9"]
MODEL = "f =~ x1 + a*x2 + b*x3 + x9"
ROWS = js.datasets.load("holzinger_swineford")[NAMES].to_numpy()
MEAN, COV = ROWS.mean(0), np.cov(ROWS.T, bias=True)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def assert_derivatives(function, point, direction):
    """Forward and reverse derivatives against fourth-order differences, whose points are one `vmap` batch."""

    @jax.jit
    def derivatives(point):
        value, push = jax.linearize(function, point)
        mix = jnp.cos(jnp.arange(len(value)))
        return push(direction), mix, (jax.linear_transpose(push, point)(mix)[0] * direction).sum()

    forward, mix, reverse = map(np.asarray, derivatives(point))
    points = np.stack([point + 0.01 * step * direction for step in (-2, -1, 1, 2)])
    differences = np.array([1, -8, 8, -1]) @ np.asarray(jax.jit(jax.vmap(function))(points)) / 0.12
    assert np.abs(forward).max() > 0.01
    assert_allclose(forward, differences, atol=1e-5, equal_nan=False)
    assert reverse == pytest.approx(mix @ differences, abs=1e-5)


def test_derivatives_under_a_nonlinear_constraint_whose_multiplier_is_not_zero(hs):
    fit = js.sem(MODEL + "; a*a + b*b == 0.3; a > -5; c := a / b", hs)
    assert fit.test().statistic > js.sem(MODEL, hs).test().statistic + 5
    solver = pure.solver(fit)

    def outputs(cov):
        found = pure.estimate(solver, MEAN, cov)
        return jnp.concatenate([found.theta, found.defined, found.discrepancy[None]])

    assert_derivatives(outputs, COV, np.cov(np.random.default_rng(0).normal(size=(4, 3))) / 4)


def test_derivatives_of_m_estimates_in_incomplete_rows_and_their_counts():
    generator = np.random.default_rng(0)
    point = np.column_stack([np.where(generator.random((40, 3)) < 0.1, np.nan, ROWS[:40, :3]), np.ones(40)])

    def outputs(point):
        mean, cov = pure.moments(point[:, :3], js.StudentT(4), point[:, 3])
        return jnp.append(mean, cov)

    assert_derivatives(outputs, point, generator.normal(size=point.shape) / 2)


def test_the_pure_functions_give_what_the_fit_gives(hs):
    fit = js.sem(MODEL, hs, estimator="MLM")

    @jax.jit
    def everything(solver, rows):
        moments, gamma = pure.moments(rows), pure.gamma(rows)
        found = pure.estimate(solver, *moments)
        scaled = pure.statistic(solver, *moments, gamma, name="satorra.bentler")
        return found, pure.implied(solver, found.theta).cov, pure.covariance(solver, *moments, gamma), scaled

    solver = pure.solver(fit)
    found, implied, covariance, scaled = jax.tree.map(np.asarray, everything(solver, ROWS))
    assert found.converged
    assert (list(solver.names), list(solver.variables)) == (list(fit.vcov().index), NAMES)
    assert_allclose(implied, fit.implied().cov, atol=1e-6)
    assert_allclose(covariance, fit.vcov(), atol=1e-7)
    assert_allclose([found.statistic, scaled], [fit.test("standard").statistic, fit.test().statistic], rtol=1e-6)

    failed = jax.tree.map(np.asarray, everything(solver, ROWS[:, [0, 0, 1, 2]]))
    assert not failed[0].converged
    assert np.isnan(failed[0].theta).all()


def test_float32_and_wrong_arguments_are_refused(hs):
    solver = pure.solver(js.sem(MODEL, hs))
    with jax.enable_x64(False), pytest.raises(js.JaxsemError, match="jax_enable_x64"):
        pure.estimate(solver, MEAN, COV)
    for call, message in [
        (lambda: pure.moments(ROWS.astype(np.float32)), "jax_enable_x64"),
        (lambda: pure.moments(ROWS[0]), r"shape \(n, p\)"),
        (lambda: pure.moments(ROWS, js.MEstimator(lambda d2, p: (np.exp(-d2),) * 2)), "NumPy"),
        (lambda: pure.estimate(solver, MEAN, COV[:3]), r"shape \(4, 4\)"),
        (lambda: pure.estimate(MODEL, MEAN, COV), "pure.solver"),
        (lambda: pure.implied(solver, np.ones(3)), r"shape \(8,\)"),
        (lambda: pure.statistic(solver, MEAN, COV, name="satorra.bentler"), "needs gamma"),
        (lambda: pure.solver(MODEL), "takes a fit"),
    ]:
        with pytest.raises(js.JaxsemError, match=message):
            jax.eval_shape(call)


def test_vmap_is_refused_where_it_would_batch_a_users_factorization():
    @js.EstimatingEquation
    def score(x, mean, cov):
        return jnp.linalg.solve(cov, x - mean), jnp.outer(x - mean, x - mean) - cov

    def mean_of(rows):
        return pure.moments(rows, score).mean

    samples = np.stack([ROWS, ROWS])
    with pytest.raises(js.JaxsemError, match=r"jax\.lax\.map"):
        jax.eval_shape(jax.vmap(mean_of), samples)
    assert jax.eval_shape(jax.grad(lambda rows: jax.lax.map(mean_of, rows).sum()), samples).shape == samples.shape
