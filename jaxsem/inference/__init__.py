"""Standard errors, tests, fit measures and diagnostics of a solution. All statistics live here.

Inside a compiled program a statistic is a function of an `Inference`. Outside, it is a function of a `Fitted`, which
runs such programs as they are needed.
"""
