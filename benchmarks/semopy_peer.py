"""Time semopy's bootstrap of the task in a JSON file; see `peers.R` for the format."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import semopy


def main() -> dict[str, float]:
    task = json.loads(Path(sys.argv[1]).read_text())
    model = semopy.Model(task["model"])
    data = pd.read_csv(task["files"][0])[model.vars["observed"]]
    statistic = len(data) * model.fit(data).fun
    if abs(statistic - task["expected"][0]) > 2e-4 * statistic + 1e-3:
        return {"disagrees": statistic}
    generator, began = np.random.default_rng(1), time.perf_counter()
    for _ in range(task["draws"]):
        # Each fit starts from the last one's estimates.
        model.fit(data.iloc[generator.integers(len(data), size=len(data))])
    return {"seconds": (time.perf_counter() - began) / task["draws"]}


if __name__ == "__main__":
    print(json.dumps(main()))
