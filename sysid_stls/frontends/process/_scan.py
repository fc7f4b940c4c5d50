"""Starts for a process model, from a scan over the dead time and the time scale.

Let x be the response of a trial model with unit gain, x_d that response d samples later, and P the
projection that removes levels and drift. The best gain for d lowers the cost by
(yᵀ P x_d)² / x_dᵀ P x_d. Every term is a correlation in d, so FFTs try all dead times at once. That
finds the right one among the many minima that a periodic input causes.

A long record is scanned twice, in averages over blocks and in a window at the full rate.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.polynomial.legendre import legvander

from sysid_stls._checks import Array
from sysid_stls.core.continuous._problem import ColumnSpace, SimulationProblem
from sysid_stls.frontends.process._arguments import PairRequest
from sysid_stls.frontends.process._forms import ZERO, Form, Values, pair_path
from sysid_stls.lti._continuous import HeldInputs, PathResponse

MOST_CELLS = 4096
_RATIO = 2.5  # between time scales; a descent bridges half of that with ease
_LAG_RATIO = 3  # between the lags of one trial model
_DAMPINGS = {0.5: 1.8, 0.12: 1.25}  # with the ratio of time scales that still meets a resonance
_ZEROS = (-1.0, 0.6, 2.5)  # over the slowest lag: inverse response, a slow tail, and overshoot
_BESIDE_PAIR = (0.3, 5.0)  # a real lag over the time scale of an underdamped pair
_TRANSIENTS = np.array([3, 10, 30])  # decays over a record, which stand for a free initial state
_AVERAGES = 20  # of another input's past, over ever longer spans, which stand for its response
_LATEST = 0.9  # of the time after the first move: the longest dead time that leaves a response
_LATEST_IF_FREE = 1 / 3  # of a record that does not start from rest


class _Grid(NamedTuple):
    """One record on even cells."""

    held: HeldInputs
    size: int  # of the FFT
    spectra: Array  # of the squared weights, then of the weighted target and nuisance basis
    latest: int  # the longest dead time, in cells


def scanned(
    problem: SimulationProblem,
    targets: Sequence[Array],
    source: int,
    form: Form,
    pair: PairRequest,
    unknown: Sequence[int] = (),
) -> list[Values]:
    """Return the best trial models for what one input adds to `targets`, best first.

    The targets also hold the responses to the `unknown` inputs.
    """
    step = problem.data.dt or 1.0
    cells = int(problem.duration / step) + 1
    rankings = []
    for size in sorted({step, step * -(-cells // MOST_CELLS)}, reverse=True):
        grids = [_grid(problem, k, y, source, unknown, size) for k, y in enumerate(targets)]
        rankings.append(_best_trials(grids, form, pair, size))
    return [values for each in zip(*rankings, strict=False) for values in each]


def _best_trials(grids: list[_Grid], form: Form, pair: PairRequest, step: float) -> list[Values]:
    lower, upper = np.clip(np.array(pair.limits("dead_time")) / step, 0, 10 * MOST_CELLS)
    latest = max(grid.latest for grid in grids)
    delays = np.arange(round(lower), round(max(min(upper, latest), lower)) + 1)
    span = max(grid.held.time[-1] for grid in grids)
    trials = list(_trials(form, pair, step, max(span, step)))
    paths = [pair_path.__wrapped__(form, tuple(v[n] for n in form.names), 0, 0.0) for v in trials]
    along, energy, whole = np.zeros((3, len(trials), len(delays)))
    for held, size, spectra, _ in grids:
        x = np.array([PathResponse(path, held, np.zeros(1)).forced[:, 0] for path in paths])
        seen = delays[delays < len(held.time)]
        squares = scipy.fft.irfft(scipy.fft.rfft(x * x, size).conj() * spectra[0], size)[:, seen]
        products = scipy.fft.irfft(scipy.fft.rfft(x, size).conj() * spectra[1:, None], size)
        along[:, : len(seen)] += products[0][:, seen]
        energy[:, : len(seen)] += squares - np.square(products[1:, :, seen]).sum(axis=0)
        whole[:, : len(seen)] += np.square(x).sum(axis=1, keepdims=True) * spectra[0, 0].real / size
    energy = np.maximum(energy, 0) + 1e-10 * whole + 1e-300  # the FFT's rounding is no response
    gains = np.clip(along / energy, *pair.limits("gain"))
    scores = gains * (2 * along - gains * energy)
    best = scores.argmax(axis=1)
    ranks = np.argsort(-scores[np.arange(len(trials)), best], kind="stable")
    return [
        trials[i] | {"gain": float(gains[i, best[i]]), "dead_time": step * float(delays[best[i]])}
        for i in ranks
    ]


def _grid(
    problem: SimulationProblem,
    index: int,
    y: Array,
    source: int,
    others: Sequence[int],
    step: float,
) -> _Grid:
    record, conditions = problem.records[index], problem.conditions
    time, inputs, weights = record.inputs.time, record.inputs.u, record.weights[:, 0]
    inputs = inputs - (record.before if conditions.from_rest else inputs.mean(axis=0))
    u = inputs[:, source]
    moved = int((np.abs(u) > np.abs(u).max() / 10).argmax())
    total = round(time[-1] / step) + 1
    cells = min(total, MOST_CELLS)
    start = int(np.clip(time[moved] / step - cells // 8, 0, total - cells))
    edges = step * (start + np.arange(cells + 1))
    ends = np.r_[time, time[-1] + 2 * step]
    areas = np.cumsum(np.vstack([0 * inputs[:1], inputs * np.diff(ends)[:, None]]), axis=0).T
    means = np.diff(np.interp(edges, ends, areas[source])) / step
    places = np.rint(time / step).astype(int) - start
    inside = (places >= 0) & (places < cells)
    counts, sums = (
        np.bincount(places[inside], (weights**2 * values)[inside], cells) for values in (1, y)
    )
    roots, axis = np.sqrt(counts), np.linspace(-1, 1, cells)
    terms = legvander(axis, conditions.drift)[:, int(not problem.offset) :]
    latest = int(_LATEST * (cells + start - time[moved] / step))
    if not conditions.from_rest:
        terms = np.c_[terms, np.exp(-np.outer(axis + 1, _TRANSIENTS / 2))]
        latest = int(_LATEST_IF_FREE * cells)
    pasts = step * np.unique(np.geomspace(1, cells / 3 + 1, _AVERAGES).astype(int) - 1)
    for other in others:
        integrals = np.interp(edges[:-1, None] - pasts, ends, areas[other])
        terms = np.c_[terms, np.diff(integrals, axis=1)]
    nuisance = ColumnSpace(terms * roots[:, None])
    target = nuisance.remainder(sums / np.where(roots > 0, roots, 1))
    rows = np.vstack([counts, roots * target, roots * nuisance.basis.T])
    size = scipy.fft.next_fast_len(2 * cells, real=True)
    held = HeldInputs(edges[:-1] - edges[0], means[:, None])
    return _Grid(held, size, scipy.fft.rfft(rows, size), latest)


def _trials(form: Form, pair: PairRequest, step: float, span: float) -> Iterator[Values]:
    """Yield distinct models of the form, within the caller's limits, at every time scale."""
    seen = set()
    for damping, ratio in (_DAMPINGS if form.underdamped else {1.0: _RATIO}).items():
        longest = span / 6 if form.underdamped or form.integrator else span
        for scale in np.exp(
            np.arange(np.log(step / 2), np.log(ratio * longest + step), np.log(ratio))
        ):
            for zero, third in itertools.product(_ZEROS, _BESIDE_PAIR):
                lags = {f"tau{k + 1}": scale / _LAG_RATIO**k for k in range(form.lags)}
                values = lags | {"damping": damping, ZERO: zero * scale}
                values |= {"tau3": third * scale} if form.underdamped else {}
                own = {
                    name: min(max(values[name], pair.limits(name)[0]), pair.limits(name)[1])
                    for name in form.names[1:-1]
                }
                if (key := tuple(own.values())) not in seen:
                    seen.add(key)
                    yield own | {"gain": 1.0, "dead_time": 0.0}
