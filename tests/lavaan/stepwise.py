"""lavaan's stored answers for exploratory factors and two-step estimation, which exploratory.R writes."""

import json
from pathlib import Path

import numpy as np

import jaxsem as js

ANSWERS = json.loads((Path(__file__).parent / "exploratory.json").read_text())


def fit_case(name, **changes):
    case = ANSWERS[name]
    return getattr(js, case["call"])(case["model"], js.datasets.load(case["data"]), **case["options"] | changes)


def assert_as_lavaan(name, fit, columns=("est", "se")):
    """lavaan's rotation stops at a gradient of 1e-5, which bounds the agreement."""
    case, table = ANSWERS[name], fit.parameters()
    table.index = fit._fitted.specification.all_names
    assert set(table.index) == set(case["names"])
    for column in columns:
        np.testing.assert_allclose(table.loc[case["names"], column], case[column], rtol=1e-3, atol=1e-4)
