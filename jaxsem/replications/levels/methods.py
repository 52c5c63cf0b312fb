"""The p-values of each method's tests: from a study where there is one, and otherwise from one fit after another."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsem as js
from jaxsem.atomic import write_atomically
from jaxsem.replications.levels.conditions import Condition

#: A p-value for each hypothesis and test. Each hypothesis has the calibrated test first, and then the usual one.
PValues = dict[tuple[str, str], Any]
_IMPUTATIONS, _FIRST_CYCLES, _CYCLES_BETWEEN = 5, 30, 10
# Single fits are stored in blocks, and one sample of each block is bootstrapped, with a draw for each of them.
_BLOCK = 20


def _student_equation(x: Any, mean: Any, cov: Any) -> tuple[Any, Any]:
    weight = (4 + len(x)) / (4 + (x - mean) @ jnp.linalg.inv(cov) @ (x - mean))
    return weight * (x - mean), weight * jnp.outer(x - mean, x - mean) - cov


#: The options of each method that runs as a study, and its classical tests.
STUDIES: dict[str, tuple[dict[str, Any], list[str]]] = {
    "ML": ({"estimator": "MLM"}, ["satorra.bentler", "standard", "hayakawa"]),
    "Huber": ({"moments": js.Huber(0.1)}, ["satorra.bentler"]),
    "t": ({"moments": js.StudentT(4)}, ["satorra.bentler"]),
    "estimating equation": ({"moments": js.EstimatingEquation(_student_equation)}, ["satorra.bentler"]),
    "FIML": ({"missing": "ml", "estimator": "MLR"}, ["yuan.bentler.mplus", "standard"]),
    "two-stage": ({"missing": "robust.two.stage"}, ["satorra.bentler", "hayakawa"]),
    "WLSMV": ({"ordered": True}, ["scaled.shifted"]),
    "clusters": ({}, ["yuan.bentler.mplus", "peba"]),
    "two levels": ({"estimator": "MLR"}, ["standard", "yuan.bentler.mplus"]),
    "mean structure": ({}, ["mean.structure", "mean.structure.dependent"]),
}


def pvalues(condition: Condition, replications: int, seed: int, *, true: bool, folder: Path | None) -> pd.DataFrame:
    """Return a row for each replication, which is NaN where the fit failed. The run resumes from the `folder`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsemWarning)
        if condition.method in STUDIES:
            return pd.DataFrame(_of_study(condition, replications, seed, true, folder))
        seeds = range(seed << 32, (seed << 32) + replications)
        blocks = (seeds[first : first + _BLOCK] for first in range(0, replications, _BLOCK))
        table = pd.concat([_of_single_fits(condition, block, true, folder) for block in blocks], ignore_index=True)
    return _against_pooled_draws(table) if condition.method == "elliptical bootstrap" else table


def _of_single_fits(condition: Condition, seeds: range, true: bool, folder: Path | None) -> pd.DataFrame:
    stored = folder / f"{seeds.start}-{seeds.stop}.csv" if folder else None
    if stored and stored.exists():
        return pd.read_csv(stored, header=[0, 1], index_col=0)
    sampling, rows = condition.sampling(true=true), {}
    for seed in seeds:
        with contextlib.suppress(js.JaxsemError):
            rows[seed] = _SINGLE_FITS[condition.method](condition, js.simulate(seed=seed, **sampling), seed)
    table = pd.DataFrame.from_dict(rows, "index").reindex(seeds).rename_axis("seed")
    if stored and rows:
        stored.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(stored, table.to_csv())
    return table


def _equalities(condition: Condition) -> list[str] | None:
    return (
        None if condition.groups == 1 else ["thresholds", "loadings"] if condition.method == "WLSMV" else ["loadings"]
    )


def _of_study(condition: Condition, replications: int, seed: int, true: bool, folder: Path | None) -> PValues:
    options, classical = STUDIES[condition.method]
    if condition.method == "mean structure":
        tests = {("means", "calibrated"): "mean.structure.calibrated"} | {("means", name): name for name in classical}
    else:
        tests = {("fit", name): name for name in ("calibrated", *classical)}
    if equal := _equalities(condition):
        usual = "satorra.2000" if condition.method == "WLSMV" else "satorra.bentler.2010"
        tests |= {("difference", name): f"compare.{name}" for name in ("calibrated", usual)}
        options = options | {"group_equal": equal, "against": {"group_equal": equal[:-1]}}
    if condition.clusters:
        options = options | {"cluster": "cluster"}
    study = js.monte_carlo(
        model=condition.model,
        replications=replications,
        seed=seed,
        tests=list(tests.values()),
        se="none",
        checkpoint=folder,
        **condition.sampling(true=true),
        **options,
    )
    return {key: study.pvalues[name] for key, name in tests.items()}


def _of_fit(fit: Any, *classical: str) -> PValues:
    return {("fit", name): fit.test(name).pvalue for name in ("calibrated", *classical)}


def _covariance_matrix(condition: Condition, data: pd.DataFrame, seed: int) -> PValues:
    if condition.groups == 1:
        return _of_fit(js.sem(condition.model, sample_cov=data.cov(), sample_nobs=len(data)), "standard")
    matrices = [rows.drop(columns="group").cov() for _, rows in data.groupby("group")]
    given: dict[str, Any] = {"sample_cov": matrices, "sample_nobs": [condition.n] * condition.groups}
    equal, free = js.sem(condition.model, group_equal=["loadings"], **given), js.sem(condition.model, **given)
    differences = {("difference", name): js.compare(equal, free, name).pvalue for name in ("calibrated", "standard")}
    return _of_fit(equal, "standard") | differences


def _transformed_rows(condition: Condition, data: pd.DataFrame, seed: int) -> PValues:
    return _of_fit(js.sem(condition.model, js.robust_transform(data, js.Huber(0.1))), "standard", "satorra.bentler")


def _survey(condition: Condition, data: pd.DataFrame, seed: int) -> PValues:
    """Strata of two clusters, and log-normal weights."""
    weights = np.random.default_rng(seed).lognormal(0, 0.5, len(data))
    data = data.assign(stratum=pd.factorize(data["cluster"])[0] // 2, weight=weights)
    fit = js.sem(condition.model, data, cluster="cluster", strata="stratum", sampling_weights="weight")
    return _of_fit(fit, "yuan.bentler.mplus")


def _score_tests(condition: Condition, data: pd.DataFrame, seed: int) -> PValues:
    table = js.sem(condition.model, data, group="group", group_equal=["loadings"], estimator="MLM").score_tests()
    rows = {"one constraint": table.iloc[0], "all constraints": table.iloc[-1]}
    return {(what, name): row[f"pvalue_{name}"] for what, row in rows.items() for name in ("calibrated", "robust")}


def _imputations(condition: Condition, data: pd.DataFrame, seed: int) -> PValues:
    completed = _augmented(data.to_numpy(), np.random.default_rng(seed))
    frames = [pd.DataFrame(rows, columns=data.columns) for rows in completed]
    return _of_fit(js.sem(condition.model, js.Imputations(frames)), "standard")


def _augmented(rows: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield imputations under the normal model with Jeffreys' prior, by data augmentation (Tanner and Wong, 1987)."""
    (n, p), missing = rows.shape, np.isnan(rows)
    rows = np.where(missing, np.nanmean(rows, 0), rows)
    for cycle in range(1, _FIRST_CYCLES + _CYCLES_BETWEEN * (_IMPUTATIONS - 1) + 1):
        bartlett = np.tril(random.standard_normal((p, p)), -1) + np.diag(random.chisquare(n - 1 - np.arange(p)) ** 0.5)
        root = np.linalg.cholesky(np.linalg.inv(np.cov(rows.T) * (n - 1))) @ bartlett
        precision, mean = root @ root.T, rows.mean(0) + np.linalg.solve(root.T, random.standard_normal(p)) / n**0.5
        centred, noise = rows - mean, random.standard_normal((p, n))
        for column, (lacking, weights) in enumerate(zip(missing.T, precision, strict=True)):
            change = noise[column] * weights[column] ** 0.5 - centred @ weights
            centred[:, column] += lacking * change / weights[column]
        rows = centred + mean
        if cycle >= _FIRST_CYCLES and cycle % _CYCLES_BETWEEN == 0:
            yield rows


def _with_draws(condition: Condition, data: pd.DataFrame, seed: int) -> PValues:
    """The statistics of the fit, and for some samples those of each bootstrap's draws."""
    fit, statistics = js.sem(condition.model, data), {}
    for kind, test in (("elliptical", "calibrated"), ("bollen.stine", "standard")):
        statistics[kind, "sample"] = fit.test(test).statistic
        if seed % 2**32 % _BLOCK == 0:
            draws = fit.bootstrap(_BLOCK, seed, kind).statistics[test]
            statistics |= {(kind, f"draw {number}"): value for number, value in enumerate(draws)}
    return statistics


def _against_pooled_draws(statistics: pd.DataFrame) -> pd.DataFrame:
    """Refer each sample's statistic to the draws of all samples (Giacomini, Politis and White, 2013)."""
    columns = {}
    for kind, name in (("elliptical", "calibrated"), ("bollen.stine", "bollen.stine")):
        observed, draws = statistics[kind, "sample"], statistics[kind].drop(columns="sample").to_numpy()
        draws = np.sort(draws[~np.isnan(draws)])
        columns["fit", name] = (1 - np.searchsorted(draws, observed) / len(draws)) + 0 * observed
    return pd.DataFrame(columns)


_SINGLE_FITS: dict[str, Callable[[Condition, pd.DataFrame, int], PValues]] = {
    "covariance matrix": _covariance_matrix,
    "transformed rows": _transformed_rows,
    "survey": _survey,
    "score tests": _score_tests,
    "imputations": _imputations,
    "elliptical bootstrap": _with_draws,
}
