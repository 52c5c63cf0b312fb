"""A new discrepancy: its plain statistic is far from chi-square, and its rescaled test holds its level."""

import jax.numpy as jnp

import jaxsem as js

POPULATION = "f =~ 1*a + 0.8*b + 0.8*c + 0.8*d; f ~~ 1*f; a ~~ 0.5*a; b ~~ 0.5*b; c ~~ 0.5*c; d ~~ 0.5*d"


def log_cosh(sample, implied):
    """Residuals in correlation units count by their square while small, and by their size when large."""
    spread = jnp.sqrt(jnp.diag(sample.cov))
    residuals = (sample.cov - implied.cov) / jnp.outer(spread, spread)
    return jnp.log(jnp.cosh(10 * residuals)).sum()


def main(replications=2000):
    study = js.monte_carlo(
        POPULATION,
        n=300,
        replications=replications,
        seed=1,
        distribution=js.generators.MultivariateT(10),
        estimator=js.Discrepancy(log_cosh),
        tests=["standard", "satorra.bentler"],
    )
    print("Mean statistics, on 2 df:", study.statistics.mean().round(2).to_dict())
    print(study.tests().loc[["satorra.bentler"]])
    return study


if __name__ == "__main__":
    main()
