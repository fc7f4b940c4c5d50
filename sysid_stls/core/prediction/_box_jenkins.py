"""Giving a plant of any family a separate disturbance on each output, with orders by BIC."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.prediction._arma import ArmaChoice, fitted_disturbance, likely_disturbances
from sysid_stls.core.prediction._cost import PredictionCost
from sysid_stls.core.prediction._fitting import PredictionFit, best_of, minimise
from sysid_stls.core.prediction._noise import Arma, ArmaOrders, Disturbed
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.lti._state_space import StateSpace

_SAMPLES_PER_LAG, _FIRST_LAGS = 25, 3  # of the autoregression with which plants are first compared
_TRIED = 3  # starts
_ROUNDS = 3  # of choosing the orders, since a better plant leaves another residual
_SETTLING = 5  # time constants in a record; a random walk looks like about so many


def box_jenkins(
    simulation: TrajectoryCost,
    plants: Iterable[StateSpace],
    choice: ArmaChoice | None = None,
    *,
    in_loop: bool = False,
) -> PredictionFit:
    """Return the best plant and disturbance, from these starts for the plant.

    `simulation` is the output-error criterion, whose records, offsets and family are used.
    """
    criterion, choice = PredictionCost.of(simulation, in_loop=in_loop), choice or ArmaChoice()
    fit = with_chosen_orders(simulation, from_plants(simulation, criterion, plants, choice), choice)
    return minimise(fit.criterion, fit.model)


def from_plants(
    simulation: TrajectoryCost,
    criterion: PredictionCost,
    plants: Iterable[StateSpace],
    choice: ArmaChoice,
    others: Iterable[Disturbed] = (),
) -> PredictionFit:
    """Return a coarse fit, whose disturbance is a short autoregression unless it is stated."""
    lags = min(_FIRST_LAGS, criterion.samples // _SAMPLES_PER_LAG)
    orders = ArmaOrders(
        choice.nc or 0, lags if choice.nd is None else choice.nd, bool(choice.walks)
    )

    def starts() -> Iterator[Disturbed]:
        for plant in plants:
            with suppress(LinAlgError):
                yield Disturbed.of(plant, fitted_disturbance(_left(simulation, plant), orders))
        yield from others

    return best_of(criterion, starts(), _TRIED)


def with_chosen_orders(
    simulation: TrajectoryCost, fit: PredictionFit, choice: ArmaChoice
) -> PredictionFit:
    """Return the coarse fit of lowest BIC among the disturbances that the residual suggests.

    Under feedback, the slow poles of the plant and of the disturbance trade against each other.
    Assuming a random walk would then pin the plant's pole too, so that root is left free, and
    put at 1 only if it ends up there.
    """
    if fit.criterion.in_loop and choice.walks is None:
        return _with_walks(with_chosen_orders(simulation, fit, choice._replace(walks=False)))
    assert isinstance(fit.model.noise, Arma)
    tried = {fit.model.noise.orders}
    for _ in range(_ROUNDS):
        before = fit
        for noise in likely_disturbances(_left(simulation, fit.model.plant), choice):
            if noise.orders not in tried:
                tried.add(noise.orders)
                with suppress(LinAlgError):
                    start = Disturbed.of(before.model.plant, noise)
                    rival = minimise(before.criterion, start, coarse=True)
                    fit = min(fit, rival, key=lambda each: each.bic)
        if fit is before:
            break
    return fit


def _with_walks(fit: PredictionFit) -> PredictionFit:
    noise = fit.model.noise
    assert isinstance(noise, Arma)
    d, walks = list(noise.d), list(noise.walks)
    for output, coefficients in enumerate(noise.d):
        roots = np.roots(np.r_[1, coefficients])
        slowest = np.where(roots.imag == 0, roots.real, 0)
        if not walks[output] and slowest.max(initial=0) > 1 - _SETTLING / fit.criterion.samples:
            others = np.delete(roots, slowest.argmax())
            d[output], walks[output] = np.atleast_1d(np.poly(others)).real[1:], True
    if tuple(walks) != noise.walks:
        with suppress(LinAlgError):
            start = Disturbed.of(fit.model.plant, Arma(noise.c, tuple(d), tuple(walks)))
            return minimise(fit.criterion, start, coarse=True)
    return fit


def _left(simulation: TrajectoryCost, plant: StateSpace) -> list[Array]:
    return simulation.evaluate(plant).residuals
