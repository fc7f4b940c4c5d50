"""Linear recursions x[t+1] = A x[t] + ..., run by matrix products and not sample by sample.

No eigenvectors or polynomial coefficients are used, so slow and repeated poles stay accurate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array

_NEGLIGIBLE = 1e-18
_CHUNK_ENTRIES = 1 << 16
_LARGEST_CHUNK = 1 << 22  # 32 MB, however many channels there are
_SHORT_ENTRIES = 2048


class BlockMaps(NamedTuple):
    """A system on rows that each hold a block of samples.

    The next state is ``state @ transition + inputs @ to_state``, and the block's outputs are
    ``state @ observe + inputs @ through``. The two maps from the inputs may have a leading axis.
    """

    transition: Array
    to_state: Array
    observe: Array
    through: Array

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array, block: int) -> "BlockMaps":
        *systems, outputs, inputs = D.shape
        powers = free_response(A, np.eye(len(A)), block + 1, trim=False)
        pushed = B.mT[..., None, :, :] @ powers[:block].mT  # lag, input, state
        markov = np.concatenate([D.mT[..., None, :, :], pushed[..., :-1, :, :] @ C.T], axis=-3)
        markov = markov.swapaxes(-3, -2).reshape(*systems, inputs, block * outputs)
        through = np.zeros((*systems, block, inputs, block * outputs), markov.dtype)
        for lag in range(block):
            through[..., lag, :, lag * outputs :] = markov[..., : (block - lag) * outputs]
        return cls(
            powers[block].T.copy(),
            pushed[..., ::-1, :, :].reshape(*systems, block * inputs, len(A)),
            (C @ powers[:block]).reshape(block * outputs, -1).T.copy(),
            through.reshape(*systems, block * inputs, block * outputs),
        )

    def backward(self, block: int) -> "BlockMaps":
        """Return the maps for a system that enters each block at its last sample."""
        inputs, outputs = (
            np.arange(size).reshape(block, -1)[::-1].ravel() for size in self.through.shape
        )
        through = self.through[inputs][:, outputs]
        return BlockMaps(self.transition, self.to_state[inputs], self.observe[:, outputs], through)


def block_length(inputs: int, outputs: int) -> int:
    """Return the samples to a block that balance the work within blocks and between them."""
    pairs = inputs * outputs
    return 16 if pairs <= 8 else 8 if pairs <= 100 else 4 if pairs <= 1000 else 2


def as_blocks(signals: Array, block: int) -> Array:
    """Put each block of samples in a row, filling the last with zeros."""
    if len(signals) % block:
        signals = np.vstack([signals, np.zeros((-len(signals) % block, signals.shape[1]))])
    return np.ascontiguousarray(signals).reshape(len(signals) // block, block * signals.shape[1])


def chunk_spans(samples: int, block: int, channels: int) -> list[range]:
    """Cut a record at whole blocks, into chunks that stay in the processor's cache."""
    entries = int(np.clip(128 * block * channels, _CHUNK_ENTRIES, _LARGEST_CHUNK))
    length = block * max(entries // (block * channels), 1)
    return [range(start, min(start + length, samples)) for start in range(0, samples, length)]


def accumulate(states: Array, transition: Array) -> None:
    """Turn drives into states in place, for ``states[k] += states[k - 1] @ transition``.

    Every second state obeys the same recursion with its square. A short sequence instead
    doubles the span of each state, which takes more arithmetic and fewer calls.
    """
    if states.size > _SHORT_ENTRIES and len(states) > 4 and not has_died(transition):
        odd = states[:-1:2] @ transition
        odd += states[1::2]
        accumulate(odd, transition @ transition)
        states[1::2] = odd
        states[2::2] += odd[: (len(states) - 1) // 2] @ transition
        return
    shift = 1
    while shift < len(states) and not has_died(transition):
        states[shift:] += states[:-shift] @ transition
        shift, transition = 2 * shift, transition @ transition


def has_died(power: Array) -> bool:
    """Whether a product of transitions is below rounding."""
    return bool(np.vdot(power, power).real < _NEGLIGIBLE**2)


def run_blocks(
    maps: BlockMaps, block: int, inputs: Array, state: Array | None = None
) -> tuple[Array, Array]:
    """Return the state at the start of each block, and the outputs, from `state` or from rest."""
    blocks, width = -(-len(inputs) // block), maps.through.shape[1]
    states = np.empty((blocks + 1, len(maps.transition)), maps.through.dtype)
    outputs = np.empty((blocks, width), maps.through.dtype)
    states[0] = 0 if state is None else state
    chunks = []
    for span in chunk_spans(len(inputs), block, inputs.shape[1] + width // block):
        rows, first = as_blocks(inputs[span.start : span.stop], block), span.start // block
        chunks.append(slice(first, first + len(rows)))
        np.matmul(rows, maps.to_state, out=states[1:][chunks[-1]])
        np.matmul(rows, maps.through, out=outputs[chunks[-1]])
    accumulate(states, maps.transition)
    for chunk in chunks:
        outputs[chunk] += states[chunk] @ maps.observe
    return states[:-1], outputs.reshape(-1, width // block)[: len(inputs)]


def simulate(
    A: Array, B: Array, C: Array, D: Array, inputs: Array, state: Array | None = None
) -> Array:
    """Return the outputs, samples × outputs, from `state` or from rest."""
    block = block_length(*D.shape)
    return run_blocks(BlockMaps.of(A, B, C, D, block), block, inputs, state)[1]


def simulate_many(A: Array, B: Array, C: Array, D: Array, inputs: Array) -> Iterator[Array]:
    """Run systems (A, B[k], C, D[k]) from rest; yield chunks as systems × samples × outputs."""
    # Each system has maps of its own, which makes long blocks dearer.
    count, block = len(D), block_length(2 * D.shape[1], D.shape[2])
    transition, to_state, observe, through = BlockMaps.of(A, B, C, D, block)
    to_state = to_state.swapaxes(0, 1).reshape(-1, count * len(A))
    state = np.zeros((count, len(A)))
    for span in chunk_spans(len(inputs), block, count * len(C) + inputs.shape[1]):
        rows = as_blocks(inputs[span.start : span.stop], block)
        states = np.empty((len(rows) + 1, *state.shape))
        states[0] = state
        np.matmul(rows, to_state, out=states[1:].reshape(len(rows), -1))
        accumulate(states, transition)
        state = states[-1]
        outputs = rows @ through
        outputs += states[:-1].swapaxes(0, 1) @ observe
        yield outputs.reshape(count, -1, len(C))[:, : len(span)]


def free_response(A: Array, C: Array, samples: int, *, trim: bool = True) -> Array:
    """Return C Aᵗ for each t; with `trim`, stop early once it has died out."""
    rows = np.empty((samples * len(C), len(A)), np.result_type(A, C))
    done, power = len(C), A
    rows[:done] = C
    while done < len(rows) and not (trim and has_died(power)):
        more = min(done, len(rows) - done)
        np.matmul(rows[:more], power, out=rows[done : done + more])
        done, power = done + more, power @ power
    return rows[:done].reshape(-1, *C.shape)
