"""Real, well-scaled coordinates around a kernel, and the restarts that SciPy's minimisers need.

A point is K₀ + T Z, with T orthogonal to K₀. Z is scaled by the Gauss-Newton model at K₀, so that
the cost over its value there is about 1 + 2 gᵀz + ‖z‖², whatever the units of the data. That holds
only near K₀, so we start again from each answer until the cost is stationary.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import spell
from sysid_stls.core.kernel._cost import KernelCost, KernelEvaluation
from sysid_stls.core.methods._stationarity import is_stationary
from sysid_stls.optimize._levenberg_marquardt import Solution

# Stands for the relative cost where it is not defined; a line search cannot take infinity.
_BARRIER = 1e10


class Chart:
    """The relative cost as a function of real coordinates z, which are 0 at `centre`."""

    def __init__(self, centre: KernelEvaluation) -> None:
        self._centre = centre
        model = centre.linearise(exact=False)
        seen = model.singular_values > 0
        axes = model.directions[:, seen] * np.minimum(
            np.sqrt(centre.cost) / model.singular_values[seen], 1
        )
        self._axes = np.hstack([axes, 1j * axes]) if np.iscomplexobj(centre.point) else axes
        self.origin = np.zeros(self._axes.shape[1])
        self.cosine = float(np.sqrt(model.best_decrease / centre.cost))

    def kernel(self, z: Array) -> Array:
        """Return the point with these coordinates."""
        return self._centre.shifted(self._axes @ z)

    def cost(self, z: Array) -> float:
        """Return the relative cost."""
        try:
            return self._centre.objective.evaluate(self.kernel(z)).cost / self._centre.cost
        except LinAlgError:
            return _BARRIER

    def cost_and_gradient(self, z: Array) -> tuple[float, Array]:
        """Return the relative cost and its gradient."""
        centre = self._centre
        try:
            evaluation = centre.objective.evaluate(self.kernel(z))
        except LinAlgError:
            return _BARRIER, self.origin
        slope = self._axes.conj().T @ (centre.tangents.conj().T @ evaluation.gradient).ravel()
        return evaluation.cost / centre.cost, 2 * slope.real / centre.cost


Search = Callable[[Chart, int], tuple[Array, int]]
"""Maps a chart and a number of iterations to the best coordinates and the iterations spent."""


def restart(
    search: Search, objective: KernelCost, start: Array, *, tol: float, max_iter: int
) -> tuple[Solution, KernelEvaluation]:
    """Search from `start`, and again from each answer, while that lowers the cost."""
    current, iterations = objective.evaluate(start), 0
    while iterations < max_iter and current.cost > current.error:
        chart = Chart(current)
        if chart.cosine <= tol:
            break
        z, spent = search(chart, max_iter - iterations)
        iterations += max(spent, 1)
        try:
            found = objective.evaluate(objective.normalise(chart.kernel(z)))
        except LinAlgError:
            break
        gain = current.cost - found.cost
        current = found if gain > 0 else current
        if gain <= current.error:
            break
    converged = is_stationary(current, tol)
    if converged:
        message = "converged: the cost is stationary"
    elif iterations >= max_iter:
        message = f"stopped at {spell('max_iter', max_iter)} before the gradient was small"
    else:
        message = "stalled at a point where the cost is not stationary"
    return Solution(current.point, current.cost, converged, message, iterations), current
