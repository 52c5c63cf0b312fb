"""Marginal ML for ordinal items and counts, against mirt's stored answers, dense integrals and autodiff."""

import json
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsem as js
from jaxsem.cli import main
from jaxsem.compilation.kernel import Kernel
from jaxsem.sample.units import Units

ANSWERS = json.loads((Path(__file__).parent / "item_answers.json").read_text())
ITEMS = ["w1", "w2", "w3", "c1", "c2", "c3"]
ONE, TWO = "f =~ " + " + ".join(ITEMS), "worry =~ w1 + w2 + w3; calm =~ c1 + c2 + c3"
LOGIT = {"ordered": True, "link": "logit", "std_lv": True}


def responses(kind="graded"):
    data = js.datasets.load("questionnaire")
    if kind == "binary":
        data[ITEMS] = 1 * (data[ITEMS] > 2)
    if kind == "incomplete":
        rows, columns = np.indices(data[ITEMS].shape) + 1
        data[ITEMS] = data[ITEMS].mask((rows + 3 * columns) % 7 == 0)
    return data


@cache
def one_factor(kind):
    return js.sem(ONE, responses(kind), **LOGIT, missing="ml" if kind == "incomplete" else "listwise")


def assert_same_m2(fit, expected):
    assert fit.m2()[["m2", "df"]].tolist() == pytest.approx(expected[:2], rel=1e-3)


@pytest.mark.parametrize("kind", ["graded", "binary", "incomplete"])
def test_one_factor_has_the_parameters_curves_scores_and_test_of_mirt(kind):
    fit, expected = one_factor(kind), ANSWERS[kind]
    # The factor's sign is arbitrary, and mirt's first slope may be negative.
    sign = np.sign(expected["est"][0])
    parameters, curves = fit.item_parameters(), fit.item_curves(theta=sign * np.array([-1.5, 0, 2]))
    assert fit.fit_measures()["logl"] == pytest.approx(expected["logl"], abs=1e-3)
    np.testing.assert_allclose(sign * parameters["est"], expected["est"], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(parameters["se"], expected["se"], rtol=2e-3)
    np.testing.assert_allclose(curves["probability"].to_numpy().reshape(-1, 3).T, expected["probabilities"], atol=1e-4)
    np.testing.assert_allclose(
        curves.groupby("theta", sort=False)["information"].sum(), expected["information"], rtol=1e-3
    )
    np.testing.assert_allclose(fit.factor_scores(se=True)[:5] * [sign, 1], expected["scores"], atol=2e-4)
    if kind != "incomplete":
        assert_same_m2(fit, expected["m2"])
        assert fit.m2()[["rmsea", "srmsr"]].tolist() == pytest.approx([expected["m2"][2], expected["srmsr"]], rel=5e-3)


def test_two_factors_have_the_correlation_scores_and_test_of_mirt():
    fit, expected = js.sem(TWO, responses(), **LOGIT), ANSWERS["two_factors"]
    correlation = fit.parameters().query("lhs == 'worry' and rhs == 'calm'")[["est", "se"]].iloc[0]
    assert fit.fit_measures()["logl"] == pytest.approx(expected["logl"], abs=2e-3)
    assert correlation.tolist() == pytest.approx(expected["correlation"], rel=2e-3)
    np.testing.assert_allclose(fit.factor_scores(se=True)[:5], expected["scores"], atol=5e-4)
    assert_same_m2(fit, expected["m2"])
    with pytest.raises(js.JaxsemError, match="Choose one of worry, calm with factor="):
        fit.item_curves()
    assert fit.item_curves("calm")["item"].unique().tolist() == ["c1", "c2", "c3"]


def test_equal_items_have_the_same_parameters_in_each_group_whatever_the_marker():
    options = LOGIT | {"std_lv": False, "group": "site", "group_equal": ["loadings", "thresholds"]}
    fit, expected = js.sem(ONE, responses(), **options), ANSWERS["groups"]
    assert fit.fit_measures()["logl"] == pytest.approx(expected["logl"], abs=1e-3)
    for _, own in fit.item_parameters().query("item == 'w1'").groupby("group"):
        assert own["est"].tolist() == pytest.approx(expected["first_item"], rel=1e-3)
    assert_same_m2(fit, expected["m2"])


@pytest.mark.parametrize("kind", ["graded", "incomplete"])
def test_the_closed_forms_on_a_grid_are_the_derivatives_of_the_adaptive_likelihood(kind, monkeypatch):
    monkeypatch.setattr("jaxsem.families.casewise.grid._NODE_NUMBERS", 1)
    monkeypatch.setattr("jaxsem.families.casewise.grid._BLOCK_NUMBERS", 1)
    fitted, rows = one_factor(kind)._fitted, responses(kind)[ITEMS].to_numpy(float)[:37].T
    observed = ~np.isnan(rows[:, : 1 if kind == "graded" else None])
    units, theta = Units(np.nan_to_num(rows), np.linspace(0.5, 2, 37), observed), 1.1 * fitted.theta

    def both(grid, units, theta):
        adaptive = grid.adaptive()
        anchored = Units(units.values, units.count, units.patterns, kept=adaptive.anchors(theta, 0, units))
        scores = jax.jacfwd(lambda at: adaptive.loglik(at, 0, anchored))
        of_total = jax.grad(lambda at: grid.total(at, 0, units))(theta), units.count @ scores(theta)
        hessian = jax.hessian(lambda at: units.count @ adaptive.loglik(at, 0, anchored))(theta)
        curvature = grid.curvature(theta, 0, units)[0]
        return of_total, (grid.scores(theta, 0, units).T, scores(theta)), (curvature, hessian)

    for closed, automatic in Kernel(both)(fitted.model, units, theta):
        np.testing.assert_allclose(closed, automatic, atol=1e-5)


def test_a_probit_a_count_and_a_normal_outcome_with_a_covariate_have_the_dense_integral_and_posterior():
    data = responses()[:150].assign(calls=lambda own: np.random.default_rng(1).poisson(own["w3"]))
    options = {"ordered": ["w1", "visit"], "count": ["calls"], "missing": "ml", "std_lv": True}
    fit = js.sem("f =~ w1 + visit + calls + sleep; f ~ age", data, **options)
    table = fit.parameters()
    p = dict(zip(table.lhs + table.op + table.rhs, table.est, strict=True))
    f = np.linspace(-9, 7, 801)[:, None]
    terms = stats.norm.pdf(f, p["f~age"] * data["age"]) * (f[1] - f[0])
    for item, codes in (("w1", data["w1"]), ("visit", data["visit"] + 1)):
        cuts, shift = (
            np.array([-np.inf, *table.est[(table.lhs == item) & (table.op == "|")], np.inf]),
            p[f"f=~{item}"] * f,
        )
        terms *= stats.norm.cdf(cuts[codes] - shift) - stats.norm.cdf(cuts[codes - 1] - shift)
    terms *= stats.poisson.pmf(data["calls"], np.exp(p["calls~1"] + p["f=~calls"] * f))
    terms *= np.nan_to_num(
        stats.norm.pdf(data["sleep"], p["sleep~1"] + p["f=~sleep"] * f, p["sleep~~sleep"] ** 0.5), nan=1
    )
    assert fit.fit_measures()["logl"] == pytest.approx(np.log(terms.sum(0)).sum(), abs=1e-3)
    mean, square = ((terms * f**power).sum(0) / terms.sum(0) for power in (1, 2))
    np.testing.assert_allclose(
        fit.factor_scores(se=True), np.column_stack([mean, np.sqrt(square - mean**2)]), atol=1e-3
    )
    assert fit.odds_ratios()[["outcome", "kind", "ratio"]].to_numpy().tolist() == [
        ["calls", "rate", np.exp(p["f=~calls"])]
    ]
    with pytest.raises(js.JaxsemError, match="M2 needs a model of ordinal items and their factors"):
        fit.m2()


def test_items_moderated_by_age_and_taken_in_blocks_maximize_the_dense_integral(monkeypatch):
    monkeypatch.setattr("jaxsem.estimators.units._BLOCK_NUMBERS", 1)
    random, f = np.random.default_rng(1), np.linspace(-7, 7, 141)[:, None]
    age, trait = random.normal(size=(2, 799))
    signs = np.sign(1.3 * trait + random.logistic(size=(3, 799)))
    signs[1, ::7] = np.nan
    data = pd.DataFrame(dict(zip(ITEMS[:3], signs, strict=True), age=age))
    text = """f =~ l*w1 + b*w2 + c*w3; w1 | t*t1; w2 | u*t1; w3 | w*t1; f ~~ v*f
    new(l0, l1, u0, u1, v1); l := l0 + l1*data.age; u := u0 + u1*data.age; v := exp(v1*data.age)"""
    fit = js.sem(text, data, ordered=ITEMS[:3], link="logit", missing="ml")
    table = fit.parameters().set_index("label").loc[["l0", "l1", "u0", "u1", "v1", "b", "c", "t", "w"]]

    def dense(theta):
        l0, l1, u0, u1, v1, b, c, t, w = theta
        terms, factor = stats.norm.pdf(f) * 0.1, f * np.exp(v1 * age / 2)
        logits = (l0 + l1 * age) * factor - t, b * factor - u0 - u1 * age, c * factor - w
        for sign, logit in zip(signs, logits, strict=True):
            terms = terms * np.nan_to_num(1 / (1 + np.exp(-sign * logit)), nan=1.0)
        return np.log(terms.sum(0)).sum()

    theta, steps = table["est"].to_numpy(), 1e-3 * np.eye(len(table))
    points = theta + np.vstack([steps, -steps])
    slopes = np.array([[dense(at + h) - dense(at - h) for h in steps] for at in points]) / 2e-3
    cov = np.linalg.inv((slopes[len(table) :] - slopes[: len(table)]) / 2e-3)
    assert fit.fit_measures()["logl"] == pytest.approx(dense(theta), abs=0.01)
    np.testing.assert_allclose(cov @ slopes.mean(0) / table["se"], 0, atol=0.01)
    np.testing.assert_allclose(table["se"], np.sqrt(cov.diagonal()), rtol=0.02)


def test_the_odds_ratio_of_a_binary_predictor_is_that_of_the_table():
    data = responses().assign(south=lambda own: 1 * (own["site"] == "south"))
    fit = js.sem("visit ~ south", data, ordered=["visit"], link="logit")
    cells = pd.crosstab(data["visit"], data["south"]).to_numpy()
    ratio, margin = cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0], 1.959964 * np.sqrt((1 / cells).sum())
    expected = ratio * np.exp([0, -margin, margin])
    np.testing.assert_allclose(fit.odds_ratios()[["ratio", "ci_lower", "ci_upper"]].iloc[0], expected, rtol=1e-5)
    assert f"visit    south  odds  {ratio:.3f}" in fit.summary()

    with pytest.warns(js.JaxsemWarning) as caught:
        js.sem("visit ~ south", data.assign(visit=data["visit"] | data["south"]), ordered=["visit"], link="logit")
    assert any("'south' separates the values of 'visit' perfectly" in str(one.message) for one in caught)


def warnings_of(model, data, **options):
    with pytest.warns(js.JaxsemWarning):
        return " ".join(js.sem(model, data, **LOGIT | options).warnings)


def test_the_nodes_are_raised_until_steep_items_have_their_likelihood_and_too_few_are_reported():
    generator = np.random.default_rng(4)
    latent = 6 * generator.normal(size=(600, 1)) + generator.logistic(size=(600, 6))
    data = pd.DataFrame(np.digitize(latent, [-6, -2, 2, 6]), columns=ITEMS)
    fit = js.sem(ONE, data, **LOGIT)
    table, f = fit.parameters(), np.linspace(-7, 7, 1401)[:, None]
    terms = stats.norm.pdf(f) * 0.01
    for item, slope in zip(ITEMS, table.est, strict=False):
        cuts, codes = np.array([-np.inf, *table.est[(table.lhs == item) & (table.op == "|")], np.inf]), data[item]
        terms = terms * (stats.logistic.cdf(cuts[codes + 1] - slope * f) - stats.logistic.cdf(cuts[codes] - slope * f))
    assert fit.fit_measures()["logl"] == pytest.approx(np.log(terms.sum(0)).sum(), abs=0.01)
    assert "The integrals may not be accurate" in warnings_of(ONE, data, nodes=41)


def test_a_boundary_and_an_item_that_others_determine_are_named():
    data = responses("binary")
    total = data.assign(c3=1 * (data[["w1", "w2", "w3"]].sum(axis=1) > 1))
    assert "The categories of 'c3' are separated perfectly" in warnings_of(ONE, total, nodes=41)
    opposed = warnings_of("f =~ 1*w1 + 1*c1", data, std_lv=False)
    assert "The variance f~~f is on its boundary of zero" in opposed
    mixed = warnings_of("f =~ 1*w1 + 1*visit; g =~ 1*w2 + 1*w3; f ~~ 0.1*f; g ~~ 0.1*g", data, std_lv=False)
    assert "The factors f, g are on the boundary where they correlate perfectly" in mixed


@pytest.mark.parametrize("value", [-1, 0.5])
def test_a_value_that_is_no_count_is_refused_by_its_row(value):
    data = responses().astype({"w1": float})
    data.loc[4, "w1"] = value
    with pytest.raises(js.JaxsemError, match=f"'w1' is declared a count, but is {value} in data row 5"):
        js.sem("w1 ~ age", data, count=["w1"])


def test_five_dimensions_are_refused_with_the_limit():
    model = "; ".join(f"f{k} =~ {ITEMS[k]} + {ITEMS[k + 1]}" for k in range(5))
    with pytest.raises(js.JaxsemError, match=r"integral in 5 dimensions \(f0, f1, f2, f3, f4\), and the limit is 4"):
        js.sem(model, responses(), **LOGIT)


def test_the_summary_the_report_a_saved_file_and_the_command_line_have_the_items(tmp_path, capsys):
    fit = one_factor("graded")
    assert f"{ANSWERS['graded']['m2'][0]:.1f}" in fit.summary().split("margins and pairs")[1]
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        words in page for words in ("Discriminations and difficulties", "Item curves over f", "Information over f")
    )
    (total, *each) = fit.plot("information").axes[0].lines
    np.testing.assert_allclose(total.get_ydata(), sum(line.get_ydata() for line in each))
    fit.save(tmp_path / "fit.zip")
    assert js.load(tmp_path / "fit.zip").summary() == fit.summary()

    (tmp_path / "model.txt").write_text(ONE)
    flags = f"--ordered {','.join(ITEMS)} --link logit --std-lv --item-parameters --odds-ratios --m2 --json"
    assert main(["fit", str(tmp_path / "model.txt"), str(js.datasets.path("questionnaire")), *flags.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["m2"][0]["m2"] == pytest.approx(ANSWERS["graded"]["m2"][0], rel=1e-3)
    assert printed["item_parameters"][0]["est"] == pytest.approx(ANSWERS["graded"]["est"][0], rel=1e-3)
    assert printed["odds_ratios"][0]["ratio"] == pytest.approx(np.exp(ANSWERS["graded"]["est"][0]), rel=1e-3)
