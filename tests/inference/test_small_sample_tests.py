"""The corrections for a model's size, and the reweighted statistic under `peba`."""

import numpy as np
import pytest

import jaxsem as js
from jaxsem.linalg.mixture import mixture_tail, peba_weights
from tests.models import HS, HS_VARIABLES


def test_swain_is_close_to_bartletts_correction_for_sphericity(hs):
    text = "; ".join(f"{name} ~~ v*{name}" for name in HS_VARIABLES)
    fit, p = js.sem(text, hs), 9
    multiplier = fit.test("swain").statistic / fit.test().statistic * len(hs)
    assert multiplier == pytest.approx(len(hs) - 1 - (2 * p**2 + p + 2) / (6 * p), abs=0.01)


def test_the_calibrated_multiplier_counts_the_variables_and_the_parameters(hs):
    fit = js.cfa(HS, hs)
    multiplier = fit.test("yuan.tian.yanagihara").statistic / fit.test().statistic * len(hs)
    assert multiplier == pytest.approx(len(hs) - 2.381 - 0.361 * 9 - 0.006 * 21)


def test_the_reweighted_statistic_is_referred_to_the_penalized_eigenvalues(hs):
    fit = js.cfa(HS, hs)
    relative = np.linalg.solve(fit.implied().cov, fit.sample_moments().cov) - np.eye(9)
    statistic, found = len(hs) * np.trace(relative @ relative) / 2, fit.test("peba.rls")
    assert found.statistic == pytest.approx(statistic)
    assert found.pvalue == pytest.approx(mixture_tail(statistic, peba_weights(fit.eigenvalues().to_numpy())), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"group": "school", "test": "swain"}, "one group"), ({"estimator": "ULS", "test": "peba.rls"}, "needs ML")],
)
def test_they_are_refused_where_they_were_not_derived(hs, options, message):
    with pytest.raises(js.JaxsemError, match=message):
        js.cfa(HS, hs, **options)
