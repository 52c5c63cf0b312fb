"""Standard errors, tests, fit measures and diagnostics of a solution."""
