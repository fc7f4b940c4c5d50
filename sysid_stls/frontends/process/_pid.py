"""Controller settings for a process model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sysid_stls._checks import Array, as_choice, as_positive
from sysid_stls._errors import InputError, StabilityWarning, option, spell, warn
from sysid_stls._frozen import FrozenResult
from sysid_stls._tables import text_table
from sysid_stls.frontends.process import _simc
from sysid_stls.frontends.process._forms import Form, Values, realised
from sysid_stls.frontends.process._loop import ControlLoop
from sysid_stls.io._names import with_unit
from sysid_stls.lti._control import state_space
from sysid_stls.plotting._axes import axes_grid, plain

_LAWS = {
    "PI": "Kc (1 + 1/(Ti s))",
    "ideal": "Kc (1 + 1/(Ti s) + Td s)",
    "series": "Kc (1 + 1/(Ti s)) (1 + Td s)",
}
# The usual limit on the peak sensitivity. It implies a gain margin of 2 and a phase margin of 29°.
_ROBUST = 2.0
_DETUNING, _MOST_DETUNINGS = 1.25, 60
_FILTER = 0.1  # of the derivative time, or of the loop's response time if that is shorter
# A dead time below so many samples is too short to set the pace. The loop is then made this many
# times faster than the plant, since noise and the actuator's range will not allow much more.
_RESOLVED, _SPEED_UP = 2, 10
_SPANS = 15  # of the loop's response time, in a plot


class ClosedLoopStep(NamedTuple):
    """The plant's output and the controller's, after unit steps in the set point and the load."""

    time: Array
    output: Array
    input: Array
    load_output: Array
    load_input: Array


@dataclass(frozen=True, eq=False, repr=False)
class PIDSettings(FrozenResult):
    """Settings by the SIMC rules. The margins are those of the whole model, with its dead time.

    The controller acts on the set point less the measurement, so `gain` has the plant's sign.

    Attributes
    ----------
    kind : {"PI", "PID"}
    form : {"ideal", "series"}
        The form for which `gain`, `integral_time` and `derivative_time` hold.
    gain, integral_time, derivative_time : float
        Kc, in the input's unit per the output's, and Ti and Td, in the unit of time.
    kp, ki, kd : float
        The same controller in parallel form, kp + ki / s + kd s.
    filter_time : float
        Of the derivative term kd s / (filter_time s + 1), which the margins include.
    closed_loop_time, effective_dead_time : float
        τc and θ of the rules. θ includes the lags that the controller does not cancel.
    stable : bool
    gain_margin, phase_margin, delay_margin : float
        A factor, an angle in degrees, and a time.
    peak_sensitivity : float
        Ms, the inverse of the Nyquist curve's distance from -1. Below 1.7 is robust.
    crossover_frequency : float
        In cycles per unit of time.
    """

    kind: str
    form: str
    gain: float
    integral_time: float
    derivative_time: float
    kp: float
    ki: float
    kd: float
    filter_time: float
    closed_loop_time: float
    effective_dead_time: float
    stable: bool
    gain_margin: float
    phase_margin: float
    delay_margin: float
    peak_sensitivity: float
    crossover_frequency: float
    _loop: ControlLoop
    _names: tuple[str, str]  # of the plant's input and output
    _units: tuple[str, str, str]  # of time, the input and the output

    @property
    def system(self) -> Any:
        """The controller as a python-control ``StateSpace``, from the control error."""
        return state_space(*self._loop.controller.matrices, 0, ["error"], self._names[:1])

    def step_response(self, duration: float | None = None) -> ClosedLoopStep:
        """Return ``(time, output, input, load_output, load_input)`` of the closed loop.

        The load is a unit step on the plant's input. The derivative acts on the measurement alone.
        """
        duration = _SPANS * self._loop.span if duration is None else duration
        time, y, u = self._loop.steps(as_positive("duration", duration))
        return ClosedLoopStep(time, y[:, 0], u[:, 0], y[:, 1], u[:, 1])

    def plot(self, ax: Any = None) -> Any:
        """Plot the closed loop's steps, the output above the input, on two axes; return those."""
        panels, response = axes_grid(ax, 2, 1)[:, 0], self.step_response()
        for side, panel in enumerate(panels):
            panel.plot(response.time, response[1 + side], label="set point steps by 1")
            panel.plot(response.time, response[3 + side], label="load on the input steps by 1")
            panel.set_ylabel(plain(with_unit(self._names[1 - side], self._units[2 - side])))
            panel.grid(alpha=0.3)
        panels[0].axhline(1, color="k", lw=0.6, ls=":")
        panels[0].legend(fontsize="small")
        times = f"Ti = {self.integral_time:.3g}" + f", Td = {self.derivative_time:.3g}" * bool(
            self.kd
        )
        panels[0].set_title(f"{self.kind} loop: Kc = {self.gain:.3g}, {times}", fontsize="medium")
        panels[1].set_xlabel(with_unit("time", self._units[0]))
        return panels

    @property
    def _pair(self) -> str:
        return "Loop from {1} to {0}".format(*self._names)

    def _headline(self) -> str:
        law = _LAWS[self.form if self.kind == "PID" else "PI"]
        return f"{self.kind} controller by the SIMC rules, in {self.form} form: {law}"

    def _table(self) -> tuple[list[str], list[list[str]]]:
        time = self._units[0] or "unit of time"
        top, bottom = (
            unit or name for unit, name in zip(self._units[1:], self._names, strict=True)
        )
        derivative = [
            ("derivative time Td", self.derivative_time, time),
            ("derivative filter", self.filter_time, time),
        ]
        rows = [
            ("gain Kc", self.gain, f"{top} per {bottom}"),
            ("integral time Ti", self.integral_time, time),
            *derivative[: (self.kind == "PID") + bool(self.kd)],
            ("closed-loop time constant", self.closed_loop_time, time),
            ("gain margin", self.gain_margin, "times"),
            ("phase margin", self.phase_margin, "degrees"),
            ("delay margin", self.delay_margin, time),
            ("peak sensitivity Ms", self.peak_sensitivity, ""),
        ]
        return ["", "value", "unit"], [[name, f"{value:.4g}", unit] for name, value, unit in rows]

    def _notes(self) -> list[str]:
        gains = f"kp = {self.kp:.4g}, ki = {self.ki:.4g}" + f", kd = {self.kd:.4g}" * bool(self.kd)
        notes = [f"In parallel form, {gains}."]
        if self.ki < 0:
            notes.append("The gain is negative: set the controller to direct action.")
        if self.kind == "PID" and not self.kd:
            notes.append("The model has no second lag for a derivative to cancel.")
        return notes + ["The loop is unstable."] * (not self.stable)

    def __str__(self) -> str:
        return "\n".join(
            [self._headline(), text_table(*self._table(), left=(0, 2)), *self._notes()]
        )


def tuned(
    plant: Form,
    values: Values,
    step: float,
    closed_loop_time: Any,
    kind: Any,
    form: Any,
    dt: Any,
    names: tuple[str, str],
    units: tuple[str, str, str],
) -> PIDSettings:
    """Check the options of `pid`, and tune a model whose data had this step."""
    kind = as_choice("kind", kind.upper() if isinstance(kind, str) else kind, ["PI", "PID"])
    form = as_choice("form", form, ["ideal", "series"])
    delay = values["dead_time"] + (0 if dt is None else as_positive("dt", dt) / 2)
    model = _simc.reduced(plant, values | {"dead_time": delay}, derivative=kind == "PID")

    def loop_for(time: float) -> ControlLoop:
        (kp, ki, kd), span = _simc.settings(model, time), time + model.dead_time
        filter_time = _FILTER * min(kd / kp, span) if kd else 0.0
        return ControlLoop(realised(plant, values), delay, kp, ki, kd, filter_time, span)

    if closed_loop_time is not None:
        time = as_positive("closed_loop_time", closed_loop_time)
    elif (time := model.dead_time) < _RESOLVED * step:
        lag = model.lag if np.isfinite(model.lag) else model.second_lag + _SPEED_UP**2 * step
        time = max(_RESOLVED * step, lag / _SPEED_UP)
    loop = loop_for(time)
    for _ in range(_MOST_DETUNINGS if closed_loop_time is None else 0):
        if loop.margins.peak_sensitivity <= _ROBUST:
            break
        loop = loop_for(time := _DETUNING * time)
    if (peak := loop.margins.peak_sensitivity) > _ROBUST:
        finding = f"has little margin (Ms = {peak:.3g})" if loop.margins.stable else "is unstable"
        warn(f"This loop {finding}. Pass a longer {option('closed_loop_time')}.", StabilityWarning)
    gains = loop.kp, loop.ki, loop.kd
    times = loop.filter_time, time, model.dead_time
    fields: list[Any] = [*_in_form(form, *gains), *gains, *times, *loop.margins, loop, names, units]
    return PIDSettings(kind, form, *fields)


def _in_form(form: str, kp: float, ki: float, kd: float) -> tuple[float, float, float]:
    """Return Kc, Ti and Td."""
    integral, derivative = kp / ki, kd / kp if kd else 0.0
    if form == "ideal" or not kd:
        return kp, integral, derivative
    if (gap := 1 - 4 * derivative / integral) < -1e-9:
        raise InputError(
            "The controller that cancels an underdamped pair has complex zeros, which the series "
            f"form cannot hold. Pass {spell('form', 'ideal')}, or {spell('kind', 'PI')}."
        )
    share = (1 + max(gap, 0) ** 0.5) / 2
    return kp * share, integral * share, derivative / share
