"""A process model under a PID controller: its margins and its steps, with the exact dead time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.lti._continuous import DelayedSystem, transfer
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.lti._zero_order_hold import sampled

_POINTS, _DECADES = 3000, 4  # of frequency, on either side of the loop's own
_TURNS = 60  # radians of a dead time's phase, which an even grid follows
_STEPS_PER_SPAN, _MOST_STEPS = 100, 20_000


class Margins(NamedTuple):
    """How far a loop is from instability."""

    stable: bool
    gain: float
    phase: float  # degrees
    delay: float
    peak_sensitivity: float
    crossover: float  # cycles per unit of time


@dataclass(frozen=True, eq=False)
class ControlLoop:
    """A stable or integrating plant under kp + ki / s + kd s / (filter_time s + 1)."""

    plant: StateSpace
    dead_time: float
    kp: float
    ki: float
    kd: float
    filter_time: float
    span: float  # the time in which the loop responds

    @property
    def controller(self) -> StateSpace:
        """The controller, from the control error to the plant's input."""
        rate = 1 / self.filter_time if self.kd else 0.0
        A, C = np.diag([0, -rate]), np.array([[self.ki, -self.kd * rate**2]])
        whole = StateSpace(A, np.ones((2, 1)), C, np.array([[self.kp + self.kd * rate]]), 0)
        return whole.part(slice(1 + bool(self.kd)))

    @cached_property
    def margins(self) -> Margins:
        """Read the margins from the Nyquist curve, with linear interpolation between its points."""
        rates = np.geomspace(10.0**-_DECADES, 10.0**_DECADES, _POINTS) / self.span
        if self.dead_time:
            rates = np.r_[rates, np.linspace(0, _TURNS / self.dead_time, _POINTS)[1:]]
        for pole in self.plant.poles[self.plant.poles.imag > 0]:
            rates = np.r_[rates, np.abs(pole.imag + pole.real * np.linspace(-10, 10, 200))]
        rates = np.unique(rates)
        plant, controller = (
            transfer([DelayedSystem(part, 0, (0,), (0,))], 1j * rates)[:, 0, 0]
            for part in (self.plant, self.controller)
        )
        free = plant * controller
        phase = np.unwrap(np.angle(1j * free)) - np.pi / 2 - rates * self.dead_time
        level, turns = np.log(np.abs(free)), np.floor((phase + np.pi) / (2 * np.pi))
        # Where the curve crosses the negative real axis, and in which direction.
        at = np.flatnonzero(np.diff(turns))
        edge = 2 * np.pi * np.maximum(turns[at], turns[at + 1]) - np.pi
        sizes = level[at] + np.diff(level)[at] * (edge - phase[at]) / np.diff(phase)[at]
        # The curve comes from the positive real axis at s = 0, so a crossing may precede the grid.
        is_stable = turns[0] + np.diff(turns)[at][sizes > 0].sum() == 0
        gain = np.exp(-sizes[(sizes < 0) == is_stable].max(initial=-np.inf))
        at = np.flatnonzero(np.diff(level > 0))
        share = level[at] / (level[at] - level[at + 1])
        crossovers, phases = (x[at] + share * np.diff(x)[at] for x in (rates, phase))
        peak = 1 / np.abs(1 + np.abs(free) * np.exp(1j * phase)).min() if is_stable else np.inf
        if not len(at):
            return Margins(bool(is_stable), float(gain), np.inf, np.inf, float(peak), np.nan)
        spare = (phases + np.pi) % (2 * np.pi)
        angles = (spare + np.pi) % (2 * np.pi) - np.pi
        worst = np.abs(angles).argmin()
        angle = np.degrees(abs(angles[worst]) if is_stable else -abs(angles[worst]))
        delay = (spare / crossovers).min() * is_stable
        numbers = gain, angle, delay, max(peak, 1), crossovers[worst] / (2 * np.pi)
        return Margins(bool(is_stable), *map(float, numbers))

    def steps(self, duration: float) -> tuple[Array, Array, Array]:
        """Return time, and the plant's outputs and the controller's, each samples × 2.

        The columns are for unit steps in the set point and in a load on the plant's input. The
        derivative acts on the measurement alone, as it does in most controllers.
        """
        fastest = min(
            self.span, *(10 / np.abs(self.plant.poles[self.plant.poles.imag > 0])), np.inf
        )
        step = max(fastest / _STEPS_PER_SPAN, duration / _MOST_STEPS)
        if lag := round(self.dead_time / step):
            step = self.dead_time / lag
        time = step * np.arange(int(duration / step) + 2)
        (A, B), (C, D) = sampled(self.plant.A, self.plant.B, step), self.plant.matrices[2:]
        y, u = np.zeros((2, len(time), 2))
        state, (target, load), (integral, last, slope) = (
            np.zeros((len(A), 2)),
            np.eye(2),
            np.zeros((3, 2)),
        )
        arriving = np.zeros((len(time) + lag + 1, 2))
        with np.errstate(all="ignore"):
            for k in range(len(time)):
                y[k] = C[0] @ state + D.item() * arriving[k]
                slope = (self.filter_time * slope + y[k] - last) / (self.filter_time + step)
                u[k] = self.kp * (target - y[k]) + self.ki * integral - self.kd * slope
                integral, last = integral + step * (target - y[k]), y[k]
                arriving[k + lag : k + lag + 2] = u[k] + load
                state = A @ state + B * arriving[k]
        return time, y, u
