"""Little's (1988) contaminated-normal weights, in a Monte Carlo study beside Huber's."""

import jax.numpy as jnp
from jax.nn import sigmoid

import jaxsem as js

SHARE, VARIANCE_RATIO = 0.1, 9.0
POPULATION = "f =~ 1*a + 0.8*b + 0.8*c + 0.8*d; f ~~ 1*f; a ~~ 0.5*a; b ~~ 0.5*b; c ~~ 0.5*c; d ~~ 0.5*d"


def little(d2, p):
    """A case's expected precision, given the chance that it comes from the wide component."""
    log_odds = jnp.log(SHARE / (1 - SHARE)) - p / 2 * jnp.log(VARIANCE_RATIO) + (1 - 1 / VARIANCE_RATIO) * d2 / 2
    weight = 1 - sigmoid(log_odds) * (1 - 1 / VARIANCE_RATIO)
    return weight, weight


def main(replications=2000):
    studies = js.monte_carlo(
        POPULATION,
        n=300,
        replications=replications,
        seed=1,
        distribution=js.generators.ContaminatedNormal(SHARE, VARIANCE_RATIO**0.5),
        methods={"Little": {"moments": js.MEstimator(little)}, "Huber": {"moments": js.Huber(0.1)}},
        tests=["satorra.bentler"],
    )
    # Each method estimates its own multiple of the covariance matrix, so compare loadings and not variances.
    for name, study in studies.items():
        loading = study.estimates["f=~b"]
        print(f"{name}: the loading of 0.8 is estimated as {loading.mean():.3f}, with SD {loading.std():.3f}")
    print(studies.tests())
    return studies


if __name__ == "__main__":
    main()
