"""Splitting a model into its stable part, in Schur form, and the part that must be kept.

The Schur form is reordered to put the stable poles first. The solution X of A₁₁ X - X A₂₂ = -A₁₂
then removes the coupling, which leaves two models in parallel (Bavely and Stewart, 1979).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from sysid_stls._checks import Array
from sysid_stls._errors import InputError
from sysid_stls.lti._schur import schur_form
from sysid_stls.lti._stability import stable_states
from sysid_stls.lti._state_space import StateSpace

_HIDDEN = 1e-10
_SAME_RESPONSE = 1e-8


def split_stable(system: StateSpace) -> tuple[StateSpace, StateSpace]:
    """Return the stable part, with D, and the rest: unstable, integrating and undamped poles."""
    system, loops = schur_form(system)
    stable, kept = separated(system, stable_states(system, loops))
    return stable, minimal_part(kept, stable.plus(kept))


def separated(system: StateSpace, chosen: Array) -> tuple[StateSpace, StateSpace]:
    """Return a Schur form as two in parallel: the chosen states' poles with D, and the rest."""
    count = int(chosen.sum())
    head, tail = slice(count), slice(count, None)
    if 0 < count < system.order:
        A, basis, *_, info = scipy.linalg.lapack.dtrsen(
            chosen, system.A, np.eye(system.order), job="N"
        )
        link, scale, clash = scipy.linalg.lapack.dtrsyl(
            A[head, head], A[tail, tail], -A[head, tail], isgn=-1
        )
        if info or clash:
            raise InputError(
                "the stable poles of system cannot be told from the others in double precision; "
                "give its integrators and undamped modes as a separate model."
            )
        B, C, A[head, tail] = basis.T @ system.B, system.C @ basis, 0
        B[head] -= link @ B[tail] / scale
        C[:, tail] += C[:, head] @ link / scale
        system = replace(system, A=A, B=B, C=C)
    return system.part(head), replace(system.part(tail), D=0 * system.D)


def minimal_part(kept: StateSpace, whole: StateSpace) -> StateSpace:
    """Drop the states that are not reached or not seen, if the response confirms it."""
    if not kept.order:
        return kept
    smaller = _controllable_part(
        _controllable_part(kept, whole).transposed(), whole.transposed()
    ).transposed()
    if smaller.order == kept.order:
        return kept
    for pole in kept.poles:
        gaps = np.abs(whole.poles - pole)
        distinct = gaps[gaps > 1e-6 * (np.linalg.norm(kept.A) + _HIDDEN * np.linalg.norm(whole.A))]
        distance = distinct.min() if len(distinct) else np.linalg.norm(whole.A) or 1.0
        point = pole + (0.3 + 0.2j) * distance
        before, after, total = (
            part.C @ np.linalg.solve(point * np.eye(part.order) - part.A, part.B)
            for part in (kept, smaller, whole)
        )
        size = np.minimum.outer(np.abs(total).max(axis=1), np.abs(total).max(axis=0))
        if (np.abs(before - after) > _SAME_RESPONSE * size).any():
            return kept
    return smaller


def _controllable_part(system: StateSpace, whole: StateSpace) -> StateSpace:
    """Return the part that the inputs reach, by the orthogonal staircase (Van Dooren, 1981)."""
    sizes = np.linalg.norm(whole.B, axis=0)
    basis, fresh = np.zeros((system.order, 0)), system.B / np.where(sizes > 0, sizes, 1)
    while fresh.size and basis.shape[1] < system.order:
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, strengths > _HIDDEN]
        basis = np.hstack([basis, directions])
        fresh = system.A @ directions / (np.linalg.norm(whole.A) or 1.0)
    return system if basis.shape[1] >= system.order else system.projected(basis.T, basis)
