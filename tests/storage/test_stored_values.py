"""Options and data frames come back from JSON as they were."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import jaxsem as js
from jaxsem import generators
from jaxsem.storage.values import CLASSES, Decoder, Encoder

OBJECTS = [
    js.Sample(),
    js.Huber(0.1),
    js.NormalEM("information"),
    js.StudentT([3, 8]),
    js.Lasso(["a", "f=~x"], 0.5),
    js.Ridge("a", 2.0),
    generators.Normal(),
    generators.MultivariateT(5),
    generators.ContaminatedNormal(0.1, 3),
    generators.ValeMaurelli({"a": 1}, {"a": 3}),
    generators.IndependentComponents([1, 0], 3),
    generators.Categorized([0.2, 0.3, 0.5]),
    generators.Outliers(0.05, shift=3, base=generators.MultivariateT(7)),
    generators.MCAR(0.1, ["a"]),
    generators.MAR(0.2, given="a", variables=["b"]),
]


def round_trip(value):
    encoder = Encoder()
    text = json.dumps(encoder.value(value), allow_nan=False)
    return Decoder(encoder.arrays, {}).value(json.loads(text))


@pytest.mark.parametrize(
    "value", [*OBJECTS, {1: ("a", None), "1": [True, float("inf")]}, 2**64 - 1, 0.1 + 0.2], ids=str
)
def test_values(value):
    assert round_trip(value) == value


def test_every_listed_class_and_every_generator_is_covered():
    assert {type(value).__name__ for value in OBJECTS} | {"Moments", "OrdinalMoments"} == set(CLASSES)
    assert set(generators.__all__) - set(CLASSES) == {"Custom"}


def test_ordinal_moments():
    moments = js.OrdinalMoments([-0.2, 0.1, 0.4], np.eye(3) / 2, 50, ["a", "b"], {"a": [0, 1], "b": ["no", "yes"]})
    again = round_trip(moments)
    assert (again.names, again.n, list(again.categories["b"])) == (("a", "b"), 50, ["no", "yes"])
    for part in ("vector", "gamma"):
        np.testing.assert_array_equal(getattr(again, part), getattr(moments, part))


def test_moments():
    moments = js.Moments([1, 2], [[2, 1], [1, 3]], np.eye(5), 50, ["a", "b"], method=js.Huber(0.1))
    again = round_trip(moments)
    assert (again.names, again.n, again.method) == (("a", "b"), 50, js.Huber(0.1))
    for part in ("mean", "cov", "gamma"):
        np.testing.assert_array_equal(getattr(again, part), getattr(moments, part))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2),
        pd.Index(["a", "b", "a"], name="pupil"),
        pd.Index([7, "x", None], dtype=object),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["school", None]),
        pd.DatetimeIndex(["2020-01-01", "2020-03-01", "2020-07-01"], tz="Europe/Paris"),
    ],
    ids=lambda index: type(index).__name__,
)
def test_frames(index):
    frame = pd.DataFrame(
        {
            "float": [0.1 + 0.2, np.nan, -np.inf],
            "single": np.array([0.1, 2, 3], np.float32),
            5: [1, 2, 2**62 + 1],
            "flag": [True, False, True],
            "nullable": pd.array([1, None, 3], "Int64"),
            "text": ["=1+1", None, "Zürich 北"],
            "category": pd.Categorical(["lo", None, "hi"], ["lo", "hi"], ordered=True),
            "binned": pd.cut([1, 5, 9], [0, 4, 10]),
            "when": pd.to_datetime(["2020-01-01", None, "2021-02-03"]),
            "month": pd.period_range("2020-01", periods=3, freq="M"),
            "mixed": [datetime.date(2020, 1, 1), Decimal("1.10"), 3],
        },
    ).set_axis(index)
    frame.attrs["value_labels"] = {5: {1.0: "boy", 2.0: "girl"}}
    again = round_trip(frame)
    pd.testing.assert_frame_equal(again, frame, check_exact=True)
    assert again.attrs == frame.attrs


def test_each_distinct_function_gets_one_keyword():
    encoder, first = Encoder(), js.MEstimator(lambda d2, p: (1.0, 1.0))
    values = (first, js.Huber(), {"a": js.Huber(), "b": js.MEstimator(lambda d2, p: (2.0, 2.0))}, first)
    keywords = [encoder.arguments({"moments": value})["moments"].get("keyword") for value in values]
    assert keywords == ["moments", None, "moments_2", "moments"]


def test_a_subclass_is_the_users_own_code():
    class Mine(generators.Normal):
        pass

    encoder = Encoder()
    encoder.arguments({"distribution": generators.Outliers(0.1, 3, base=Mine())})
    assert encoder.functions == {"distribution": "with Mine()"}
