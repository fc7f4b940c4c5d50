"""A penalty ‖P(point)‖² on top of any objective: more residuals, in the same local model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.linalg._qr import EPS
from sysid_stls.optimize._objective import Evaluation, LocalModel, Objective

_DIFFERENCE = EPS ** (1 / 3)  # balances rounding and truncation in a second-order difference


@dataclass(frozen=True)
class Penalised:
    """An objective with real steps, and a smooth penalty that is cheap beside it."""

    objective: Objective
    penalty: Callable[[Any], Array]

    def evaluate(self, point: Any) -> "PenalisedEvaluation":
        return PenalisedEvaluation(self.objective.evaluate(point), self.penalty, point)


@dataclass(frozen=True)
class PenalisedEvaluation:
    """The misfit at one point, and the penalty."""

    misfit: Evaluation
    penalty: Callable[[Any], Array]
    point: Any

    @property
    def cost(self) -> float:
        return self.misfit.cost + float(np.square(self.penalty(self.point)).sum())

    @property
    def error(self) -> float:
        return self.misfit.error

    def linearise(self, *, exact: bool) -> LocalModel:
        model, here = self.misfit.linearise(exact=exact), self.penalty(self.point)
        lengths = np.full(len(model.directions), _DIFFERENCE)
        if model.bounds is not None:
            lengths[model.bounds.sum(axis=0) > 0] *= -1  # away from a bound
        slopes = [
            4 * self.penalty(model.move(step)) - self.penalty(model.move(2 * step)) - 3 * here
            for step in np.diag(lengths)
        ]
        own = np.column_stack([model.singular_values[:, None] * model.directions.T, model.residual])
        added = np.column_stack([np.transpose(slopes) / (2 * lengths), here])
        joined = LocalModel.from_rows([own, added], model.move)
        return replace(joined, is_exact=model.is_exact, bounds=model.bounds)
