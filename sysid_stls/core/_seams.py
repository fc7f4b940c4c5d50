"""The two seams of model fitting: any parameterisation works with any criterion.

A point of the optimiser is a `StateSpace`. The criterion knows how its residuals depend on
[A B; C D] and the offsets, and the parameterisation knows how those depend on a step. The chain
rule joins the two, so neither knows the other.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls.lti._state_space import StateSpace
from sysid_stls.optimize._objective import Evaluation

_TINY = 1e-100  # keeps a quotient finite


class Tangent(ABC):
    """The models near one, to first order in a step, with the state ``to_basis @ x``.

    Row k of `matrices` is what coordinate k adds to [A B; C D], and row k of `offsets` is what it
    adds to the offsets of the inputs and outputs. The offsets' coordinates come last.
    """

    def __init__(
        self, model: StateSpace, matrices: Array, offsets: Array, bases: tuple[Array, Array]
    ) -> None:
        self.model, (self.to_basis, self.basis) = model, bases
        self.matrices = np.concatenate([matrices, np.zeros((len(offsets), *matrices.shape[1:]))])
        self.offsets = np.vstack([np.zeros((len(matrices), offsets.shape[1])), offsets])

    @abstractmethod
    def move(self, step: Array) -> StateSpace:
        """Return the model at `step`, within the bounds."""

    @abstractmethod
    def active_bounds(self) -> Array:
        """Return the outward normal of each bound that the model touches, bounds × coordinates."""

    def corrected_move(self, step: Array) -> StateSpace:
        """Move, with any second-order correction that keeps a long step useful."""
        return self.move(step)

    def in_first_basis(self, model: StateSpace) -> StateSpace:
        """Return a moved model with the state x again."""
        return model.projected(self.basis, self.to_basis)

    def moved_offsets(self, step: Array) -> tuple[Array, Array]:
        """Return the offsets of the inputs and of the outputs at `step`."""
        shifts = np.split(step @ self.offsets, [len(self.model.input_offset)])
        return self.model.input_offset + shifts[0], self.model.output_offset + shifts[1]

    @cached_property
    def pole_slopes(self) -> tuple[Array, Array]:
        """The poles, and their derivatives wᴴ dA v / wᴴv as poles × coordinates."""
        n = self.model.order
        poles, left, right = scipy.linalg.eig(self.model.A, left=True)
        slopes = np.einsum("ip,kip->pk", left.conj(), self.matrices[:, :n, :n] @ right)
        overlap = np.einsum("ip,ip->p", left.conj(), right)
        return poles, slopes / np.where(np.abs(overlap) > _TINY, overlap, _TINY)[:, None]


class Parameterisation(Protocol):
    """A family of models: a black box, or matrices that are a function of parameters."""

    def tangent(self, system: StateSpace, offsets: Array, bases: tuple[Array, Array]) -> Tangent:
        """Return the family's tangent at one of its members.

        The criterion supplies the changes of the `offsets` that it can see, as rows, and a change
        of basis and its inverse in which its data weigh all states alike. A family whose states
        have a meaning ignores the second.
        """


class Criterion(Protocol):
    """A measure of misfit: output error or errors-in-variables, for example."""

    @property
    def parameterisation(self) -> Parameterisation:
        """The family along whose tangent an evaluation is linearised."""

    def evaluate(self, point: StateSpace) -> Evaluation:
        """Evaluate the misfit, or raise ``LinAlgError`` where it is not defined."""
