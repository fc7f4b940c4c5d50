"""The optimiser in a narrow, curved valley, whose minimum is known."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.testing import assert_allclose

from sysid_stls.optimize._levenberg_marquardt import levenberg_marquardt
from sysid_stls.optimize._objective import LocalModel


@dataclass
class Valley:
    """Rosenbrock's function with walls a hundred times steeper; it is its own evaluation."""

    has_probe: bool
    point: np.ndarray = None
    error = 0.0

    def evaluate(self, point):
        return replace(self, point=point)

    @property
    def rows(self):
        x, y = self.point
        return np.array([[-2000 * x, 1000, 1000 * (y - x**2)], [-1, 0, 1 - x]])

    @property
    def cost(self):
        return self.rows[:, 2] @ self.rows[:, 2]

    def linearise(self, *, exact):
        model = LocalModel.from_rows([self.rows], lambda step: self.point + step)
        return replace(model, probe=self.probe if self.has_probe else None)

    def probe(self, step):
        there = self.evaluate(self.point + step)
        return there, lambda: there.rows[:, :2].T @ there.rows[:, 2]


def test_bent_steps_follow_the_valley_in_far_fewer_iterations():
    straight, bent = (
        levenberg_marquardt(Valley(has_probe), np.array([-1.2, 1.44]), tol=1e-9, max_iter=999)[0]
        for has_probe in (False, True)
    )
    assert bent.converged
    assert_allclose(bent.point, 1, atol=1e-8)
    assert bent.iterations < straight.iterations / 4
