"""The part of the error that counts: that up to a horizon, or that within a band.

Each gives nodes whose sum of squares is that error, and starts that suit it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._errors import InputError, option, spell
from sysid_stls.core.h2._band import BandNodes
from sysid_stls.core.h2._horizon import HorizonCost, Panels, Samples, lifetimes
from sysid_stls.core.h2._pair import NormalPair
from sysid_stls.frontends.reduction._search import H2Search
from sysid_stls.linalg._gramians import graded_schur
from sysid_stls.lti._balancing import Balancing, continuous_pair
from sysid_stls.lti._parts import Band
from sysid_stls.lti._schur import response_at, schur_form, schur_poles
from sysid_stls.lti._state_space import StateSpace

Grid = Panels | Samples | BandNodes
Start = Callable[[], NormalPair]

_MOST_ENTRIES = 50_000_000
_EXTRA_STATES = (0, 1, 2, 4, -1, -2)  # of the truncations that start the fit in a band


class ErrorWindow(ABC):
    """What a horizon and a band have in common."""

    def __init__(self, balancing: Balancing, name: str) -> None:
        self._balancing, self._full, self._name = balancing, balancing.system, name

    @cached_property
    def minimal(self) -> StateSpace:
        """The full model, with fewer states if that saves much work."""
        balancing = self._balancing
        if self._full.order <= max(100, 2 * balancing.minimal_order):
            return self._full
        return balancing.truncated(balancing.minimal_order)

    def holds_all(self, *models: StateSpace) -> bool:
        """Whether the window leaves out nothing of these models and the full one."""
        return False

    @abstractmethod
    def grid(self, *models: StateSpace) -> Grid:
        """Return nodes that resolve these models and the full one."""

    @abstractmethod
    def response(self, grid: Grid, model: StateSpace) -> Array:
        """Return a model's response at the nodes, less D."""

    @abstractmethod
    def error(self, model: StateSpace) -> float:
        """Return a model's relative error."""

    @abstractmethod
    def starts(self, cost: HorizonCost, grid: Grid, order: int) -> Iterator[Start]:
        """Yield ways to make starts that heed the window."""

    def check_work(self, entries: int) -> None:
        if entries > _MOST_ENTRIES:
            raise InputError(
                f"{self._name} needs {entries:.2g} values of the response and its derivatives, and "
                f"the limit is {_MOST_ENTRIES:.2g}; shorten it, or leave it out to use the closed "
                "form of the whole response."
            )


class TimeWindow(ErrorWindow):
    """The response up to a horizon, in samples or in time."""

    def __init__(self, balancing: Balancing, horizon: float) -> None:
        super().__init__(balancing, spell("horizon", horizon))
        self._horizon = horizon

    def holds_all(self, *models: StateSpace) -> bool:
        return bool(lifetimes(self._poles(*models)).max(initial=0) <= self._horizon)

    def grid(self, *models: StateSpace) -> Grid:
        grid: Grid = (
            Samples(int(self._horizon))
            if self._full.is_discrete
            else Panels.resolving(self._poles(*models), self._horizon)
        )
        states = self.minimal.order // (1 if self._full.is_discrete else 16)
        self.check_work(grid.size * self._full.D.shape[1] * max(len(self._full.D), states))
        return grid

    def response(self, grid: Grid, model: StateSpace) -> Array:
        if not model.order:
            return np.zeros((len(model.D), grid.size * model.D.shape[1]))
        return grid.responses(*continuous_pair(model), model.C)

    def error(self, model: StateSpace) -> float:
        if self.holds_all(model):
            return self._balancing.h2_error(model)
        grid = self.grid(model)
        target = self.response(grid, self.minimal)
        error = np.linalg.norm(target - self.response(grid, model))
        return self._balancing.relative(float(error), float(np.linalg.norm(target)))

    def starts(self, cost: HorizonCost, grid: Grid, order: int) -> Iterator[Start]:
        return (partial(self._early, order, rate) for rate in (1, 4))

    def _early(self, order: int, rate: float) -> NormalPair:
        """Return the balanced truncation of a response that fades `rate` times over the horizon."""
        full, fading = self._full, rate / self._horizon
        A = full.A * np.exp(-fading) if full.is_discrete else full.A - fading * np.eye(full.order)
        return H2Search(self._balancing, order).start_from(
            Balancing(replace(full, A=A)).truncated(order)
        )

    def _poles(self, *models: StateSpace) -> Array:
        """Return the poles of these models and the full one, per sample if they are discrete."""
        parts = [schur_form(model)[0].poles for model in (self.minimal, *models)]
        poles = np.concatenate(parts).astype(complex)
        return np.log(np.maximum(np.abs(poles), 0.4)) + 0j if self._full.is_discrete else poles


class BandWindow(ErrorWindow):
    """The response within a band. A discrete frequency θ is tan(θ / 2) in continuous time."""

    def __init__(self, balancing: Balancing, band: Band) -> None:
        super().__init__(balancing, option("band"))
        low, high = band
        if self._full.is_discrete:
            low, high = np.tan(np.minimum(np.array(band) * (self._full.dt or 1), np.pi) / 2)
        self._low, self._high = low, high

    def grid(self, *models: StateSpace) -> BandNodes:
        poles = [schur_poles(_continuous(model)) for model in (self.minimal, *models)]
        poles.append(-np.ones(int(self._full.is_discrete)))  # that of D
        fewest = 2 + max(model.order for model in models)
        grid = BandNodes.resolving(np.concatenate(poles), self._low, self._high, fewest)
        self.check_work(grid.size * self._full.D.size)
        return grid

    def response(self, grid: Grid, model: StateSpace) -> Array:
        assert isinstance(grid, BandNodes)
        return grid.weighted(response_at(_continuous(model), 1j * grid.omega))

    def error(self, model: StateSpace) -> float:
        if not self._balancing.minimal_order:
            return 0.0
        grid = self.grid(model)
        whole = target = self.response(grid, self.minimal)
        if self._full.is_discrete:
            factors = np.sqrt(2) / (1 - 1j * grid.omega[:, None, None])
            whole = target + grid.weighted(factors * self._full.D)
        return float(np.linalg.norm(target - self.response(grid, model)) / np.linalg.norm(whole))

    def starts(self, cost: HorizonCost, grid: Grid, order: int) -> Iterator[Start]:
        assert isinstance(grid, BandNodes)
        largest = min(order + max(_EXTRA_STATES), self._balancing.minimal_order)
        balanced = grid.balanced(_continuous(self.minimal), largest)
        for size in dict.fromkeys(np.clip(order + np.array(_EXTRA_STATES), 0, balanced.order)):
            yield partial(self._resized, cost, balanced.part(slice(size)), order, grid.omega.max())

    def _resized(self, cost: HorizonCost, model: StateSpace, order: int, top: float) -> NormalPair:
        """Mirror the unstable poles, drop those that cost least, and fill up with fast ones."""
        pair = NormalPair.empty(model.B.shape[1])
        if model.order:
            A, basis = graded_schur(model.A)
            np.fill_diagonal(A, -np.abs(A.diagonal()))
            pair = NormalPair.spanning(A, basis.T @ model.B)
        while pair.order > order:
            options = [rest for _, rest in pair.removals(np.zeros((1, pair.order))) if rest.order]
            costs = [cost.evaluate(rest).cost for rest in options]
            pair = options[np.argmin(costs)] if options else NormalPair.empty(pair.B.shape[1])
        directions = np.linalg.svd(self._full.B, full_matrices=False)[2]
        while missing := order - pair.order:
            # Within the band, a fast pole stands for all the modes above it.
            pair = pair.extended(-3 * missing * top, directions[(missing - 1) % len(directions)])
        return pair


def _continuous(model: StateSpace) -> StateSpace:
    """Return the Schur form of the continuous model that has the same energy in each band."""
    A, B = continuous_pair(model)
    return schur_form(replace(model, A=A, B=B, dt=0.0))[0]
