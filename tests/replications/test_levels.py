"""The study of the tests' levels: its conditions, its stored results, and the manual that rests on them."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsem as js
from jaxsem.replications import levels
from jaxsem.replications.levels import methods

DOCS = Path(__file__).parents[2] / "docs"
RESULTS = pd.read_csv(DOCS / "levels.csv").fillna({"variant": ""})


def test_the_manual_has_the_stored_results_of_the_studys_conditions():
    assert set(RESULTS[list(levels.Condition._fields)].itertuples(index=False)) <= set(levels.CONDITIONS)
    page = runpy.run_path(str(DOCS / "tools" / "refresh_levels.py"))["page"](RESULTS)
    assert page == (DOCS / "replications.md").read_text("utf-8")
    assert "The conditions held out" in levels.layout(RESULTS).text()


@pytest.mark.parametrize("data", ["normal", "symmetric"])
def test_the_true_population_has_unit_variances_and_the_false_one_three_more_covariances(data):
    condition = levels.Condition("", "ML", data, 9)
    true, false = (js.population_moments(condition.population(true=holds)).cov for holds in (True, False))
    np.testing.assert_allclose(np.diag(true), 1)
    assert true.loc["x1", "x5"] == pytest.approx(0.8 * 0.3 * 0.7)
    assert ((false - true).abs() > 0.01).to_numpy().sum() == 6


def test_a_condition_gives_its_stored_results():
    computed = levels.run_condition(levels.Condition("report", "ML", "t(7)", 6))
    stored = RESULTS.query("method == 'ML' and data == 't(7)' and variables == 6")
    np.testing.assert_allclose(computed[["level", "power"]], stored[["level", "power"]], atol=0.005)


def test_single_fits_resume_from_their_folder(tmp_path, monkeypatch):
    condition = levels.Condition("", "covariance matrix", "normal", 6)
    first = methods.pvalues(condition, 3, seed=1, true=True, folder=tmp_path)
    sample = js.simulate(seed=1 << 32, **condition.sampling(true=True))
    assert first["fit", "calibrated"][0] == pytest.approx(js.sem(condition.model, sample).test("swain").pvalue)
    monkeypatch.setattr(js, "simulate", None)
    pd.testing.assert_frame_equal(methods.pvalues(condition, 3, seed=1, true=True, folder=tmp_path), first)
