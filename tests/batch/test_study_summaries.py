"""A study's tables against literal formulas, grids, and display."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxsem as js
from tests.batch.designs import MODEL, POPULATION, assert_same, quiet_sem, study

# So weak a factor gives fits that diverge, and Heywood cases.
WEAK = "f =~ 1*a + 0.8*b + 0.8*c + 0.8*d\nf ~~ 0.12*f"


@pytest.fixture(scope="module")
def weak():
    return study(150, population=WEAK)


@pytest.mark.parametrize("admissible_only", [False, True])
def test_parameter_summaries_follow_their_formulas(weak, admissible_only):
    used = weak.admissible if admissible_only else weak.converged
    x, se, count = weak.estimates["f=~b"][used], weak.standard_errors["f=~b"][used], used.sum()
    critical, squares = stats.norm.ppf(0.95), (x - 0.8) ** 2
    coverage, power = (np.abs(x - 0.8) <= critical * se).mean(), (np.abs(x / se) > critical).mean()
    wanted = {
        "population": 0.8,
        "target": 0.8,
        "mean": x.mean(),
        "mean_mcse": stats.sem(x),
        "bias": x.mean() - 0.8,
        "bias_mcse": stats.sem(x),
        "sd": x.std(),
        "sd_mcse": x.std() * np.sqrt((stats.kurtosis(x, fisher=False) - 1) / (4 * (count - 1))),
        "mean_se": se.mean(),
        "mean_se_mcse": stats.sem(se),
        "rmse": np.sqrt(squares.mean()),
        "rmse_mcse": stats.sem(squares) / (2 * np.sqrt(squares.mean())),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / count),
        "power": power,
        "power_mcse": np.sqrt(power * (1 - power) / count),
        "used": count,
        "not_converged": (~weak.converged).sum(),
        "inadmissible": (weak.converged & ~weak.admissible).sum(),
    }
    row = weak.parameters(level=0.9, admissible_only=admissible_only).loc["f=~b"]
    assert row[list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-6)


def test_test_summaries_follow_their_formulas(weak):
    x = weak.statistics["standard"].dropna()
    rate = (x > stats.chi2.ppf(0.7, 2)).mean()
    wanted = {"df": 2, "mean": x.mean(), "mean_mcse": stats.sem(x), "sd": x.std(), "used": len(x)}
    wanted |= {"rejection_rate": rate, "rejection_rate_mcse": np.sqrt(rate * (1 - rate) / len(x))}
    assert weak.tests(alpha=0.3).loc["standard", list(wanted)].to_dict() == pytest.approx(wanted)


def test_failed_replications_have_a_status_no_numbers_and_fail_alone_too(weak):
    assert 0 < weak.admissible.sum() < weak.converged.sum() < len(weak)
    assert (weak.estimates.isna().all(axis=1) == ~weak.converged).all()
    assert weak.estimates[weak.converged].notna().all(axis=None)
    for number in np.flatnonzero(~weak.converged)[:3]:
        assert quiet_sem(MODEL, weak.data(number)).status == weak.status[number]
    assert "did not converge are left out" in " ".join(str(weak.summary()).split())


def test_a_true_model_has_its_level_and_coverage():
    found = study(1000)
    assert abs(found.tests().loc["standard", "rejection_rate"] - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 1000)
    assert (np.abs(found.parameters()["coverage"] - 0.95) < 4 * np.sqrt(0.05 * 0.95 / 1000)).all()


def test_one_replication_has_summaries_without_errors():
    found = study(1)
    assert found.parameters()["sd"].isna().all()
    assert found.tests().loc["standard", "mean"] == found.statistics["standard"][0]
    assert "Monte Carlo study" in repr(found)


@pytest.fixture(scope="module")
def grid():
    return js.monte_carlo(
        n=200,
        replications=40,
        seed=1,
        grid={"population": {"true": POPULATION, "wrong": POPULATION + "\na ~~ 0.5*b"}},
        model=MODEL,
        methods={"N": {}, "N - 1": {"likelihood": "wishart"}},
    )


def test_methods_share_their_samples(grid):
    normal, wishart = grid["true", "N"], grid["true", "N - 1"]
    assert normal.data(7).equals(wishart.data(7))
    np.testing.assert_allclose(wishart.statistics["standard"], normal.statistics["standard"] * 199 / 200, rtol=1e-6)
    assert_same(normal, study())


def test_a_grid_gives_one_tidy_table(grid):
    assert list(grid) == [("true", "N"), ("true", "N - 1"), ("wrong", "N"), ("wrong", "N - 1")]
    tests, parameters = grid.tests(), grid.parameters()
    assert list(tests.columns[:3]) == ["population", "method", "test"]
    assert tests["rejection_rate"].tolist() == [
        rate for cell in grid.values() for rate in cell.tests()["rejection_rate"]
    ]
    assert tests["rejection_rate"][4] > 0.5 > tests["rejection_rate"][0]
    assert list(parameters.columns[:3]) == ["population_condition", "method", "parameter"]
    assert parameters.columns.is_unique
    assert len(parameters) == 4 * 8


def test_levels_from_an_array_stay_numbers():
    found = study(2, n=None, grid={"n": np.array([200])})
    assert found.tests()["n"].tolist() == [200, 200]
    assert len(found[200]) == 2


def test_plots_and_notebook_display(grid):
    one = grid["true", "N"]
    for figure in (one.plot(), one.plot("rejection"), grid.plot()):
        assert isinstance(figure, Figure)
        assert figure.axes[0].has_data()
    for result in (one, grid, one.summary(), grid.summary()):
        assert "<table" in result._repr_html_()
        assert "standard" in str(result)


def test_a_study_without_tests_still_has_its_tables():
    found = study(3, tests=[])
    assert found.tests().empty
    assert "rejection_rate" in found.tests()
    assert "Parameters" in repr(found)
    with pytest.raises(js.JaxsemError, match="no test"):
        found.plot("rejection")


@pytest.mark.parametrize("number", [-1, 150, 1.5, "0"])
def test_data_refuses_a_number_outside_the_study(weak, number):
    with pytest.raises(js.JaxsemError, match="numbered from 0 to 149"):
        weak.data(number)


def test_a_fit_that_comes_to_rest_far_out_on_a_ridge_is_not_averaged_in(weak):
    assert weak.standard_errors[weak.converged].notna().all(axis=None)
    assert weak.estimates.abs().max(axis=None) < 1e4
