"""Fit a three-factor model with robust standard errors, and bootstrap it."""

import jaxsem as js

model = """
    visual  =~ x1 + x2 + x3
    textual =~ x4 + x5 + x6
    speed   =~ x7 + x8 + x9
"""
fit = js.sem(model, js.datasets.load("holzinger_swineford"), estimator="MLM")
print(fit.summary())
print(fit.bootstrap(1000, seed=1).summary())
