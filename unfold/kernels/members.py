"""An active set: the atoms that may be nonzero, and Newton steps that keep each on its side of zero.

The objective is ½xᵀGx − cᵀx + Σ (aboveᵢ·max(xᵢ, 0) + belowᵢ·max(−xᵢ, 0)), with diag(G) = 1. An infinite cost forbids
that side. Where `shares` is not zero, there is also the constraint sharesᵀx = 1.
An atom with a finite width may also go no further than that from zero.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, in_place
from unfold.kernels.factor import Factor, append, apply_inverse, new_factor, remove
from unfold.kernels.products import workspace
from unfold.kernels.vectors import WIDE_BYTES

GRAM_LANES = WIDE_BYTES // 8


class Quadratic(NamedTuple):
    """What all signals share, in one precision. `gram` is packed, and the others are padded to its panels."""

    gram: ndarray
    above: ndarray
    below: ndarray
    shares: ndarray
    widths: ndarray


class Members(NamedTuple):
    #: One entry each: how many members there are, and the constraint's Lagrange multiplier.
    size: ndarray
    multiplier: ndarray
    constrained: bool
    atoms: ndarray
    #: ±1, or 0 for an atom that is free on both sides.
    signs: ndarray
    x: ndarray
    #: Minus the objective's gradient, which is zero at the best point on the set.
    pull: ndarray
    shares: ndarray
    #: Whether any atom has a width. `pinned` lists those that have left at it, after their count in entry 0.
    bounded: bool
    widths: ndarray
    pinned: ndarray
    #: Scratch: an atom's inner products with the members, a Newton step, and G⁻¹·shares.
    overlaps: ndarray
    step: ndarray
    along_shares: ndarray
    factor: Factor


@allocating
def new_members(capacity: int, problem: Quadratic) -> Members:
    rows = workspace(8, capacity + 1, problem.above)
    return Members(
        size=np.zeros(1, np.int64),
        multiplier=np.zeros(1),
        constrained=problem.shares[0] != 0,
        atoms=np.zeros(capacity, np.uint64),
        signs=rows[0],
        x=rows[1],
        pull=rows[2],
        shares=rows[3],
        bounded=problem.widths.min() < np.inf,
        widths=rows[7],
        pinned=np.zeros(capacity + 1, np.int64),
        overlaps=rows[4],
        step=rows[5],
        along_shares=rows[6],
        factor=new_factor(capacity, problem.above),
    )


@in_place
def clear(members: Members) -> None:
    for i in range(members.size[0]):
        members.pull[i] = members.shares[i] = members.overlaps[i] = 0
    members.size[0] = 0
    members.multiplier[0] = 0


@in_place
def signed_cost(problem: Quadratic, atom: int, sign: float) -> float:
    """The penalty's slope on that side of zero."""
    if sign == 0:
        return 0.0
    return problem.above[atom] if sign > 0 else -problem.below[atom]


@in_place
def descent_at(members: Members, problem: Quadratic, c: ndarray, atom: int) -> float:
    """(c − Gx) at one atom, with the constraint's force. Leaves the atom's inner products in `overlaps`."""
    lanes = np.uint64(GRAM_LANES)
    fitted = 0.0
    for i in range(members.size[0]):
        other = members.atoms[i]
        members.overlaps[i] = problem.gram[other // lanes, np.uint64(atom), other % lanes]
        fitted += members.overlaps[i] * members.x[i]
    return c[atom] + members.multiplier[0] * problem.shares[atom] - fitted


@in_place
def join(members: Members, problem: Quadratic, atom: int, sign: float, only_if_independent: bool) -> bool:
    """Make the atom that `descent_at` saw last a member, at zero. Returns whether it joined."""
    size = members.size[0]
    independent = append(members.factor, size, members.overlaps, 1.0)
    if only_if_independent and not independent:
        return False
    is_free = problem.above[atom] == 0 and problem.below[atom] == 0
    members.atoms[size] = atom
    members.signs[size] = 0 if is_free else sign
    members.x[size] = 0
    members.shares[size] = problem.shares[atom]
    members.widths[size] = problem.widths[atom]
    members.size[0] = size + 1
    return True


@in_place
def _leave(members: Members, place: int) -> None:
    last = members.size[0] - 1
    remove(members.factor, last + 1, place)
    members.atoms[place] = members.atoms[last]
    members.signs[place] = members.signs[last]
    members.x[place] = members.x[last]
    members.pull[place] = members.pull[last]
    members.shares[place] = members.shares[last]
    members.widths[place] = members.widths[last]
    members.pull[last] = members.shares[last] = members.overlaps[last] = 0
    members.size[0] = last


@in_place
def _respect_constraint(members: Members) -> None:
    """Add to the Newton step the force that brings sharesᵀx to 1."""
    size = members.size[0]
    stiffness = apply_inverse(members.factor, 0, size, members.shares, members.along_shares)
    shortfall = 1.0
    for i in range(size):
        shortfall -= members.shares[i] * (members.x[i] + members.step[i])
    force = shortfall / stiffness
    members.multiplier[0] += force
    for i in range(size):
        members.step[i] += force * members.along_shares[i]
        members.pull[i] += force * members.shares[i]


@in_place
def settle(members: Members, first: int) -> float:
    """Move to the best point on the set. A member that reaches a bound on the way leaves. Returns the objective's fall.

    The pull is known to be zero at the members before `first`, which have just settled.
    """
    fall = 0.0
    while members.size[0]:
        size = members.size[0]
        decrement = apply_inverse(members.factor, first, size, members.pull, members.step)
        if members.constrained:
            _respect_constraint(members)
        length = 1.0
        blocker = -1
        for i in range(size):
            if members.signs[i] * (members.x[i] + length * members.step[i]) < 0:
                length = -members.x[i] / members.step[i]
                blocker = i
        is_far = False
        for i in range(size if members.bounded else 0):
            if members.signs[i] * (members.x[i] + length * members.step[i]) > members.widths[i]:
                length = max((members.signs[i] * members.widths[i] - members.x[i]) / members.step[i], 0.0)
                blocker = i
                is_far = True
        for i in range(size):
            moved = members.x[i] + length * members.step[i]
            members.x[i] = 0 if members.signs[i] * moved < 0 else moved  # a tie, but for rounding
            members.pull[i] *= 1 - length
        fall += length * (1 - length / 2) * decrement
        if blocker < 0:
            break
        if is_far:
            members.pinned[0] += 1
            members.pinned[members.pinned[0]] = members.atoms[blocker]
        _leave(members, blocker)
        first = 0
    return fall
