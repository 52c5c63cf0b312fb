"""The identity of a design in a checkpoint is the one that the first release stored."""

import json

import jax
import pytest

import jaxsem as js
from jaxsem.storage import identity
from tests.storage.released_designs import DESIGNS, STORED, WITH_TRACED_TEXT, identity_of

RELEASED = json.loads(STORED.read_text())


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_has_its_released_identity(name):
    if name in WITH_TRACED_TEXT and jax.__version__ != RELEASED["jax"]:
        pytest.skip("The stored identity is that of another version of JAX.")
    found = identity_of(name)
    assert found.keys() == RELEASED[name].keys()
    for part, stored in RELEASED[name].items():
        is_numeric = isinstance(stored, list) and isinstance(stored[0], float)
        assert found[part] == (pytest.approx(stored, rel=1e-9, abs=1e-15) if is_numeric else stored), part


def test_renaming_a_class_does_not_change_an_identity():
    before = identity.digest(js.Huber(0.1))
    js.Huber.__name__ = "HuberWeights"
    try:
        assert identity.digest(js.Huber(0.1)) == before != identity.digest(js.Huber(0.2))
    finally:
        js.Huber.__name__ = "Huber"


def test_every_generator_has_a_stored_name():
    assert {getattr(js.generators, name) for name in js.generators.__all__} <= identity._STORED_CLASSES.keys()


def test_a_later_choice_counts_only_where_it_is_used():
    assert identity.later_choices(ordered=None, cluster=None) == {}
    assert identity.later_choices(ordered=["a"], cluster=None).keys() == {"ordered"}
    assert identity.later_choices(ordered=["a"]) != identity.later_choices(ordered=["b"])
