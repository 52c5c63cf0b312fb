"""Options to objects, and results to labelled frames. Nothing here computes a statistic or imports JAX."""
