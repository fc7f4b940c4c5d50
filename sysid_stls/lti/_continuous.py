"""Exact responses of continuous-time models with dead time, at any time stamps.

Between two stamps a held input obeys u' = 0, or u'' = 0 if the hold is linear. So the state and
the input together, z = (x, u, u'), obey z' = M z, and z(t + δ) = exp(M δ) z(t) (Van Loan, 1978).
That gives the state at every stamp. The output at time t is then read at t - θ, from the last
stamp before, so a dead time θ need not be a whole number of samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.linalg
from scipy.special import factorial

from sysid_stls._checks import Array
from sysid_stls.linalg._recursion import free_response, simulate
from sysid_stls.lti._state_space import StateSpace

# With ‖A δ‖ up to the radius, the first term that the series leaves out is below rounding.
_DEGREE, _RADIUS = 15, 0.5
_ORDERS = np.arange(1, _DEGREE + 1)
_TAYLOR = 1 / factorial(_ORDERS)
_EVEN = 1e-7  # of a step; stamps this near a grid differ from it by rounding
_SHORT = 1 << 16  # entries of a band up to which one solve beats a recursion by blocks
_BAND_ENTRIES = 1 << 18  # stays in the processor's cache
_NORMAL = 1e-150  # added to a decaying state, since subnormal numbers are a hundred times slower


@dataclass(frozen=True, eq=False)
class DelayedSystem:
    """A continuous-time model with one dead time, between some of a record's channels."""

    system: StateSpace
    dead_time: float
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def resting_state(self, u: Array) -> Array:
        """Return the state at rest under a record's constant inputs, followed by those inputs."""
        level = u[list(self.inputs)] - self.system.input_offset
        if not level.any():
            return np.r_[np.zeros(self.system.order), level]
        A, B, _, _ = self.system.matrices
        rows = np.maximum(np.abs(A).max(axis=1, keepdims=True, initial=0), _NORMAL)
        return np.r_[np.linalg.lstsq(A / rows, -B / rows @ level)[0], level]


@dataclass(frozen=True, eq=False)
class HeldInputs:
    """Inputs as a function of time, from stamps that start at 0 and never fall."""

    time: Array
    u: Array
    is_linear: bool = False

    @cached_property
    def steps(self) -> Array:
        """The steps between the stamps, or only one if they are even."""
        step = self.time[-1] / max(len(self.time) - 1, 1) or 1.0
        is_even = np.abs(self.time - step * np.arange(len(self.time))).max() <= _EVEN * step
        return np.array([step]) if is_even else np.diff(self.time)

    @cached_property
    def slopes(self) -> Array:
        """The inputs' slopes after each stamp."""
        steps = np.where(self.steps > 0, self.steps, np.inf)[:, None]
        return np.vstack([np.diff(self.u, axis=0) / steps, 0 * self.u[:1]])


class Flow:
    """The matrix exponentials exp(M δ) of one model, by a Taylor series and squaring."""

    def __init__(self, system: StateSpace, *, is_linear: bool) -> None:
        n, m = system.B.shape
        M = np.eye(n + m * (1 + is_linear), k=m)
        M[:n] = 0
        M[:n, :n], M[:n, n : n + m] = system.A, system.B
        if not np.isfinite(M).all():
            raise scipy.linalg.LinAlgError("the model overflows")
        # The series converges as that of A does in its best scaling.
        balanced = system.A if n <= 1 else scipy.linalg.lapack.dgebal(system.A, scale=1)[0]
        self._rate = float(np.abs(balanced).sum(axis=0).max(initial=1e-15))
        M /= self._rate
        self._powers = free_response(M, M, _DEGREE, trim=False).reshape(_DEGREE, -1)
        self._identity = np.eye(len(M))

    def over(self, steps: Array) -> Array:
        """Return exp(M δ) for each step δ."""
        squarings = max(int(np.frexp(steps.max() * self._rate / _RADIUS)[1]), 0)
        scaled = steps * (self._rate * 0.5**squarings)
        terms = np.vander(scaled, _DEGREE + 1, increasing=True)[:, 1:] * _TAYLOR
        change = (terms @ self._powers).reshape(-1, *self._identity.shape)
        for _ in range(squarings):  # without the identity, slow modes keep their digits
            change = change @ change + 2 * change
        return change + self._identity


class PathResponse:
    """The response of a `DelayedSystem` to the changes of its inputs from their earlier level.

    The states of `like` are used again if its model has the same A and B.
    """

    def __init__(
        self,
        path: DelayedSystem,
        held: HeldInputs,
        before: Array,
        like: "PathResponse | None" = None,
    ) -> None:
        self.path, self._held, system = path, held, path.system
        other = like and like.path.system
        if like and other and (other.A == system.A).all() and (other.B == system.B).all():
            self._flow: Flow = like._flow
            self._transitions: Array = like._transitions
            self._signals: Array = like._signals
            return
        self._flow = Flow(system, is_linear=held.is_linear)
        self._transitions = self._flow.over(held.steps)
        (n, m), inputs = system.B.shape, list(path.inputs)
        self._signals = signals = np.empty((len(held.time), self._transitions.shape[1]))
        signals[:, n : n + m] = held.u[:, inputs] - before[inputs]
        if held.is_linear:
            signals[:, n + m :] = held.slopes[:, inputs]
        drives = np.zeros((len(signals), n))
        drives[1:] = _apply(self._transitions[:, :n, n:], signals[:-1, n:])
        signals[:, :n] = _recurse(self._transitions[:, :n, :n], drives)

    @cached_property
    def _reading(self) -> tuple[int, Array | slice, Array]:
        """The first output after the dead time, the rows that the outputs read, and how."""
        time, steps, delay = self._held.time, self._held.steps, self.path.dead_time
        readout = np.hstack([self.path.system.C, self.path.system.D])
        if len(steps) == 1:
            first = int(min(np.ceil(delay / steps[0] - _EVEN**2), len(time)))
            rows: Array | slice = slice(len(time) - first)
            rest = np.clip(first * steps - delay, 0, steps)
        else:
            first = int(np.searchsorted(time, delay))
            rows = np.searchsorted(time, time[first:] - delay, "right") - 1
            rest = time[first:] - delay - time[rows]
        if not delay or first == len(time):
            return first, slice(len(time) - first), readout[None]
        return first, rows, readout @ self._flow.over(rest)[:, : readout.shape[1]]

    @cached_property
    def forced(self) -> Array:
        """The outputs from a zero state, samples × outputs."""
        first, rows, readouts = self._reading
        outputs = np.zeros((len(self._signals), readouts.shape[1]))
        outputs[first:] = _apply(readouts, self._signals[rows, : readouts.shape[2]])
        return outputs

    def free(self, starts: Array) -> Array:
        """Return the outputs under constant inputs, as samples × outputs × starts.

        Each column of `starts` is a state followed by the inputs. During the dead time, the
        outputs are taken to be those of that state.
        """
        (first, rows, readouts), (width, count) = self._reading, starts.shape
        transitions, readouts = self._transitions[:, :width, :width], readouts[..., :width]
        outputs = np.zeros((len(self._signals), readouts.shape[1], count))
        outputs[:first] = np.hstack([self.path.system.C, self.path.system.D]) @ starts
        if first == len(outputs):
            return outputs
        if len(transitions) == 1:
            alive = free_response(transitions[0], readouts[0], len(outputs) - first)
            values = alive.reshape(-1, width) @ starts
            outputs[first:][: len(alive)] = values.reshape(len(alive), outputs.shape[1], count)
            return outputs
        drives = np.zeros((len(outputs), width))
        for index, drives[0] in enumerate(starts.T):
            outputs[first:, :, index] = _apply(readouts, _recurse(transitions, drives)[rows])
        return outputs

    def outputs(self, state: Array) -> Array:
        """Return the whole response from a state, which ends in the inputs' earlier level."""
        return self.forced + self.free(state[:, None])[..., 0] if state.any() else self.forced


def respond(paths: Sequence[DelayedSystem], held: HeldInputs, states: Sequence[Array]) -> Array:
    """Return the sum of the paths' outputs, from states as `DelayedSystem.resting_state` gives."""
    outputs = np.zeros((len(held.time), channels(paths)[0]))
    for path, state in zip(paths, states, strict=True):
        before = np.zeros(held.u.shape[1])
        before[list(path.inputs)] = path.system.input_offset + state[path.system.order :]
        outputs[:, list(path.outputs)] += PathResponse(path, held, before).outputs(state)
    return outputs


def transfer(paths: Sequence[DelayedSystem], s: Array) -> Array:
    """Return the transfer matrix at each complex frequency, frequencies × outputs × inputs."""
    values = np.zeros((len(s), *channels(paths)), complex)
    for path in paths:
        (A, B, C, D), points = path.system.matrices, s[:, None, None]
        part = (C @ np.linalg.solve(points * np.eye(len(A)) - A, B) + D) / np.exp(
            points * path.dead_time
        )
        values[:, np.array(path.outputs)[:, None], list(path.inputs)] += part
    return values


def channels(paths: Sequence[DelayedSystem]) -> tuple[int, int]:
    """Return the numbers of outputs and of inputs."""
    return 1 + max(max(p.outputs) for p in paths), 1 + max(max(p.inputs) for p in paths)


def in_parallel(paths: Sequence[DelayedSystem], parts: Sequence[StateSpace]) -> StateSpace:
    """Return the sum of models that each stand for one of the paths."""
    outputs, inputs = map(np.eye, channels(paths))
    wide = []
    for path, part in zip(paths, parts, strict=True):
        left, right = outputs[:, list(path.outputs)], inputs[list(path.inputs)]
        wide.append(StateSpace(part.A, part.B @ right, left @ part.C, left @ part.D @ right))
    return reduce(StateSpace.plus, wide)


def sampled_path(
    path: DelayedSystem, dt: float, registers: int, *, is_linear: bool = False
) -> StateSpace:
    """Return the exact discrete-time model, with so many states on each input for the dead time.

    A delayed input changes within a step, so two of its samples drive the state (Åström and
    Wittenmark, Computer-Controlled Systems, section 2.3). A and B are then continuous in the dead
    time. Under a linear hold, which takes none, the state is x less the present input's share.
    """
    (_, B, C, D), flow = path.system.matrices, Flow(path.system, is_linear=is_linear)
    (n, m), samples = B.shape, min(path.dead_time / dt, registers)
    whole = min(int(samples), max(registers - 1, 0))
    step, part = flow.over(dt * np.array([1, 1 + whole - samples]))
    A, B, newer = step[:n, :n], step[:n, n : n + m], part[:n, n : n + m]
    if is_linear:
        ramp = step[:n, n + m :] / dt
        return StateSpace(A, B - ramp + A @ ramp, C, D + C @ ramp)
    taps = np.eye(registers + 2, registers + 1)  # over the present input and ever older ones
    driven = np.kron(taps[whole], newer) + np.kron(taps[whole + 1], B - newer)
    through = np.kron(taps[int(np.ceil(samples - _EVEN))], D)
    shift = np.eye(m * registers, m * (registers + 1))
    A = np.block([[A, driven[:, m:]], [np.zeros((len(shift), n)), shift[:, m:]]])
    return StateSpace(
        A, np.vstack([driven, shift])[:, :m], np.c_[C, through[:, m:]], through[:, :m]
    )


def _apply(matrices: Array, rows: Array) -> Array:
    """Multiply each row by its own matrix, or all by the same."""
    return rows @ matrices[0].T if len(matrices) == 1 else np.einsum("tij,tj->ti", matrices, rows)


def _recurse(transitions: Array, drives: Array) -> Array:
    """Solve x[t] = transitions[t - 1] x[t - 1] + drives[t], which is a banded triangular system."""
    (samples, n), is_even = drives.shape, len(transitions) == 1
    states = drives + _NORMAL
    if not n:
        return states
    if is_even and 2 * n * drives.size > _SHORT:
        return simulate(transitions[0], np.eye(n), transitions[0], np.eye(n), states)
    length = max(_BAND_ENTRIES // (2 * n * n), 1)
    for start in range(0, samples - 1, length):
        part = states[start : start + length + 1]
        blocks = transitions if is_even else transitions[start : start + length]
        band = np.zeros((len(blocks) + (not is_even), n, 2 * n))
        for column in range(n):
            band[: len(blocks), column, n - column : 2 * n - column] = -blocks[:, :, column]
        band = band.repeat(len(part), axis=0) if is_even else band
        solved = scipy.linalg.blas.dtbsv(
            2 * n - 1, band.reshape(-1, 2 * n).T, part.ravel(), lower=1, diag=1
        )
        part[:] = solved.reshape(-1, n)
    return states
