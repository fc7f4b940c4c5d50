"""The search for a difference equation den * y = num * u, whose last signal is the one output.

Least squares on the difference equation weighs the error by the denominator, which stresses high
frequencies, where a slow or noisy system shows only noise. Filtering both signals by a guess of
1 / den undoes that, and repeating it with each new denominator is the iteration of Steiglitz and
McBride (1965). We run it from several guesses, since each finds the poles near its own band, and
rank the results by a multistart on the true cost.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError
from scipy.signal import sosfilt, welch

from sysid_stls._checks import Array
from sysid_stls.core.kernel._cost import KernelCost
from sysid_stls.core.kernel._starts import default_starts, kernel_of
from sysid_stls.core.kernel._structured_matrix import LaggedSignal, StructuredMatrix
from sysid_stls.linalg._qr import triangular_factor
from sysid_stls.optimize._levenberg_marquardt import Solution
from sysid_stls.optimize._multistart import multistart

_PASSES = 8
_CHUNK_ROWS = 8192
_BANDWIDTH_STEP = 6
_PEAKS = 3
_ROUNDS = [(8, 4), (3, 20)]  # starts and iterations
# Starts whose costs are this close, in noise variances, lie in one basin.
_SAME = 0.05


def is_difference_equation(objective: KernelCost, width: int) -> bool:
    """Whether the search applies: one equation, for a real output with lags, beside some input."""
    *inputs, output = objective.records[0].signals
    is_output = output.channels == 1 and output.lags > 1 and not np.iscomplexobj(output.values)
    return width == 1 and len(inputs) > 0 and is_output


def local_minima(objective: KernelCost, tol: float, max_iter: int) -> list[Solution]:
    """Return where the distinct starts lead, best first."""
    scored = sorted(with_costs(objective, _starts(objective)), key=lambda pair: pair[0])
    if not scored:
        raise LinAlgError("the cost is not defined at any start")
    equations = objective.equations(1)
    gaps = np.diff([cost for cost, _ in scored], prepend=-np.inf)
    starts = [
        s for (cost, s), gap in zip(scored, gaps, strict=True) if gap > _SAME * cost / equations
    ]
    rounds, left = [], max_iter
    for survivors, iterations in _ROUNDS:
        rounds.append((survivors, min(iterations, left)))
        left -= rounds[-1][1]
    return multistart(objective, starts[: _ROUNDS[0][0]], rounds, tol=tol)


def with_costs(objective: KernelCost, starts: list[Array]) -> list[tuple[float, Array]]:
    """Pair each start at which the cost is defined with an upper bound on that cost."""
    scored = []
    for start in starts:
        try:
            evaluation = objective.evaluate(start)
        except LinAlgError:
            continue
        scored.append((evaluation.cost + evaluation.error, start))
    return scored


def poles_of(record: StructuredMatrix, kernel: Array) -> Array:
    """Return the poles of a kernel of this record."""
    return np.roots(record.taps(kernel)[-1][::-1, 0, 0])


def _starts(objective: KernelCost) -> list[Array]:
    """Return the default starts, and the end of the iteration from each guess of the poles."""
    record = max(objective.records, key=lambda record: record.rows)
    starts = default_starts(objective, 1)
    order = record.signals[-1].lags - 1
    if order:
        guesses = [*(poles_of(record, start) for start in starts), *_guesses(record, order)]
        starts += [steiglitz_mcbride(record, poles) for poles in guesses]
    return [objective.normalise(start) for start in starts]


def steiglitz_mcbride(record: StructuredMatrix, poles: Array) -> Array:
    """Return the kernel after a few passes that begin with these poles."""
    for _ in range(_PASSES):
        kernel = _filtered_least_squares(record, poles)
        before, poles = poles, poles_of(record, kernel)
        if len(before) == len(poles):
            moved = np.abs(poles[:, None] - before).min(axis=1, initial=np.inf)
            if (moved <= 0.01 * np.abs(1 - np.abs(poles))).all():
                break
    return kernel


def _guesses(record: StructuredMatrix, order: int) -> Iterator[Array]:
    """Yield low-pass filters down to the record's length, and resonances at spectral peaks."""
    bandwidth = 0.3
    while bandwidth * record.rows > 2:
        yield np.full(order, 1 - bandwidth)
        bandwidth /= _BANDWIDTH_STEP
    output = record.signals[-1].values[:, 0]
    segment = min(len(output) // 4, 1024)
    if order < 2 or segment < 8:
        return
    frequencies, power = welch(output, nperseg=segment)
    inner = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:])) + 1
    peaks = (1 - 6 / segment) * np.exp(2j * np.pi * frequencies[inner[np.argsort(-power[inner])]])
    for chosen in [*peaks[:_PEAKS, None], *([peaks[: order // 2]] if order > 3 else [])]:
        yield np.r_[chosen, chosen.conj()]


def _all_pole_sections(poles: Array) -> list[list[float]]:
    """Return a second-order section for each real pole, and for each conjugate pair."""
    return [
        [1, 0, 0, 1, -2 * p.real, abs(p) ** 2] if p.imag else [1, 0, 0, 1, -p.real, 0]
        for p in poles[poles.imag >= 0]
    ]


def _filtered_least_squares(record: StructuredMatrix, poles: Array) -> Array:
    """Fit the equation to signals filtered by these poles, allowing for the filter's transient."""
    output = record.signals[-1]
    signals = [*record.signals[:-1], replace(output, newest_first=False)]
    if len(poles):
        sections = _all_pole_sections(poles / np.maximum(np.abs(poles), 1) ** 2)
        # The floor keeps the decay out of the subnormal numbers, which are slow.
        pulse = np.full((record.rows + len(poles) - 1, 1), 1e-60)
        pulse[len(poles) - 1] = 1
        signals.insert(0, LaggedSignal(pulse, np.zeros((1, 1)), len(poles)))
        values = [sosfilt(sections, signal.values, axis=0) for signal in signals]
        filtered = StructuredMatrix(tuple(signals)).with_values(values)
    else:
        filtered = StructuredMatrix(tuple(signals))
    triangle = triangular_factor(
        filtered.dense(start, min(start + _CHUNK_ROWS, record.rows))
        for start in range(0, record.rows, _CHUNK_ROWS)
    )
    norms = np.linalg.norm(triangle[:, :-1], axis=0)
    norms[norms == 0] = 1
    solution = np.linalg.lstsq(triangle[:, :-1] / norms, triangle[:, -1:])[0] / norms[:, None]
    kernel = kernel_of(solution[len(poles) :])
    return np.vstack([kernel[: -output.lags], output.by_column(kernel[-output.lags :])])
