"""A model written as a function: a growth curve that levels off at a rate to be estimated."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsem as js

TIMES = np.array([0.0, 1.0, 2.0, 5.0])
WAVES = ["t0", "t1", "t2", "t5"]


def curve(p):
    """Each person moves from a start of their own towards a ceiling of their own."""
    remaining = jnp.exp(-p["rate"] * TIMES)
    loadings = jnp.stack([remaining, 1 - remaining], axis=1)
    return loadings @ p["means"], (loadings * p["variances"]) @ loadings.T + p["noise"] * jnp.eye(len(TIMES))


def main():
    generator = np.random.default_rng(1)
    start, ceiling = generator.normal(2, 1, (300, 1)), generator.normal(10, 2, (300, 1))
    scores = ceiling + (start - ceiling) * np.exp(-0.7 * TIMES) + generator.normal(0, 0.5, (300, 4))

    model = js.Model.from_function(
        curve,
        {"rate": 1.0, "means": [0.0, 5.0], "variances": [1.0, 1.0], "noise": 1.0},
        WAVES,
        defined=lambda p: {"half_life": jnp.log(2) / p["rate"]},
    )
    fit = js.sem(model, pd.DataFrame(scores, columns=WAVES))
    print(fit.summary(fit_measures=False))
    return fit


if __name__ == "__main__":
    main()
