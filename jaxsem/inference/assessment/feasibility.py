"""Whether any parameter values meet a model's constraints, whatever the fit."""

import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.inference.fitted import Fitted
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.vech import MomentArrays
from jaxsem.model.base import ModelArrays

# A violation that a step of this many natural units would mend is none.
_MET = 1e-6


@Kernel
def constraints_with_slopes(
    model: ModelArrays, sample: MomentArrays, theta: Theta
) -> tuple[Float[Array, " r"], Float[Array, "q r"]]:
    model = model.given(sample)
    return model.constraints(theta), jacobian_rows(model.constraints, theta)


def constraints_contradict(fitted: Fitted) -> bool:
    """Whether the violations alone cannot be brought to zero, from the start or from where the solver stopped.

    The solver may circle between contradictory constraints without ever finding them infeasible.
    """
    inequality, start = fitted.model.outline.inequality, fitted.outcome.start
    if not len(inequality):
        return False
    from scipy.optimize import least_squares

    def violations(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta = start.theta + steps * start.scale
        slack, slopes = constraints_with_slopes(fitted.model.without_definitions(), fitted.padded_sample, theta)
        met = inequality & (slack >= 0)
        return np.where(met, 0.0, slack), np.nan_to_num(slopes.T * start.scale, posinf=0, neginf=0)

    def is_stuck(steps: np.ndarray) -> bool:
        units = np.linalg.norm(violations(steps)[1], axis=1)
        units = np.where(units > 0, units, 1.0)

        def slopes_at(steps: np.ndarray) -> np.ndarray:
            slack, slopes = violations(steps)
            return slopes * ((~inequality | (slack < 0)) / units)[:, None]

        with np.errstate(all="ignore"):
            end = least_squares(lambda steps: violations(steps)[0] / units, steps, slopes_at, gtol=1e-14, max_nfev=300)
        return bool(end.status > 0 and np.abs(end.fun).max() > _MET)

    points = (np.zeros(len(start.theta)), (fitted.theta - start.theta) / start.scale)
    usable = [steps for steps in points if np.isfinite(steps).all() and np.isfinite(violations(steps)[0]).all()]
    return bool(usable) and all(map(is_stuck, usable))
