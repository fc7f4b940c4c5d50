"""A and B of a model, as modes for the search and as sections for the optimiser.

A section of second order has A = [0 1; -b -a], so its poles are the roots of d = s² + a s + b. They
pass smoothly from a complex pair through a double pole to two real ones, and they are stable just
where a and b are positive. For a root p with partner q, [-q 1] is a left eigenvector, so the mode
is driven along the direction B₂ - q B₁. With one input that direction is 1, and B = [0; 1].
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core.frequency._samples import ResponseSamples
from sysid_stls.lti._state_space import StateSpace

# Far below any real resonator's damping ratio, and far above the rounding of an eigenvalue.
LEAST_DAMPING = 1e-10
# Real poles within this ratio, and with directions this parallel, may be about to merge.
_NEAR_RATIO, _PARALLEL = 3.0, 0.9
_SPLIT = 1e-8  # √ε, by which rounding splits a double pole anyway


@dataclass(frozen=True)
class ModeSet:
    """Real poles and the upper ones of pairs, each with its direction among the inputs."""

    poles: Array
    directions: Array
    delay: float = 0.0

    @classmethod
    def common(cls, poles: Array, delay: float) -> "ModeSet":
        """Return the modes of a model with one input."""
        return cls(poles.astype(complex), np.ones((len(poles), 1), complex), delay)

    @property
    def sizes(self) -> Array:
        """The number of states of each mode."""
        return 1 + (self.poles.imag > 0)

    def without(self, *indices: Any) -> "ModeSet":
        kept = np.delete(np.arange(len(self.poles)), indices)
        return ModeSet(self.poles[kept], self.directions[kept], self.delay)

    def plus(self, pole: complex, direction: Array) -> "ModeSet":
        return ModeSet(np.r_[self.poles, pole], np.vstack([self.directions, direction]), self.delay)

    def sections(self, data: ResponseSamples, *, merging: bool = True) -> "Sections":
        """Return the pairs and then the real poles, within the bounds.

        With `merging`, real poles that are near each other share a section.
        """
        is_pair = self.poles.imag > 0
        couples = self._couples() if merging else np.zeros((0, 2), int)
        alone = np.setdiff1d(np.flatnonzero(~is_pair), couples)
        p = np.r_[self.poles[is_pair], self.poles[couples[:, 0]]]
        q = np.r_[self.poles[is_pair].conj(), self.poles[couples[:, 1]]]
        along_p = np.vstack([self.directions[is_pair], self.directions[couples[:, 0]]])
        along_q = np.vstack([self.directions[is_pair].conj(), self.directions[couples[:, 1]]])
        is_opposed = (p.imag == 0) & ((along_p * along_q).sum(axis=1).real < 0)
        along_q[is_opposed] *= -1
        first = (along_p - along_q) / np.where(p == q, _SPLIT * p, p - q)[:, None]
        B = np.vstack([first, along_p + q[:, None] * first, self.directions[alone]]).real
        return Sections(
            -(p + q).real, (p * q).real, -self.poles[alone].real, B, self.delay
        ).bounded(data)

    def _couples(self) -> Array:
        reals = np.flatnonzero(self.poles.imag == 0)
        reals = reals[np.argsort(self.poles[reals].real)]
        poles, along = self.poles[reals].real, self.directions[reals].real
        along = along / np.linalg.norm(along, axis=1, keepdims=True)
        gaps = np.diff(poles) / (np.abs(poles[1:]) + np.abs(poles[:-1]) + 1e-300)
        is_near = gaps < (_NEAR_RATIO - 1) / (_NEAR_RATIO + 1)
        is_near &= np.abs((along[1:] * along[:-1]).sum(axis=1)) > _PARALLEL
        chosen: list[int] = []
        for index in np.argsort(gaps):
            if is_near[index] and index - 1 not in chosen and index + 1 not in chosen:
                chosen.append(index)
        return reals[np.array(chosen, int)[:, None] + [0, 1]]


@dataclass(frozen=True)
class Sections:
    """Sections s² + a s + b and s + c. The states are all x₁, all x₂, and those of first order."""

    a: Array
    b: Array
    c: Array
    B: Array
    delay: float

    @property
    def order(self) -> int:
        return len(self.B)

    def split(self, rows: Array) -> tuple[Array, Array, Array]:
        """Split an array with a row for each state into its three kinds."""
        count = len(self.a)
        return rows[:count], rows[count : 2 * count], rows[2 * count :]

    def limits(self, data: ResponseSamples) -> tuple[Array, Array]:
        """Return the bounds on a, b and c, end to end."""
        low, high = data.pole_range
        upper = np.repeat([2 * high, high**2, high], [len(self.a), len(self.b), len(self.c)])
        if not data.stable:
            return -upper, upper
        least_a = 2 * LEAST_DAMPING * np.sqrt(np.maximum(self.b, low**2))
        return np.r_[least_a, low * np.maximum(self.a, low), np.full(len(self.c), low)], upper

    @property
    def coefficients(self) -> Array:
        return np.concatenate([self.a, self.b, self.c])

    def bounded(self, data: ResponseSamples) -> "Sections":
        a, b, c = self.split(np.clip(self.coefficients, *self.limits(data)))
        return Sections(a, b, c, self.B, max(self.delay, 0.0))

    @property
    def state_scales(self) -> Array:
        """Factors that give the two states of a section the same unit."""
        natural = np.sqrt(np.abs(self.b))
        return np.r_[np.where(natural > 0, natural, 1), np.ones(len(self.a) + len(self.c))]

    def denominators(self, s: Array) -> tuple[Array, Array]:
        """Return those of second and of first order, as sections × frequencies."""
        return (s + self.a[:, None]) * s + self.b[:, None], s + self.c[:, None]

    def states(self, s: Array) -> Array:
        """Return (sI - A)⁻¹ B as states × inputs × frequencies."""
        second, first = (1 / part[:, None] for part in self.denominators(s))
        B1, B2, B3 = self.split(self.B[..., None])
        a, b = self.a[:, None, None], self.b[:, None, None]
        return np.vstack([((s + a) * B1 + B2) * second, (s * B2 - b * B1) * second, B3 * first])

    def costates(self, s: Array, row: Array) -> Array:
        """Return C (sI - A)⁻¹ for one row of C, as states × frequencies."""
        second, first = self.denominators(s)
        C1, C2, C3 = self.split(row[:, None])
        upper = C1 * (s + self.a[:, None]) - self.b[:, None] * C2
        return np.vstack([upper / second, (C1 + C2 * s) / second, C3 / first])

    def partial_fractions(self, s: Array) -> Array:
        """Return 1 / d, s / d and 1 / (s + c), the same over squares, and 1, at each frequency."""
        second, first = (1 / part for part in self.denominators(s))
        simple = np.vstack([second, s * second, first])
        return np.vstack([simple, simple * np.vstack([second, second, first]), np.ones(len(s))])

    def state_fractions(self) -> Array:
        """Return `states` as inputs × states × the coefficients of the simple fractions."""
        B1, B2, B3 = (part.T for part in self.split(self.B))
        return self._block_diagonal(self.a * B1 + B2, B1, -self.b * B1, B2, B3)

    def costate_fractions(self, row: Array) -> Array:
        """Return `costates` in the same way."""
        C1, C2, C3 = self.split(row)
        return self._block_diagonal(self.a * C1 - self.b * C2, C1, C1, C2, C3)

    def slope_fractions(self, row: Array) -> Array:
        """Return an output's slopes along a, b and c, as inputs × states × all fractions but 1."""
        (C1, C2, C3), (B1, B2, B3) = self.split(row), (part.T for part in self.split(self.B))
        # The slopes are -(C₁ + C₂ s) (p + q s) / d², in which s² = d - a s - b.
        pairs = (-self.b * B1, B2), (self.a * B1 + B2, B1)
        squared = [
            part
            for p, q in pairs
            for part in (C1 * p - self.b * C2 * q, C1 * q + C2 * (p - self.a * q))
        ]
        simple = self._block_diagonal(C2 * B2, 0 * B2, C2 * B1, 0 * B1, 0 * B3)
        return -np.concatenate([simple, self._block_diagonal(*squared, C3 * B3)], axis=-1)

    def _block_diagonal(self, *entries: Array) -> Array:
        """Return matrices with a block for each section, from its four entries or its one."""
        x1, x2, x3 = self.split(np.arange(self.order))
        matrices = np.zeros((*entries[0].shape[:-1], self.order, self.order))
        rows, columns = np.concatenate([x1, x1, x2, x2, x3]), np.concatenate([x1, x2, x1, x2, x3])
        matrices[..., rows, columns] = np.concatenate(entries, axis=-1)
        return matrices

    def roots(self) -> tuple[Array, Array]:
        """Return each second-order section's two poles, with the upper or the larger first."""
        half = self.a / 2
        offset = np.sqrt(half**2 - self.b + 0j)
        offset = np.where(np.abs(offset) < _SPLIT * np.abs(half), _SPLIT * half, offset)
        larger = -half - np.copysign(offset.real, half) + 1j * np.abs(offset.imag)
        smaller = self.b / np.where(larger == 0, 1, larger)  # free of cancellation
        return larger, np.where(larger.imag > 0, larger.conj(), smaller.real)

    def modes(self) -> ModeSet:
        (p, q), (B1, B2, B3) = self.roots(), self.split(self.B)
        is_real = p.imag == 0
        along = np.vstack([B2 - q[:, None] * B1, (B2 - p[:, None] * B1)[is_real], B3])
        sizes = np.linalg.norm(along, axis=1, keepdims=True)
        along = np.where(sizes > 0, along / np.where(sizes > 0, sizes, 1), 1)
        return ModeSet(np.r_[p, q[is_real], -self.c], along, self.delay)

    def free_directions(self) -> Array:
        """Return the changes of B that no change of basis gives, as changes × states × inputs.

        A section's changes of basis are the polynomials in its A, which turn B into B and A B.
        """
        (order, inputs), changes = self.B.shape, []
        if inputs == 1:
            return np.zeros((0, order, 1))
        scales, (x1, x2, x3) = self.state_scales[:, None], self.split(np.arange(order))
        orbits = scales * np.array([self.B, self.A @ self.B])
        for rows in np.column_stack([x1, x2]), x3[:, None]:
            sections, size = rows.shape
            orbit = orbits[:size, rows].reshape(size, sections, size * inputs)
            free = np.linalg.qr(orbit.transpose(1, 2, 0), "complete")[0][..., size:]
            free = free * np.linalg.norm(orbit[0], axis=1)[:, None, None]
            placed = np.zeros((sections, order, inputs, free.shape[2]))
            placed[np.arange(sections)[:, None], rows] = free.reshape(
                *rows.shape, *placed.shape[2:]
            )
            changes.append(placed.transpose(0, 3, 1, 2).reshape(-1, order, inputs))
        return np.concatenate(changes) / scales

    @property
    def A(self) -> Array:
        return self._block_diagonal(0 * self.a, np.ones(len(self.a)), -self.b, -self.a, -self.c)

    def model(self, C: Array, D: Array) -> StateSpace:
        """Return the block-diagonal model, scaled so that its B and C are alike in size."""
        count, scales = len(self.a), self.state_scales
        section = np.r_[np.arange(count), np.arange(count + len(self.c))]
        into = np.bincount(section, ((scales[:, None] * self.B) ** 2).sum(axis=1))
        out = np.bincount(section, ((C / scales) ** 2).sum(axis=0))
        scales = scales * (np.where(out > 0, out, into) / into)[section] ** 0.25
        model = StateSpace(self.A, self.B, C, D, 0).projected(np.diag(scales), np.diag(1 / scales))
        return model.part(np.argsort(section, kind="stable"))
