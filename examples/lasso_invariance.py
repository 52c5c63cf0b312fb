"""A lasso on the differences between two groups' intercepts finds the items that are not invariant."""

import numpy as np
import pandas as pd

import jaxsem as js

ITEMS = [f"y{number}" for number in range(1, 7)]
BIAS = np.array([0.0, 0.5, 0.0, 0.0, -0.5, 0.0])


def main():
    generator, second = np.random.default_rng(1), np.repeat([0, 1], 400)[:, None]
    ability = generator.normal(0.4 * second, 1)
    scores = 0.8 * ability + BIAS * second + generator.normal(0, 0.6, (800, 6))
    data = pd.DataFrame(scores, columns=ITEMS).assign(group=second)

    # No item is an anchor: the penalty identifies the second group's mean.
    lines = ["f =~ " + " + ".join(ITEMS), "f ~ c(0, NA)*1"]
    lines += [f"{item} ~ c({item}_a, {item}_b)*1; {item}_bias := {item}_b - {item}_a" for item in ITEMS]
    lasso = js.Lasso([f"{item}_bias" for item in ITEMS])
    path = js.penalty_path("\n".join(lines), data, penalty=lasso, group="group", group_equal=["loadings"])
    print(f"BIC chooses the strength {path.strength:.4f}, and keeps {path.selected}")
    print(path.estimates.loc[path.strength, path.penalized])
    return path


if __name__ == "__main__":
    main()
