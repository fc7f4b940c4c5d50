"""Deciding whether the input is zero beyond each edge of the record.

A baseline, or a record cut from a running signal, contradicts that. The fit would then need a huge
input at the edge, and the likeliest penalty would let the noise through everywhere. So the outputs
near each edge are fitted both ways, with the penalty and the noise of a fit that assumes nothing
about the edges. Zero is given up if the Bayes factor gives positive evidence against it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import rfft
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.frontends._offset import has_mean
from sysid_stls.frontends.deconvolve._convolution import Convolution, Inversion
from sysid_stls.frontends.deconvolve._penalty import rough_penalty

# Twice the log Bayes factor that counts as positive (Kass and Raftery, JASA 90, 1995). The factor
# already charges for the added inputs, and a wrongly kept zero costs more than a wrongly lost one.
_POSITIVE_EVIDENCE = 2.0
# Outputs in a test, unless h is longer. Later ones say little about the edge.
_WINDOW = 400
# For the noise level, the penalty and three free terms, with as many to spare.
_FEWEST_OUTPUTS = 10
# Of the problem's unit. Below it, rounding would decide the test.
_WEAKEST_PENALTY = 1e-10
_MORE_NOISE = 10.0 ** np.arange(11)
# Of the output's size: the rounding errors of a fit with that penalty.
_LEAST_NOISE = 1e-9
# A static gain below this share of the peak gain leaves the input's level to the noise.
_BLOCKED = 0.01
# A smaller share of h that lies beyond an edge is too little to fix the input's level.
_NEGLIGIBLE_TAIL = 1e-3
# In samples, unless h is longer: the time over which an input that h blocks is drawn to zero.
_LEAK_TIME = 100
# A pulse up to this many times the largest elsewhere is nothing unusual.
_ORDINARY = 2


def reach(problem: Convolution) -> int:
    """Count the inputs before the first unknown one that reach a measured output."""
    return max(len(problem.taps) - 1 - int(problem.measured.argmax()), 0)


def blocks_constants(taps: Array) -> bool:
    """Whether a constant input gives next to no output."""
    return bool(abs(taps.sum()) < _BLOCKED * np.abs(rfft(taps, 4 * len(taps))).max())


def is_anchored(problem: Convolution) -> bool:
    """Whether a zero input beyond an edge tells the input's level from an offset."""
    taps = problem.taps
    step = np.convolve(np.ones(problem.unknowns), taps)[problem.measured]
    return bool(np.abs(step - taps.sum()).max() > _NEGLIGIBLE_TAIL * np.abs(taps).sum())


def with_free_level(problem: Convolution) -> Convolution:
    """Adapt a problem in which no edge fixes the input's level.

    A penalty on the input's size becomes one on its distance from its level. An offset would be the
    same term, so it is dropped. If h blocks constants, the level is drawn to zero instead.
    """
    order = problem.differences
    if blocks_constants(problem.taps):
        time = max(len(problem.taps), _LEAK_TIME)
        return replace(problem, leak=float(time) ** (-2 * order) if order else 0.0)
    level = order == 0 and (problem.offset or has_mean(problem.output[problem.measured]))
    return replace(problem, offset=False, level=level)


def contradicted_edges(problem: Convolution, response_noise: Array) -> tuple[int, int]:
    """Return the number of inputs to estimate before the record, and after it."""
    reaches = reach(problem), reach(problem.reversed())
    if not any(reaches) or problem.equations < _FEWEST_OUTPUTS or not problem.output.any():
        return 0, 0
    free = with_free_level(problem.extended(*reaches))
    penalty, variance = rough_penalty(free)
    power = np.mean((problem.output[problem.measured] / problem.deviation) ** 2)
    # The errors of h act as more noise on y, and leave the input's prior as it is.
    share = _LEAST_NOISE**2 + response_noise @ response_noise / (problem.taps @ problem.taps)
    noise = max(variance + share * power, variance * _WEAKEST_PENALTY * problem.unit / penalty)
    test = _EdgeTest(free, penalty * noise / max(variance, _LEAST_NOISE**2 * power), noise)
    offset = test.offset_from_rest(problem)
    if offset is not None and reaches[0]:
        # Both edges must agree on the offset.
        problem = replace(problem, output=problem.output - offset, offset=False)
    are_running = np.array([offset is None, test.offset_from_rest(problem.reversed()) is None])
    if blocks_constants(problem.taps) and are_running.any():
        return reaches  # the other edge's test cannot see a level or a trend
    return reaches[0] * bool(are_running[0]), reaches[1] * bool(are_running[1])


@dataclass(frozen=True)
class _EdgeTest:
    """The two models of a record's start, with the free terms of the fit that assumes nothing."""

    free: Convolution
    penalty: float
    variance: float

    def offset_from_rest(self, problem: Convolution) -> float | None:
        """Return the offset if the input was zero before the record, and else None."""
        if not (before := reach(problem)):
            return 0.0
        problem = replace(problem, level=self.free.level, leak=self.free.leak)
        stop = int(problem.measured.argmax()) + max(len(problem.taps), _WINDOW)
        head = replace(problem, output=problem.output[:stop], measured=problem.measured[:stop])
        head = head.extended(0, reach(head.reversed()))
        if head.equations < _FEWEST_OUTPUTS:
            return 0.0
        running = replace(head.extended(before, 0), offset=head.offset and self.free.offset)
        try:
            limit = self._deviance(running.solve(self.penalty)) + _POSITIVE_EVIDENCE
            if (rest := self._fit_within(head, limit)) is not None:
                return rest.offset
            if problem.differences == 0:
                rest = self._fit_within(replace(head, pulse=True), limit)
                return rest.offset if rest and self._starts_with_pulse(problem) else None
        except LinAlgError:
            return 0.0
        return None

    def _fit_within(self, problem: Convolution, limit: float) -> Inversion | None:
        """Return a fit whose deviance is within the limit, with more noise if that helps.

        A delay or an unstable inverse shows noise at a resting edge that shows nowhere else.
        """
        last = np.inf
        for factor in _MORE_NOISE:
            inversion = problem.solve(self.penalty * factor)
            if (deviance := self._deviance(inversion)) <= limit:
                return inversion
            if deviance > last:
                break
            last = deviance
        return None

    def _deviance(self, inversion: Inversion) -> float:
        """Take the noise in proportion to λ, which keeps the input's prior."""
        problem, factor = inversion.problem, inversion.penalty / self.penalty
        noise = (problem.equations - problem.differences) * np.log(factor)
        return float(inversion.cost / (self.variance * factor) + noise + inversion.complexity)

    def _starts_with_pulse(self, problem: Convolution) -> bool:
        """Judge a start that a pulse at the first sample explains as well as earlier inputs do.

        It is a pulse if the record holds others of its size, or if the rest of the record is too
        quiet to have built up such an output.
        """
        whole = replace(problem, pulse=True).extended(0, reach(problem.reversed()))
        inversion = whole.solve(self.penalty)
        # The penalty smears the other pulses, to about this share of their height.
        u, resolution = inversion.u, inversion.effective_unknowns / whole.unknowns
        later = np.abs(np.convolve(u[1:], problem.taps)).max()
        is_ordinary = resolution * abs(u[0]) <= _ORDINARY * np.abs(u[1:]).max()
        return bool(is_ordinary or abs(u[0]) * np.abs(problem.taps).max() > _ORDINARY * later)
