"""The bootstrap likelihood-ratio test of a number of classes (McLachlan, 1987)."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, Count, RandomKey
from jaxsem.batch.resampling.bootstrap import SCHEMES
from jaxsem.batch.running.driver import Running, run
from jaxsem.batch.running.solving import HostSearch
from jaxsem.batch.samples import FromLikelihood
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.difference import Difference
from jaxsem.inference.significance.references import chi_square
from jaxsem.inference.statistics.core import Method
from jaxsem.inference.statistics.standard_errors import defined
from jaxsem.pipeline.fitting import warm_candidate
from jaxsem.pipeline.mixture.procedure import Unnumbered
from jaxsem.pipeline.run import Plan
from jaxsem.pytree import pytree


@pytree
class _TheSample:
    values: Float[Array, "groups p n"]

    def draw(self, key: RandomKey, number: Count) -> Array:
        return self.values.swapaxes(1, 2)


def class_test_statistics(fewer: Fitted, more: Fitted, seed: int, total: int, running: Running) -> np.ndarray:
    """Return the sample's likelihood ratio, and then those of draws from the fit with `fewer` classes.

    With a class too many the likelihood has many maxima, and a longer search finds higher ones. If the sample had
    the longer search of a single fit, the test would reject about twice as often as it should.
    """
    narrow, wide = (warm_candidate(fitted) for fitted in (fewer, more))
    wide = wide._replace(start=wide.start._replace(theta=wide.random.alike), procedure=Unnumbered())
    candidates = narrow._replace(procedure=Unnumbered()) if narrow.random else narrow, wide
    job = replace(
        SCHEMES["parametric"](fewer).job(total),
        plan=Plan(Method(fewer.settings.estimator), candidates, (defined,)),
        searches=tuple(map(HostSearch.of, (fewer, more), candidates)),
        # Only the statistic is used.
        tests=(Difference("standard", chi_square),),
    )
    drawn, drawer = run(job, seed, total, running)["statistic"], job.drawer
    assert isinstance(drawer, FromLikelihood)
    of_sample = replace(job.of_size(total), drawer=_TheSample(drawer.given)).run(seed, np.arange(1))["statistic"]
    of_fits = more.observed.multiplier * (fewer.outcome.solution.discrepancy - more.outcome.solution.discrepancy)
    return np.append(np.where(np.isnan(of_sample), max(of_fits, 0.0), of_sample), drawn)
