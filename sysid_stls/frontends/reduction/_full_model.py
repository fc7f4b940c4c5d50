"""The dense model that stands for the caller's, and its check against direct solves.

Up to 2,000 states that is the Schur form. If it fails the check, as a stiff model's does, it is
found anew by shift and invert. A larger model is projected, as closely as its reduction needs.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls._progress import Tick, no_tick
from sysid_stls.linalg._qr import EPS
from sysid_stls.lti._krylov import KrylovBasis
from sysid_stls.lti._linear_system import MAX_STATES
from sysid_stls.lti._parts import EVERYWHERE, Band, ModelParts, sizes_of
from sysid_stls.lti._pencil import Pencil, factorised, generic
from sysid_stls.lti._shift_invert import check_index, shift_inverted
from sysid_stls.lti._split import split_stable
from sysid_stls.lti._state_space import StateSpace

_SMALL = 500  # states, up to which a second Schur form is as quick as a projection
_SOUND = 1e-7  # a Schur form that is this close to the direct solves is taken as it is
_CLEARLY = 10  # how much closer a new form must be, since the solves have rounding errors too
_STIFF = 1e8  # a structure whose poles span more has lost half its digits in the Schur form
_DAMPED = 1e-9  # a damping ratio that is no rounding error
_FIRST_ACCURACY = 1e-3
_FINEST_ACCURACY = 1e-11
# A projection this far below the reduction's error moves the optimum's error by 0.005 % at most.
_WELL_BELOW = 0.01


class FullModel:
    """A model as `parts`, with the weights deciding which of its channels must be accurate."""

    def __init__(
        self,
        model: StateSpace | Pencil,
        weights: tuple[Array | float, Array | float] = (1.0, 1.0),
        band: Band = EVERYWHERE,
        tick: Tick = no_tick,
    ) -> None:
        self.given, self.weights, self.band, self._tick = model, weights, band, tick
        if isinstance(model, Pencil):
            pencil, self.order = model, model.order - model.repeated
        else:
            pencil = Pencil.first_order(model.A, model.B, model.C, model.part(slice(0)))
            self.order = model.order
        self.static = pencil.static
        # D stays out, so that it comes back to the last digit.
        pencil = replace(pencil, static=replace(self.static, D=0 * self.static.D))
        self._pencil = pencil.scaled(*weights).equilibrated() if self.order else pencil
        self._basis: KrylovBasis | None = None
        self.explicit: StateSpace | None = None  # the model whose Schur form `parts` is, if any
        self.estimate = 0.0  # of the projection's relative error
        self._checked: tuple[ModelParts, float, float] | None = None

        if isinstance(model, Pencil) and self._pencil.has_singular_mass:
            check_index(self._pencil)
            self._find_anew()
        elif self.order > MAX_STATES or (self.order > _SMALL and _is_stiff(self._pencil)):
            self._find_anew()
        else:
            self._split(model.explicit() if isinstance(model, Pencil) else model)

    @property
    def is_projected(self) -> bool:
        return self._basis is not None

    def _split(self, explicit: StateSpace) -> None:
        """Take the Schur form, unless another way is clearly closer to the direct solves."""
        try:
            self.parts = plain = ModelParts(*split_stable(explicit))
        except InputError:
            return self._find_anew()
        self.explicit, gap = explicit, self.check()[0]
        is_suspect = _keeps_damped_poles(plain)
        if gap <= _SOUND and not is_suspect:
            return None
        with suppress(InputError, LinAlgError):
            self._find_anew()
            self.refine(_SOUND)
            is_mended = is_suspect and self.parts.kept.order < plain.kept.order
            if self.check()[0] < (max(_CLEARLY * gap, _SOUND) if is_mended else gap / _CLEARLY):
                self.explicit = None
                return None
        self.parts, self._basis, self.estimate = plain, None, 0.0
        return None

    def _find_anew(self) -> None:
        if self.order <= _SMALL:
            self._take(shift_inverted(self._pencil))
        else:
            self._basis = KrylovBasis(self._pencil, self.band, self._tick)
            self._project(self._basis, _FIRST_ACCURACY)

    def _take(self, weighted: ModelParts) -> None:
        parts = weighted.scaled(1 / self.weights[0], 1 / self.weights[1])
        self.parts = replace(parts, stable=replace(parts.stable, D=parts.stable.D + self.static.D))

    def _project(self, basis: KrylovBasis, target: float) -> None:
        found = basis.refined(target)
        if found.error > max(_CLEARLY * target, _SOUND) and self.order <= MAX_STATES:
            self._basis, self.estimate = None, 0.0
            self._take(shift_inverted(self._pencil))
        else:
            self.estimate = found.error
            self._take(found.parts)

    def refine(self, error: float) -> bool:
        """Make the projection far more accurate than this relative error; return if it changed."""
        before, target = self.estimate, max(_WELL_BELOW * error, _FINEST_ACCURACY)
        if self._basis is None or before <= target:
            return False
        self._project(self._basis, max(target / 3, _FINEST_ACCURACY))
        return self.estimate != before

    def check(self) -> tuple[float, float]:
        """Return the largest relative gap to direct solves, and their own rounding error."""
        if self._checked is None or self._checked[0] is not self.parts:
            weighted, solves = self.parts.scaled(*self.weights), []
            for rate in _probes(weighted, self.band) if self.order else ():
                with suppress(LinAlgError):  # at a hidden pole
                    solves.append(self._pencil.solve(rate)[0])
                self._tick()
            gaps, noise = weighted.mismatches(
                solves, self.static.scaled(*self.weights).D, self.band
            )
            self._checked = self.parts, float(gaps.max(initial=0)), float(noise.max(initial=0))
        return self._checked[1:]


def _probes(parts: ModelParts, band: Band) -> list[complex]:
    """Return where errors would show: below the poles, at the slowest, at the peak, and midway."""
    stable, speeds = parts.stable_rates, np.abs(parts.rates)
    if not speeds.any():
        return []
    # An integrator's pole is zero only to rounding error, and says nothing of the time scale.
    rates = parts.rates[speeds > 1e-3 * np.abs(stable).min(initial=speeds.max())]
    slowest = rates[np.argmin(np.abs(rates))]
    omega, response = parts.gains
    inside = (band[0] <= omega) & (omega <= band[1])
    energies = sizes_of(response) ** 0.5 * omega**0.25 * inside
    heights = [abs(slowest), omega[np.argmax(energies)], np.median(np.abs(rates))]
    probes = 1j * np.unique(np.clip(heights, band[0], min(band[1], omega[-1])))
    kept = parts.rates[len(stable) :]
    is_at_pole = (np.abs(probes[:, None] - kept) < 0.01 * np.abs(kept)).any(axis=1)
    return [0.137 * abs(slowest), *(probes + 0.05 * np.abs(probes) * is_at_pole)]


def _keeps_damped_poles(parts: ModelParts) -> bool:
    """Whether a pole was kept only because the rounding of far faster ones could undamp it."""
    kept = parts.rates[parts.stable.order :]
    speeds = np.abs(kept)
    is_damped = -kept.real > _DAMPED * speeds
    # Rounding scatters a repeated integrator to both sides of the axis.
    has_mirror = (np.abs(speeds[:, None] - speeds[~is_damped]) < speeds[:, None] / 2).any(axis=1)
    is_resolved = speeds > 1e3 * EPS * np.abs(parts.rates).max(initial=0)
    return bool((is_damped & is_resolved & ~has_mirror).any())


def _is_stiff(model: Pencil) -> bool:
    """Whether a structure's slowest mode, by inverse iteration, is far below its fastest."""
    if len(model.terms) < 3:
        return False
    try:
        solver = factorised(model.terms[0])
    except LinAlgError:
        return False
    first = solver(model.terms[2] @ generic(model.size))
    second = solver(model.terms[2] @ first)
    return bool(model.fastest**2 * np.abs(second).max() > _STIFF**2 * np.abs(first).max())
