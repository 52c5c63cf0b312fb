"""Tails of chi-square mixtures against the chi-square, closed forms, quadrature and Ruben's series."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.special import chdtrc, chdtri

from jaxsem.errors import JaxsemError
from jaxsem.linalg.mixture import mixture_tail, peba_weights

TOLERANCE = 1e-6


def ruben_tail(statistics, weights, terms=2500):
    """Ruben's expansion in chi-square tails. Every term is positive, so small tails keep their accuracy."""
    scale = weights.min()
    power_sums = ((1 - scale / weights) ** np.arange(1, terms)[:, None]).sum(axis=1)
    shares = np.empty(terms)
    shares[0] = np.prod(np.sqrt(scale / weights))
    for k in range(1, terms):
        shares[k] = power_sums[:k] @ shares[:k][::-1] / (2 * k)
    return chdtrc(len(weights) + 2 * np.arange(terms), statistics[:, None] / scale) @ shares


@pytest.mark.parametrize("df", [1, 2, 3, 5, 24, 300, 5000])
@pytest.mark.parametrize("scale", [1e-200, 2.5, 1e200])
def test_equal_weights_give_the_chi_square(df, scale):
    statistics = np.append(chdtri(df, [1 - 1e-9, 0.99, 0.7, 0.5, 0.3, 0.05, 1e-4, 1e-10, 1e-100]), [df, df + 1e-6])
    assert_allclose(mixture_tail(scale * statistics, np.full(df, scale)), chdtrc(df, statistics), rtol=TOLERANCE)


@pytest.mark.parametrize("weights", [[1, 0.5], [3, 2, 1, 0.1], [1e6, 1e3, 1, 1e-3, 1e-9]])
def test_paired_weights_give_a_sum_of_exponentials(weights):
    statistics = weights[0] * np.geomspace(1e-8, 60, 60)
    expected = sum(
        np.exp(-statistics / (2 * weight)) * np.prod([weight / (weight - other) for other in set(weights) - {weight}])
        for weight in weights
    )
    assert_allclose(mixture_tail(statistics, np.repeat(weights, 2)), expected, rtol=TOLERANCE)


@pytest.mark.parametrize("count", [2, 3, 7, 24, 100])
def test_unequal_weights_match_rubens_series(count):
    weights = np.random.default_rng(count).uniform(0.1, 2.2, count)
    statistics = np.linspace(0.01, 2.5 * weights.sum() + 100, 40)
    expected = ruben_tail(statistics, weights)
    assert expected[-1] < 1e-10
    assert_allclose(mixture_tail(statistics, weights), expected, rtol=TOLERANCE)


@pytest.mark.parametrize(("count", "small"), [(23, 0.05), (200, 0.01), (4999, 1e-3), (4999, 0.02)])
def test_one_weight_above_many_small_ones_matches_quadrature(count, small):
    def expected(statistic):
        def given_the_large_term(z):
            return np.sqrt(2 / np.pi) * np.exp(-z * z / 2) * chdtrc(count, (statistic - z * z) / small)

        return quad(given_the_large_term, 0, np.sqrt(statistic), epsabs=0, epsrel=1e-10)[0] + chdtrc(1, statistic)

    statistics = count * small + np.array([-0.5, 0, 0.9, 1.1, 4, 15, 45])
    tails = mixture_tail(statistics, np.append(1, np.full(count, small)))
    assert_allclose(tails, [expected(statistic) for statistic in statistics], rtol=TOLERANCE)


def test_zeros_and_rounding_noise_count_for_nothing():
    assert_allclose(mixture_tail([0.1, 40], [1, 0, -1e-12, 1e-300, 1]), chdtrc(2, [0.1, 40]), rtol=TOLERANCE)


def test_edge_rows_leave_their_neighbours_alone():
    statistics = [-np.inf, -1, 0, 5e-324, 1e308, np.inf, np.nan]
    assert_array_equal(mixture_tail(statistics, [0.5, 0.2]), [1, 1, 1, 1, 0, 0, np.nan])
    weights = [[1, np.nan], [1, np.inf], [1, -np.inf], [1, -0.1], [-1, -1], [0, 0], [1, 1]]
    assert_allclose(mixture_tail(2, weights), [*[np.nan] * 5, 0, np.exp(-1)], rtol=TOLERANCE)
    assert np.isnan(mixture_tail(0, [np.nan]))
    assert np.isnan(mixture_tail(1e-12, []))


def test_leading_axes_broadcast_across_chunks():
    rng = np.random.default_rng(0)
    statistics, scales = rng.chisquare(24, (500, 1)), rng.uniform(0.5, 2, 3)
    tails = mixture_tail(statistics, scales[:, None] * np.ones(24))
    assert_allclose(tails, chdtrc(24, statistics / scales), rtol=TOLERANCE)
    assert mixture_tail(1, [1, 2]).shape == ()
    assert mixture_tail(np.empty(0), np.empty((0, 3))).shape == (0,)


def test_shapes_that_do_not_match_are_refused():
    with pytest.raises(JaxsemError, match="do not match"):
        mixture_tail([1, 2], np.ones((3, 4)))
    with pytest.raises(JaxsemError, match="sequence"):
        mixture_tail(1, 1)


@pytest.mark.parametrize(("rows", "count"), [(100_000, 1), (2000, 500)])
def test_memory_is_bounded_by_the_chunk(rows, count):
    tracemalloc.start()
    try:
        mixture_tail(np.full(rows, float(count)), np.ones(count))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6e6


@pytest.mark.parametrize(
    ("eigenvalues", "expected"),
    [
        ([3], [3]),
        ([1, 3], [2.5, 1.5]),
        ([1, 5, 2, 4, 3], [3.75, 3.75, 2.75, 2.75, 2]),
        ([8, 1, 7, 2, 6, 3, 5, 4], [6, 6, 5, 5, 4, 4, 3, 3]),
        ([1, np.nan], [np.nan, np.nan]),
        ([], []),
    ],
)
def test_peba_weights(eigenvalues, expected):
    assert_allclose(peba_weights(eigenvalues), expected)
    assert_allclose(peba_weights(np.outer([1, 2], eigenvalues)), np.outer([1, 2], expected))
