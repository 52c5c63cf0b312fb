"""The small designs of these tests. All have four variables, and most use `study`, so that few programs compile."""

import warnings

import numpy as np
import pandas as pd

import jaxsem as js

POPULATION = "f =~ 1*a + 0.8*b + 0.8*c + 0.8*d"
MODEL = "f =~ a + b + c + d"
NAMES = ["a", "b", "c", "d"]


def study(replications=40, **changes):
    return js.monte_carlo(**{"population": POPULATION, "n": 200, "replications": replications, "seed": 1} | changes)


def quiet_sem(*arguments, **options):
    """A random sample may have a Heywood case or lose rows, which is not what these tests are about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.JaxsemWarning)
        return js.sem(*arguments, **options)


def by_name(fit, column="est"):
    """A column of a parameter table, under the names that batches give their columns."""
    table = fit if isinstance(fit, pd.DataFrame) else fit.parameters()
    groups = list(dict.fromkeys(table["group"].dropna()))
    names = [
        row.lhs
        if row.op == ":="
        else f"{row.lhs}{row.op}{row.rhs}" + (f".g{groups.index(row.group) + 1}" if row.group in groups[1:] else "")
        for row in table.itertuples()
    ]
    return pd.Series(table[column].to_numpy(), names)


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5, equal_nan=False)


def assert_replays(batch, number, fit, tests=()):
    """One draw or replication has the estimates, errors and tests of the single fit."""
    names = batch.estimates.columns
    assert fit.converged
    assert_close(batch.estimates.loc[number], by_name(fit)[names])
    if isinstance(batch, js.Study):
        assert batch.admissible[number] == fit.admissible
        assert_close(batch.standard_errors.loc[number], by_name(fit, "se")[names])
    for name in tests:
        assert_close(batch.statistics.loc[number, name], fit.test(name).statistic)
        if isinstance(batch, js.Study):
            assert_close(batch.pvalues.loc[number, name], fit.test(name).pvalue)


def assert_same(first, second):
    """The replications that two studies share are equal to the last bit."""
    shared = min(len(first), len(second))
    np.testing.assert_array_equal(first.status[:shared], second.status[:shared])
    for part in ("estimates", "standard_errors", "statistics", "pvalues"):
        np.testing.assert_array_equal(getattr(first, part)[:shared], getattr(second, part)[:shared])
