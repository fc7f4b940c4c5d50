"""Disturbance models, and the parameterisation of any plant together with one.

Every model is held in innovations form, as a system whose inputs are u and white noise e:

    x[t+1] = A x + B u + K e,    y = C x + D u + e.

A Box-Jenkins disturbance has states of its own, after the plant's, and only they have a gain K.
See Ljung, System Identification, 2nd edition (1999), sections 4.2 and 4.3.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sysid_stls._checks import Array
from sysid_stls.core._seams import Parameterisation, Tangent
from sysid_stls.lti._state_space import StateSpace


class ArmaOrders(NamedTuple):
    """The degrees of C and D in one output's disturbance C / D, and any further factor 1 - 1/z."""

    nc: int = 0
    nd: int = 0
    walks: bool = False

    @property
    def states(self) -> int:
        return max(self.nc, self.nd + self.walks)


@dataclass(frozen=True, eq=False)
class Arma:
    """A separate disturbance for each output. `c` and `d` leave out their leading 1."""

    c: tuple[Array, ...]
    d: tuple[Array, ...]
    walks: tuple[bool, ...]

    @classmethod
    def white(cls, outputs: int) -> "Arma":
        return cls((np.zeros(0),) * outputs, (np.zeros(0),) * outputs, (False,) * outputs)

    @property
    def orders(self) -> tuple[ArmaOrders, ...]:
        return tuple(map(ArmaOrders, map(len, self.c), map(len, self.d), self.walks))

    @property
    def size(self) -> int:
        """The number of parameters: for each output in turn, those of C and then of D."""
        return sum(map(len, self.c + self.d))

    def polynomials(self, output: int) -> tuple[Array, Array]:
        """Return an output's numerator and whole denominator, in rising powers of 1/z."""
        d = np.concatenate([[1], self.d[output]])
        return np.concatenate([[1], self.c[output]]), np.convolve(
            d, [1, -1][: 1 + self.walks[output]]
        )

    def matrices(self, plant_order: int) -> tuple[Array, Array, Array]:
        """Return A and C of the disturbance's own states, in observer form, and K for all."""
        sizes = [orders.states for orders in self.orders]
        A, C = np.zeros((sum(sizes),) * 2), np.zeros((len(sizes), sum(sizes)))
        K, at = np.zeros((plant_order + sum(sizes), len(sizes))), 0
        for output, size in enumerate(sizes):
            if size:
                c, d = (polynomial[1:] for polynomial in self.polynomials(output))
                A[at : at + size, at : at + size] = np.eye(size, k=1)
                A[at : at + len(d), at], C[output, at] = -d, 1
                gain = K[plant_order + at :, output]
                gain[: len(c)] += c
                gain[: len(d)] -= d
                at += size
        return A, C, K

    def moved(self, step: Array) -> "Arma":
        c, d, at = [], [], 0
        for above, below in zip(self.c, self.d, strict=True):
            c.append(above + step[at : (at := at + len(above))])
            d.append(below + step[at : (at := at + len(below))])
        return Arma(tuple(c), tuple(d), self.walks)

    def transformed(self, to_basis: Array, outputs: Array | float = 1.0) -> "Arma":
        """Return the model for the plant's state ``to_basis @ x``, and outputs times `outputs`."""
        return self


@dataclass(frozen=True, eq=False)
class KalmanGain:
    """A disturbance that enters the plant's own states."""

    K: Array

    @property
    def size(self) -> int:
        return self.K.size

    def matrices(self, plant_order: int) -> tuple[Array, Array, Array]:
        return np.zeros((0, 0)), np.zeros((self.K.shape[1], 0)), self.K

    def moved(self, step: Array) -> "KalmanGain":
        return KalmanGain(self.K + step.reshape(self.K.shape))

    def transformed(self, to_basis: Array, outputs: Array | float = 1.0) -> "KalmanGain":
        return KalmanGain(to_basis @ self.K / outputs)


Noise = Arma | KalmanGain


@dataclass(frozen=True, eq=False)
class Disturbed(StateSpace):
    """The innovations form of a plant and a disturbance, which remembers both."""

    plant: StateSpace = field(kw_only=True)
    noise: Noise = field(kw_only=True)

    @classmethod
    def of(cls, plant: StateSpace, noise: Noise) -> "Disturbed":
        joined, outputs = _joined(plant, noise), len(plant.C)
        n = len(joined) - outputs
        return cls(
            joined[:n, :n],
            joined[:n, n:],
            joined[n:, :n],
            joined[n:, n:],
            input_offset=np.concatenate([plant.input_offset, np.zeros(outputs)]),
            output_offset=plant.output_offset,
            plant=plant,
            noise=noise,
        )


def _joined(plant: StateSpace, noise: Noise) -> Array:
    """Return [A B K; C D I]."""
    (p, m), n = plant.D.shape, plant.order
    A, C, K = noise.matrices(n)
    both = len(K)
    joined = np.zeros((both + p, both + m + p))
    joined[:n, :n], joined[:n, both:-p], joined[both:, :n], joined[both:, both:-p] = plant.matrices
    joined[n:both, n:both], joined[both:, n:both] = A, C
    joined[:both, -p:], joined[both:, -p:] = K, np.eye(p)
    return joined


def noise_filter_of(noise: Noise, plant: StateSpace) -> StateSpace:
    """Return the system from the innovations to the outputs."""
    A, C, K = noise.matrices(0)
    if isinstance(noise, KalmanGain):
        A, C = plant.A, plant.C
    return StateSpace(A, K, C, np.eye(len(C)))


def undisturbed_states(model: StateSpace) -> int:
    """Count the leading states of an innovations form that no noise can reach."""
    is_separate = isinstance(model, Disturbed) and isinstance(model.noise, Arma)
    return model.plant.order if isinstance(model, Disturbed) and is_separate else 0


@dataclass(frozen=True)
class WithDisturbance:
    """The parameterisation of `Disturbed` models, whose plants are those of any family."""

    family: Parameterisation

    def tangent(self, system: StateSpace, offsets: Array, bases: tuple[Array, Array]) -> Tangent:
        assert isinstance(system, Disturbed)
        (p, m), n = system.plant.D.shape, system.plant.order
        own = np.delete(offsets, np.s_[m : m + p], axis=1), (bases[0][:n, :n], bases[1][:n, :n])
        return DisturbedCoordinates(self.family.tangent(system.plant, *own), system.noise, offsets)


class DisturbedCoordinates(Tangent):
    """The plant's coordinates, then the disturbance's, and the offsets' last."""

    def __init__(self, plant: Tangent, noise: Noise, offsets: Array) -> None:
        self.plant, self._noise = plant, noise.transformed(plant.to_basis)
        model, own = Disturbed.of(plant.model, self._noise), len(plant.matrices) - len(offsets)
        (p, m), n, both = plant.model.D.shape, plant.model.order, model.order
        self.of_noise = slice(own, own + noise.size)
        self.of_plant = np.delete(np.arange(len(plant.matrices) + noise.size), self.of_noise)
        here = _joined(plant.model, self._noise)
        matrices = np.zeros((own + noise.size, *here.shape))
        rows, columns = np.r_[:n, both : both + p], np.r_[:n, both : both + m]
        matrices[:own, rows[:, None], columns] = plant.matrices[:own]
        for change, step in zip(matrices[own:], np.eye(noise.size), strict=True):
            change[:] = _joined(plant.model, self._noise.moved(step)) - here  # which is linear
        bases = np.eye(both), np.eye(both)
        bases[0][:n, :n], bases[1][:n, :n] = plant.to_basis, plant.basis
        super().__init__(model, matrices, offsets, bases)

    def move(self, step: Array) -> StateSpace:
        return self._with_noise(self.plant.move(step[self.of_plant]), step)

    def corrected_move(self, step: Array) -> StateSpace:
        return self._with_noise(self.plant.corrected_move(step[self.of_plant]), step)

    def _with_noise(self, plant: StateSpace, step: Array) -> Disturbed:
        return Disturbed.of(plant, self._noise.moved(step[self.of_noise]))

    def active_bounds(self) -> Array:
        own = self.plant.active_bounds()
        normals = np.zeros((len(own), len(self.matrices)))
        normals[:, self.of_plant] = own
        return normals


def with_stable_predictor(plant: StateSpace, K: Array, radius: float) -> Disturbed:
    """Return a model near this one whose predictor A - K C has no pole beyond `radius`."""
    predictor = replace(plant, A=plant.A - K @ plant.C).clipped(radius, reflect=True)
    return Disturbed.of(replace(plant, A=predictor.A + K @ plant.C), KalmanGain(K))
