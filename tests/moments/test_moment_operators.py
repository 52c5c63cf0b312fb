"""The cheap forms of W and Γ, and the blocked inverses, against dense NumPy formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxsem as js
from jaxsem.linalg import operators
from jaxsem.linalg.inverse import general_inverse, inverse_logdet
from jaxsem.linalg.rank import generalized_inverse
from tests.inference.dense import sample_gamma


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64(True):
        yield


def random_cov(size):
    root = np.random.default_rng(size).normal(size=(size, 3 * size))
    return root @ root.T / root.shape[1]


def duplication(size):
    cells = [(i, j) for j in range(size) for i in range(j, size)]
    matrix = np.zeros((size, size, len(cells)))
    for k, (i, j) in enumerate(cells):
        matrix[i, j, k] = matrix[j, i, k] = 1
    return matrix.reshape(size * size, -1)


@pytest.mark.parametrize("size", [3, 17])
def test_the_normal_weight_and_gamma_are_the_kronecker_formulas(size):
    cov, doubled = random_cov(size), duplication(size)
    precision = np.linalg.inv(cov)
    weight = block_diag(precision, doubled.T @ np.kron(precision, precision) @ doubled / 2)
    found = jax.jit(lambda a, b: (operators.normal_weight(a).dense(), operators.normal_gamma(b).dense()))
    found_weight, found_gamma = map(np.asarray, found(precision[None], cov[None]))
    assert_allclose(found_weight[0], weight, atol=1e-11)
    assert_allclose(found_gamma[0], np.linalg.inv(weight), atol=1e-11)


def test_every_form_gives_the_products_and_traces_of_its_dense_matrix():
    generator = np.random.default_rng(1)
    rows, probes, kept = generator.normal(size=(1, 4, 9)), generator.normal(size=(1, 2, 9)), np.arange(9)[None] % 4 > 0
    gram, other, block = rows[0].T @ rows[0], random_cov(9), random_cov(3)

    @jax.jit
    def measured(rows, gram, other, block):
        dense, other = operators.Dense(gram), operators.Dense(other)
        forms = [dense, operators.LowRank(rows), operators.Implicit(dense.apply, (1, 9))]
        forms += [operators.Diagonal(rows[:, 0]), operators.with_mean_block(dense, block)]
        return [
            (f.apply(probes), f.diagonal(), f.masked(kept).dense(), f.trace_with(other), f.squared_trace_with(other))
            for f in forms
        ]

    matrices = [gram, gram, gram, np.diag(rows[0, 0]), block_diag(block, gram[3:, 3:])]
    for found, matrix in zip(measured(rows, gram[None], other[None], block[None]), matrices, strict=True):
        product = matrix @ other
        expected = (
            probes @ matrix,
            np.diag(matrix),
            matrix * kept * kept.T,
            product.trace(),
            (product @ product).trace(),
        )
        for part, reference in zip(found, expected, strict=True):
            assert_allclose(np.squeeze(np.asarray(part)), np.squeeze(reference), atol=1e-10)


def test_large_matrices_are_inverted_in_blocks_also_when_singular():
    # Every fourth row is a combination of earlier ones, also from other blocks.
    root = np.random.default_rng(3).normal(size=(140, 110))
    root[3::4] = root[0::4] - root[1::4] + np.cumsum(root[2::4], axis=0)
    full, deficient = random_cov(140), root @ root.T
    square = np.random.default_rng(2).normal(size=(140, 140))
    invert = jax.jit(lambda a, b, c: (*inverse_logdet(a), *generalized_inverse(b), general_inverse(c)))
    inverse, logdet, generalized, pivots, general = map(np.asarray, invert(full, deficient, square))
    assert_allclose(inverse, np.linalg.inv(full), atol=1e-10)
    assert logdet == pytest.approx(np.linalg.slogdet(full)[1])
    assert (pivots == 0).sum() == 35
    assert_allclose(deficient @ generalized @ deficient, deficient, atol=1e-7)
    assert_allclose(general @ square, np.eye(140), atol=1e-9)


def test_a_fit_with_fewer_cases_than_moments_equals_the_one_with_gamma_written_out():
    model = "\n".join(f"f{k} =~ " + " + ".join(f"v{9 * k + i}" for i in range(9)) for k in (0, 1))
    draw = np.random.default_rng(0).standard_t
    groups = {label: draw(6, (n, 2)).repeat(9, 1) + draw(6, (n, 18)) for label, n in (("a", 90), ("b", 120))}
    names = [f"v{number}" for number in range(18)]
    frames = [pd.DataFrame(rows, columns=names).assign(group=label) for label, rows in groups.items()]
    given = {
        label: js.Moments(rows.mean(0), np.cov(rows.T, ddof=0), sample_gamma(rows), len(rows), names)
        for label, rows in groups.items()
    }
    options = {"estimator": "MLM", "group_equal": ["loadings"]}
    casewise, whole = js.sem(model, pd.concat(frames), group="group", **options), js.sem(model, given, **options)
    np.testing.assert_allclose(casewise.parameters()["se"], whole.parameters()["se"], atol=1e-9)
    for name in ("satorra.bentler", "scaled.shifted"):
        assert casewise.test(name).statistic == pytest.approx(whole.test(name).statistic, rel=1e-8)
