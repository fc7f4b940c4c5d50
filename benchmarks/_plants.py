"""Seeded random plants that mix what makes identification hard."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.signal import dlsim, lfilter

KINDS = ["fast", "slow", "stiff", "lightly damped", "integrator", "repeated"]
ODDS = {
    "noisy inputs": 0.3,
    "gaps in y": 0.25,
    "gaps in u": 0.12,
    "several": 0.2,
    "delay": 0.2,
    "rest": 0.12,
    "oversampled input": 0.25,
    "free response": 0.06,
}


@dataclass
class Plant:
    traits: list[str]
    matrices: tuple  # A, B, C, D
    offsets: tuple  # of the inputs and of the outputs
    u: list | None
    y: list
    options: dict


def random_modes(rng, order, kind):
    """Return a block-diagonal A whose poles are of the given kind."""
    blocks = [np.ones((1, 1))] if kind == "integrator" else []
    while (left := order - sum(map(len, blocks))) > 0:
        lowest, highest = {"slow": (1e-3, 0.03), "stiff": (1e-3, 1)}.get(kind, (0.05, 1))
        rate = np.exp(rng.uniform(np.log(lowest), np.log(highest)))
        angle = min(rate * rng.uniform(0.5, 5), 3)
        if kind == "lightly damped":
            rate, angle = 10 ** rng.uniform(-3, -2), rng.uniform(0.02, 2)
        radius = np.exp(-rate)
        if kind == "repeated" and left >= 2 and not blocks:
            size = min(left, int(rng.integers(2, 4)))
            blocks.append(radius * np.eye(size) + (1 - radius) * np.eye(size, k=1))
        elif left >= 2 and (kind == "lightly damped" or rng.random() < 0.5):
            cosine, sine = radius * np.cos(angle), radius * np.sin(angle)
            blocks.append(np.array([[cosine, sine], [-sine, cosine]]))
        else:
            blocks.append(np.array([[radius]]))
    return scipy.linalg.block_diag(*blocks)


def random_system(rng, order, inputs, outputs, kind="fast"):
    """Return A, B, C and D, with every mode about equally strong under white inputs."""
    A = random_modes(rng, order, kind)
    strength = np.sqrt(np.maximum(1 - np.abs(np.linalg.eigvals(A)) ** 2, 1e-3))
    B = strength[:, None] * rng.normal(size=(order, inputs))
    return A, B, rng.normal(size=(outputs, order)), 0.3 * rng.normal(size=(outputs, inputs))


def random_plant(seed, stretch=1):
    """Draw a plant and its records, which have about 1,600 times `stretch` samples."""
    rng = np.random.default_rng(seed)
    order, (inputs, outputs) = int(rng.integers(1, 13)), rng.integers(1, 5, 2)
    kind = KINDS[rng.integers(len(KINDS))]
    traits = [trait for trait, chance in ODDS.items() if rng.random() < chance]
    if "free response" in traits:
        traits = [t for t in traits if t in ("free response", "gaps in y", "several")]
        inputs = 0
    A, B, C, D = random_system(rng, order, inputs, outputs, kind)
    delay = rng.integers(0, 8, inputs) * ("delay" in traits)
    us, ys = [], []
    lengths = rng.integers(300, 900, 3) if "several" in traits else rng.integers(800, 2500, 1)
    for samples in stretch * lengths:
        u = rng.normal(size=(samples + 8, inputs))
        if "oversampled input" in traits:
            u = lfilter([0.3], [1, -0.95], u, axis=0)
        u[: 8 * ("rest" in traits)] = 0
        arriving = u[np.arange(8, len(u))[:, None] - delay, np.arange(inputs)]
        state = rng.normal(size=order) * ("rest" not in traits)
        padded = np.c_[B, 0 * A[:, 0]], C, np.c_[D, 0 * C[:, 0]]  # dlsim needs an input
        ys.append(dlsim((A, *padded, 1), np.c_[arriving, np.zeros(samples)], x0=state)[1])
        us.append(u[8:])
    y_noise = np.vstack(ys).std(axis=0) * 10 ** rng.uniform(-2, -0.7) * rng.uniform(0.5, 2, outputs)
    u_noise = 10 ** rng.uniform(-2, -0.7, inputs) * ("noisy inputs" in traits)
    u_unit, y_unit = 10 ** rng.uniform(-3, 3, inputs), 10 ** rng.uniform(-3, 3, outputs)
    u_offset, y_offset = 5 * rng.normal(size=inputs), 5 * rng.normal(size=outputs)
    u = [_measure(rng, x + u_offset, u_noise, "gaps in u" in traits) * u_unit for x in us]
    y = [_measure(rng, x + y_offset, y_noise, "gaps in y" in traits) * y_unit for x in ys]
    options = {"order": order, "delay": delay}
    if "rest" in traits:
        options["initial_state"] = "zero"
    if "noisy inputs" in traits:
        options |= {"input_noise": u_noise * u_unit, "output_noise": y_noise * y_unit}
    matrices = A, B / u_unit, y_unit[:, None] * C, y_unit[:, None] * D / u_unit
    offsets = u_offset * u_unit, y_offset * y_unit
    return Plant([kind, *traits], matrices, offsets, u if inputs else None, y, options)


def _measure(rng, signal, noise, has_gaps):
    measured = signal + noise * rng.normal(size=signal.shape)
    if has_gaps and rng.random() < 0.5:
        measured[rng.random(signal.shape) < 0.1] = np.nan
    elif has_gaps:
        start = rng.integers(len(signal) * 4 // 5)
        measured[start : start + len(signal) // 8] = np.nan
    return measured
