"""A small simulated survey, and its design-based regression written out in NumPy."""

import numpy as np
import pandas as pd

FACTOR = "f =~ y1 + a*y2 + b*y3 + y4"
DESIGN = {"cluster": "school", "strata": "region", "sampling_weights": "w"}


def survey(seed=1):
    """Return 63 cases, so that twice as many share their compiled programs. School labels restart in each region."""
    generator = np.random.default_rng(seed)
    school = np.sort(np.concatenate([np.arange(27), generator.integers(0, 27, 36)]))
    values = generator.normal(size=(63, 5)) + 0.7 * generator.normal(size=(27, 5))[school]
    frame = pd.DataFrame(values[:, :1] + 0.7 * values[:, 1:], columns=["y1", "y2", "y3", "y4"])
    weights = np.resize([1, 2, 3, 1], 63)
    return frame.assign(region=school // 9, school=school % 9, w=weights, sex=generator.permutation(63) % 2)


def regression(frame, predictors, strata, clusters):
    """Return the weighted least-squares estimates for y1, and their covariance matrix by linearization."""
    weighted = predictors * frame["w"].to_numpy()[:, None]
    bread = np.linalg.inv(weighted.T @ predictors)
    estimates = bread @ weighted.T @ frame["y1"].to_numpy()
    scores = pd.DataFrame(weighted * (frame["y1"].to_numpy() - predictors @ estimates)[:, None])
    totals = scores.groupby([np.asarray(strata), np.asarray(clusters)]).sum()
    meat = sum(len(own) * np.cov(own.T) for _, own in totals.groupby(level=0))
    return estimates, bread @ meat @ bread
