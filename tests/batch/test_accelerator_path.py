"""An accelerator fits a chunk's replications together, under `vmap`. Here that path runs on the CPU."""

import numpy as np
import pytest

import jaxsem as js
from jaxsem.batch.looping import Looping
from tests.batch.designs import MODEL, POPULATION, assert_close, assert_replays, quiet_sem, study


@pytest.fixture
def together(monkeypatch):
    """Run a call in chunks of 16 under `vmap`."""

    def run(call):
        asked = []

        def looping(*_):
            asked.append(Looping(16, together=True))
            return asked[-1]

        with monkeypatch.context() as patch:
            patch.setattr(Looping, "for_this_machine", looping)
            result = call()
        assert asked
        return result

    return run


@pytest.mark.filterwarnings("ignore::jaxsem.JaxsemWarning")
def test_a_study_has_the_numbers_of_the_loop_and_of_single_fits(together):
    """The samples are so small and weak that some fits fail, which must not touch the others of their chunk."""
    design = {"population": POPULATION.replace("0.8", "0.4"), "n": 20}
    found, looped = together(lambda: study(**design)), study(**design)
    converged = np.asarray(looped.converged)
    assert 0 < converged.sum() < len(converged)
    np.testing.assert_array_equal(found.converged, converged)
    np.testing.assert_array_equal(found.admissible, looped.admissible)
    for part in ("estimates", "standard_errors", "statistics", "pvalues"):
        assert_close(getattr(found, part)[converged], getattr(looped, part)[converged])
    last = int(np.flatnonzero(converged)[-1])
    assert_replays(found, last, quiet_sem(MODEL, found.data(last)), ["standard"])


def test_a_bootstrap_has_the_numbers_of_the_loop(together):
    data = js.simulate(POPULATION, 200, seed=1)

    def draws():
        return js.sem(MODEL, data).bootstrap(20, seed=1)

    found, looped = together(draws), draws()
    assert_close(found.estimates, looped.estimates)
    assert_close(found.statistics, looped.statistics)
