"""The likelihood of λ by FFT, for a record whose input is unknown beyond both edges.

The differences z = Δᵏy are then stationary, with the spectrum S = |H|² / λ + |Δᵏ|² in units of σ².
Their Toeplitz covariance T is a block of the circulant C with that spectrum, if z is padded by the
length of h. So zᵀT⁻¹z is the least value of the same form in C⁻¹ over the padding, which is a
Toeplitz system. By Szegő's strong limit theorem, log det T tends to m c[0] + Σ j c[j]², where c is
the Fourier series of log S (Grenander and Szegő, Toeplitz Forms and Their Applications, 1958).

An input that starts from rest may jump at an edge, so k samples of Δᵏu are free there. Gaps in y
are bridged by straight lines, which makes the result only a first guess.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_toeplitz

from sysid_stls._checks import Array
from sysid_stls.frontends.deconvolve._convolution import Convolution
from sysid_stls.linalg._qr import EPS


@dataclass(frozen=True)
class StationaryModel:
    """The spectra of a problem's parts."""

    response: Array  # |H|²
    difference: Array  # |Δᵏ|²
    series: Array  # frequencies × the free terms, and then z
    equations: int
    size: int

    @classmethod
    def of(cls, problem: Convolution) -> "StationaryModel":
        order, taps = problem.differences, problem.taps / problem.deviation
        known = np.flatnonzero(problem.measured)
        times = np.arange(known[0], known[-1] + 1)
        z = np.diff(np.interp(times, known, problem.output[known]), order) / problem.deviation
        terms = [np.ones(len(z))] * (order == 0 and (problem.offset or problem.level))
        for jump in (*range(order), *range(problem.unknowns, problem.unknowns + order)):
            terms.append(np.interp(times[order:] - jump, np.arange(len(taps)), taps, 0, 0))
        size = next_fast_len(len(z) + max(len(taps), order + 1))
        series = rfft(np.column_stack([*filter(np.any, terms), z]), size, axis=0)
        difference = (2 * np.sin(np.pi * np.arange(len(series)) / size)) ** (2 * order)
        return cls(np.abs(rfft(taps, size)) ** 2, difference, series, len(z), size)

    def evaluate(self, penalty: float) -> tuple[float, float]:
        """Return the cost and the complexity, as `Inversion` has them but for a constant."""
        size, count = self.size, self.equations
        spectrum = self.response / penalty + self.difference
        spectrum += EPS * spectrum.max()
        slopes = irfft(self.series / spectrum[:, None], size, axis=0)[count:]
        padding = solve_toeplitz(irfft(1 / spectrum, size)[: size - count], slopes)
        filled = self.series - rfft(np.pad(padding, ((count, 0), (0, 0))), axis=0)
        white = irfft(filled / np.sqrt(spectrum)[:, None], size, axis=0)
        terms, z = white[:, :-1], white[:, -1]
        terms = terms / np.linalg.norm(terms, axis=0)
        residual = z - terms @ np.linalg.lstsq(terms, z)[0]
        cepstrum = irfft(np.log(spectrum), size)[: size // 2]
        complexity = count * cepstrum[0] + np.arange(len(cepstrum)).clip(max=count) @ cepstrum**2
        return float(residual @ residual), float(complexity)
