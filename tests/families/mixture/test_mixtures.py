"""Mixtures, against mclust, dense likelihoods, and the fits that they must equal."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxsem as js
from jaxsem.cli import main

ANSWERS = json.loads((Path(__file__).parent / "answers.json").read_text())
SCORES = ["x1", "x4", "x5", "x9"]
PROFILES = "x1 + x4 + x5 + x9 ~ 1"
COVARYING = PROFILES + "; x1 ~~ x4 + x5 + x9; x4 ~~ x5 + x9; x5 ~~ x9"


@pytest.fixture(scope="module")
def scores():
    return js.datasets.load("holzinger_swineford")


@pytest.fixture(scope="module")
def profiles(scores):
    return js.sem(PROFILES, scores, classes=3)


@pytest.fixture(scope="module")
def mixed():
    """Two scores and two items with holes, a predictor of the class, and an outcome of it."""
    random = np.random.default_rng(1)
    age = random.normal(40, 10, 500)
    second = random.random(500) < special.expit(-0.6 + 0.06 * (age - 40))
    data = pd.DataFrame(random.normal(size=(500, 4)) + second[:, None] * [2, -1.5, 1.5, 1.5], columns=list("abuv"))
    data["u"], data["v"] = np.digitize(data["u"], [0, 1]), np.digitize(data["v"], [0.5])
    return data.mask(random.random(data.shape) < 0.1).assign(age=age, later=random.normal(size=500) + second)


@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        ("VVI", PROFILES, {"classes": 3}),
        ("EEI", PROFILES, {"classes": 4, "class_equal": "residuals"}),
        ("EEE", COVARYING, {"classes": 2, "class_equal": ["residuals", "residual.covariances"]}),
    ],
)
def test_the_maximum_is_mclusts(scores, name, model, options):
    fit, wanted = js.sem(model, scores, **options), ANSWERS[name]
    assert fit.fit_measures()["logl"] == pytest.approx(wanted["logl"], abs=1e-5)
    np.testing.assert_allclose(fit.classes()["share"], wanted["shares"], atol=1e-4)
    np.testing.assert_allclose(fit.profiles()["est"], np.ravel(wanted["means"]), atol=1e-3)
    np.testing.assert_allclose(fit.class_probabilities().iloc[0], wanted["first"], atol=1e-3)


def joint_densities(data, estimates):
    """Each class's prior times its density, for the rows of the model in `test_em_finds...`."""
    parts, logit = [], estimates[14] + estimates[15] * data["age"]
    for (mean_a, mean_b, u1, u2, v1, var_a, var_b), sign in ((estimates[:7], -1), (estimates[7:14], 1)):
        terms = [stats.norm.pdf(data["a"], mean_a, var_a**0.5), stats.norm.pdf(data["b"], mean_b, var_b**0.5)]
        for name, cuts in (("u", [u1, u2]), ("v", [v1])):
            terms.append(data[name].map(dict(enumerate(np.diff(special.expit([-np.inf, *cuts, np.inf]))))))
        parts.append(special.expit(sign * logit) * np.nanprod(terms, 0))
    return np.array(parts)


def test_em_finds_the_maximum_of_a_dense_likelihood_with_its_errors(mixed):
    options = {"classes": 2, "class_predictors": "age", "missing": "ml", "link": "logit"}
    fit = js.sem("a + b ~ 1; u | t1 + t2; v | t1", mixed, **options)
    free = fit.parameters().query("se > 0")

    def loglik(estimates):
        return np.log(joint_densities(mixed, estimates).sum(0)).sum()

    at, steps = free["est"].to_numpy(), np.diag(1e-3 * free["se"])
    assert loglik(at) == pytest.approx(fit.fit_measures()["logl"], abs=1e-8)
    assert max(abs(loglik(at + step) - loglik(at - step)) for step in steps) < 1e-7
    curvature = [
        [sum(i * j * loglik(at + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps] for b in steps
    ]
    np.testing.assert_allclose(np.linalg.inv(-np.array(curvature) / 4e-6).diagonal(), 1, rtol=2e-3)
    posterior = (joint := joint_densities(mixed, at)) / joint.sum(0)
    np.testing.assert_allclose(fit.class_probabilities(), posterior.T, atol=1e-10)
    assert fit.fit_measures()["entropy"] == pytest.approx(1 + (posterior * np.log(posterior)).sum() / 500 / np.log(2))
    first = posterior.argmax(0) == 0
    np.testing.assert_allclose(fit.classification().loc[1], posterior[:, first].mean(1))
    # A constraint that does not bind leaves the search to the solver.
    solved = js.sem("a ~ c(m1, m2)*1; b ~ 1; u | t1 + t2; v | t1; m1 + m2 < 100", mixed, **options)
    assert solved.fit_measures()["logl"] == pytest.approx(fit.fit_measures()["logl"], abs=1e-6)


def test_normal_classes_with_covariates_and_holes_have_the_maximum_of_a_dense_likelihood(mixed):
    data, options = mixed.assign(x=1e3 + mixed["later"]), {"class_predictors": "age", "missing": "ml"}
    fit = js.sem("a + b ~ x; a ~~ b", data, classes=2, class_equal="regressions", **options)
    est, densities = fit.parameters().set_index(["class", "lhs", "op", "rhs"])["est"].to_dict(), []
    for number, sign in ((1, -1), (2, 1)):
        a, b = (data[y] - est[number, y, "~1", ""] - est[number, y, "~", "x"] * data["x"] for y in "ab")
        var_a, cov, var_b = (est[number, y, "~~", z] for y, z in ("aa", "ab", "bb"))
        given = a.notna() * cov / var_a
        terms = stats.norm.pdf(a, 0, var_a**0.5), stats.norm.pdf(b, given * a.fillna(0), (var_b - given * cov) ** 0.5)
        logit = est[2, "class", "~1", ""] + est[2, "class", "~", "age"] * data["age"]
        densities.append(special.expit(sign * logit) * np.nanprod(terms, 0))
    loglik = np.log(sum(densities)).sum()
    assert fit.fit_measures()["logl"] == pytest.approx(loglik, abs=1e-7)
    # The search has a likelihood of its own.
    assert fit._fitted.outcome.minima[0].objective * fit.n / -2 == pytest.approx(loglik, abs=1e-6)


def test_neither_the_seed_nor_the_units_change_the_result(scores, profiles):
    other = js.sem(PROFILES, scores.assign(x4=5e4 + 1e3 * scores["x4"]), classes=3, seed=7)
    np.testing.assert_allclose(other.class_probabilities(), profiles.class_probabilities(), atol=1e-5)


def test_class_one_is_the_largest_where_it_alone_has_a_mean_of_zero(scores):
    equal = ["loadings", "intercepts", "residuals", "lv.variances"]
    fits = [js.sem("f =~ x4 + x5 + x6", scores, classes=2, class_equal=equal, seed=seed) for seed in range(3)]
    assert fits[0].classes()["share"].is_monotonic_decreasing
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.parameters()["est"], fits[0].parameters()["est"], atol=1e-4)
    assert fits[0].factor_scores()["f"].corr(scores["x4"] + scores["x5"] + scores["x6"]) > 0.98


def test_one_class_is_the_ordinary_fit(scores):
    one, plain = js.sem("f =~ x4 + x5 + x6 + x1", scores, classes=1), js.sem("f =~ x4 + x5 + x6 + x1", scores)
    assert one.fit_measures()["logl"] == pytest.approx(plain.fit_measures()["logl"])
    apart = stats.norm.logpdf(scores[SCORES], scores[SCORES].mean(), scores[SCORES].std(ddof=0)).sum()
    assert js.sem(PROFILES, scores, classes=1).fit_measures()["logl"] == pytest.approx(apart)


def test_weights_are_as_repeated_rows(scores):
    counts = 1 + scores.index % 3
    weighted = js.sem(
        PROFILES, scores.assign(w=counts, c=scores.index // 3), classes=2, sampling_weights="w", cluster="c"
    )
    repeated = js.sem(PROFILES, scores.loc[scores.index.repeat(counts)], classes=2)
    np.testing.assert_allclose(weighted.parameters()["est"], repeated.parameters()["est"], atol=1e-6)
    np.testing.assert_allclose(weighted.class_outcomes("x2")["est"], repeated.class_outcomes("x2")["est"], atol=1e-5)


def test_a_class_does_not_collapse_onto_a_few_cases(scores):
    data = pd.concat([scores[SCORES], pd.DataFrame([[7.5, 6, 6.5, 8]] * 3, columns=SCORES) + 1e-3 * np.eye(3, 4)])
    assert js.sem(PROFILES, data, classes=3).classes()["cases"].min() > 20
    with pytest.warns(js.JaxsemWarning, match="from every start a class collapsed"):
        fit = js.sem("y ~ 1", pd.DataFrame({"y": [0.0, 1, 2] * 50}), classes=3, rstarts=20)
    assert fit.status == js.Status.COLLAPSED


@pytest.mark.parametrize("constraint", ["", "; class ~ k*1; k < 100"], ids=["em", "solver"])
def test_an_empty_category_puts_a_threshold_on_its_boundary(constraint):
    random = np.random.default_rng(3)
    second = np.arange(300) < 120
    data = pd.DataFrame({"y": random.normal(size=300) + 8 * second, "u": np.where(second, 2, 0)})
    data.loc[second & (np.arange(300) % 3 == 0), "u"], data.loc[~second & (np.arange(300) % 2 == 0), "u"] = 0, 1
    with pytest.warns(js.JaxsemWarning, match=r"boundary.*u\|t2 in class 1, u\|t1 in class 2, u\|t2 in class 2"):
        fit = js.sem("y ~ 1; u | t1" + constraint, data, classes=2, link="logit")
    assert fit.parameters().query("rhs == 't2'")["est"].iloc[0] == pytest.approx(15)
    found = fit.profiles().query("variable == 'u'")
    shares = np.array([1 / 2, 1 / 2, 0, 1 / 3, 0, 2 / 3])
    np.testing.assert_allclose(found["est"], shares, atol=1e-4)
    np.testing.assert_allclose(found["se"], np.sqrt(shares * (1 - shares) / np.repeat([180, 120], 3)), atol=1e-4)


def test_a_steep_items_threshold_may_pass_the_usual_bound():
    random, second = np.random.default_rng(4), np.arange(300) < 100
    factor = random.normal(size=300)
    data = pd.DataFrame({"y": factor + random.normal(size=300), "z": random.normal(size=300) + 12 * second})
    data["u"] = 1 * (3 * factor + random.normal(size=300) > np.where(second, 0, 6))
    fit = js.sem("f =~ 1*y + 3*u; f ~~ 1*f; y ~~ 1*y; y ~ 0*1; z ~ 1; u | t1", data, classes=2, rstarts=20, nodes=25)
    # Given y, the item's latent response has a mean of 1.5 y and a variance of 5.5.
    y, signs = data["y"][~second], 2 * data["u"][~second] - 1
    wanted = optimize.minimize_scalar(lambda at: -special.log_ndtr(signs * (1.5 * y - at) / 5.5**0.5).sum()).x
    assert wanted > 5.2
    assert fit.parameters().query("op == '|'")["est"].iloc[0] == pytest.approx(wanted, abs=1e-2)


def third_steps(data, weights):
    """All three steps for two profiles, written out, with a weight for each case."""
    values, posterior = data[["a", "b"]].to_numpy(), np.eye(2)[(data["a"] > 1).astype(int)]
    for _ in range(400):
        mass = posterior * weights[:, None]
        means = mass.T @ values / mass.sum(0)[:, None]
        squares = (values[:, None] - means) ** 2
        joint = mass.sum(0) * np.exp(-(squares / np.einsum("nc,ncp->p", mass, squares) * weights.sum()).sum(-1) / 2)
        posterior = joint / joint.sum(1, keepdims=True)
    errors = mass.T @ posterior / mass.sum(0)[:, None]
    undone = posterior @ np.linalg.inv(errors) * weights[:, None]
    design = np.column_stack([np.ones(len(data)), data["age"]])

    def scores(logits):
        second = special.expit(design @ logits)[:, None]
        ratios = posterior * (errors[1] - errors[0]) / (errors[0] + second * (errors[1] - errors[0]))
        return (weights * (second * (1 - second) * ratios).sum(1)) @ design

    return np.append(data["later"] @ undone / undone.sum(0), optimize.fsolve(scores, [-3, 0.06], xtol=1e-13))


def test_the_third_step_has_the_errors_of_the_infinitesimal_jackknife(mixed):
    data = mixed.dropna()[:120]
    fit = js.sem("a + b ~ 1", data, classes=2, class_equal="residuals")
    found = pd.concat([fit.class_outcomes("later"), fit.class_regression("age")])
    estimates = third_steps(data, np.ones(120))
    influences = [(third_steps(data, 1 + 1e-4 * one) - estimates) / 1e-4 for one in np.eye(120)]
    np.testing.assert_allclose(found["est"], estimates, atol=1e-5)
    np.testing.assert_allclose(found["se"], np.sqrt(np.square(influences).sum(0)), rtol=1e-3)


def test_a_third_step_without_a_solution_is_refused(scores, profiles):
    with pytest.raises(js.JaxsemError, match="and the name of a column"):
        profiles.class_outcomes([])
    fit = js.sem(PROFILES, scores.assign(top=1 * (scores["x4"] > 5)), classes=3)
    with pytest.raises(js.JaxsemError, match="never occur in one class"):
        fit.class_regression("top")


def test_a_replication_is_the_fit_of_its_sample_with_the_populations_labels():
    population = "class ~ c(0, 0.05)*1; a ~ c(0, 3)*1; b ~ c(0, -2)*1"
    study = js.monte_carlo(population, n=200, replications=40, seed=1)
    assert (study.estimates["a~1.c2"] > 2).all()
    assert 0.2 < (study.estimates["class~1.c2"] > 0).mean() < 0.9
    assert study.parameters().loc["a~1.c2", "population"] == 3
    fit = js.sem("a + b ~ 1", study.data(5), classes=2)
    means = np.sort(fit.profiles().query("variable == 'a'")["est"])
    np.testing.assert_allclose(study.estimates.loc[5, ["a~1", "a~1.c2"]], means, atol=1e-6)


def test_the_test_of_classes_draws_from_the_fit_with_one_fewer(mixed, tmp_path):
    data = mixed[["a", "b"]].dropna()
    found = js.mixtures(
        "a + b ~ 1", data, [2], draws=19, seed=1, class_equal="residuals", checkpoint=tmp_path / "draws"
    )
    one = js.sem("a + b ~ 1", data, classes=1)
    assert found.table.loc[2, "pvalue"] == 1 / 20
    assert found.table.loc[2, "statistic"] == pytest.approx(
        2 * (found.table.loc[2, "logl"] - one.fit_measures()["logl"])
    )
    largest = found.draws[2].idxmax()
    sample = one.bootstrap(19, seed=1, kind="parametric").data(largest)
    refits = js.mixtures("a + b ~ 1", sample, [1, 2], draws=0, class_equal="residuals").table["logl"]
    assert found.draws.loc[largest, 2] == pytest.approx(2 * refits.diff()[2], abs=1e-5)
    found.save(tmp_path / "found")
    assert str(js.load(tmp_path / "found").summary()) == str(found.summary())


# Dask leaves its closed sockets to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_same_draws(mixed, tmp_path):
    distributed, data = pytest.importorskip("distributed"), mixed[["a", "b"]].dropna()
    options = {"classes": [2], "draws": 19, "seed": 1, "class_equal": "residuals"}
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", local_directory=tmp_path, **loopback
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        remote = js.mixtures("a + b ~ 1", data, executor=client, chunk_size=5, **options)
        assert cluster.scheduler.n_tasks > 4
    pd.testing.assert_frame_equal(remote.draws, js.mixtures("a + b ~ 1", data, **options).draws)


def test_a_fit_is_saved_reported_and_run_from_a_shell(scores, profiles, tmp_path, capsys):
    profiles.save(tmp_path / "fit")
    assert str(js.load(tmp_path / "fit").summary()) == str(profiles.summary())
    profiles.report(tmp_path / "fit.html")
    assert "Profiles of the classes" in (tmp_path / "fit.html").read_text()
    scores.to_csv(data := str(tmp_path / "scores.csv"))
    (model := tmp_path / "model.lav").write_text(PROFILES)
    flags = ["--classes", "3", "--json", "--class-outcomes", "x2", "--class-probabilities", str(tmp_path / "p.csv")]
    assert main(["fit", str(model), data, *flags]) == 0
    assert [one["share"] for one in json.loads(capsys.readouterr().out)["classes"]] == pytest.approx(
        ANSWERS["VVI"]["shares"], abs=1e-4
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv").iloc[0, -3:], ANSWERS["VVI"]["first"], atol=1e-3)
    assert main(["mixtures", str(model), data, "--classes", "3", "--draws", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["models"][0]["logl"] == pytest.approx(ANSWERS["VVI"]["logl"])


def test_a_row_without_its_predictor_is_left_out_or_refused(scores):
    assert js.sem(PROFILES, scores, classes=2, class_predictors="grade").n == 300
    with pytest.raises(js.JaxsemError, match="'grade' is missing in data rows 301"):
        js.sem(PROFILES, scores, classes=2, class_predictors="grade", missing="ml")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("sex + old | t1", {"classes": 2}, "5 parameters, but the 4 response patterns of these items identify 3"),
        (PROFILES, {"class_equal": "residuals"}, "goes with classes="),
        (PROFILES, {"classes": [1, 2]}, "js.mixtures"),
        (PROFILES, {"classes": 10**6}, "the limit is 20"),
        (PROFILES, {"classes": 2, "group": "school"}, "'group' is not available for mixtures"),
        (PROFILES, {"classes": 2, "class_predictors": "x4"}, "cannot also predict it"),
        (PROFILES + "; class ~ c(1, 2)*1", {"classes": 2}, "class 1 is the reference"),
    ],
)
def test_what_has_no_meaning_is_refused(scores, model, options, message):
    with pytest.raises(js.JaxsemError, match=message):
        js.sem(model, scores.assign(old=1 * (scores["ageyr"] > 13)), **options)


def test_numbers_of_classes_get_no_chi_square(scores, profiles):
    with pytest.raises(js.JaxsemError, match="not chi-square"):
        js.compare(js.sem(PROFILES, scores, classes=2), profiles)
    equal = js.sem(PROFILES, scores, classes=3, class_equal="residuals")
    difference = 2 * (profiles.fit_measures()["logl"] - equal.fit_measures()["logl"])
    assert js.compare(equal, profiles).pvalue == pytest.approx(stats.chi2.sf(difference, 8))


def test_a_predictor_that_rules_a_class_out_is_named(scores):
    with pytest.warns(js.JaxsemWarning) as given:
        js.sem(PROFILES, scores.assign(top=1 * (scores["x4"] > 5)), classes=2, class_predictors="top")
    assert any("never occur in a class: class~top in class 2" in str(one.message) for one in given)
