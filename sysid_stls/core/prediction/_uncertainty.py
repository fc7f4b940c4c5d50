"""The covariance of a prediction-error estimate.

With white prediction errors it is σ² (JᵀJ)⁻¹, in closed loop too (Ljung, System Identification,
2nd edition, 1999, section 9.3). A disturbance model that leaves them coloured gets the sandwich.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.prediction._cost import PredictionEvaluation
from sysid_stls.core.prediction._fitting import NOISE_FREE, variance
from sysid_stls.core.prediction._noise import DisturbedCoordinates
from sysid_stls.core.trajectory._cost import as_rows, projected_root
from sysid_stls.core.trajectory._scaling import Scaling
from sysid_stls.core.trajectory._uncertainty import Uncertainty
from sysid_stls.optimize._objective import LocalModel
from sysid_stls.stats._covariance import Covariance
from sysid_stls.stats._levels import STRICT_LEVEL
from sysid_stls.stats._residuals import coloured_gram, noise_filter, passes_as_white


def step_covariance(evaluation: PredictionEvaluation) -> Covariance:
    """Return the covariance of a step along `evaluation.coordinates`."""
    tangent, fits = evaluation.coordinates, evaluation.fits
    changes = evaluation.changes(tangent)
    roots = (
        projected_root(fit.jacobian(each, range(len(fit.record)), tangent.basis), fit.nuisances)
        for fit, each in zip(fits, changes, strict=True)
    )
    unit, noise = (
        Covariance.classical(LocalModel.from_rows(roots, tangent.move)),
        variance(evaluation),
    )
    if noise > NOISE_FREE and not passes_as_white(evaluation.residuals, STRICT_LEVEL).all():
        whitening, spread = noise_filter(evaluation.residuals), np.zeros(())
        for fit, each in zip(fits, changes, strict=True):
            along = np.tensordot(unit.root.T, each, 1)
            blocks = partial(fit.jacobian, along, range(len(fit.record)), tangent.basis)
            spread = spread + coloured_gram(_projected(blocks, fit.nuisances), whitening)
        unit = unit.sandwich(evaluation.equations, None, spread)
    return replace(unit, root=np.sqrt(noise) * unit.root)


def _projected(blocks: Callable[[], Iterable[Array]], count: int) -> Iterator[Array]:
    """Yield the derivatives, less their part along the first `count` columns."""
    products = np.sum([rows[:, :count].T @ rows[:, :-1] for rows in as_rows(blocks())], axis=0)
    along = np.linalg.lstsq(products[:, :count], products[:, count:])[0]
    for block in blocks():
        yield block[count:-1] - np.tensordot(along.T, block[:count], 1)


def plant_covariance(evaluation: PredictionEvaluation) -> Covariance:
    """Return the part that lies along `evaluation.coordinates.plant`."""
    tangent = evaluation.coordinates
    assert isinstance(tangent, DisturbedCoordinates)
    whole, rows = step_covariance(evaluation), tangent.of_plant
    return Covariance(whole.root[rows], whole.null_space[rows], whole.weak[rows])


class PlantUncertainty(Uncertainty):
    """Standard errors of a plant that was fitted together with its disturbance."""

    def __init__(
        self, evaluation: PredictionEvaluation, scaling: Scaling, *, is_excited: bool = True
    ) -> None:
        """Unless `is_excited`, only the assumed orders single out a plant, so nothing is known."""
        tangent = evaluation.coordinates
        assert isinstance(tangent, DisturbedCoordinates)
        covariance = plant_covariance(evaluation)
        if not is_excited:
            covariance = replace(covariance, null_space=np.eye(len(covariance.root)))
        self._adopt(tangent.plant, covariance, scaling)
