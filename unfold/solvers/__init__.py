"""Batched ISTA and FISTA. `unfold.solve` runs them; these classes compose a variant and name its ending."""

from unfold.solvers.methods import Method
from unfold.solvers.momentum import Nesterov, StronglyConvex
from unfold.solvers.solution import Status

__all__ = ["Method", "Nesterov", "Status", "StronglyConvex"]
