"""A gradient through a fit: how a scale's reliability depends on each value in the data."""

import jax
import numpy as np

import jaxsem as js

ITEMS = ["x1", "x2", "x3", "x9"]
MODEL = """
f =~ x1 + b*x2 + c*x3 + d*x9
f ~~ v*f; x1 ~~ e1*x1; x2 ~~ e2*x2; x3 ~~ e3*x3; x9 ~~ e4*x9
common := (1 + b + c + d)^2 * v
omega := common / (common + e1 + e2 + e3 + e4)
"""


def main():
    data = js.datasets.load("holzinger_swineford")[ITEMS]
    solver = js.pure.solver(js.sem(MODEL, data))

    def omega(rows):
        return js.pure.estimate(solver, *js.pure.moments(rows)).defined[solver.defined.index("omega")]

    with jax.enable_x64(True):
        value, gradient = map(np.asarray, jax.jit(jax.value_and_grad(omega))(data.to_numpy()))
    case, item = np.unravel_index(np.abs(gradient).argmax(), gradient.shape)
    print(f"Omega is {value:.3f}. A point more on {ITEMS[item]} for case {case} moves it by {gradient[case, item]:.4f}")
    return gradient


if __name__ == "__main__":
    main()
