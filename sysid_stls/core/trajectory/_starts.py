"""Starting models: subspace estimates, least-squares kernels and reductions.

Each gives only A and C. The simulation is linear in B, D and the offsets, so one least-squares
step completes it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from sysid_stls._checks import Array
from sysid_stls.core.trajectory._cost import TrajectoryCost
from sysid_stls.core.trajectory._record import Trajectory
from sysid_stls.linalg._runs import runs
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.lti._subspace import HankelData, longest_horizon, shortest_horizon

_WARPS = (0.7, 0.93, 0.985)  # they stretch the horizon about 5, 25 and 125 times
_LONG_GAP = 8  # samples; a straight line through a longer gap misleads more than a cut does
# Columns of the past in a Hankel matrix: a horizon of 24 for one input and one output, near the
# customary 20. The time goes with their square, and a warped matrix needs a QR factorisation.
_PAST_COLUMNS, _WARPED_PAST_COLUMNS = 48, 24
_TALL = 2 / 3  # of the longest horizon, which leaves the matrix twice as many rows as columns


class Starts:
    """The starts for one objective. They share their factorisations."""

    def __init__(self, objective: TrajectoryCost, rest: Array, *, rough: bool = False) -> None:
        self._objective, self._rest, self._rough = objective, rest, rough
        self._inputs, self._outputs = len(rest), objective.records[0].outputs
        self._hankel: dict[tuple[float, int], HankelData] = {}

    def quick(self, order: int) -> list[StateSpace]:
        """Return what is nearly always enough: a subspace estimate at a long horizon."""
        return self._completed(self._subspace(order, 0.0), order)

    def from_longer(self, whole: TrajectoryCost, order: int) -> list[StateSpace]:
        """Return the same with the poles from a longer record, which shows weaker ones."""
        return self._completed(Starts(whole, self._rest, rough=True)._subspace(order, 0.0), order)

    def thorough(self, order: int) -> list[StateSpace]:
        """Return the other starts, which suit slow, noise-free or short records."""
        return self._completed(self._others(order), order)

    def _others(self, order: int) -> Iterator[tuple[Array, Array]]:
        if (data := self._data(order, 0.0)) is not None:
            shortest = shortest_horizon(order, self._outputs)
            horizon = min(data.horizon, shortest + 2)
            yield data.dynamics(data.subspace(horizon, oblique=True)[0], order)
            if not self._objective.is_large((shortest - 1) * self._outputs):  # the kernel's order
                yield data.kernel_dynamics(shortest - 1, total=True)
        for warp in _WARPS:
            yield from self._subspace(order, warp)
        # Poles spread over all time scales need no data, so there is always a start. The
        # slowest settles within the record.
        longest = max(map(len, self._objective.records))
        rates = np.geomspace(4 / longest, 1, order + 2)[1:-1]
        C = np.cos(np.outer(np.arange(self._outputs), np.arange(order) + 0.5))
        yield np.diag(np.exp(-rates)), C

    def _subspace(self, order: int, warp: float) -> Iterator[tuple[Array, Array]]:
        if (data := self._data(order, warp)) is not None:
            yield data.dynamics(data.subspace(data.horizon, oblique=False)[0], order)

    def _data(self, order: int, warp: float) -> HankelData | None:
        channels, stretch = self._inputs + self._outputs, (1 + warp) / (1 - warp)
        shortest = shortest_horizon(order, self._outputs)
        wanted = max(2 * shortest, (_WARPED_PAST_COLUMNS if warp else _PAST_COLUMNS) // channels)
        for pieces in self._pieces:
            lengths = [int(len(piece) / (1 + 0.5 * warp * stretch)) for piece in pieces]
            room = longest_horizon(lengths, channels)
            if room >= shortest:
                horizon = min(wanted, max(shortest, int(_TALL * room)))
                if (warp, horizon) not in self._hankel:
                    self._hankel[warp, horizon] = HankelData(
                        pieces,
                        self._inputs,
                        horizon,
                        warp=warp,
                        remove_constant=self._objective.structure.offset,
                        rough=self._rough,
                    )
                return self._hankel[warp, horizon]
        return None

    @cached_property
    def _pieces(self) -> tuple[list[Array], list[Array]]:
        """The records cut at their long gaps, and whole in case that leaves too little."""
        cut, whole = [], []
        for record in self._objective.records:
            signals = np.hstack([record.u, record.y])
            whole.append(signals)
            cut += [signals[span] for span in _between_long_gaps(record)]
        return cut, whole

    def _completed(self, pairs: Iterator[tuple[Array, Array]], order: int) -> list[StateSpace]:
        models = []
        for A, C in pairs:
            with suppress(LinAlgError):
                model = self.with_input_matrices(A, C)
                models.append(model if model.order == order else self.reduced(model, order))
        return models

    def with_input_matrices(self, A: Array, C: Array) -> StateSpace:
        """Complete A and C by the B, D and offsets that simulate the outputs best."""
        zeros = np.zeros((len(A) + len(C), self._inputs))
        model = StateSpace(A, zeros[: len(A)], C, zeros[len(A) :], input_offset=self._rest)
        limit = self._objective.structure.max_radius
        if limit is not None:
            model = model.clipped(limit, reflect=True)
        if len(C) > len(A) and self._objective.is_large(len(A)):
            return self._through_state_directions(model)
        return self._linear_fit(self._simulation, model)

    def _linear_fit(self, simulation: TrajectoryCost, model: StateSpace) -> StateSpace:
        structure = simulation.structure
        if structure.from_rest and structure.offset and len(structure.held_inputs) < self._inputs:
            # B and the levels at rest multiply each other, so first find B without the levels.
            unknown_start = replace(simulation, structure=replace(structure, from_rest=False))
            model = replace(unknown_start.with_best_input_matrices(model), input_offset=self._rest)
        return simulation.with_best_input_matrices(model)

    def _through_state_directions(self, model: StateSpace) -> StateSpace:
        """Fit B to the n combinations of the outputs that see the state, and regress the rest."""
        n, structure, records = model.order, self._objective.structure, self._simulation.records
        rotation, C = np.linalg.qr(model.C, "complete")
        seen = [
            replace(
                record,
                signals=np.c_[record.signals[:, : record.drivers], record.y @ rotation[:, :n]],
                outputs=n,
                present=None,
                output_variances=None,
            )
            for record in records
        ]
        small = StateSpace(model.A, model.B, C[:n], model.D[:n], input_offset=model.input_offset)
        small = self._linear_fit(replace(self._simulation, records=seen), small)
        u = np.vstack([record.u for record in records]) - small.input_offset
        regressors = np.c_[u * structure.feedthrough, np.full(len(u), float(structure.offset))]
        rest = np.vstack([record.y for record in records]) @ rotation[:, n:]
        others = np.linalg.lstsq(regressors, rest)[0].T * regressors.any(axis=0)
        direct = rotation @ np.vstack([np.c_[small.D, small.output_offset], others])
        return replace(small, C=model.C, D=direct[:, :-1], output_offset=direct[:, -1])

    def reduced(self, model: StateSpace, order: int) -> StateSpace:
        """Keep the states that matter most in these data."""
        left, right, _ = self._simulation.evaluate(model).balancing
        kept = model.projected(left[:order], right[:, :order])
        return self.with_input_matrices(kept.A, kept.C)

    @cached_property
    def _simulation(self) -> TrajectoryCost:
        """The objective with exact inputs, in which B and D enter linearly."""
        records = []
        for record in self._objective.records:
            exact = replace(record, input_variances=np.zeros((1, record.drivers)))
            spans = _between_long_gaps(replace(record, present=None))
            if self._objective.structure.from_rest:
                spans = [span for span in spans if span.start == 0]
            records += [exact.window(span.start, span.stop) for span in spans] or [exact]
        return replace(self._objective, records=records)


def _between_long_gaps(record: Trajectory) -> list[slice]:
    """Return the stretches in which interpolation bridges every gap."""
    variances = record.input_variances
    missing = np.broadcast_to(variances > variances.min(axis=0), (len(record), record.drivers))
    if record.present is not None:
        missing = np.hstack([missing, ~record.present])
    usable = np.ones(len(record), bool)
    for gaps in missing.T[missing.any(axis=0)]:
        for gap in runs(gaps):
            if len(gap) > _LONG_GAP:
                usable[gap.start : gap.stop] = False
    return [slice(run.start, run.stop) for run in runs(usable) if len(run) > _LONG_GAP]
