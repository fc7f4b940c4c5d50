"""The bias that coloured output noise causes when the inputs are noisy too.

In units of the stated deviations, a plant G gives the residual r = y - G u the assumed spectrum
Γ = I + G Gᴴ, and the cost is the sum of rᴴΓ⁻¹r over the frequencies. The outputs' corrections are
λ = Γ⁻¹r. If the inputs' noise is white, with s times the stated variance, half the gradient along
a change dG has the mean Σ Re tr[dG Gᴴ (s Γ⁻¹ - E λλᴴ)] at the true plant. That vanishes if r has
the spectrum s Γ, and otherwise it moves the minimum by an amount that no length of record lessens.

Coloured output noise can pass for input noise, so the data do not fix s, and the bias cannot be
removed. It goes into the error bars. We take s from the size of the inputs' corrections, and its
distance from the overall noise level as two standard errors.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.fft import rfft

from sysid_stls._checks import Array

# Resolves a time constant of about 300 samples.
SEGMENT_SAMPLES = 2048


def bias_gradients(corrections: Sequence[Array], plant: Array, changes: Iterable[Array]) -> Array:
    """Return changes × 2: the mean gradient at the likeliest s, and its error through s.

    `corrections` is each record's λ, with NaN in gaps. `plant` and each of `changes` are
    frequencies × outputs × inputs, at those of a real FFT but 0, where an integrator has its pole.
    """
    half, identity = len(plant), np.eye(plant.shape[1])
    window = np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half))[:, None]
    power = np.zeros((half, *identity.shape), complex)
    for series in corrections:
        padded = np.pad(np.nan_to_num(series), ((half, 2 * half), (0, 0)))
        for start in range(0, len(series) + half, half):
            spectrum = rfft(window * padded[start : start + 2 * half], axis=0)[1:]
            power += spectrum[:, :, None] * spectrum[:, None].conj() / half
    samples = sum(np.isfinite(series).sum() for series in corrections) / len(identity)
    assumed = identity + plant @ plant.conj().mT
    seen, expected = power @ plant, np.linalg.solve(assumed, plant) * samples / half
    level = np.vdot(plant, seen).real / (np.vdot(plant, expected).real or 1)
    overall = np.vdot(assumed, power).real / (samples * len(identity))
    weights = level * expected - seen, (level - overall) / 2 * expected
    return np.array([[np.vdot(change, weight).real for weight in weights] for change in changes])
