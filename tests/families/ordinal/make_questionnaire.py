"""Simulate the bundled data set `questionnaire`. Run it from the repository's root."""

import numpy as np
import pandas as pd

CASES = 600
#: Each item's factor, loading and thresholds.
ITEMS = {
    "w1": ("worry", 0.8, [-1.2, -0.4, 0.4, 1.2]),
    "w2": ("worry", 0.7, [-0.8, 0.0, 0.7, 1.4]),
    "w3": ("worry", 0.6, [-0.3, 0.4, 1.0, 1.6]),
    "c1": ("calm", 0.8, [-1.1, -0.2, 0.8]),
    "c2": ("calm", 0.7, [-1.4, -0.6, 0.3]),
    "c3": ("calm", 0.6, [-0.9, 0.1, 1.1]),
}

if __name__ == "__main__":
    generator = np.random.default_rng(1984)
    age, shift = generator.integers(18, 66, CASES), np.arange(CASES) % 2
    worry = 0.3 * shift - 0.02 * (age - 42) + 0.95 * generator.normal(size=CASES)
    factors = {"worry": worry, "calm": -0.4 * worry + 0.92 * generator.normal(size=CASES)}
    table = pd.DataFrame({"site": np.where(shift, "south", "north"), "age": age})
    for name, (factor, loading, thresholds) in ITEMS.items():
        response = loading * factors[factor] + np.sqrt(1 - loading**2) * generator.normal(size=CASES)
        table[name] = 1 + np.searchsorted(thresholds, response)
    sleep = 7 - 0.5 * worry + generator.normal(size=CASES)
    table["sleep"] = np.where(generator.random(CASES) < 0.08, np.nan, sleep.round(1))
    table["visit"] = (0.5 * worry - 0.2 * (sleep - 7) + generator.normal(size=CASES) > 0.5).astype(int)
    table.to_csv("jaxsem/datasets/questionnaire.csv", index=False)
